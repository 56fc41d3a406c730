"""The printed formulas, read with the printed definitions, are the conditions that were derived."""

import random
import re
import shutil
import subprocess
from collections import defaultdict

import pyomo.environ as pyo
import pytest
from pytest import approx

import eqlib as eq
from eqlib.explain.algebra import gradient, product, scaled, slot, total
from eqlib.explain.derivation import Derivation
from eqlib.explain.notation import Notation
from eqlib.explain.typesetting import Text
from eqlib.game.reader import read_model
from eqmodels.studies import multi_energy, regional_trading
from markets import cournot, first_example, random_market


def named_sets():
    """Firms and hours have the same members, which must not make them one set."""
    m = pyo.ConcreteModel()
    m.firms, m.hours = pyo.RangeSet(3), pyo.RangeSet(3)
    m.power, m.firm = eq.Market(m.hours), eq.Agent(m.firms)
    for k, firm in m.firm.items():
        q = firm.output = pyo.Var(m.hours, bounds=(0, 10 * k))
        firm.water = pyo.Constraint(expr=sum(q.values()) <= 20)
        cost = sum(k * q[t] ** 2 for t in m.hours)
        firm.profit = pyo.Objective(expr=m.power.sell(q) - cost, sense=pyo.maximize)
    m.power.buy(lambda t: 5 * t)
    m.power.anticipate(m.firm, 0.5)
    return m


class Python(Text):
    """The same steps, with Python's syntax."""

    MOST_TERMS, WITHOUT = 10**6, " - "

    def word(self, text):
        return f"declared[{text!r}]"

    def member(self, index):
        return repr(index[0] if len(index) == 1 else tuple(index))

    def members(self, members):
        return "".join(f"{self.member(index)}," for index in members)

    def set_name(self, whole):
        return repr(set(whole.members))

    def index_letter(self, letter, primes=0):
        return letter + "_" * (primes + 1)

    def indexed(self, family, entries, inside=""):
        return f"value[{family!r}, ({''.join(f'{k},' for k in entries)})]"

    def data(self, data, entries):
        found = f"data[{self.notation.data.index(data)}][({''.join(f'{k},' for k in entries)})]"
        return found if data.letter == "a" else f"flat({found})"

    def number(self, value):
        return repr(value) if value != 1 else "1"

    def shape(self, shape, names):
        return re.sub(r"\bs(\d+)\b", lambda m: names[int(m[1])], str(shape))

    def sum(self, ranges, body):
        return f"sum({body} {loops(ranges)})"

    def line(self, name, pattern, parts, scope):
        return f"[[{', '.join(map(' '.join, parts))}] {loops(scope)}]"


def loops(ranges):
    return " ".join("for " + re.sub(r" = (.*)", r" in [\1]", one) for one in ranges)


MODELS = {
    "named": named_sets,
    "ramps": lambda: random_market(3),
    "cournot": lambda: cournot([1, 2, 3, 4]),
    "networks": lambda: multi_energy.build(periods=3),
}


@pytest.mark.parametrize(
    "build",
    [
        *(pytest.param(build, id=name) for name, build in MODELS.items()),
        pytest.param(lambda: regional_trading.build(periods=4), marks=pytest.mark.thorough),
    ],
)
def test_every_printed_formula_has_the_value_of_its_rows(build):
    m = build()
    derivation = Derivation(read_model(m))
    sections, draw = list(derivation.sections()), random.Random(0)
    printer, value = Python(Notation(m, derivation.components(), {})), defaultdict(draw.random)

    def evaluated(terms):
        return sum(
            weight * float(t.shape.xreplace({slot(k): value[s] for k, s in enumerate(t.symbols)}))
            for t, weight in terms.items()
        )

    for rows in (rows for section in sections for rows in section.rows.values()):
        lines = [printer.statement(form, False) for form in printer.notation.patterns.forms(rows)]
        names = {
            "value": value,
            "Abs": abs,
            "data": [data.values for data in printer.notation.data],
            "declared": printer.tuple_sets,
            "flat": lambda members: [k if len(k) > 1 else k[0] for k in members],
        }
        shown = [round(sum(parts), 6) for line in lines for parts in eval(line, names)]
        expected = [sum(map(evaluated, row.parts)) for row in rows]
        assert sorted(shown) == approx(sorted(expected), rel=1e-9, abs=1e-6)


def test_the_lagrangian_and_the_conjecture_give_the_condition():
    rows = next(Derivation(read_model(named_sets())).sections([0])).rows
    slopes = gradient(rows["Lagrangian"][0].parts[0], lambda symbol: True)
    conditions = {row.label: row.parts[0] for row in rows["conditions"]}
    assert len(rows["conjecture"]) == 3
    for row in rows["conjecture"]:
        (price,) = next(iter(row.parts[0])).symbols
        chained = total([slopes[row.label], product(slopes[price], row.parts[2])])
        assert scaled(chained, -1) == conditions[row.label]


def test_each_set_keeps_its_letter_and_its_name():
    text = " ".join(str(eq.kkt(named_sets())).split())
    assert set(re.findall(r"(\w) in (\w+)", text)) == {("f", "firms"), ("t", "hours")}
    assert "∂power.price[t]/∂firm[f].output[t] = -0.5 for f in firms and t in hours" in text
    assert "sum(f in firms: firm[f].output[t])" in text


def test_symbols_replace_names():
    m = named_sets()
    symbols = [(m.firm[1].output, "q"), (m.power, r"\pi"), ("water", r"\mu_w"), (m.hours, "h")]
    latex = eq.kkt(m).latex([*symbols, ("firms", r"\mathcal{F}")])
    equations, _, key = latex.partition("Symbols")
    assert r"\sum_{f \in \mathcal{F}} q_{f,h}" in equations and r"{\mu_w}_{f}" in equations
    assert "output" not in equations and "firm.output" in key
    assert "price" not in eq.kkt(m).latex({"power": "p"}).partition("Markets")[0]


@pytest.mark.parametrize("symbols", [{"profit": "x"}, {"plant.output": "q_{"}])
def test_a_faulty_symbol_is_named(symbols):
    with pytest.raises(eq.InputError, match=next(iter(symbols))):
        eq.kkt(first_example()).latex(symbols)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no TeX engine")
def test_odd_names_compile(tmp_path):
    m = pyo.ConcreteModel()
    m.power = eq.Market(["50% & more", "a_b^c", "Zürich", "東京", "{x}\\"])
    m.seller = eq.Agent()
    q = m.seller.q = pyo.Var(m.power.price.index_set(), bounds=lambda _, k: (0, len(k)))
    m.seller.profit = pyo.Objective(expr=sum(k**2 for k in q.values()) - m.power.sell(q))
    latex = eq.kkt(m).latex({"q": "q^s_1", "power": "p^*"}, standalone=True)
    (tmp_path / "kkt.tex").write_text(latex, encoding="ascii")
    command = ["pdflatex", "-halt-on-error", "kkt.tex"]
    tex = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert tex.returncode == 0, tex.stdout[-1000:]
