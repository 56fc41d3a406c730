"""The bidding hub against Tables IV to VI of Li et al. (2019)."""

from functools import cache

import pytest

from eqlib.study import Request
from eqmodels.studies.hub_bidding import STUDY
from eqmodels.studies.hub_bidding.tables import SCHEMA

pytestmark = [pytest.mark.published, pytest.mark.slow]

# The authors' program stops at this gap, and keeps each price to a grid of so many steps.
GAP, STEPS = 0.005, 127
MATCHED = ["BEN", "El-TOU", "El-Ex", "Gas-Ex", "Spring", "MP-GasLim", "MP-TBPos-1MW", "MP-RtCap"]
MATCHED += [f"ESU-{share}" for share in range(95, 55, -5)]
# These rows come from a program in which the heat pump can run backwards.
REVERSED = ["El-PV", "Gas-PV", "Summer"]
MISSED = {
    "ESU-98": "the row repeats El-TOU, whose battery loses 1% in all, not 2% each way",
    "MP-TBPos": "the paper's results fit turbines of 1 MW, not the 2 MW of its text",
}
# A separately written model with linearised costs, which is good to about 1%.
INDEPENDENT = {"El-TOU": 572.51, "El-PV": 592.05, "El-Ex": 906.78, "Gas-Ex": 310.82}
INDEPENDENT |= {"Gas-PV": 551.82, "Spring": 479.84, "Summer": 414.77}


@cache
def solved(scenario, **settings):
    findings = STUDY.run(Request(scenario=scenario, settings=settings))
    if not (findings.certified and findings.result.certificate.scope == "global"):
        pytest.fail(findings.message)
    bids = findings.tables["bids"].set_index(["trade", "period"])
    return findings.figures["profit"], bids, findings.figures


def miss(name, reason):
    return pytest.param(
        name, marks=pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError)
    )


@pytest.mark.parametrize("scenario", [*MATCHED, *REVERSED, *(miss(*row) for row in MISSED.items())])
def test_the_published_profit_is_ours_less_what_its_grid_and_gap_can_lose(scenario):
    settings = {"reversible_heat_pump": True} if scenario in REVERSED else {}
    (profit, bids, _), case = solved(scenario, **settings), SCHEMA.read(Request(scenario=scenario))
    given, heat = case.settings, bids.cleared["heat_sale"].sum()
    power_range = max(given.grid_price.values()) - min(given.grid_price.values())
    heat_range = given.heat_offer_max - given.heat_offer_min
    # Rounding each price in the market's favour keeps its trade, and loses at most one step.
    rounding = (power_range * (bids.cleared.sum() - heat) + heat_range * heat) / STEPS
    assert (profit - rounding) / (1 + GAP) <= case.published["profit"] <= profit
    assert not settings or profit == pytest.approx(case.published["profit"], rel=0.02)


@pytest.mark.parametrize("scenario", INDEPENDENT)
def test_an_independent_model_agrees(scenario):
    assert solved(scenario)[0] == pytest.approx(INDEPENDENT[scenario], rel=0.01)


@pytest.mark.parametrize("scenario", ["MP-GasLim", "MP-TBPos", "MP-RtCap"])
def test_each_remedy_cuts_the_profit(scenario):
    assert solved(scenario)[0] < solved("BEN")[0] - 0.01


def test_the_moved_turbine_changes_the_bids_as_the_paper_describes():
    before, after = solved("BEN")[1], solved("MP-TBPos-1MW")[1]
    more = (after - before).cleared
    assert (more["power_sale"].loc[9:17] < -1e-3).all()
    assert more["power_purchase"].loc[1:6].sum() > 1e-3
    assert after.price["power_sale", 18] < before.price["power_sale", 18] - 1


def test_the_reversible_pump_gives_the_published_parts_of_el_pv():
    figures = solved("El-PV", reversible_heat_pump=True)[2]
    parts = [figures[name] for name in ("power_revenue", "power_cost", "heat_revenue")]
    assert parts == pytest.approx([1365.00, 303.23, 396.08], abs=0.005)
