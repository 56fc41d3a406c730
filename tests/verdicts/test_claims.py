"""Claims beside "solved": existence, complete lists, stages, ranges and derivatives at kinks."""

import math
from random import Random

import pyomo.environ as pyo
import pytest

import eqlib as eq
from eqlib.methods.epec.joint import profiles
from eqmodels.studies import multi_energy
from random_claims import KINDS

MAX, THOROUGH = pyo.maximize, pytest.mark.thorough
# For each kind: how many seeds run by default, and how many in all.
SEEDS = {
    "existence": (1, 10),
    "completeness": (1, 8),
    "stages": (1, 12),
    "price_ranges": (4, 50),
    "sensitivities": (4, 45),
    "reservoir": (1, 8),
}


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [(kind, range(quick)) for kind, (quick, _) in SEEDS.items()]
    + [pytest.param(kind, range(*ends), marks=THOROUGH) for kind, ends in SEEDS.items()],
    ids=str,
)
def test_no_claim_on_a_random_model_is_false(kind, seeds):
    verdicts = {seed: KINDS[kind](Random(seed)) for seed in seeds}
    assert not {seed: verdict.fault for seed, verdict in verdicts.items() if verdict.fault}
    assert sum(verdict.claim == "undecided" for verdict in verdicts.values()) <= len(seeds) // 4


@pytest.mark.parametrize("listed", [True, pytest.param(False, marks=THOROUGH)])
def test_a_move_with_an_undefined_payoff_cuts_nothing_off(monkeypatch, listed):
    """Three wells pay for themselves and a fourth does not, whichever village digs them."""
    if not listed:
        monkeypatch.setattr(profiles, "_MOST_PROFILES", 0)
    m = pyo.ConcreteModel()
    m.village = eq.Agent([0, 1])
    for village in m.village.values():
        village.wells = pyo.Var(domain=pyo.Integers, bounds=(0, 3), initialize=1)
    wells = sum(m.village[:].wells)
    for village in m.village.values():
        village.some = pyo.Constraint(expr=wells >= 1)
        village.gain = pyo.Objective(expr=3 * pyo.log(wells) - village.wells, sense=MAX)
    found = eq.equilibria(m, starts=1, executor="serial")
    shares = sorted(tuple(result[m.village[:].wells].round()) for result in found)
    assert found.complete and shares == [(0, 3), (1, 2), (2, 1), (3, 0)]


def test_a_player_without_a_feasible_move_does_not_end_the_search():
    """Neither has a feasible move from the start, where both take all."""
    m = pyo.ConcreteModel()
    m.herder = eq.Agent([0, 1])
    for herder in m.herder.values():
        herder.cows = pyo.Var(domain=pyo.Integers, bounds=(1, 4), initialize=4)
    for herder in m.herder.values():
        herder.grass = pyo.Constraint(expr=sum(m.herder[:].cows) <= 3)
        herder.milk = pyo.Objective(expr=herder.cows * (9 - sum(m.herder[:].cows)), sense=MAX)
    assert eq.solve(m).solved and pyo.value(sum(m.herder[:].cows)) == 3


@pytest.mark.parametrize(("fee", "scope"), [(5, None), (0.5, "local"), (-1, "global")])
def test_a_decision_that_only_mixed_play_follows_is_not_dropped(fee, scope):
    """An open market starts matching pennies, in which the leader loses 0 or 1."""
    m = pyo.ConcreteModel()
    m.host, m.hider, m.seeker = eq.Leader(), eq.Agent(), eq.Agent()
    opens, hides, seeks = m.host.x, m.hider.x, m.seeker.x = [
        pyo.Var(domain=pyo.Binary) for _ in range(3)
    ]
    m.hider.may, m.seeker.may = (pyo.Constraint(expr=x <= opens) for x in (hides, seeks))
    m.hider.cost = pyo.Objective(expr=hides * (2 * seeks - 1))
    m.seeker.cost = pyo.Objective(expr=seeks * (1 - 2 * hides))
    m.host.income = pyo.Objective(expr=fee * opens - hides, sense=MAX)
    result = eq.solve(m, "stages", executor="serial")
    assert (result.certificate.scope if result.solved else None) == scope
    assert result.solved or "no pure equilibrium follows host.x = 1" in result.message


