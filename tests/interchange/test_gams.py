"""The GAMS files, read back and evaluated by a small interpreter of the subset that is written."""

import math
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import eqlib as eq
from eqlib.forms.kkt import derive_kkt
from eqlib.game.reader import read_model
from eqlib.interchange.gams import gdx_container
from eqmodels.studies import multi_energy
from markets import first_example, lone, random_market

pytest.importorskip("gams.transfer")
pytest.importorskip("gamspy_base")

FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos")}
FUNCTIONS |= {"power": pow, "sqr": lambda x: x * x, "sign": np.sign, "abs": abs, "eps": 0.0}


class Written:
    def __init__(self, path):
        self.text, data = path.read_text(), gdx_container(path.with_suffix(".gdx"))
        records = {name: symbol.records.values.tolist() for name, symbol in data}
        assert set(re.findall(r"\$load (\w+)", self.text)) == set(records)
        self.sets = {name[2:]: dict(rows) for name, rows in records.items() if name[:2] == "i_"}
        self.tables = {
            name: {tuple(row[:-1]): row[-1] for row in rows} for name, rows in records.items()
        }

    def scope(self, values):
        scope = FUNCTIONS | {"inf": math.inf, "objective": 0.0, "tables": self.tables}
        for name, table in self.tables.items():
            scope[name] = lambda *key, table=table: table.get(key, 0.0)
        for stem, members in self.sets.items():
            scope[f"v_{stem}"] = lambda label, members=members: values[members[label]]
        return scope

    def evaluate(self, formula, stem, values):
        """By original name, the formula's value for each member of the set."""
        formula = re.sub(
            r"sum\(\(?([\w, ]+?)\)?\$(\w+)\(([^)]*)\),(.*?\))\s*(?=\n  \+|$)",
            lambda m: f"sum({m[4][:-1]} for own, {m[1]} in tables['{m[2]}'] if own == i_{stem})",
            formula.strip(),
            flags=re.S,
        )
        formula = re.sub(r"\$sameas\((\w+),\s+('\w+')\)", r"*(\1 == \2)", formula)
        scope = self.scope(values)
        return {
            name: eval(f"({formula})", scope | {f"i_{stem}": label})
            for label, name in self.sets[stem].items()
        }

    def equations(self, values):
        """By (relation, original name), left side less right."""
        found = {}
        pattern = r"^\w+\(i_(\w+)\)\.\.(.*?)=([negl])= (.*?);"
        for stem, left, relation, right in re.findall(pattern, self.text, re.S | re.M):
            sides = self.evaluate(left, stem, values), self.evaluate(right, stem, values)
            found |= {(relation, name): sides[0][name] - sides[1][name] for name in sides[0]}
        return found

    def attribute(self, which):
        found = {}
        for stem, value in re.findall(rf"^v_(\w+)\.{which}\(\w+\) = (.*);", self.text, re.M):
            found |= self.evaluate(value, stem, {})
        return found


def awkward():
    m = pyo.ConcreteModel()
    m.sum = eq.Agent()
    x = m.sum.x = pyo.Var(["Zürich", "Zurich", "zurich", 'O\'Hare "2"', "%a%"], bounds=(0, 4))
    curved = sum((v - 5) ** 3 + v**1.5 + pyo.exp(v / 2) for v in x.values())
    m.sum.cost = pyo.Objective(expr=curved)
    m.sum.disc = pyo.Constraint(expr=(1, sum(v**2 for v in x.values()), 9))
    return m


@pytest.mark.parametrize(
    "build",
    [first_example, awkward, lambda: random_market(1), lambda: multi_energy.build(periods=2)],
)
def test_written_equations_give_the_mcps_residuals(tmp_path, build):
    m = build()
    eq.export(m, tmp_path / "x.gms", form="mcp")
    form, written = derive_kkt(read_model(m).game), Written(tmp_path / "x.gms")
    # GDX text cannot hold both kinds of quote.
    names = [name.replace('"', "'") if "'" in name else name for name in form.names]
    z = np.random.default_rng(0).uniform(0.5, 2, len(form.mcp))
    expected = {
        ("n", name): value for name, value in zip(names, form.mcp.functions(z), strict=True)
    }
    assert written.equations(dict(zip(names, z, strict=True))) == approx(expected)
    assert written.attribute("lo") == dict(zip(names, form.mcp.lower, strict=True))
    assert written.attribute("up") == dict(zip(names, form.mcp.upper, strict=True))
    assert written.text.isascii()
    assert max(map(len, re.findall(r"[A-Za-z]\w*", re.sub(r'".*?"', "", written.text)))) <= 63


