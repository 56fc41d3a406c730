"""Slips that would change a result unseen, and the forms of headers and periods that people use."""

import json
import random
import re
import zipfile

import pytest

from case_helpers import eqlib, write_case
from eqlib import InputError
from eqlib.cases.workbook import workbook_bytes
from eqlib.study import Request
from eqmodels.studies.nodal_market import STUDY
from eqmodels.studies.nodal_market.tables import SCHEMA

PLANTS = "id,node,owner,p_max,cost\nbase,a,GasCo,100,30\npeak,a,other,100,80\n"
TABLES = {"buses": "id\na\n", "generators": PLANTS, "power_loads": "id,node,demand\nd,a,150\n"}


def case(tmp_path, toml="", **changes):
    tables = {name: text.encode() for name, text in (TABLES | changes).items() if text is not None}
    return write_case(tmp_path / "case", "nodal-market", toml, **tables)


def test_a_sound_case_has_no_notes(tmp_path):
    run = eqlib("run", case(tmp_path), "--json")
    assert (run.figures["total_cost"], json.loads(run.out)["notes"], run.err) == (7000, [], "")


SLIPS = {
    "a short row": ({"generators": PLANTS.replace(",80", "")}, "row 3: the row ends before", 1500),
    "a blank cost": ({"generators": PLANTS.replace(",80", ",")}, "'peak' has no cost", 1500),
    "an owner in full-width letters": (
        {"generators": PLANTS.replace("other", "\uff27asCo")},
        "count as separate firms",
        7000,
    ),
    "owners alike": ({"generators": PLANTS.replace("other", "gasco")}, "'GasCo' and 'gasco'", 7000),
    "an id like a comment": ({"generators": PLANTS + "# 1 hydro,a,,50,0\n"}, "'# 1 hydro'", 7000),
    "misnamed loads": ({"power_loads": None, "demand": TABLES["power_loads"]}, "nobody demands", 0),
    "no loads": ({"power_loads": "id,node,demand\n"}, "has a header and no rows", 0),
    "a comma between semicolons": (
        {"power_loads": "id;node;demand\nd;a;1,400\n"},
        "'1,400' was read with a decimal mark, and could also be 1400",
        42,
    ),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_still_runs_and_is_seen_everywhere(tmp_path, monkeypatch, slip):
    monkeypatch.setattr("eqmodels.studies.nodal_market.findings.competitive_plots", lambda *_: {})
    changes, words, cost = SLIPS[slip]
    folder = case(tmp_path, **changes)
    for command in ("check", "run"):
        run = eqlib(command, folder)
        assert run.code == 0
        assert words in run.err
        assert words in " ".join(run.out.split())
    run = eqlib("run", folder, "--json", "--out", tmp_path / "out")
    assert run.figures["total_cost"] == pytest.approx(cost)
    assert words in " ".join(json.loads(run.out)["notes"])
    assert words.replace("'", "&#39;") in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_named_decimal_mark_or_an_override_settles_the_doubt(tmp_path):
    folder = case(tmp_path, 'decimal = ","', power_loads="id;node;demand\nd;a;1,400\n")
    assert eqlib("check", folder).err == ""
    folder = case(tmp_path, generators=PLANTS.replace(",80", ","))
    assert eqlib("check", folder, "--set", "generators.peak.cost=80").err == ""


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("p_max (MW),cost (EUR/MWh)", "100,30"),
        ("P max [kW],Cost [ct/kWh]", "100000,3"),
        ("p_max_GW,cost in $/kWh", "0.1,0.03"),
        ("p_max / MW,cost (€)", "100,30"),
        ("p_max (W),cost (kEUR per GWh)", "1e8,30"),
    ],
)
def test_a_unit_in_a_header_is_converted(tmp_path, header, row):
    folder = case(tmp_path, generators=f"id,node,{header}\nbase,a,{row}\n")
    (plant,) = SCHEMA.read(Request(folder))["generators"]
    assert (plant.p_max[1], plant.cost[1]) == pytest.approx((100, 30))
    (plant,) = SCHEMA.read(Request(folder, None, {"generators.base.p_max": 7}))["generators"]
    assert plant.p_max[1] == 7


