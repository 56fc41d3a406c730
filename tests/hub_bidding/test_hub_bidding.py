"""The bidding hub against an independent model and a case solved by hand."""

import pytest

import eqlib as eq
from eqlib.study import Request
from eqmodels.studies.hub_bidding import STUDY, build

slow = pytest.mark.slow


def run(scenario=None, **settings):
    findings = STUDY.run(Request(scenario=scenario, settings=settings))
    assert findings.certified, findings.message
    return findings


@pytest.mark.thorough
def test_the_benchmark_agrees_with_an_independent_model():
    findings = run()
    figures, result = findings.figures, findings.result
    assert figures["profit"] == pytest.approx(474.05, abs=0.005)
    assert (result.reformulation, result.certificate.scope) == ("curves", "global")
    assert figures["gap"] <= 1e-6
    earned = figures["power_revenue"] + figures["heat_revenue"]
    assert earned - figures["power_cost"] - figures["gas_cost"] == pytest.approx(figures["profit"])
    assert findings.tables["profit"].published.iloc[-1] == 469.48


VILLAGE = {
    "case.toml": """
        format_version = 1
        study = "hub-bidding"
        title = "A village"
        [settings]
        periods = 1
        grid_price = 36
        gas_price = 26
        root_bus = "grid"
        base_kv = 11
        max_import = 3
        max_reactive_import = 1
        hub_bus = "town"
        hub_heat_node = "plant"
        max_gas = 0
        max_power_purchase = 2
        max_power_sale = 2
        max_heat_sale = 2
        heat_offer_max = 30
        [scenarios.now]
        [scenarios.cheap]
        grid_price = 30
        [scenarios.cold]
        heat_loads.homes.demand = 9
        [scenarios.both]
        compare = ["now", "cheap"]
        """,
    "buses.csv": "id grid town",
    "branches.csv": "id,from_bus,to_bus,resistance,reactance line,grid,town,0.1,0.1",
    "power_loads.csv": "id,node,demand homes,town,1",
    "heat_nodes.csv": "id,kind,mass_flow,supply_min,supply_max,return_min,return_max "
    "plant,source,6,70,100,35,65 homes,load,6,70,100,35,65",
    "heat_pipes.csv": "id,from_node,to_node,mass_flow main,plant,homes,6",
    "heat_loads.csv": "id,node,demand homes,homes,0.9",
    "boilers.csv": "id,node,p_max,cost old,plant,0.6,20",
    "converters.csv": "id,source,heat_yield pump,power,3",
}


@pytest.fixture
def village(tmp_path):
    for name, text in VILLAGE.items():
        (tmp_path / name).write_text(text.replace(" ", "\n") if name.endswith("csv") else text)
    return tmp_path


# Heat costs the hub 36 / 3. It either undercuts the boiler at 20, or sells the rest at 30.
@pytest.mark.parametrize(
    ("boiler", "hours", "profit"), [(0.6, 1, 0.9 * (20 - 12)), (0.4, 0.5, 0.5 * 0.5 * (30 - 12))]
)
def test_a_village_solved_by_hand(village, boiler, hours, profit):
    settings = {"boilers.old.p_max": boiler, "period_hours": hours}
    findings = STUDY.run(Request(village, settings=settings))
    assert findings.certified, findings.message
    assert findings.figures["profit"] == pytest.approx(profit)


def test_scenarios_side_by_side(village):
    findings = STUDY.run(Request(village, "both"))
    assert findings.certified
    assert findings.figures == pytest.approx({"profit_now": 0.9 * 8, "profit_cheap": 0.9 * 10})
    hourly = findings.tables["hourly"]
    assert [*hourly.power_purchase_price, *hourly.power] == pytest.approx([36, 30, -0.3, -0.3])
    assert all(draw().axes[0].has_data() for draw in findings.plots.values())


def test_one_unsolved_scenario_leaves_the_comparison_unsolved(village):
    findings = STUDY.run(Request(village, "now", {"compare": "now,cold"}))
    assert not findings.certified and "scenario cold" in findings.message
    assert list(findings.figures) == ["profit_now"]
    with pytest.raises(eq.InputError, match="'both' has several"):
        STUDY.run(Request(village, "now", {"compare": "now,both"}))


def test_each_random_price_set_earns_its_own_closed_form(village):
    findings = STUDY.run(Request(village, "now", {"price_sets": 3}))
    grid = findings.tables["hourly"].power_purchase_price
    assert findings.certified and grid.nunique() == 3
    assert list(findings.tables["profits"].profit) == pytest.approx(list(0.9 * (20 - grid / 3)))
    assert all(draw().axes[0].has_data() for draw in findings.plots.values())


@pytest.mark.parametrize("settings", [{"price_sets": 2}, {"compare": "now,cheap"}])
def test_an_experiment_out_of_time_is_not_solved(village, settings):
    findings = STUDY.run(Request(village, "now", settings, time_limit=0))
    assert (findings.status, findings.certified) == ("limit", False)


@pytest.mark.parametrize("periods", [1, pytest.param(3, marks=slow)])
def test_the_papers_formulation_agrees_within_its_grid(periods):
    exact, grid = run(periods=periods), run(periods=periods, reformulation="big-m", bits=7)
    assert (grid.result.solver, grid.result.certificate.scope) == ("highs", "local")
    prices = exact.tables["bids"]
    # No grid step is wider than the heat offers' (30 - 15) / 127.
    allowed = 15 / 127 * prices.cleared.sum()
    assert -1e-5 <= exact.figures["profit"] - grid.result.grid_objective <= allowed
    assert grid.figures["profit"] == pytest.approx(exact.figures["profit"], abs=allowed)


def test_every_plot_is_drawn():
    findings = run("physical", periods=2)
    assert len(findings.plots) == 6
    assert all(draw().axes[0].has_data() for draw in findings.plots.values())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"hub_bus": "99"}, "no bus '99'"),
        ({"hub_heat_node": "2"}, "kind source"),
        ({"branches.5.to_bus": "2"}, "does not reach"),
        ({"compare": "BEN", "price_sets": 2}, "not both"),
        ({"heat_offer_mean_max": 10}, "below heat_offer_min"),
        ({"converters.heat_pump.heat_yield": 0}, "needs a product"),
    ],
)
def test_a_faulty_case_is_explained(settings, words):
    with pytest.raises(eq.InputError, match=words):
        build(**settings)
