"""PyPSA networks give what PyPSA's own optimisation gives."""

import json
import logging
import sys

import pandas as pd
import pyomo.environ as pyo
import pytest

import eqlib as eq
from case_helpers import eqlib, replace_in
from eqmodels.studies.nodal_market.outcomes import clearing_of
from shared_problems import SHARED

pypsa = pytest.importorskip("pypsa")
from eqmodels import from_pypsa, to_pypsa  # noqa: E402
from pypsa_networks import gain_from_trading, network_of_any_kind, optimised, random_network, small  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
EXAMPLES = SHARED / "data" / "pypsa"
# Objective, its constant, and the multiplier of the cap, from n.optimize() in PyPSA 1.4.
KNOWN = {
    "ac-dc-meshed": (-3_474_256.04, 21_915_277.52, 2178.29),
    "storage-hvdc": (14_670_508.83, 1_211_329.78, 394.47),
    "scigrid-de": (6_684_817.32, 0, 0),
}
slow, thorough = pytest.mark.slow, pytest.mark.thorough


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.WARNING, "pypsa")
    caplog.set_level(logging.ERROR, "linopy")


def seeds(default, in_ci, in_all):
    further = (pytest.param(k, marks=thorough if k < in_ci else slow) for k in range(in_all))
    return [*default, *(case for case in further if case.values[0] not in default)]


@pytest.mark.parametrize("seed", seeds([], 4, 40))
def test_random_networks_agree_with_pypsa(seed):
    network, options = network_of_any_kind(seed)
    expected, before = optimised(network, **options), network.copy()
    result = eq.solve(from_pypsa(network, **options))
    if expected is None:
        assert result.status == "infeasible"
        return
    assert result.solved, result.message
    assert network.equals(before)
    to_pypsa(result, network)
    assert network.objective == pytest.approx(expected.objective, rel=1e-6)
    assert network.objective_constant == pytest.approx(expected.objective_constant)
    assert_optimal_prices(network, expected)
    for kind in ("generators", "links", "processes", "lines", "storage_units", "stores", "buses"):
        ours, theirs = (one.components[kind].dynamic for one in (network, expected))
        assert {k: v.shape for k, v in ours.items()} == {k: v.shape for k, v in theirs.items()}
    figures = clearing_of(result).figures
    assert figures["total_cost"] == pytest.approx(expected.objective, rel=1e-6)
    assert_accounts_add_up(figures)


def assert_optimal_prices(network, expected):
    prices, room = network.buses_t.marginal_price, 1e-7 * abs(expected.objective)
    assert gain_from_trading(expected, prices) < room < gain_from_trading(expected, 1.02 * prices)


def assert_accounts_add_up(figures):
    parts = ["owners_cost", "owners_profit", "congestion_rent", "permit_payment", "reserve_payment"]
    assert sum(figures.get(part, 0) for part in parts) == pytest.approx(figures["consumer_payment"])


@pytest.mark.parametrize("seed", seeds([], 2, 20))
def test_tables_and_equations_give_one_market(seed):
    """Prices need not be unique, so those of the tables are certified in the equations."""
    network, owners = random_network(seed), {"coal": "A", "chp": "A", "reservoir": "B"}
    m, tables = from_pypsa(network, owners), as_tables(network, owners)
    result, expected = eq.solve(m), clearing_of(eq.solve(tables))
    to_pypsa(result, network)
    balance = network.statistics.energy_balance(round=9).groupby("bus_carrier").sum()
    assert abs(balance).max() < 1e-4
    for variable in m.component_data_objects(pyo.Var):
        same = tables.find_component(variable)
        assert same is not None or "spill" in variable.name, variable.name
        variable.set_value(0 if same is None else same.value, skip_validation=True)
    assert eq.certify(m).ok
    found = clearing_of(eq.solve(m))
    assert found.figures == pytest.approx(expected.figures, rel=1e-4, abs=1e-4)
    for name in expected.tables.keys() - {"prices"}:
        table = expected.tables[name]
        keys = [k for k in table if k in ("owner", "device", "link", "node", "period")]
        ours, theirs = (k.sort_values(keys, ignore_index=True) for k in (found.tables[name], table))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-4, atol=1e-2)


def as_tables(network, owners=None, **settings):
    """An edited cell sends a network through the tables."""
    return from_pypsa(network, owners, **{"power_loads.*.share": 1}, **settings)


