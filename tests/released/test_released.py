"""What each release offered, and the files that it wrote, still work.

"first" is commit b282d2a, and "second" is 3519074. `names/` has every name without an underscore
in the modules that a release's manual documents, with its parameters ("=" marks a default), and
after "$" each command with its flags. `files/` has what that release's own code wrote.
"""

import inspect
import json
import runpy
import shutil
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
import typer

import eqlib as eq
from case_helpers import eqlib, replace_in
from eqlib.cli import make_app
from eqlib.study import study_names

HERE = Path(__file__).parent
each_release = pytest.mark.parametrize("release", ["first", "second"])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "files", tmp_path / "files"))


def takes(function, parameters):
    """Whether the shortest and the longest calls of old still bind, by position and by name."""
    if fields := getattr(function, "model_fields", None):
        # Pydantic caches a signature on the first class asked, and subclasses may inherit that.
        required = {name for name, field in fields.items() if field.is_required()}
        names = {name.rstrip("=") for name in parameters if name[0] != "*"}
        return required <= set(parameters) and names <= set(fields)
    signature = inspect.signature(function)
    listed = list(signature.parameters.values())
    signature = signature.replace(parameters=[p for p in listed if p.name != "self"])
    starred = [k for k, name in enumerate(parameters) if name[0] == "*"]
    positional = [name.rstrip("=") for name in parameters[: min(starred, default=len(parameters))]]
    named = [name for name in parameters if name[0] != "*"]
    try:
        signature.bind(**{name: 0 for name in named if name[-1] != "="})
        signature.bind(**{name.rstrip("="): 0 for name in named})
        bound = signature.bind_partial(*positional).arguments
    except TypeError:
        return False
    return all(value == name for name, value in bound.items() if isinstance(value, str))


def still_works(line, commands):
    if line[0] == "$":
        command, *flags = line.split()[1:]
        return set(flags) <= {flag for option in commands[command].params for flag in option.opts}
    module, _, rest = line.partition(":")
    path, called, parameters = rest.rstrip(")").partition("(")
    outer, _, name = path.rpartition(".")
    owner = attrgetter(outer)(import_module(module)) if outer else import_module(module)
    if not hasattr(owner, name):
        return any(name in inspect.get_annotations(base) for base in getattr(owner, "__mro__", ()))
    return not called or takes(getattr(owner, name), parameters.replace(",", " ").split())


@each_release
def test_names_parameters_and_flags_are_still_there(release):
    commands = typer.main.get_command(make_app()).commands
    lines = (HERE / "names" / f"{release}.txt").read_text().splitlines()
    assert not [line for line in lines if not still_works(line, commands)]


@pytest.mark.parametrize("study", study_names())
def test_every_study_exports_build(study):
    package = import_module(f"eqmodels.studies.{study.replace('-', '_')}")
    assert package.build(periods=1).nvariables() > 0


@pytest.mark.parametrize("release, scenario", [("first", "competitive"), ("second", "strategic")])
def test_a_case_gives_its_figures_and_its_result_folder_is_replaced(files, release, scenario):
    folder = Path(release, "result")
    stored = json.loads((folder / "result.json").read_text())["figures"]
    figures = eqlib("run", "case", "--scenario", scenario, "--json", "--out", folder).figures
    assert {name: figures[name] for name in stored} == pytest.approx(stored, abs=1e-3)


@each_release
def test_a_half_finished_sweep_resumes(files, release):
    out = Path(release, "sweep")
    command = "sweep", "case", "--grid", "period_hours=1,2,3,4", "--workers", 1, "--out", out
    replace_in(Path("case/generators.csv"), ",400,", ",401,")
    assert "case/generators.csv" in eqlib(*command).err
    shutil.copy(HERE / "files/case/generators.csv", "case")
    run = eqlib(*command)
    assert run.code == 0
    assert "2 from an earlier run" in run.err
    costs = pd.read_csv(out / "sweep.csv").total_cost.tolist()
    assert costs == pytest.approx([17050 * hours for hours in (1, 2, 3, 4)])


@each_release
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="The digests are of 3.11's bytecode.")
def test_a_half_finished_sweep_of_a_function_resumes(files, release, capsys):
    build, grid = runpy.run_path("plant.py")["build"], {"cost": [10, 20, 30, 40]}
    table = eq.sweep(build, grid, out=f"{release}/python-sweep", executor="serial")
    assert "2 from an earlier run" in capsys.readouterr().err
    assert table["plant.q"].tolist() == pytest.approx([90, 80, 70, 60])


def test_a_half_finished_screening_resumes(files):
    run = eqlib("screen", "case", "--workers", 1, "--json", "--out", "second/screen")
    assert "2 from an earlier run" in run.err
    gains = {row["owner"]: row["gain"] for row in json.loads(run.out)["rows"]}
    assert gains == pytest.approx({"riverco": 154_800, "cityco": 24_000, "gasco": 18_000})
