"""PyPSA networks give what PyPSA's own optimisation gives."""

import json
import logging
import sys

import numpy as np
import pandas as pd
import pytest

import eqlib as eq
from case_helpers import eqlib, replace_in
from shared_problems import SHARED

pypsa = pytest.importorskip("pypsa")
from eqmodels import from_pypsa, to_pypsa  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
EXAMPLES = SHARED / "data" / "pypsa"
# Objective, its constant, and the multiplier of the cap, from n.optimize() in PyPSA 1.4.
KNOWN = {
    "ac-dc-meshed": (-3_474_256.04, 21_915_277.52, 2178.29),
    "storage-hvdc": (14_670_508.83, 1_211_329.78, 394.47),
    "scigrid-de": (6_684_817.32, 0, 0),
}
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.WARNING, "pypsa")
    caplog.set_level(logging.ERROR, "linopy")


def optimised(network):
    other = network.copy()
    assert other.optimize(log_to_console=False, io_api="direct")[0] == "ok"
    return other


def small():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", "town")
    n.add("Generator", ["coal 1", "peaker"], bus="town", p_nom=100, marginal_cost=[20, 70])
    n.add("Load", "homes", bus="town", p_set=[60, 130])
    return n


def random_network(seed):
    """It has everything that is covered, with random sizes, weights and investments."""
    rng, n, hours = np.random.default_rng(seed), pypsa.Network(), 5
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    for column, weights in zip(
        n.snapshot_weightings, rng.uniform(0.5, 3, (hours, 3)).T, strict=True
    ):
        n.snapshot_weightings[column] = weights
    uniform, coin = rng.uniform, lambda: bool(rng.integers(2))

    def shape(low, high):
        return pd.Series(uniform(low, high, hours), n.snapshots) if coin() else uniform(low, high)

    def sometimes(value):
        return pd.Series([value if k == 2 else np.nan for k in range(hours)], n.snapshots)

    def size(letter, typical):
        name = f"{letter}_nom"
        limits = {f"{name}_min": 0.3 * typical, f"{name}_max": rng.choice([3 * typical, np.inf])}
        chosen = {name: typical * uniform(0.6, 1.4), f"{name}_extendable": coin()}
        return chosen | limits | {"capital_cost": uniform(5, 60), "fom_cost": uniform(0, 3)}

    n.add("Carrier", ["coal", "gas"], co2_emissions=[0.34, 0.2])
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    n.add("Bus", "d", v_nom=220)
    n.add("Bus", ["p", "q", "r"], v_nom=200, carrier="DC")
    n.add("Bus", ["gas", "heat"], carrier=["gas", "heat"])
    for name, (a, b) in enumerate(["ab", "bc", "ca", "ba", "pq", "qr", "rp"]):
        impedance = {
            "x": uniform(5, 30),
            "r": uniform(1, 5),
            "v_ang_max": rng.choice([0.3, np.inf]),
        }
        n.add("Line", name, bus0=a, bus1=b, s_max_pu=shape(0.6, 1), **impedance, **size("s", 50))
    n.add(
        "Line", "typed", bus0="a", bus1="c", type="Al/St 240/40 4-bundle 380.0", length=80, s_nom=40
    )
    for name, bus in enumerate("ab"):
        winding = {"x": 0.01, "tap_ratio": uniform(0.9, 1.1), "phase_shift": uniform(-0.1, 0.1)}
        n.add("Transformer", name, bus0=bus, bus1="d", **winding, **size("s", 60))
    for bus in ("a", "b", "c", "d", "q", "heat"):
        n.add("Load", bus, bus=bus, p_set=shape(20, 70))
        n.add(
            "Generator",
            f"shed {bus}",
            bus=bus,
            p_nom=1e6,
            sign=1e-3,
            marginal_cost=uniform(0.3, 0.4),
        )
        n.add(
            "Generator",
            f"dump {bus}",
            bus=bus,
            p_nom=np.inf,
            sign=-1,
            marginal_cost=uniform(40, 50),
        )
    n.add("Generator", "wind", bus="r", p_max_pu=shape(0.1, 1), marginal_cost=0.1, **size("p", 90))
    ramps = {"ramp_limit_up": shape(0.05, 0.3), "ramp_limit_down": uniform(0.05, 0.3)}
    burning = {"carrier": "coal", "efficiency": shape(0.3, 0.45), "marginal_cost": shape(15, 40)}
    n.add("Generator", "coal", bus="a", p_min_pu=0.1, **ramps, **burning, **size("p", 120))
    limited = {"e_sum_max": 200, "e_sum_min": 20, "p_set": sometimes(7.0)}
    n.add("Generator", "hydro", bus="c", marginal_cost=2, **limited, **size("p", 60))
    n.add("Generator", "retired", bus="c", p_nom=500, active=False)
    n.add("Generator", "well", bus="gas", p_nom=150, marginal_cost=shape(10, 30), carrier="gas")
    n.add("Link", "converter", bus0="p", bus1="b", p_min_pu=-1, **size("p", 50))
    products = {"efficiency": shape(0.3, 0.4), "bus2": "heat", "efficiency2": shape(0.3, 0.5)}
    n.add(
        "Link", "chp", bus0="gas", bus1="d", marginal_cost=1, **products, **ramps, **size("p", 90)
    )
    n.add(
        "StorageUnit",
        "reservoir",
        bus="b",
        max_hours=3,
        efficiency_store=uniform(0.7, 1),
        efficiency_dispatch=shape(0.8, 1),
        standing_loss=0.02,
        inflow=shape(0, 40),
        spill_cost=0.5,
        marginal_cost=1,
        marginal_cost_storage=0.05,
        cyclic_state_of_charge=coin(),
        state_of_charge_initial=10,
        state_of_charge_set=sometimes(12.0),
        **size("p", 25),
    )
    levels = {"e_initial": 30, "e_cyclic": coin(), "e_min_pu": shape(0, 0.1), "standing_loss": 0.01}
    n.add(
        "Store", "reservoir", bus="gas", carrier="gas", marginal_cost=2, **levels, **size("e", 80)
    )
    n.add("GlobalConstraint", "cap", sense=rng.choice(["<=", "=="]), constant=uniform(500, 700))
    return n


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 20))])
def test_random_networks_agree_with_pypsa(seed):
    network = random_network(seed)
    expected, before = optimised(network), network.copy()
    result = eq.solve(from_pypsa(network))
    assert result.solved, result.message
    assert network.lines.equals(before.lines)
    to_pypsa(result, network)
    assert network.objective == pytest.approx(expected.objective, rel=1e-6)
    assert network.objective_constant == pytest.approx(expected.objective_constant)
    assert_same_prices(result, network, expected)
    balance = network.statistics.energy_balance(round=9).groupby("bus_carrier").sum()
    assert abs(balance).max() < 1e-4
    assert network.statistics.opex(round=9).sum() + network.statistics.capex(
        round=9
    ).sum() == pytest.approx(
        expected.statistics.opex(round=9).sum() + expected.statistics.capex(round=9).sum(), rel=1e-6
    )