@pytest.mark.skipif(not EXAMPLES.is_dir(), reason="needs the shared networks")
@pytest.mark.parametrize(
    "name",
    [
        "ac-dc-meshed",
        pytest.param("storage-hvdc", marks=thorough),
        pytest.param("scigrid-de", marks=slow),
    ],
)
def test_the_example_networks(name):
    figures = eqlib("run", EXAMPLES / f"{name}.nc", "--json").figures
    objective, constant, permit = KNOWN[name]
    assert figures["total_cost"] == pytest.approx(objective, rel=1e-8)
    assert figures["planner_total_cost"] == pytest.approx(objective, rel=1e-8)
    assert figures.get("existing_capital_cost", 0) == pytest.approx(constant)
    assert figures.get("emissions_price", 0) == pytest.approx(permit, abs=0.01)
    assert_accounts_add_up(figures)


@slow
@pytest.mark.skipif(not EXAMPLES.is_dir(), reason="needs the shared networks")
@pytest.mark.parametrize("name", [*KNOWN, "stochastic-network"])
def test_the_example_networks_prices(name):
    network = pypsa.Network(EXAMPLES / f"{name}.nc")
    expected, result = optimised(network), eq.solve(from_pypsa(network))
    to_pypsa(result, network)
    assert network.objective == pytest.approx(expected.objective, rel=1e-6)
    assert_optimal_prices(network, expected)
    assert network.global_constraints.mu.tolist() == pytest.approx(
        expected.global_constraints.mu.tolist()
    )


@pytest.mark.thorough
def test_a_file_a_folder_and_their_copies_are_one_market(tmp_path):
    network = random_network(0)
    network.export_to_netcdf(tmp_path / "n.nc")
    network.export_to_csv_folder(tmp_path / "folder")
    assert eqlib("copy", tmp_path / "n.nc", tmp_path / "case").code == 0
    assert eqlib("copy", tmp_path / "folder", tmp_path / "book.xlsx").code == 0
    runs = [eqlib("run", tmp_path / name, "--json") for name in ("n.nc", "case", "book.xlsx")]
    costs = [run.figures["total_cost"] for run in runs]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-9)
    notes = [note for run in runs for note in json.loads(run.out)["notes"]]
    assert all("Cyclic" in note for note in notes)


def test_carbon_as_a_bus_with_free_and_endless_capacities():
    """Gas power costs 40 and emits 0.4 t, so 16 t allow 40 MWh. The other 80 cost 90."""
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["power", "gas", "air"], carrier=["AC", "gas", "co2"])
    n.add("Carrier", "co2", co2_emissions=-1)
    n.add("Load", "homes", bus="power", p_set=60)
    n.add("Generator", "clean", bus="power", p_nom_extendable=True, marginal_cost=90)
    endless = {"e_nom_extendable": True, "e_min_pu": -1}
    n.add("Store", "field", bus="gas", marginal_cost=20, **endless)
    n.add("Store", "air", bus="air", carrier="co2", **endless)
    ports = {"bus0": "gas", "bus1": "power", "bus2": "air", "efficiency": 0.5, "efficiency2": 0.2}
    n.add("Link", "turbine", p_nom_extendable=True, **ports)
    n.add("GlobalConstraint", "cap", sense="<=", constant=16)
    to_pypsa(eq.solve(from_pypsa(n)), n)
    assert n.objective == pytest.approx(40 * 40 + 80 * 90)
    assert n.global_constraints.mu["cap"] == pytest.approx(-(90 - 40) / 0.4)


@thorough
def test_owners_come_from_a_column_or_from_patterns(tmp_path):
    """Coal can sell 60 and 100 MW at the peaker's 70, or 30 MW at the cap in the second hour."""
    network = small()
    m = from_pypsa(network, {"COAL *": "Acme"}, strategic="acme", price_cap=500)
    assert eq.solve(m).objective(m.leader["Acme"]) == pytest.approx(50 * 60 + 480 * 30)
    network.generators["owner"] = [None, "Peak Ltd"]
    network.export_to_netcdf(tmp_path / "n.nc")
    (tmp_path / "owners.csv").write_text("pattern,owner\n*,Acme\n")
    run = eqlib("screen", tmp_path / "n.nc", "--set", "price_cap=500", "--workers", 1, "--json")
    assert run.figures["gain[Acme]"] == pytest.approx(50 * 60 + 480 * 30 - 50 * 100)
    assert run.figures["gain[Peak Ltd]"] == pytest.approx(430 * 30)