@pytest.mark.parametrize("route", ["north", "south"])
def test_an_integer_followers_tie_falls_the_leaders_way(route):
    m = pyo.ConcreteModel()
    m.owner, m.driver = eq.Leader(), eq.Agent()
    toll = m.owner.toll = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    takes = m.driver.takes = pyo.Var(["north", "south"], domain=pyo.Binary)
    m.driver.one = pyo.Constraint(expr=sum(takes.values()) == 1)
    m.driver.cost = pyo.Objective(expr=(toll - 2) * takes[route])
    m.owner.revenue = pyo.Objective(expr=toll * takes[route], sense=MAX)
    result = eq.solve(m, "stages", executor="serial")
    assert result.certificate.scope == "global" and result.objective(m.owner) == pytest.approx(2)


@pytest.mark.parametrize("domain", [pyo.NonNegativeIntegers, pyo.Integers])
def test_an_integer_leader_that_gains_without_limit_is_unbounded(domain):
    m = pyo.ConcreteModel()
    m.power, m.builder, m.trader = eq.Market(), eq.Leader(), eq.Agent()
    m.builder.plants, m.trader.exports = pyo.Var(domain=domain), pyo.Var()
    margin = m.power.sell(3 * m.builder.plants) - 50 * m.builder.plants
    m.builder.profit = pyo.Objective(expr=margin, sense=MAX)
    m.trader.cost = pyo.Objective(expr=m.power.buy(m.trader.exports) - 20 * m.trader.exports)
    assert eq.solve(m).status == "unbounded"


def test_a_gain_that_was_not_computed_is_not_zero():
    m = pyo.ConcreteModel()
    m.packer = eq.Agent()
    x = m.packer.x = pyo.Var(range(12), domain=pyo.Binary, initialize=0)
    m.packer.room = pyo.Constraint(expr=sum((k + 3) * x[k] for k in x) <= 31)
    m.packer.worth = pyo.Objective(expr=sum((k * k % 7 + 1) * x[k] for k in x), sense=MAX)
    certificate = eq.certify(m, time_limit=1e-9)
    assert not certificate.ok and not certificate.gains["packer"] <= 0


def plant(profit, demand, parameter=0, **market):
    m = pyo.ConcreteModel()
    m.power, m.plant = eq.Market(**market), eq.Agent()
    m.k, m.size = (pyo.Param(initialize=value, mutable=True) for value in (parameter, 30))
    q, price = pyo.Var(bounds=(0, m.size)), m.power.price
    m.plant.q = q
    m.plant.profit = pyo.Objective(expr=profit(price, q, m.k), sense=MAX)
    m.power.clears(supply=q, demand=demand(price))
    return m


@pytest.mark.parametrize("cap", [90, None])
@pytest.mark.parametrize("start", [6, 25, 80, 1e9])
def test_a_price_range_crosses_a_kink_from_any_point(cap, start):
    m = plant(lambda p, q, k: (eq.minimum(p, 25) - 5) * q, lambda p: 30, price_bounds=(0, cap))
    m.power.price.set_value(min(start, cap or start))
    m.plant.q.set_value(30)
    ends = eq.solve(m).price_range(m.power.price)
    assert ends == pytest.approx((5, cap or math.inf), abs=1e-5)


@pytest.mark.parametrize(
    ("profit", "parameter", "sides"),
    [
        (lambda p, q, k: (p - eq.minimum(k, 12)) * q, 12, (1, 0)),
        (lambda p, q, k: (p - 12 - abs(k)) * q, 0, (-1, 1)),
        (lambda p, q, k: (p - 12) * q - k * eq.maximum(q - 5, 0), 0, (math.nan, 1)),
    ],
)
def test_derivatives_on_each_side_of_a_kink(profit, parameter, sides):
    m = plant(profit, lambda p: 40 - p, parameter)
    assert eq.sensitivity(m, m.k).one_sided(m.power.price, m.k) == pytest.approx(sides, nan_ok=True)


