"""A sweep never returns rows for data that have changed, and never keeps an interrupted point."""

import functools
import json
import os
import signal
import sqlite3
import subprocess
import sys
import threading
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.interpolate import interp1d

import eqlib as eq
from eqlib.batch.fingerprints import Fingerprint, FirstFingerprint
from market_models import plant_and_town


@dataclass(slots=True)
class Slotted:
    values: object


def nested(values):
    return functools.reduce(lambda inner, _: [inner], range(20), values)


def lazy_netcdf(values):
    xarray, _ = pytest.importorskip("xarray"), pytest.importorskip("netCDF4")
    xarray.Dataset({"load": ("hour", values)}).to_netcdf(name := f"{os.urandom(4).hex()}.nc")
    return xarray.open_dataset(name)


def lazy_polars(values):
    pd.DataFrame({"load": values}).to_csv("load.csv")
    return pytest.importorskip("polars").scan_csv("load.csv")


def named_file(values, name="grid.nc"):
    values.tofile(name)
    return name


def case_folder(values):
    os.makedirs("mine", exist_ok=True)
    open("mine/case.toml", "w").close()
    return os.path.dirname(named_file(values, "mine/profiles.csv"))


HOLDERS = {
    "xarray": lambda v: pytest.importorskip("xarray").DataArray(v),
    "xarray's attributes": lambda v: pytest.importorskip("xarray").Dataset(attrs={"load": v}),
    "polars": lambda v: pytest.importorskip("polars").Series(v),
    "arrow": lambda v: pytest.importorskip("pyarrow").array(v),
    "index": pd.Index,
    "arrays in cells": lambda v: pd.Series([v]),
    "sparse": lambda v: sp.csr_array(v[None]),
    "mask": lambda v: np.ma.array(np.ones(len(v)), mask=v > 60),
    "interpolation": lambda v: interp1d(np.arange(len(v)), v),
    "slots": Slotted,
    "function in an object": lambda v: SimpleNamespace(at=lambda t: v[t], lock=threading.Lock()),
    "cached function": lambda v: functools.cache(lambda t: v[t]),
    "property": lambda v: type(
        "Data", (), {"load": property(lambda self: v), "__module__": __name__}
    )(),
    "alias": lambda v: (low := Slotted(0), high := Slotted(1), high if v[500] > 60 else low),
    "deep": nested,
    "lazy netCDF": lazy_netcdf,
    "lazy polars": lazy_polars,
    "file": named_file,
    "folder": case_folder,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_one_value_in_a_year_changes_the_fingerprint(holder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, __name__, SimpleNamespace(__file__=__file__))

    def fingerprint(level):
        data = HOLDERS[holder](np.where(np.arange(8760) == 500, level, 40.0))
        found = Fingerprint({"build": lambda: data})
        assert not found.opaque
        return found.values | found.files

    assert fingerprint(50) == fingerprint(50) != fingerprint(70)


@pytest.mark.thorough
def test_fingerprints_are_the_same_in_another_process(tmp_path):
    for package in ("xarray", "polars", "netCDF4", "pyarrow", "pypsa"):
        pytest.importorskip(package)
    (tmp_path / "program.py").write_text(
        "import numpy as np, pypsa, test_resuming as t\n"
        "from eqmodels.studies.nodal_market import build\n"
        "data = {name: make(np.arange(900.0)) for name, make in t.HOLDERS.items()}\n"
        "(n := pypsa.Network()).add('Bus', ['a', 'b'])\n"
        "found = t.Fingerprint(data | {'network': n, 'study': build})\n"
        "print(found.opaque, *found.values.items(), sep='\\n')\n"
    )
    folders = [os.path.dirname(__file__), *sys.path]
    where = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": os.pathsep.join(folders)}}
    runs = [subprocess.check_output([sys.executable, "program.py"], **where) for _ in range(2)]
    assert runs[0].splitlines() == runs[1].splitlines()
    assert runs[0].startswith(b"set()")


def sweep(build, out, **options):
    return eq.sweep(build, {"cost": [10]}, out=out, progress=False, **options)


def test_settings_that_began_empty_and_the_environment_are_inputs(tmp_path, monkeypatch):
    settings = {}

    def build(cost):
        return plant_and_town(cost + float(os.environ.get("TAX", 0)), **settings)

    sweep(build, tmp_path)
    settings["capacity"] = 5
    monkeypatch.setenv("TAX", "3")
    with pytest.raises(eq.InputError, match=r"'settings' in .*'\$TAX' in"):
        sweep(build, tmp_path)


def test_what_the_sweep_itself_changes_is_no_change(tmp_path):
    draw = np.random.default_rng(0)

    def build(cost):
        return plant_and_town(cost + draw.random())

    assert sweep(build, tmp_path).equals(sweep(build, tmp_path))
    draw = np.random.default_rng(1)
    with pytest.raises(eq.InputError, match="'draw'"):
        sweep(build, tmp_path)


def test_data_without_a_fingerprint_resume_only_on_the_users_word(tmp_path):
    database = sqlite3.connect(":memory:")

    def build(cost):
        return plant_and_town(cost, *database.execute("select 5").fetchone())

    first = sweep(build, tmp_path)
    with pytest.raises(eq.InputError, match=r"'database' in .* cannot be fingerprinted"):
        sweep(build, tmp_path)
    assert sweep(build, tmp_path, assume_unchanged=True).equals(first)
    database.close()


def test_a_sweep_with_the_first_digests_warns_of_what_they_missed(tmp_path):
    data = pytest.importorskip("xarray").DataArray(np.full(8760, 5.0))

    def build(cost):
        return plant_and_town(cost, float(data[500]))

    sweep(build, tmp_path)
    manifest = json.loads((file := tmp_path / "sweep.json").read_text())
    manifest["inputs"] = FirstFingerprint({"build": build}).values
    del manifest["digests"]
    file.write_text(json.dumps(manifest))
    with pytest.warns(UserWarning, match="'data' in"):
        sweep(build, tmp_path)
    data[500] = 7
    with pytest.raises(eq.InputError, match="changed: 'data' in"):
        sweep(build, tmp_path)


@pytest.mark.parametrize("becomes", [None, RuntimeError])
def test_a_ctrl_c_that_a_library_swallows_still_stops_the_sweep(tmp_path, becomes):
    def build(cost):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if becomes:
                raise becomes from None
        return plant_and_town(cost)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sweep(build, tmp_path)
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert not list((tmp_path / "points").iterdir())


def test_a_point_that_was_stored_after_ctrl_c_is_solved_again(tmp_path):
    sweep(plant_and_town, tmp_path)
    record = json.loads((file := tmp_path / "points" / "000000.json").read_text())
    record["answer"] = {"status": "failed", "certified": False, "message": "highs: Solve error."}
    file.write_text(json.dumps(record))
    assert sweep(plant_and_town, tmp_path).certified.all()