def test_all_that_tables_cannot_hold_is_refused_by_name(tmp_path):
    n = small()
    n.add("Bus", "far")
    n.add("Generator", "lumpy", bus="town", committable=True, p_nom=5)
    n.add("Generator", "modular", bus="town", p_nom_extendable=True, p_nom_mod=10)
    n.add("Generator", "curved", bus="town", marginal_cost_quadratic=[1, 2])
    n.add("Link", "ship", bus0="town", bus1="far", delay=1)
    n.add("Link", "hub", bus0="town", bus1="far", bus5="far")
    n.add("Process", "works", bus0="town", bus1="far")
    n.add("Store", "tank", bus="town", sign=-1)
    n.add("Transformer", "shifter", bus0="town", bus1="far", x=1, s_nom=1, phase_shift_max=20)
    n.add("GlobalConstraint", "volume", type="transmission_volume_expansion_limit")
    n.add("Line", "unbuilt", bus0="town", bus1="far", type=n.line_types.index[0], num_parallel=0)
    n.export_to_netcdf(tmp_path / "n.nc")
    refusal = eqlib("copy", tmp_path / "n.nc", tmp_path / "case").err
    for words in (
        "'lumpy': committable",
        "'modular': p_nom_mod",
        "'curved': a marginal_cost_quadratic",
        "'ship': delay",
        "'hub': bus5",
        "Process 'works'",
        "'tank': sign",
        "'shifter': phase_shift_max",
        "'volume': the type transmission_volume_expansion_limit",
        "'unbuilt': a num_parallel of 0",
    ):
        assert words in refusal
    (n := small()).add("StorageUnit", "pump", bus="town", p_nom=1, efficiency_store=1.2)
    with pytest.raises(eq.InputError, match=r"StorageUnit 'pump'.* efficiency_store"):
        as_tables(n)


def triangle(bus_carrier="AC"):
    n = pypsa.Network()
    n.add("Bus", list("abc"), v_nom=380, carrier=bus_carrier)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=500, marginal_cost=[10, 50])
    n.add("Load", "town", bus="c", p_set=300)
    n.add("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), x=20, r=2, s_nom=150)
    n.add("Link", "cable", bus0="a", bus1="c", p_nom=40, efficiency=0.5)
    return n


def cost_as_tables(network):
    return -eq.cross_check(as_tables(network)).welfare


@pytest.mark.parametrize(("buses", "line"), [("AC", "overhead"), ("DC", "AC")])
@pytest.mark.thorough
def test_an_angle_limit_follows_the_carrier_of_its_line(buses, line):
    n = triangle(buses)
    n.lines.loc["ac", ["carrier", "v_ang_max"]] = line, 0.5
    assert cost_as_tables(n) == pytest.approx(optimised(n).objective)


def test_a_port_or_delay_added_as_a_column_is_used_or_refused():
    n = triangle()
    n.links["bus3"], n.links["efficiency3"] = "c", 0.4
    assert cost_as_tables(n) == pytest.approx(optimised(n).objective)
    n.links["delay3"], n.links["bus5"], n.links["efficiency5"] = 1, "c", 0.1
    with pytest.raises(eq.InputError, match=r"(?s)(?=.*'cable': bus5)(?=.*'cable': delay3)"):
        cost_as_tables(n)


@pytest.mark.thorough
def test_bad_networks_and_files_get_a_reason(tmp_path, monkeypatch):
    n = small()
    n.add("Load", "lost", bus="nowhere", p_set=1)
    with pytest.raises(eq.InputError, match=r"loads have buses which are not defined.*'lost'"):
        from_pypsa(n)
    result, before = eq.solve(from_pypsa(small())), n.copy()
    with pytest.raises(eq.InputError, match="not made from this network"):
        to_pypsa(result, n)
    assert n.generators_t.p.equals(before.generators_t.p)
    small().export_to_csv_folder(folder := tmp_path / "folder")
    replace_in(folder / "loads-p_set.csv", "homes", "hoems")
    assert "PyPSA says" in eqlib("check", folder).out
    replace_in(folder / "loads-p_set.csv", ",", ";")
    assert "loads-p_set.csv: PyPSA reads only UTF-8 with commas" in eqlib("check", folder).err
    (tmp_path / "n.nc").write_bytes(b"not a network")
    assert "PyPSA cannot read this" in eqlib("run", tmp_path / "n.nc").err
    monkeypatch.setitem(sys.modules, "pypsa", None)
    assert "needs PyPSA" in eqlib("run", tmp_path / "n.nc").err
