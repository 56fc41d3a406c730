"""Tables 2 and 3 of Heidari et al. (2022). Each miss is an expected failure with its cause."""

import pytest

from eqlib.study import Request
from eqmodels.studies.hub_rivalry import STUDY

pytestmark = [pytest.mark.published, pytest.mark.slow]


def missed(reason, *values):
    return pytest.param(
        *values, marks=pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError)
    )


@pytest.fixture(scope="module")
def day():
    return STUDY.run(Request())


def hour_10(day, network, case, carrier):
    sales = day.tables["sales"].query(
        "network == @network and case == @case and carrier == @carrier and period == 10"
    )
    return sales.assign(mw=sales.sold * sales.probability)


def profits(day, case, network):
    return [day.figures[f"profit_player{k}_{case}_{network}"] for k in (1, 2)]


@pytest.mark.parametrize(
    ("network", "case", "carrier", "printed"),
    [
        ("uncongested", "N-N", "power", [450, 43.55]),
        ("uncongested", "N-N", "gas", [800, 16.27]),
        ("uncongested", "S-N", "power", [343.55, 150]),
        ("uncongested", "S-N", "gas", [216.27, 600]),
        ("uncongested", "S-S", "power", [343.55, 150]),
        ("uncongested", "S-S", "gas", [216.27, 600]),
        ("congested", "N-N", "power", [382.03, 111.52]),
        ("congested", "N-N", "gas", [739.91, 76.36]),
        ("congested", "S-N", "gas", [339.91, 476.36]),
        missed("Hub 1 earns more by selling 343.55.", "congested", "S-N", "power", [243.55, 250]),
        missed("Hub 2 gains by undercutting.", "congested", "S-S", "power", [382.03, 111.52]),
        missed("No equilibrium exists.", "congested", "S-S", "gas", [339.91, 476.36]),
    ],
)
def test_the_dispatch_of_hour_10(day, network, case, carrier, printed):
    sold = hour_10(day, network, case, carrier).groupby("hub").mw.sum()
    assert sold.tolist() == pytest.approx(printed, abs=0.005)


@pytest.mark.xfail(
    reason="At that price hub 2 gains 456 by selling its second block.",
    strict=True,
    raises=AssertionError,
)
def test_two_strategic_hubs_raise_the_price_of_hour_10_to_30(day):
    assert hour_10(day, "uncongested", "S-S", "power").price.mean() == pytest.approx(30)


@pytest.mark.xfail(
    reason="The paper gives the demands of hour 10 alone.", strict=True, raises=AssertionError
)
def test_the_days_profits(day):
    assert profits(day, "nn", "uncongested") == pytest.approx([34_392, 882], abs=0.5)


@pytest.mark.parametrize(
    ("fewer", "more", "network"),
    [
        ("nn", "sn", "uncongested"),
        ("nn", "sn", "congested"),
        missed("The S-N outcome is already an equilibrium of S-S.", "sn", "ss", "uncongested"),
    ],
)
def test_a_further_strategic_player_raises_both_profits(day, fewer, more, network):
    pairs = zip(profits(day, fewer, network), profits(day, more, network), strict=True)
    assert all(after > before + 1 for before, after in pairs)


def test_congestion_helps_a_strategic_first_hub_and_hurts_its_rival(day):
    free, congested = profits(day, "sn", "uncongested"), profits(day, "sn", "congested")
    assert congested[0] > free[0] and congested[1] < free[1]


def test_every_market_of_the_day_is_decided(day):
    markets = day.tables["markets"]
    assert day.certified and len(markets) == 6 * 24 * (10 + 1)
    assert set(markets.outcome) == {"equilibrium", "none exists"}
    assert (markets.welfare_loss >= -1e-4).all()
    loss = day.figures["welfare_loss_ss_uncongested"]
    assert day.cross_check.welfare_gap == pytest.approx(loss)


def test_figure_10_the_offer_levels_off_at_30_as_costs_rise():
    """At hub 2's cost of 25.44 hub 1 sells 343.55 MW, and at the cap 243.55."""
    settings = {"strategic": "first", "network": "uncongested", "cost_rises": [0, 1, 5, 15]}
    findings = STUDY.run(Request(scenario="hour-10", settings=settings))
    assert findings.tables["offers"].offer.tolist() == pytest.approx([25.44, 30, 30, 30])
    assert any(draw().axes for title, draw in findings.plots.items() if "costs rise" in title)
