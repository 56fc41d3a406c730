"""The full-size cluster against section 5 of Chen et al. (2018). The tests share their solves."""

from functools import cache

import pytest

import eqlib as eq
from eqlib.study import Request
from eqmodels.studies.hub_sharing.market import RealTimeMarket
from eqmodels.studies.hub_sharing.model import Cluster
from eqmodels.studies.hub_sharing.outcomes import joint_optimum
from eqmodels.studies.hub_sharing.schemes import SCHEMES
from eqmodels.studies.hub_sharing.tables import SCHEMA

pytestmark = [pytest.mark.published, pytest.mark.slow]

OMITTED = "the paper omits its penalty and its generators, which limit our purchases"


def miss(reason):
    return pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError)


@cache
def curves():
    return RealTimeMarket(SCHEMA.read(Request())).curves()


@cache
def cost(scheme, **settings):
    case = SCHEMA.read(Request(settings={"cluster_size": 30, **settings}))
    result = joint_optimum(Cluster.of(case, curves()), scheme)
    if not (result.solved and result.certificate.scope == "global"):
        pytest.fail(result.message)
    return result.objective("cluster")


def saving(scheme, on="individual", **settings):
    return 1 - cost(scheme, **settings) / cost(on, **settings)


def lead(**settings):
    return saving("aggregation", on="sharing", **settings)


def test_the_benchmark_keeps_the_published_order():
    individual, sharing, aggregation = map(cost, SCHEMES)
    assert individual - sharing > sharing - aggregation > 0


@miss(OMITTED)
def test_the_benchmark_has_the_published_costs():
    # The paper's own samples of the loads deviate by 2%.
    assert list(map(cost, SCHEMES)) == pytest.approx([69194.11, 65528.38, 65267.25], rel=0.02)


def test_the_penalty_and_the_purchase_limit_explain_the_level_of_cost():
    """Without them, power costs what the feeder's cheapest generator asks."""
    case = SCHEMA.read(Request(settings={"hubs": 6, "cluster_size": 30, "penalty": 0}))
    unlimited = dict.fromkeys(case.periods, eq.Curve([-300, 300], [281, 281]))
    result = joint_optimum(Cluster.of(case, unlimited), "individual")
    assert result.solved and result.objective("cluster") == pytest.approx(69194.11, rel=0.02)


@miss(f"sharing gets 69%; {OMITTED}")
def test_sharing_gets_nearly_all_that_aggregation_saves():
    # It is from 92% to 94% in the five samples of Table 5.
    assert saving("sharing") / saving("aggregation") > 0.9


@pytest.mark.parametrize("scheme", ["sharing", "aggregation"])
def test_more_hubs_save_more(scheme):
    assert 0 < saving(scheme, hubs=10) < saving(scheme)


def test_the_schemes_coincide_without_uncertainty_and_cost_more_with_it():
    certain = [cost(scheme, spread=0) for scheme in SCHEMES]
    assert certain == pytest.approx([certain[0]] * 3, rel=1e-8)
    assert min(map(cost, SCHEMES)) > certain[0] + 1


@miss(f"sharing bears 52% of the individual scheme's rise, and aggregation 31%; {OMITTED}")
def test_cooperating_hubs_scarcely_feel_a_small_spread():
    individual, *others = (cost(scheme) - cost(scheme, spread=0) for scheme in SCHEMES)
    # The paper gives no figure, so we read "scarcely" as a quarter at most.
    assert max(others) < individual / 4


def test_a_larger_budget_lowers_the_costs_and_saves_more():
    assert all(cost(scheme, budget=5400) < cost(scheme) for scheme in SCHEMES)
    assert all(saving(s, budget=5400) > saving(s) for s in ("sharing", "aggregation"))


@miss(f"the saving dips between budgets of 4,800 and 5,000; {OMITTED}")
def test_a_smaller_budget_saves_less():
    assert saving("aggregation", budget=4800) < saving("aggregation")


@miss(f"the lead peaks at a budget of 5,000; {OMITTED}")
def test_aggregations_lead_grows_with_the_budget():
    assert lead(budget=5400) > lead()


@pytest.mark.parametrize("scheme", ["individual", "aggregation"])
def test_costs_rise_with_the_penalty(scheme):
    assert cost(scheme, penalty=100) < cost(scheme, penalty=150) < cost(scheme)


def test_the_savings_grow_up_to_the_benchmarks_penalty():
    assert all(saving(s, penalty=150) < saving(s) for s in ("sharing", "aggregation"))


@miss(f"the saving dips between penalties of 100 and 150; {OMITTED}")
def test_the_saving_grows_from_the_least_penalty():
    assert saving("aggregation", penalty=100) < saving("aggregation", penalty=150)


@miss(f"the lead is zero up to a penalty of 150, and then grows; {OMITTED}")
def test_aggregations_lead_is_level_in_the_penalty():
    # The paper gives no figure, so we read "nearly constant" as within a half.
    assert lead(penalty=150) == pytest.approx(lead(), rel=0.5)