def test_units_of_profiles_ramps_and_shares(tmp_path):
    folder = case(
        tmp_path,
        generators="id,node,p_max (kW),cost,ramp (MW/min)\nbase,a,wind,1,2\nb,a,plain,1,\n",
        stores="id,node,capacity (GWh),charge_efficiency (%),standing_loss (%)\ns,a,2,90,1%\n",
        profiles="period,wind (GW),plain\n1,0.5,4000\n",
    )
    read = SCHEMA.read(Request(folder))
    (wind, other), (store,) = read["generators"], read["stores"]
    assert (wind.p_max[1], wind.ramp[1], other.p_max[1]) == pytest.approx((500, 120, 4))
    values = store.capacity[1], store.charge_efficiency[1], store.standing_loss[1]
    assert values == pytest.approx((2000, 0.9, 0.01))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"generators": PLANTS.replace("p_max", "p_max (hp)")}, "from 'hp'. Give it in MW"),
        ({"generators": PLANTS.replace("p_max", "p_max (MWh)")}, "from 'MWh'"),
        ({"generators": PLANTS.replace("p_max", "p_max (%)")}, "from '%'"),
        ({"generators": PLANTS.replace("cost", "cost ($/MMBtu)")}, "money per MWh"),
        ({"lines": "id,from_bus,to_bus,reactance (ohm)\nl,a,a,1\n"}, "from 'ohm'"),
        (
            {
                "generators": PLANTS.replace("cost", "cost (€/MWh)"),
                "power_loads": "id,node,demand,utility (GBP/MWh)\nd,a,1,1\n",
            },
            "mixes EUR and GBP",
        ),
    ],
)
def test_another_unit_is_refused(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        SCHEMA.read(Request(case(tmp_path, **changes)))


def profiled(tmp_path, heading, labels, toml=""):
    rows = "".join(f"{label},{10 * k}\n" for k, label in enumerate(labels, 1))
    loads = "id,node,demand\nd,a,load\n"
    return case(tmp_path, toml, profiles=f"{heading},load\n{rows}", power_loads=loads)


@pytest.mark.parametrize(
    ("heading", "labels", "hours"),
    [
        ("period", [0, 1, 2], 1),
        ("hour", [1, 2, 3], 1),
        ("period", ["2030-01-31 23:30", "2030-02-01 00:00", "2030-02-01 00:30"], 0.5),
        ("Time (UTC)", ["2030-01-01T00:00Z", "2030-01-01T02:00Z", "2030-01-01T04:00Z"], 2),
        ("", ["2030-03-31 01:00+01:00", "2030-03-31 03:00+02:00", "2030-03-31 04:00+02:00"], 1),
        ("snapshot", ["31.01.2030 23:00", "31.01.2030 24:00", "01.02.2030 01:00"], 1),
        ("timestamp", ["1/2/2030 11:00 PM", "1/3/2030 12:00 AM", "1/3/2030 1:00 AM"], 1),
        ("date", ["01/02/2030", "02/02/2030", "03/02/2030"], 24),
        ("time", ["31 Jan 2030 23:00", "1 Feb 2030 00:00", "1 Feb 2030 01:00"], 1),
        ("time", ["0:00", "0:15", "0:30"], 0.25),
    ],
)
def test_periods_from_zero_and_timestamps(tmp_path, heading, labels, hours):
    read = SCHEMA.read(Request(profiled(tmp_path, heading, labels)))
    assert (read.profiles["load"], read.settings.period_hours) == ({1: 10, 2: 20, 3: 30}, hours)


def test_timestamps_that_do_not_fit(tmp_path):
    for labels, words in (
        (["0:00", "1:00", "3:00"], "row 4, column period: '3:00' is 2 h after row 3"),
        (["1:00", "2:00", "2:00"], "the same time as row 3"),
        (["1:00", "noon", "3:00"], "'noon' is not a time"),
    ):
        assert words in eqlib("check", profiled(tmp_path, "time", labels)).err
    folder = profiled(tmp_path, "time", ["0:00", "1:00"], "[settings]\nperiod_hours = 8")
    assert "1 h apart, but each period counts for period_hours = 8" in eqlib("check", folder).err


def test_a_workbook_of_a_million_rows_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    (path := tmp_path / "big.xlsx").write_bytes(workbook_bytes({}, {}, {}))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b"<row><c><v>1</v></c></row>" * 1_000_000)
    monkeypatch.setattr("openpyxl.load_workbook", None)
    assert "over the limit of 200,000 rows" in eqlib("check", path).err