def test_long_numbers_are_announced(tmp_path):
    eq.export(lone(lambda x: x ** (0.1 + 1.2), bounds=(0.1 + 0.2, 1)), tmp_path / "m.gms")
    text = (tmp_path / "m.gms").read_text()
    assert text.index("\n$offDigit\n") < text.index("0.30000000000000004")


def test_planner_form(tmp_path):
    eq.export(first_example(), tmp_path / "x.gms", form="planner")
    written = Written(tmp_path / "x.gms")
    found = written.equations({"plant.output": 30, "town.demand": 30})
    assert found == approx({("e", "objective"): 1350, ("e", "power"): 0})
    assert "Solve game using nlp maximizing objective;" in written.text


def test_mpec_form(tmp_path):
    m = lone(lambda y: y, bounds=(0, None))
    m.chief = eq.Leader()
    m.chief.x = pyo.Var(bounds=(0, 5))
    m.chief.cap = pyo.Constraint(expr=m.a.x <= 2)
    m.chief.goal = pyo.Objective(expr=m.chief.x, sense=pyo.maximize)
    m.a.goal.expr = (m.a.x - m.chief.x) ** 2
    eq.export(m, tmp_path / "x.gms", form="mpec")
    written = Written(tmp_path / "x.gms")
    expected = {("e", "objective"): 3, ("l", "chief.cap"): -1, ("n", "a.x"): -4}
    assert written.equations({"chief.x": 3, "a.x": 1}) == approx(expected)
    assert "using mpec maximizing objective" in written.text


def test_end_to_end_where_gams_is_licensed():
    m = first_example()
    try:
        result = eq.solve(m, solver="gams:path")
    except eq.SolverError as error:
        assert str(error).startswith("GAMS's licence does not allow this solve")
        assert m.power.price.value is None
        pytest.skip("GAMS is not licensed")
    assert result.solved
    assert m.power.price.value == approx(40)


def test_answer_is_read_back_from_gdx(monkeypatch):
    def stand_in(command, cwd, **_):
        answer = gdx_container()
        for name in ("model_status", "solver_status"):
            answer.addParameter(name, records=1)
        for name, level in {"power_price": 40, "plant_output": 30, "town_demand": 30}.items():
            frame = pd.DataFrame({"i": ["only"], "level": [level]})
            answer.addVariable(f"v_{name}", "free", ["*"], records=frame)
        answer.write(str(cwd / "answer.gdx"))
        return type("Run", (), {"returncode": 0, "stdout": ""})

    monkeypatch.setattr("eqlib.interchange.external_solvers.subprocess.run", stand_in)
    m = first_example()
    assert eq.solve(m, solver="gams:path").solved
    assert m.power.price.value == 40


def test_no_symbol_is_declared_twice(tmp_path):
    """A variable's starting levels and a row's upper side both begin with l_."""
    m = pyo.ConcreteModel()
    a = m.generator = eq.Agent()
    a.capacity_built = pyo.Var([1, 2], bounds=(0, None), initialize={1: 1, 2: 2})
    a.capacity = pyo.Constraint([1, 2], rule=lambda a, k: a.capacity_built[k] <= k)
    a.cost = pyo.Objective(expr=-sum(a.capacity_built.values()))
    eq.export(m, path := tmp_path / "m.gms", "planner")
    declared = re.findall(r"^(?:Set|Parameter|Equation|Variable) (\w+)", path.read_text(), re.M)
    assert "l_generator_capacity" in declared
    assert len(declared) == len({name.lower() for name in declared})
