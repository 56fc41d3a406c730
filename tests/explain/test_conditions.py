"""The readable conditions."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import eqlib as eq
from eqlib.explain.algebra import slot
from eqlib.explain.derivation import Derivation
from eqlib.forms.kkt import derive_kkt
from eqlib.game.reader import read_model
from eqmodels.studies import multi_energy
from markets import cournot, first_example, merit_order, random_market
from shared_problems import build, load


def flat(text):
    return " ".join(str(text).split())


def anticipating():
    m = random_market(3)
    m.power.anticipate(m.firm, lambda t: 0.5 + t)
    m.cap = pyo.Constraint(expr=m.firm[0].q[0] ** 2 + m.store.sale[0] <= 9)
    return m


MODELS = {"anticipating": anticipating, "gas": lambda: multi_energy.build(periods=2)}
MODELS |= {p["name"]: lambda p=p: build(p)[0] for p in load("nash", "gnep")}


@pytest.mark.parametrize("name", MODELS)
def test_what_is_shown_is_what_is_solved(name):
    """SymPy and the sparse derivation differentiate separately, and must agree at any point."""
    binding = read_model(MODELS[name]())
    form, derivation = derive_kkt(binding.game), Derivation(binding)
    sections = list(derivation.sections())
    z = np.random.default_rng(0).uniform(0.5, 2, len(form.mcp))
    columns = {derivation.read.symbol(v): j for j, v in enumerate(binding.variables)}
    for row, dual in enumerate(derivation.duals):
        columns[dual] = form.multiplier[row]
    ranged = {dual: form.slack[k] for k, dual in enumerate(derivation.duals) if form.slack[k] >= 0}

    def value(term):
        known = (
            z[columns[s]] if s in columns else pyo.value(derivation.read.components[s])
            for s in term.symbols
        )
        return float(term.shape.xreplace({slot(k): x for k, x in enumerate(known)}))

    expected, rows = form.mcp.functions(z), [r for s in sections for r in s.rows["conditions"]]
    assert len(rows) == len(form.mcp) - len(ranged)
    for row in rows:
        shown = sum(weight * value(term) for term, weight in row.parts[0].items())
        assert shown == approx(expected[ranged.get(row.label, columns[row.label])], abs=1e-9)


def test_first_example():
    text = flat(eq.kkt(first_example()))
    assert "10 + output - power.price ⊥ 0 <= output <= 80" in text
    assert "plant.output - town.demand = 0 ⊥ power.price free" in text


def test_family_is_shown_once_with_its_params():
    text = flat(eq.kkt(cournot([1, 2, 3, 4, 5])))
    assert text.count("⊥") == text.count("maximise") == 1
    assert "cost[i] - intercept >= 0 ⊥ firm[i].q >= 0 for i in I" in text
    assert "sum(i' in I except {i}: firm[i'].q)" in text and "i in I = {0, ..., 4}" in text
    assert "firm[0]" not in text


def test_lags_and_their_boundary_rows():
    text = flat(eq.kkt(random_market(2), agent="firm"))
    assert "dual(firm[i].ramp[j+1])" in text
    assert "for i in I and j = 1, 2, 3" in text
    assert "town" not in text


def test_large_model_stays_short():
    assert len(str(eq.kkt(merit_order([(k, 1) for k in range(1, 2000)], 5))).splitlines()) < 30


def test_unknown_agent():
    with pytest.raises(eq.InputError, match="'plant', 'town'"):
        eq.kkt(first_example(), agent="mill")