def test_a_derivative_exists_where_only_a_multiplier_jumps():
    """The schedule is the capacity, and the margin is more than the penalty for missing it."""
    m = plant(lambda p, q, k: (p - 5) * q - 2 * abs(q - k), lambda p: 70 - p, 30)
    found = eq.sensitivity(m, [m.k, m.size])
    assert found.one_sided(m.plant, m.k) == pytest.approx((2, -2))
    assert found.one_sided(m.power.price, m.size) == pytest.approx((-1, -1))


@pytest.mark.parametrize("flat", [lambda q: 0 * q, lambda q: 0, lambda q: q - q])
def test_a_cost_may_start_flat(flat):
    m = plant(lambda p, q, k: p * q - eq.maximum(flat(q), 8 * q - 40), lambda p: 30 - p)
    assert eq.solve(m).solved and m.plant.q.value == pytest.approx(22)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_a_leader_may_have_a_margin_of_zero(domain):
    m = pyo.ConcreteModel()
    m.subsidy, m.firm = pyo.Param(initialize=0, mutable=True), eq.Leader()
    m.firm.q = pyo.Var(bounds=(1, 4), domain=domain)
    m.firm.profit = pyo.Objective(expr=m.subsidy * m.firm.q, sense=MAX)
    result = eq.solve(m)
    assert result.solved and result.objective(m.firm) == 0


@pytest.mark.parametrize("bounds", [(0, 500), (-50, None), (None, 60)])
def test_pricing_keeps_to_price_bounds_that_do_not_bind(bounds):
    """A block of 10 costs 40 a unit, and nobody pays more than 25."""
    m = pyo.ConcreteModel()
    m.power, m.block_bid = eq.Market(price_bounds=bounds), eq.Agent()
    on = m.block_bid.on = pyo.Var(domain=pyo.Binary)
    m.block_bid.profit = pyo.Objective(expr=(m.power.price - 40) * 10 * on, sense=MAX)
    m.power.clears(supply=10 * on, demand=25 - m.power.price)
    assert eq.pricing(m).prices[m.power.price] == pytest.approx(25, rel=1e-4)


def test_equilibria_lists_what_solve_solves():
    """An integer firm whose anticipated slope varies fits no program over all players."""
    m = pyo.ConcreteModel()
    m.power, m.firm = eq.Market(price_bounds=(0.01, None)), eq.Agent([0, 1])
    for firm in m.firm.values():
        firm.q = pyo.Var(domain=pyo.Integers, bounds=(1, 4), initialize=2)
        firm.profit = pyo.Objective(expr=(m.power.price - 3) * firm.q, sense=MAX)
        m.power.anticipate(firm, m.power.price**2 / 24)
    m.power.clears(supply=sum(m.firm[:].q), demand=24 / m.power.price)
    found = eq.equilibria(m, starts=1, executor="serial")
    assert list(found[0][m.firm[:].q]) == [2, 2] and not found.complete
    assert eq.solve(m).solved


@THOROUGH
def test_a_leader_over_the_exact_gas_flow_gets_an_answer():
    m = multi_energy.build(periods=1)
    m.firm = eq.Leader()
    q = m.firm.q = pyo.Var(m.periods, bounds=(0, 10))
    m.power_market.include(supply=lambda bus, t: q[t] if bus == "b3" else 0)
    margins = ((m.power_market.price["b3", t] - 5) * q[t] for t in m.periods)
    m.firm.profit = pyo.Objective(expr=sum(margins), sense=MAX)
    result = eq.solve(m, time_limit=15)
    assert result.followers_certified and result.objective(m.firm) > 0