def assert_same_prices(result, network, expected):
    """A price that differs must be one that is called not unique, with PyPSA's in its range."""
    price = result.model.market.price
    differences = (network.buses_t.marginal_price - expected.buses_t.marginal_price).abs()
    assert differences.notna().all().all()
    loose = {one.index() for one in result.non_unique(price)}
    for row, column in zip(*np.nonzero(differences.to_numpy() > 1e-4), strict=True):
        bus = differences.columns[column]
        assert (bus, row + 1) in loose
        low, high = result.price_range(price[bus, row + 1])
        assert low - 1e-4 <= expected.buses_t.marginal_price[bus].iloc[row] <= high + 1e-4


@pytest.mark.skipif(not EXAMPLES.is_dir(), reason="needs the shared networks")
@pytest.mark.parametrize(
    "name", ["ac-dc-meshed", "storage-hvdc", pytest.param("scigrid-de", marks=slow)]
)
def test_the_example_networks(name):
    figures = eqlib("run", EXAMPLES / f"{name}.nc", "--json").figures
    objective, constant, permit = KNOWN[name]
    assert figures["total_cost"] == pytest.approx(objective, rel=1e-8)
    assert figures["planner_total_cost"] == pytest.approx(objective, rel=1e-8)
    assert figures.get("existing_capital_cost", 0) == pytest.approx(constant)
    assert figures.get("emissions_price", 0) == pytest.approx(permit, abs=0.01)
    parts = ("owners_cost", "owners_profit", "congestion_rent", "permit_payment")
    assert sum(figures.get(part, 0) for part in parts) == pytest.approx(figures["consumer_payment"])


@slow
@pytest.mark.skipif(not EXAMPLES.is_dir(), reason="needs the shared networks")
@pytest.mark.parametrize("name", KNOWN)
def test_the_example_networks_prices(name):
    network = pypsa.Network(EXAMPLES / f"{name}.nc")
    expected, result = optimised(network), eq.solve(from_pypsa(network))
    to_pypsa(result, network)
    assert_same_prices(result, network, expected)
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
    assert [json.loads(run.out)["notes"] for run in runs] == [[]] * 3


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


def test_all_that_is_not_covered_is_refused_by_name():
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
    with pytest.raises(eq.InputError) as caught:
        from_pypsa(n)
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
    ):
        assert words in str(caught.value)


def triangle(bus_carrier="AC"):
    n = pypsa.Network()
    n.add("Bus", list("abc"), v_nom=380, carrier=bus_carrier)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=500, marginal_cost=[10, 50])
    n.add("Load", "town", bus="c", p_set=300)
    n.add("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), x=20, r=2, s_nom=150)
    n.add("Link", "cable", bus0="a", bus1="c", p_nom=40, efficiency=0.5)
    return n


def cost_as_tables(network):
    return -eq.cross_check(from_pypsa(network)).welfare


@pytest.mark.parametrize(("buses", "line"), [("AC", "overhead"), ("DC", "AC")])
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


def test_bad_networks_and_files_get_a_reason(tmp_path, monkeypatch):
    n = small()
    n.add("Load", "lost", bus="nowhere", p_set=1)
    with pytest.raises(eq.InputError, match="Load 'lost', node: 'nowhere' is not an id in buses"):
        from_pypsa(n)
    result, before = eq.solve(from_pypsa(small())), n.copy()
    with pytest.raises(eq.InputError, match="not made from this network"):
        to_pypsa(result, n)
    assert n.generators_t.p.equals(before.generators_t.p)
    n.investment_periods = [2030, 2040]
    with pytest.raises(eq.InputError, match="investment periods"):
        from_pypsa(n)
    small().export_to_csv_folder(folder := tmp_path / "folder")
    replace_in(folder / "loads-p_set.csv", "homes", "hoems")
    assert "PyPSA says" in eqlib("check", folder).out
    replace_in(folder / "loads-p_set.csv", ",", ";")
    assert "loads-p_set.csv: PyPSA reads only UTF-8 with commas" in eqlib("check", folder).err
    (tmp_path / "n.nc").write_bytes(b"not a network")
    assert "PyPSA cannot read this" in eqlib("run", tmp_path / "n.nc").err
    monkeypatch.setitem(sys.modules, "pypsa", None)
    assert "needs PyPSA" in eqlib("run", tmp_path / "n.nc").err
