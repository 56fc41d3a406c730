"""The study against Xi et al. (2020), to the digits that it prints. Misses are expected to fail."""

import pytest

import eqlib as eq
from eqlib.study import Request
from eqmodels.studies.multi_energy import STUDY, build
from multi_energy_runs import findings, prices

pytestmark = pytest.mark.published

TABLE_4 = {
    "total_cost": (142_970, 84_424),
    "welfare": (48_187, 106_738),
    "profit_power": (28_579, 83_453),
    "profit_gas": (14_926, 15_951),
    "profit_heat": (4_682, 7_334),
}
COMPRESSOR = "Our assumed compressor lies between the well and all other gas devices."
NETWORKS = "The paper does not give its networks, and so its losses of heat."


def missed(reason):
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


def miss(*values, reason):
    return pytest.param(*values, marks=missed(reason))


def test_table_3_the_equilibrium_has_the_planners_cost():
    figures = findings("low-wind").figures
    assert figures["total_cost"] == pytest.approx(figures["planner_total_cost"], abs=0.5)


@missed(NETWORKS)
@pytest.mark.parametrize("figure", TABLE_4)
@pytest.mark.parametrize(("column", "scenario"), [(0, "low-wind"), (1, "high-wind")])
def test_table_4(column, scenario, figure):
    assert findings(scenario).figures[figure] == pytest.approx(TABLE_4[figure][column], abs=0.5)


@pytest.mark.parametrize(
    ("scenario", "node", "hours", "published"),
    [
        ("low-wind", "b3", range(1, 7), 15),
        miss("low-wind", "b3", [7], 21.9, reason=COMPRESSOR),
        ("low-wind", "g1", range(1, 7), 12),
        miss("low-wind", "g1", range(7, 15), 14, reason=f"{COMPRESSOR} {NETWORKS}"),
        ("high-wind", "g1", range(1, 25), 12),
        miss("high-wind", "b3", [1, 2, 3, 22], 4.8, reason=COMPRESSOR),
        ("high-wind", "b3", [4, 23], 0),
        miss("high-wind", "b3", range(6, 22), 18.05, reason="No cost in Table 1 gives 18.05."),
    ],
)
def test_prices(scenario, node, hours, published):
    found = prices(scenario, node)[list(hours)]
    assert found.tolist() == pytest.approx([published] * len(hours), abs=0.005)


def test_without_the_compressors_loss_power_to_gas_sets_the_published_price():
    m = build("high-wind", periods=3, **{"compressors.c12.efficiency": 1})
    assert eq.solve(m).solved
    assert m.power_market.price["b3", 1].value == pytest.approx(4.8)


def test_a_heat_loss_of_7_mw_and_the_papers_price_give_its_high_wind_profits():
    m = build("high-wind", gas_flow="linear", **{"heat_pipes.*.heat_transfer": 3.1})
    result = eq.solve(m)
    bought = result[m.heat_operator.converter["heat_pump"].intake]
    moved = (bought * (18.05 - result[m.power_market]["b3"])).loc[6:21].sum()
    power, gas, heat = map(result.objective, (m.power_operator, m.gas_operator, m.heat_operator))
    assert [power + moved, gas, heat - moved] == pytest.approx([83_453, 15_951, 7_334], rel=1e-3)


def test_the_papers_linking_constraints_give_the_figures_of_the_markets():
    settings = {"gas_flow": "linear", "periods": 9, "period_hours": 2}
    shared, markets = (
        STUDY.run(Request(settings=settings | {"linking": way})) for way in ("shared", "markets")
    )
    assert shared.certified and shared.figures == pytest.approx(markets.figures, rel=1e-6)


def test_the_power_price_peaks_in_hour_11():
    power = prices("low-wind", "b3")
    assert power[11] == pytest.approx(power.max())


@missed(NETWORKS)
def test_the_load_shed_in_hour_11():
    lost = findings("low-wind").tables["dispatch"].query("kind == 'lost load' and period == 11")
    assert lost.delivered.sum() == pytest.approx(0.6, abs=0.05)


@missed(NETWORKS)
def test_gas_is_cheaper_in_hour_15():
    gas = prices("low-wind", "g1")
    assert gas[15] < gas[14] - 0.005


def test_the_chp_stays_off_in_high_wind():
    chp = findings("high-wind").tables["dispatch"].query("device == 'chp'")
    assert chp.delivered.abs().max() < 1e-4


@pytest.mark.slow
def test_every_start_ends_at_the_planners_welfare_and_the_same_profits():
    table = findings("random-starts").tables["starts"].set_index("figure")
    assert table.loc["certified"].tolist() == [20, 20]
    figures = findings("low-wind").figures
    expected = {"welfare": figures["planner_welfare"]}
    expected |= {f"{c} operator's profit": figures[f"profit_{c}"] for c in ("power", "gas", "heat")}
    for label, value in expected.items():
        ends = table.loc[[f"{label}, least", f"{label}, most"]]
        assert ends.to_numpy() == pytest.approx(value, abs=0.005)
