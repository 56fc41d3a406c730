import pytest

import eqlib as eq
from eqlib.study import Request
from eqmodels.studies.hub_sharing import STUDY
from eqmodels.studies.hub_sharing.schemes import SCHEMES
from eqmodels.studies.hub_sharing.tables import SCHEMA

SMALL = {"hubs": 3, "cluster_size": 30, "periods": 2, "budget": 2300, "load_scenarios": 2}
SMALL |= {"curve_samples": 2, "segments": 2}
EXPERIMENTS = ["segments", "samples", "scenario-count", "hubs", "spread", "budget", "penalty"]
EXPERIMENTS += ["groups"]


def run(scenario=None, time_limit=None, **settings):
    request = Request(None, scenario, SMALL | settings, time_limit=time_limit, executor=1)
    return STUDY.run(request)


@pytest.mark.thorough
def test_the_report_adds_up():
    findings = run()
    assert findings.status == "solved" and findings.certified
    hubs, prices = findings.tables["hubs"], findings.tables["prices"]
    for scheme in SCHEMES:
        assert hubs.cost[hubs.scheme == scheme].sum() == pytest.approx(
            findings.figures[f"cost_{scheme}"]
        )
        own = prices[prices.scheme == scheme]
        true_payment = (own.probability * own.purchase * own.ac_price).sum()
        paid = hubs.power[hubs.scheme == scheme].sum()
        assert true_payment - paid == pytest.approx(findings.figures[f"cost_error_{scheme}"])
    assert findings.figures["cost_nash"] >= findings.figures["cost_individual"] - 1e-4
    assert all(draw().axes for draw in findings.plots.values())


def test_the_status_follows_the_claim():
    findings = run(seed=1, segments=3, claim="equilibrium")
    # Which scheme it is depends on how the solver splits the joint optimum among the hubs.
    unstable = [scheme for scheme in SCHEMES if findings.figures[f"hubs_gaining_{scheme}"]]
    assert (findings.status, findings.certified) == ("stationary", False)
    assert f"{unstable[0]} is only a joint optimum" in findings.message


@pytest.mark.thorough
def test_an_experiment_gives_the_costs_of_single_runs():
    findings = run("penalty", values=[150, 250])
    assert findings.certified and all(draw().axes for draw in findings.plots.values())
    single = run(penalty=250, nash_rounds=0).figures
    for scheme in SCHEMES:
        assert findings.figures[f"cost_{scheme}_at_250"] == pytest.approx(single[f"cost_{scheme}"])
        assert findings.figures[f"cost_{scheme}_at_150"] < single[f"cost_{scheme}"]


@pytest.mark.parametrize("scenario", EXPERIMENTS)
def test_every_value_of_every_experiment_is_a_valid_case(scenario):
    given = SCHEMA.read(Request(scenario=scenario)).settings
    assert len(given.values) >= 5
    for value in given.values:
        own = SCHEMA.read(Request(scenario=scenario, settings={given.vary: value})).settings
        assert getattr(own, given.vary) == value
        assert own.hubs * own.hub_scale == pytest.approx(30)


@pytest.mark.parametrize("scenario", [None, "spread"])
def test_a_run_out_of_time_is_not_solved(scenario):
    findings = run(scenario, time_limit=0)
    assert (findings.status, findings.certified) == ("limit", False)


def test_a_budget_that_cannot_meet_the_load_is_infeasible():
    assert run(budget=0).status == "infeasible"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"hubs": 0}, "hubs"),
        ({"groups": 4}, "groups"),
        ({"hub_bus": 99}, "hub_bus"),
        ({"min_purchase": 20}, "above min_purchase"),
        ({"power_price": 0}, "sharing ratio"),
        ({"branches.17.from_bus": 18}, "does not reach"),
        ({"converters.boiler.heat_efficiency": 0}, "product"),
        ({"vary": "budget"}, "list the values"),
        ({"vary": "hubs", "values": [2.5]}, "hubs"),
    ],
)
def test_bad_data_names_its_cause(settings, cause):
    with pytest.raises(eq.InputError, match=cause):
        run(**settings)
