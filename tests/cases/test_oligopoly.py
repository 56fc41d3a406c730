"""Cournot owners, contracts, mergers, indices, zones and calibration in a nodal market."""

import json

import numpy as np
import pandas as pd
import pytest

import eqlib as eq
from case_helpers import eqlib, write_case
from eqlib.study import Request
from eqmodels.studies.nodal_market import STUDY

approx, thorough = pytest.approx, pytest.mark.thorough
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
# Inverse demand is 100 - Q.
COURNOT = {"conduct": "cournot", "strategic": "A,B", "elasticity": 2 / 3, "reference_price": 40}
POOL = {
    "buses": "id 1 2",
    "lines": "id,from_bus,to_bus,reactance,limit line,1,2,0.1,500",
    "power_loads": "id,node,demand d1,1,30 d2,2,30",
    "generators": "id,node,owner,p_max,cost A1,1,A,100,10 B1,1,B,100,10 "
    "A2,2,A,100,10 B2,2,B,100,10",
}
# After Hirth and Schlecht (2020).
COSTS = {"north": [1] * 20 + [*range(21, 41), *range(66, 71)], "south": [*range(41, 66)]}
INC_DEC = {
    "buses": "id north south",
    "lines": "id,from_bus,to_bus,reactance,limit line,north,south,0.1,30",
    "power_loads": "id,node,demand d,south,50",
    "generators": "id,node,p_max,cost "
    + " ".join(f"{bus}{k},{bus},1,{c}" for bus in COSTS for k, c in enumerate(COSTS[bus])),
}


@pytest.fixture
def run(tmp_path):
    def run(tables, **settings):
        folder = write_case(tmp_path / str(len(list(tmp_path.iterdir()))), "nodal-market", **tables)
        found = STUDY.run(Request(folder, settings=settings))
        assert found.certified, found.message
        return found

    return run


