import shutil

import numpy as np
import pytest

import eqlib as eq
from eqlib.study import Request
from eqmodels.studies.regional_trading import STUDY


def missed(reason):
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


def run(scenario=None, case=None, method="auto", **settings):
    findings = STUDY.run(Request(case, scenario, {"compare_pricing": False} | settings, method))
    assert (findings.status, findings.certified) == ("solved", True), findings.message
    return findings


@pytest.fixture(scope="module")
def fixed():
    return run()


@pytest.fixture
def one_bus(tmp_path):
    """Demand is (100 - price) / 20, and the hub's power costs 26 / 0.4 = 65."""
    case = shutil.copytree(STUDY.case, tmp_path / "case")
    for table in ("lines", "upstream", "generators", "batteries"):
        (case / f"{table}.csv").unlink()
    (case / "buses.csv").write_text("id\nC2\n")
    (case / "consumers.csv").write_text("id,node,p_max,value,value_quadratic\ntown,C2,5,100,10\n")
    (case / "chps.csv").write_text("id,p_max,power_efficiency,heat_efficiency\nchp,2,0.4,0.4\n")
    return case


@pytest.fixture(scope="module")
def paper_update():
    return run("paper-update")


def test_the_count_of_iterations_is_from_when_the_residuals_stay_small(fixed):
    reached, history = fixed.figures["iterations"], fixed.tables["convergence"]
    within = (history["imbalance[flows]"] <= 1e-2) & (history["imbalance[angles]"] <= 1e-3)
    assert within[history.iteration >= reached].all()
    assert not within[history.iteration == reached - 1].any()
    assert "published" not in fixed.summary["ADMM iterations"]


@pytest.mark.slow
@pytest.mark.published
def test_the_papers_update_converges_to_the_planners_welfare(paper_update):
    assert set(paper_update.tables["convergence"].penalty) == {30}
    assert paper_update.cross_check.agrees


@pytest.mark.slow
@pytest.mark.published
@missed("The paper gives neither its data nor its penalty, and its operator coordinates.")
def test_the_papers_update_takes_the_iterations_that_its_timings_imply(paper_update):
    assert 51.5 / 0.695 <= paper_update.figures["iterations"] <= 52.5 / 0.685


@pytest.mark.published
@missed("The data are assumed, and at equal hub prices ADMM cannot beat the planner.")
@pytest.mark.parametrize(
    ("player", "way", "published"),
    [
        ("region", "distributed", 994.96),
        ("region", "centralised", 352.26),
        ("hub", "distributed", 363.06),
        ("hub", "centralised", 163.71),
    ],
)
def test_table_1(fixed, player, way, published):
    surplus = fixed.tables["surplus"].set_index("player")
    assert surplus.loc[player, way] == pytest.approx(published, abs=0.005)


@pytest.mark.published
def test_the_region_buys_upstream_at_node_1_and_resells_at_node_5(fixed):
    hourly = fixed.tables["trades"].groupby(["kind", "node", "period"]).delivered.sum()
    assert (hourly["from upstream", "C1"] > 0.01).all()
    assert (hourly["to upstream", "C5"] < -0.01).all()


@pytest.mark.published
def test_the_hub_sells_in_the_morning_and_the_evening(fixed):
    assert fixed.tables["hub"].set_index("period").sales[[7, 8, 19, 20, 21, 22]].min() > 0.01


@pytest.mark.published
@missed("The assumed exports fill line C1-C2, so that power at C2 is never cheap.")
def test_at_midday_the_hub_buys_power_and_no_gas(fixed):
    hub = fixed.tables["hub"].set_index("period").loc[10:15]
    assert hub.gas.max() < 1e-6 < hub.purchases.min()


def test_a_nodes_own_flows_follow_its_angles_whatever_the_lines_are():
    lines = {"lines.C1-C3.shift": 0.2, "lines.C2-C5.reactance": 0}
    m, without = (STUDY.model(periods=1, flow_laws=laws, **lines) for laws in (True, False))
    assert eq.solve(m, "admm").solved
    assert eq.cross_check(m).welfare == pytest.approx(eq.cross_check(without).welfare)
    across = (
        m.operator.network.angle["C1", 1].value
        - m.operator.network.angle["C3", 1].value
        - np.radians(0.2)
    )
    node = m.node["C3"]
    assert node.inflow["C1-C3", 1].value == pytest.approx(100 / 0.8 * across)
    node.far_angle["C1", 1].value += 0.01
    assert abs(node.flow_law["C1-C3", 1].slack()) == pytest.approx(100 / 0.8 * 0.01)


