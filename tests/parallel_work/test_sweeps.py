import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import eqlib as eq
from eqlib.cli import main
from market_models import plant_and_town

SCRIPT = """
from pathlib import Path
import pyomo.environ as pyo
import eqlib as eq
from tastes import VALUE

def build(cost, scenario="flat"):
    slope = float((Path(__file__).parent / "slope.csv").read_text())
    m = pyo.ConcreteModel()
    m.firm = eq.Agent()
    q = m.firm.q = pyo.Var(bounds=(0, 100 / cost))
    m.firm.profit = pyo.Objective(expr=(VALUE - cost - slope * q) * q, sense=pyo.maximize)
    print("built")
    return m
"""


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["sweep", *map(str, arguments)])
    return stop.value.code, *capsys.readouterr()


@pytest.fixture
def script(tmp_path):
    (tmp_path / "tastes.py").write_text("VALUE = 10\n")
    (tmp_path / "slope.csv").write_text("1\n")
    (tmp_path / "model.py").write_text(SCRIPT)
    yield tmp_path / "model.py"
    sys.modules.pop("tastes", None)


def test_a_grid_gives_a_row_for_each_combination(capsys):
    table = eq.sweep(plant_and_town, {"cost": np.array([10, 40]), "capacity": [80, 5]})
    assert table[["cost", "capacity"]].to_numpy().tolist() == [[10, 80], [10, 5], [40, 80], [40, 5]]
    assert table["plant.output"].tolist() == pytest.approx([30, 5, 20, 5])
    assert table["power.price"].tolist() == pytest.approx([40, 90, 60, 90])
    assert table["objective[plant]"][0] == pytest.approx(450)
    assert table.certified.all()
    assert "4 of 4 points" in capsys.readouterr().err


def test_points_measures_options_and_an_executor():
    points = pd.DataFrame({"cost": [10.0, 70.0]})
    with ThreadPoolExecutor(2) as pool:
        table = eq.sweep(
            lambda cost: plant_and_town(cost),
            points,
            measure=lambda m: {"cost": m.plant.output * m.power.price},
            executor=pool,
            method="admm",
        )
    assert list(table) == ["cost", "status", "certified", "result.cost", "message"]
    assert table["result.cost"].tolist() == pytest.approx([1200, 800])
    assert table.message.str.contains("ADMM").all()


def test_a_failed_point_is_a_row():
    table = eq.sweep(lambda c: plant_and_town(capacity=1 / c), [{"c": 0}, {"c": -1}, {"c": 1}])
    assert table.status.tolist() == ["failed", "infeasible", "solved"]
    assert table.certified.tolist() == [False, False, True]
    assert "ZeroDivisionError" in table.message[0]
    assert table["plant.output"].isna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({}, "at least one point"),
        ([1, 2], "at least one point"),
        ({"cost": []}, "no values"),
        ({"cost": "12"}, "list of values"),
        ({"status": [1]}, "'status'"),
        ({"cots": [1]}, "cots"),
        ({"cost": range(2000), "capacity": range(2000)}, "4,000,000"),
    ],
)
def test_a_bad_grid_is_refused(grid, words):
    with pytest.raises(eq.InputError, match=words):
        eq.sweep(plant_and_town, grid)


def test_an_interrupted_sweep_resumes_where_it_stopped(tmp_path):
    built, grid = [], {"cost": [10, 20, 30, 40]}

    def build(cost):
        built.append(cost)
        if len(built) == 3:
            raise KeyboardInterrupt
        return plant_and_town(cost)

    with pytest.raises(KeyboardInterrupt):
        eq.sweep(build, grid, out=tmp_path)
    (tmp_path / "points" / "000000.json").write_text('{"sweep": ')
    table = eq.sweep(build, grid, out=tmp_path)
    assert built == [10, 20, 30, 10, 30, 40]
    pd.testing.assert_frame_equal(table, eq.sweep(plant_and_town, grid), check_exact=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sweep.csv"), table)


@pytest.mark.parametrize("change", ["grid", "options", "build", "'limits'", "caps.csv", "notes"])
def test_changed_inputs_are_refused_by_name(tmp_path, change):
    limits, caps, notes = {"plant": np.ones(3)}, tmp_path / "caps.csv", tmp_path / "notes"
    caps.write_text("80")
    notes.write_text("a")

    def build(cost):
        return plant_and_town(cost, limits["plant"][0] * float(caps.read_text()))

    call = {"build": build, "grid": {"cost": [10]}, "out": tmp_path / "out", "inputs": [notes]}
    first = eq.sweep(**call)
    assert eq.sweep(**call).equals(first)
    call |= {
        "grid": {"grid": {"cost": [11]}},
        "options": {"tolerance": 1e-3},
        "build": {"build": lambda cost: plant_and_town(cost)},
    }.get(change, {})
    limits["plant"][0] += change == "'limits'"
    caps.write_text("20" if change == "caps.csv" else "80")
    notes.write_text("b" if change == "notes" else "a")
    with pytest.raises(eq.InputError, match=f"changed: .*{change}"):
        eq.sweep(**call)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "sweep.csv"), first)