def flags(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def has(figures, **expected):
    assert {name: figures[name] for name in expected} == approx(expected, rel=1e-6, abs=1e-5)


def assert_gains_add_up(found, change):
    assert found.summary["Who gains and who loses"].gain.iloc[-1] == approx(change, abs=1e-4)


def pool_network():
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", ["1", "2"])
    n.add("Line", "line", bus0="1", bus1="2", x=0.1, s_nom=500)
    for bus in "12":
        n.add("Load", bus, bus=bus, p_set=30)
        names = ["A" + bus, "B" + bus]
        n.add("Generator", names, bus=bus, p_nom=100, marginal_cost=10, owner=["A", "B"])
    return n


def test_cournot_with_its_surplus_loss_and_indices(run):
    found = run(POOL, **COURNOT, period_hours=2)
    has(found.figures, mean_price=40, competitive_mean_price=10, strategic_profit=3600, hhi=5000)
    has(
        found.figures, consumer_surplus=3600, competitive_consumer_surplus=8100, deadweight_loss=900
    )
    assert_gains_add_up(found, -900)
    has(found.tables["indices"].iloc[0], share=50, rsi=200 / 60, lerner=0.75, pivotal=False)
    assert "A 1, B 1" in found.remarks[-1] and "elasticity of 0.667" in found.remarks[-1]


@pytest.mark.parametrize(
    ("tables", "settings", "expected"),
    [
        ({}, {"conjecture": 0.5}, {"mean_price": 28}),
        ({"conjectures": "owner,conjecture b,0"}, {}, {"mean_price": 10}),
        # Through 60 MW at the competitive price of 10, the line is 25 - Q / 4.
        ({}, {"reference_price": None}, {"mean_price": 15, "competitive_mean_price": 10}),
        (
            {"contracts": "owner,quantity,price A,15,35 B,15,35"},
            {},
            {"mean_price": 30, "strategic_profit": 1550, "consumer_surplus": 2300},
        ),
        # A leader who has sold 30 at 40 is a monopolist over the rest.
        (
            {"contracts": "owner,quantity,node A,30,2"},
            {"conduct": "leader", "merge": "A+B", "strategic": "A+B"},
            {"mean_price": 40, "owners_profit": 1800},
        ),
    ],
)
def test_conjectures_and_contracts(run, tables, settings, expected):
    has(run(POOL | tables, **COURNOT | settings).figures, **expected)


def test_a_merger(run):
    found = run(POOL, **COURNOT, merge="a + B")
    has(found.figures, mean_price=55, before_mean_price=40, hhi=10_000, hhi_delta=5000)
    has(found.figures, merger_gain=225, deadweight_loss=45**2 / 2, before_deadweight_loss=450)
    assert_gains_add_up(found, 450 - 45**2 / 2)
    has(found.tables["owner_indices"].iloc[0], lowest_rsi=0, pivotal_hours=1)


@thorough
def test_islands_are_pools_of_their_own_and_a_congested_grid_is_one(run):
    """Alone at bus 1, A faces 100 - 2 Q. Under a line of 5, it expects the slope of the whole."""
    plants = {"generators": "id,node,owner,p_max,cost A1,1,A,100,10 B2,2,B,100,70"}
    apart = {name: table for name, table in (POOL | plants).items() if name != "lines"}
    assert run(apart, **COURNOT).tables["prices"].price.tolist() == approx([55, 85])
    joined = run(POOL | plants, **COURNOT, **{"lines.line.limit": 5})
    assert joined.tables["prices"].price.tolist() == approx([130 / 3, 230 / 3])


@thorough
def test_lost_load_caps_an_elastic_demand(run):
    """At a price of 60, one load has left altogether, and the other is down to 20."""
    loads = {"power_loads": "id,node,demand,lost_load_cost d1,1,30,50 d2,2,30,"}
    found = run(POOL | loads, elasticity=2 / 3, reference_price=40, **{"generators.*.cost": 60})
    has(found.figures, consumer_payment=20 * 60, demand_reduction=5 + 10, lost_load_cost=25 * 50)


@thorough
def test_screening_shows_the_indices_first(tmp_path):
    """Without riverco, 350 MW can be made. That just meets the peak."""
    options = "--owner", "gasco", "--workers", 1, "--out", tmp_path
    out = eqlib("screen", "nodal-market", *options, "--set", "power_loads.homes.share=1.1").out
    assert out.startswith("Indices of market power") and "Assumed: One owner at a time" in out
    indices = pd.read_csv(tmp_path / "owner_indices.csv", index_col=0)
    has(indices.loc["riverco"], lowest_rsi=1 / 1.1, pivotal_hours=8)


def test_zones_at_cost_and_with_a_foreseen_redispatch_market(run):
    at_cost, gamed = (run(INC_DEC, design="zonal", redispatch=k) for k in ("cost", "market"))
    north, south = at_cost.tables["nodal_prices"].price
    assert 30 <= round(north, 6) <= 31 and 60 <= round(south, 6) <= 61
    assert 50 <= round(at_cost.figures["mean_price"], 6) <= 51
    has(at_cost.figures, redispatched=10, redispatch_cost=200, welfare_change=0)
    north, south = gamed.tables["nodal_prices"].price
    has(gamed.figures, mean_price=south, redispatched=15, redispatch_cost=15 * (south - north))
    for found in (at_cost, gamed):
        assert_gains_add_up(found, 0)


@thorough
def test_transfer_limits(run):
    """A limit of 20 leaves the line a third empty, and redispatch fills it at a gain."""
    tables = INC_DEC | {"buses": "id,zone north,N south,S"}
    has(run(tables, design="zonal").figures, redispatched=0, redispatch_cost=0)
    limits = {"transfer_limits": "from_zone,to_zone,limit s,n,0 N,S,25"}
    found = run(tables | limits, design="zonal")
    has(found.figures, redispatched=5, redispatch_cost=sum(range(26, 31)) - sum(range(61, 66)))
    assert found.tables["exchanges"].flow.tolist() == approx([25])


def test_cournot_in_a_zone_leaves_demand_as_it_was_bought(run):
    """The zone clears at 50, where A sells 40. Only 25 + 5 of them can be delivered."""
    plants = {"generators": "id,node,owner,p_max,cost A1,1,A,100,10 B2,2,B,100,40"}
    found = run(POOL | plants, **COURNOT, design="zonal", **{"lines.line.limit": 5})
    has(found.figures, mean_price=50, redispatched=10, redispatch_cost=300)
    assert_gains_add_up(found, found.figures["welfare_change"])


def test_calibration(run):
    """Prices of 27 and 29 are best met by 28. One of 50 needs 30 more on the intercept."""
    seen = {"observed_prices": "node,period,price 1,1,27 2,1,29"}
    found = run(POOL | seen, **COURNOT | {"strategic": "A+B"}, merge="A+B", calibrate="conjectures")
    has(found.figures, unexplained=1)
    assert found.figures["before_mean_price"] == approx(28, abs=1e-3)  # The fit is flat there.
    assert "do not determine conjecture[A], conjecture[B]" in found.remarks[0]
    found = run(
        POOL | {"observed_prices": "bus,period,price 1,1,50"}, **COURNOT, calibrate="demand"
    )
    has(found.figures, mean_price=50, consumer_surplus=80**2 / 2, **{"shift[all,1]": 30})


@pytest.mark.parametrize(
    ("tables", "settings", "words"),
    [
        ({}, {"elasticity": -0.2}, "Set elasticity=0.2"),
        ({}, {"elasticity": 0}, "needs elastic demand"),
        ({}, {"strategic": []}, "as in strategic=A,B"),
        ({}, {"reference_price": 0}, "reference_price must be above 0"),
        ({}, {"conjecture": 2}, "less than or equal to 1"),
        ({}, {"merge": "A+C"}, "merge names 'C', who owns nothing"),
        ({}, {"merge": "A,B"}, "by a plus sign"),
        ({}, {"merge": "A+a"}, "twice"),
        ({}, {"design": "zonal", "redispatch": "market"}, "set redispatch=cost"),
        ({}, {"calibrate": "demand"}, "needs the table observed_prices"),
        ({"contracts": "owner,quantity C,1"}, {}, "'C' owns nothing"),
        ({"contracts": "owner,quantity,node A,1,3"}, {}, "'3' is not a bus"),
        ({"contracts": "owner,quantity,period A,1,2"}, {}, "count from 1 to 1"),
        ({"zones": "bus,zone 1,west"}, {"design": "zonal"}, "bus '2' has no zone"),
        (
            {"transfer_limits": "from_zone,to_zone,limit all,x,1"},
            {"design": "zonal"},
            "lies in 'x'",
        ),
        ({}, {"design": "zonal", "generators.A1.capital_cost": 1}, "'A1' is still to be chosen"),
        ({}, {"generators.*.cost": 0, "reference_price": None}, "Set a reference_price"),
    ],
)
def test_bad_input_says_what_to_set(run, tables, settings, words):
    with pytest.raises(eq.InputError) as error:
        run(POOL | tables, **COURNOT | settings)
    assert words in str(error.value)


@thorough
def test_from_pypsa_and_back():
    n = pool_network()
    from eqmodels import from_pypsa, to_pypsa

    contracts = pd.DataFrame({"owner": ["A", "B"], "quantity": 15, "price": [35, np.nan]})
    result = eq.solve(m := from_pypsa(n, **COURNOT, contracts=contracts))
    assert [result.objective(m.firm[k]) for k in "AB"] == approx([775, 850])
    to_pypsa(result, n)
    assert n.buses_t.marginal_price.iloc[0].tolist() == approx([30, 30])
    assert n.loads_t.p.iloc[0].tolist() == approx([35, 35]) and n.buses_t.p.sum().sum() == approx(
        0, abs=1e-6
    )
    with pytest.raises(eq.InputError, match="contracts must be"):
        from_pypsa(n, contracts=[{"firm": "A"}])


@thorough
def test_files_and_sweeps(tmp_path):
    pool_network().export_to_netcdf(network := tmp_path / "n.nc")
    (tmp_path / "contracts.csv").write_text("Owner;Quantity (MW)\nA;1\nB;1\n")
    (tmp_path / "zones.csv").write_text("something,else\n1,2\n")
    grid = "--grid", "contracts.*.quantity=0,15", "--grid", 'merge="","A+B"'
    rows = json.loads(
        eqlib("sweep", network, *flags(COURNOT), *grid, "--workers", 1, "--json").out
    )["rows"]
    assert [row["mean_price"] for row in rows] == approx([40, 55, 30, 40])
    assert eqlib("copy", network, tmp_path / "case").code == 0
    has(eqlib("run", tmp_path / "case", *flags(COURNOT), "--json").figures, mean_price=118 / 3)


@thorough
def test_a_matpower_file_with_its_own_zones(tmp_path):
    (grid := tmp_path / "grid.m").write_text(
        """function mpc = grid
        mpc.version = '2'; mpc.baseMVA = 100;
        mpc.bus = [1 3 30 0 0 0 1 1 0 380 1 1.1 0.9; 2 1 30 0 0 0 1 1 0 380 2 1.1 0.9];
        mpc.gen = [1 0 0 0 0 1 100 1 100 0; 2 0 0 0 0 1 100 1 100 0];
        mpc.branch = [1 2 0 0.1 0 5 0 0 0 0 1 -360 360];
        mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 40 0];"""
    )
    (tmp_path / "grid.owners.csv").write_text("pattern,owner\ng1,A\ng2,B\n")
    asked = "run", grid, *flags(COURNOT), "--set", "design=zonal", "--json"
    has(eqlib(*asked).figures, redispatched=0, lowest_price=130 / 3)
    (tmp_path / "grid.zones.csv").write_text("bus,zone\n*,one\n")
    has(eqlib(*asked, "--out", tmp_path / "out").figures, redispatched=10, lowest_price=50)
    assert "could not be drawn" not in (tmp_path / "out/report.html").read_text()


@thorough
@pytest.mark.parametrize("seed", [1, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, 2, 3))])
def test_tables_and_equations_agree_on_random_networks(seed):
    """With stores, links, weights and a cap. Zones at cost end at the nodal cost."""
    pytest.importorskip("pypsa")
    from eqmodels import run_pypsa
    from pypsa_networks import optimised, random_network

    n, owners = optimised(random_network(seed)), {"coal": "A", "chp": "A", "reservoir": "B"}
    n.optimize.fix_optimal_capacities()
    for settings in (
        COURNOT | {"elasticity": 0.3, "contracts": {"A": 10}},
        {"design": "zonal", "zones": {"a": "x", "*": "y"}},
        {"design": "zonal", "redispatch": "market"},
    ):
        edits = {}, {"power_loads.*.share": 1}
        ours, tables = (run_pypsa(n, owners, **settings, **edit) for edit in edits)
        has(ours.figures, total_cost=tables.figures["total_cost"])
        change = -ours.figures.get("deadweight_loss", 0)
        assert ours.figures.get("welfare_change", 0) == approx(
            0, abs=1e-6 * ours.figures["total_cost"]
        )
        assert_gains_add_up(ours, ours.figures.get("welfare_change", change))
        one, other = (
            k.tables["indices"].set_index(["owner", "period"]).sort_index() for k in (ours, tables)
        )
        columns = ["sales", "capacity", "rsi"]  # Prices need not be unique.
        if "conduct" in settings:
            assert one.loc["A", columns].values == approx(other.loc["A", columns].values, abs=1e-3)