def test_the_operator_earns_the_congestion_rent(fixed):
    flows, price = fixed.tables["flows"], fixed.tables["prices"].set_index(["node", "period"]).price
    rent = sum(
        row.flow * (price[row.to_node, row.period] - price[row.from_node, row.period])
        for row in flows.itertuples()
    )
    surplus = fixed.tables["surplus"].set_index("player").distributed
    assert surplus["system operator"] == pytest.approx(rent)


@pytest.mark.parametrize(("solver", "method"), [("builtin", "admm"), ("highs", "centralized")])
def test_a_solver_that_admm_refuses_clears_the_region_its_own_way(one_bus, solver, method):
    settings = {"periods": 1, "compare_pricing": False}
    result = STUDY.run(Request(one_bus, None, settings, solver=solver)).result
    assert (result.status, result.method) == ("solved", method)


def test_distributed_welfare_is_the_planners(fixed):
    figures, surplus = fixed.figures, fixed.tables["surplus"].set_index("player")
    assert fixed.cross_check.agrees
    assert figures["welfare"] == pytest.approx(figures["planner_welfare"], abs=1e-4)
    assert surplus.loc["region"].tolist() == pytest.approx([figures["welfare"]] * 2)


def test_every_node_balances_and_a_marginal_import_sets_its_price(fixed):
    trades, prices = fixed.tables["trades"], fixed.tables["prices"].set_index(["node", "period"])
    assert np.allclose(trades.groupby(["node", "period"]).delivered.sum(), 0, atol=1e-7)
    imports = trades[(trades.partner == "import") & trades.delivered.between(0.01, 4.99)]
    assert len(imports) > 12
    assert prices.price["C1"][imports.period].tolist() == pytest.approx(imports.price.tolist())


@pytest.mark.parametrize(
    ("scenario", "price"), [("fixed", 75), ("in-loop", 88), ("leader", (100 + 65) / 2)]
)
def test_each_way_of_pricing_has_its_closed_form_on_one_bus(one_bus, scenario, price):
    found = run(scenario, one_bus, periods=2, period_hours=0.25, hub_buy_max=40, hub_buy_price=40)
    demand = (100 - price) / 20
    assert found.tables["prices"].price.tolist() == pytest.approx([price] * 2, rel=1e-4)
    assert found.figures["hub_profit"] == pytest.approx(0.5 * (price - 65) * demand)
    assert found.figures["welfare"] == pytest.approx(0.5 * 10 * demand**2, rel=1e-3)


@pytest.mark.slow
def test_a_leader_earns_most_and_pricing_in_the_loop_runs_to_the_limits():
    found = run("in-loop", periods=8, compare_pricing=True)
    figures, hub = found.figures, found.tables["hub"]
    assert figures["hub_profit_leader"] > figures["hub_profit_fixed"]
    assert figures["hub_profit_leader"] > figures["hub_profit_in_loop"]
    assert set(hub.sell_price[hub.sales > 1e-6]) == {88}
    assert figures["welfare"] == pytest.approx(figures["planner_welfare"])


@pytest.mark.slow
def test_under_the_papers_penalty_the_hub_delivers_less_than_was_ordered(one_bus):
    """The order is (100 - 75) / 20, and a MW that it withholds or takes saves the hub 65."""
    hub = run(case=one_bus, periods=1, hub_penalty=650).tables["hub"].iloc[0]
    assert [hub.sales, hub.delivered, hub.taken] == pytest.approx([1.25, 1.15, 0.1], abs=1e-4)


@pytest.mark.thorough
def test_in_loop_bids_fall_below_every_nodal_price_so_the_battery_rests():
    findings = run("in-loop", periods=7)
    hub = findings.tables["hub"]
    assert hub.buy_price.max() < findings.tables["prices"].price.min()
    assert hub.purchases.max() < 1e-5 and np.ptp(hub.stored) < 1e-5


def test_another_method_finds_the_same_welfare(fixed):
    figures = run(method="mcp").figures
    assert figures["welfare"] == pytest.approx(fixed.figures["welfare"])
    assert "iterations" not in figures


def test_every_plot_draws(fixed):
    assert "Convergence" in fixed.plots
    assert all(draw().axes[0].has_data() for draw in fixed.plots.values())


def test_a_demand_beyond_the_grid_is_not_solved():
    settings = {"periods": 1, "consumers.C3.p_min": 9, "consumers.C3.p_max": 9}
    findings = STUDY.run(Request(settings=settings))
    assert (findings.status, findings.certified, findings.figures) == ("infeasible", False, {})


@pytest.mark.parametrize(
    "setting", [{"hub_bus": "C9"}, {"hub_max_sale": 9}, {"hub_sell_min": 99}, {"hub_pricing": "x"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(eq.InputError, match=next(iter(setting))):
        STUDY.build(Request(settings=setting))