@pytest.mark.slow
def test_digests_are_the_same_in_another_process(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "import dataclasses, datetime, pandas as pd\n"
        "from eqlib.batch.fingerprints import Fingerprint\n"
        "@dataclasses.dataclass\n"
        "class Data:\n"
        "    names: set\n"
        "    rest: tuple = (object(), datetime.date(2020, 1, 1), pd.Series([1.5]))\n"
        "DATA = Data({'coal', 'gas', 'wind', 'sun'})\n"
        "print(Fingerprint({'build': lambda k: DATA.rest if k in {'a', 'b'} else pd}).values)\n"
    )
    runs = [subprocess.check_output([sys.executable, program], timeout=100) for _ in range(2)]
    assert runs[0] == runs[1]
    assert b"'DATA' in" in runs[0]


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [
        ("sweep.csv", "mine", "would be overwritten"),
        ("sweep.json", "[", "damaged"),
        ("sweep.json", '{"format_version": 2}', "format version 2"),
    ],
)
def test_a_foreign_folder_is_left_alone(tmp_path, file, text, words):
    (tmp_path / file).write_text(text)
    with pytest.raises(eq.InputError, match=words):
        eq.sweep(plant_and_town, {"cost": [10]}, out=tmp_path)
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [(file, text)]


def test_the_command_sweeps_a_script(capsys, script):
    code, out, _ = command(capsys, script, "--grid", "cost=0:0.3:0.1", "--json")
    rows = json.loads(out)["rows"]
    assert code == 1
    assert [row["cost"] for row in rows] == [0, 0.1, 0.2, 0.3]
    profits = [row["objective[firm]"] for row in rows]
    assert profits == [None, *(pytest.approx((10 - c) ** 2 / 4) for c in (0.1, 0.2, 0.3))]


@pytest.mark.parametrize("file", ["model.py", "tastes.py", "slope.csv"])
def test_the_command_refuses_a_changed_script_module_or_table(capsys, script, file):
    arguments = script, "--grid", "cost=2,4", "--out", script.parent / "out"
    assert command(capsys, *arguments)[0] == 0
    code, _, errors = command(capsys, *arguments)
    assert (code, "built" in errors, "2 from an earlier run" in errors) == (0, False, True)
    changed = script.parent / file
    changed.write_text(changed.read_text().replace("1", "2"))
    code, _, errors = command(capsys, *arguments)
    assert code == 2
    assert f"changed: {file}" in errors


def test_the_command_sweeps_the_scenarios_of_a_case(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(["copy", "multi-energy", "mine"])
    arguments = "mine", "--grid=scenario=low-wind,high-wind", "--set=periods=2", "--out=out"
    assert command(capsys, *arguments)[0] == 0
    low, high = pd.read_csv("out/sweep.csv").total_cost
    assert high < low
    assert "--set" in command(capsys, *arguments, "--set", "period_hours=2")[2]
    lines = tmp_path / "mine" / "lines.csv"
    lines.write_text(lines.read_text().replace("500", "400"))
    assert "changed: mine/lines.csv" in command(capsys, *arguments)[2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "nothing to sweep"),
        ("--grid cost", "KEY=A,B,C"),
        ("--grid cost=1:5", "FROM:TO:STEP"),
        ("--grid cost=5:1:1", "FROM:TO:STEP"),
        ("--grid cost=1,2 --set cost=3", "twice"),
        ("--grid cots=1,2", "No point could be run"),
        ("--grid cost=1 --scheduler nowhere", "address is like"),
    ],
)
def test_the_command_names_bad_input(capsys, script, arguments, words):
    if "--scheduler" in arguments:
        pytest.importorskip("distributed")
    code, _, errors = command(capsys, script, *arguments.split())
    assert code == 2
    assert words in errors