JUNK = [
    *(
        "",
        "-1",
        "0",
        "1e308",
        "-1e15",
        "inf",
        "-Inf",
        "NaN",
        "none",
        "1,5",
        "1.000",
        "%",
        "%%",
        "*",
    ),
    *("a", "b", "# x", '"', "'", "\n", ",", ";", "(kW)", "[", "]", "(", "0:00", "2030-13-45", "é"),
    *("9" * 400, "...", "mpc.bus(:, 3) = 1/0;", "1/0", "10^10^10", "=", "{", "0.5", "2", "1e-320"),
]


def mangled(text, rng):
    parts = re.split(r"([,;\s])", text)
    for _ in range(rng.randint(1, 3)):
        k = rng.randrange(len(parts))
        change = rng.choice(["replace"] * 4 + ["insert", "delete", "swap"])
        if change == "replace":
            parts[k - k % 2] = rng.choice(JUNK)
        elif change == "insert":
            parts.insert(k, rng.choice(JUNK))
        elif change == "delete" and len(parts) > 4:
            del parts[k : k + rng.randint(1, 3)]
        else:
            j = rng.randrange(len(parts))
            parts[k], parts[j] = parts[j], parts[k]
    return "".join(parts)


FULL_CASE = {
    "buses": "id,carrier,x,y\na,AC,1,2\nb,AC,2,3\nh,heat,,\n",
    "lines": "id,from_bus,to_bus,reactance,limit (MW),shift\nl,a,b,0.1,50,0\nk,b,a,0,,0\n",
    "generators": "id,node,p_min,p_max,cost,ramp,capital_cost\ng,a,0,wind,3,9,\nf,b,0,1,9,,40\n",
    "links": "id,from_bus,to_bus,p_max,efficiency\npump,b,h,20,3\n",
    "stores": "id,node,capacity,charge_efficiency,initial,cyclic,inflow\ns,h,9,0.9,2,no,1\n",
    "set_points": "table,device,period,quantity,value\nstores,s,2,level,4\n",
    "power_loads": "id,node,demand,lost_load_cost\nd,b,30,900\ne,h,5,\n",
    "owners": "pattern,owner\ng*,Acme\n",
    "profiles": "time,wind (kW)\n2030-01-01 00:00,40000\n2030-01-01 01:00,5000\n",
}
GRID = """function mpc = grid
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0; 2 1 90 0 1];
mpc.gen = [1 0 0 0 0 1 100 1 Inf 0; 2 0 0 0 0 1 100 1 200 10];
mpc.branch = [1 2 0 0.1 0 40 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.1 10 0; 1 0 0 3 0 0 50 900 200 7000];
mpc.dcline = [1 2 1 0 0 0 0 1 1 -20 20 0 0 0 0 1 0.01];
mpc.dclinecost = [2 0 0 2 1 0];
mpc.bus(:, PD) = mpc.bus(:, PD) * 1.1;
"""


def runs(path):
    """Whether it gives a result, solved or not. Anything but an InputError fails the test."""
    try:
        STUDY.run(Request(path, settings={"cross_check": False}, time_limit=2))
    except InputError:
        return False
    return True


SEEDS = [
    pytest.param(0, marks=pytest.mark.thorough),
    *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 16)),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_mangled_input_gives_a_result_or_an_input_error(tmp_path, seed):
    rng, grid, results = random.Random(seed), tmp_path / "grid.m", []
    grid.write_text(GRID)
    assert runs(case(tmp_path, **FULL_CASE)) and runs(grid)
    for _ in range(50):
        table = rng.choice(list(FULL_CASE))
        results.append(runs(case(tmp_path, **FULL_CASE | {table: mangled(FULL_CASE[table], rng)})))
        grid.write_text(mangled(GRID, rng), "utf-8")
        results.append(runs(grid))
    assert 0 < sum(results) < 100
