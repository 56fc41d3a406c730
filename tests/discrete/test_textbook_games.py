"""Discrete games with closed forms, and what is refused."""

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pytest import approx

import eqlib as eq
from discrete_models import MAX, edgeworth, knapsack_interdiction


def moore_and_bard(domain=pyo.NonNegativeIntegers):
    m = pyo.ConcreteModel()
    m.leader, m.follower = eq.Leader(), eq.Agent()
    x, y = m.leader.x, m.follower.y = (
        pyo.Var(domain=domain),
        pyo.Var(domain=pyo.NonNegativeIntegers),
    )
    m.leader.cost, m.follower.cost = pyo.Objective(expr=-x - 10 * y), pyo.Objective(expr=y)
    rows = [20 * y <= 30 + 25 * x, x + 2 * y <= 10, 2 * x - y <= 15, 2 * x + 10 * y >= 15]
    m.follower.rows = pyo.Constraint(range(4), rule=lambda _, k: rows[k])
    return m


def test_moore_and_bard_1990():
    result = eq.solve(m := moore_and_bard())
    assert (result.method, m.leader.x.value, m.follower.y.value, result.bound) == (
        "cuts",
        2,
        2,
        -22,
    )
    assert eq.certify(m).ok
    m.leader.x.value, m.follower.y.value = 8, 1
    assert eq.certify(m).gains[m.leader] == approx(4)
    m.leader.x.value, m.follower.y.value = 2, 4
    assert eq.certify(m).gains[m.follower] == approx(2)


def test_an_optimum_that_is_not_attained_is_approached_and_named():
    """At x = 2.5 the follower can drop to y = 1."""
    result = eq.solve(m := moore_and_bard(pyo.NonNegativeReals))
    assert result.solved and "may not be attained" in result.message
    assert 2.499 < m.leader.x.value < 2.5 and m.follower.y.value == 2
    assert -22.5001 < result.bound <= -22.5


def test_knapsack_interdiction_by_its_own_cuts():
    result = eq.solve(m := knapsack_interdiction(10))
    assert result.objective(m.leader) == result.bound == 206


def market_with_start_ups():
    """Demand is 100. Coal costs 10, gas costs 30 and 400 to start, and the leader is paid 35."""
    m = pyo.ConcreteModel()
    m.seller, m.operator = eq.Leader(), eq.Agent()
    sold, o = pyo.Var(bounds=(0, 100)), m.operator
    m.seller.sold, o.coal, o.gas = sold, pyo.Var(bounds=(0, 70)), pyo.Var(bounds=(0, 50))
    o.started = pyo.Var(domain=pyo.Binary)
    o.running = pyo.Constraint(expr=o.gas <= 50 * o.started)
    o.balance = pyo.Constraint(expr=sold + o.coal + o.gas == 100)
    o.cost = pyo.Objective(expr=10 * o.coal + 30 * o.gas + 400 * o.started)
    # The seller also owns the gas plant, whose start pays it 200, and sells at a margin of 2.
    m.seller.profit = pyo.Objective(expr=2 * sold + 200 * o.started, sense=MAX)
    return m


def test_a_continuous_decision_in_a_balance_with_start_ups():
    result = eq.solve(m := market_with_start_ups())
    assert result.solved and "may not be attained" in result.message
    assert (result.objective(m.seller), result.bound) == approx((260, 260), rel=1e-4)


def test_the_dual_of_an_integer_follower_is_refused_with_a_way_out():
    m = market_with_start_ups()
    m.seller.profit.expr = eq.dual(m.operator.balance) * m.seller.sold
    with pytest.raises(eq.ModelError, match=r"'operator.balance'.*no multipliers. Pay as bid"):
        eq.solve(m)


def toll(pessimistic):
    """The other road takes 7 and the toll road 3, so the driver is indifferent at a toll of 4."""
    m = pyo.ConcreteModel()
    m.owner, m.driver = eq.Leader(pessimistic=pessimistic), eq.Agent()
    price, share = m.owner.toll, m.driver.share = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 1))
    m.owner.revenue = pyo.Objective(expr=price * share, sense=MAX)
    m.driver.cost = pyo.Objective(expr=(3 + price) * share + 7 * (1 - share))
    return m


def test_a_pessimist_stays_short_of_a_tie_and_is_certified_on_that_reading():
    result = eq.solve(m := toll(True))
    assert result.solved and "pessimistic" in result.message and "not be attained" in result.message
    assert 3.999 < m.owner.toll.value < 4 <= result.bound + 1e-7 < 4.001
    assert eq.certify(m).ok
    for pessimistic in (False, True):
        m = toll(pessimistic)
        m.owner.toll.value, m.driver.share.value = 4, 1
        assert eq.certify(m).ok is not pessimistic


def test_pessimism_is_never_dropped_in_silence(tmp_path):
    for method in ("mpec", "stages", "diagonalization", "stacked"):
        with pytest.raises(eq.ModelError, match="pessimistic"):
            eq.solve(toll(True), method)
    with pytest.raises(eq.ModelError, match="pessimistic"):
        eq.export(toll(True), tmp_path / "toll.nl")
    m = toll(True)
    m.owner.busy = pyo.Constraint(expr=m.driver.share >= 0.5)
    with pytest.raises(eq.ModelError, match=r"'owner.busy' holds a follower's variable"):
        eq.solve(m)


def coordination(size):
    m = pyo.ConcreteModel()
    m.player = eq.Agent([0, 1])
    for player in m.player.values():
        player.p = pyo.Var(range(size), bounds=(0, None))
        player.whole = pyo.Constraint(expr=sum(player.p.values()) == 1)
    payoff = sum((k + 1) * m.player[0].p[k] * m.player[1].p[k] for k in range(size))
    for player in m.player.values():
        player.payoff = pyo.Objective(expr=payoff, sense=MAX)
    return m


def test_all_equilibria_of_a_bimatrix_game():
    """On each subset of the moves, both mix in inverse proportion to the payoffs."""
    found = eq.equilibria(m := coordination(4), starts=1)
    subsets = [np.flatnonzero([k >> bit & 1 for bit in range(4)]) for k in range(1, 16)]
    expected = sorted(1 / (1 / (subset + 1)).sum() for subset in subsets)
    assert found.complete
    assert sorted(one.objective(m.player[0]) for one in found) == approx(expected)


def test_a_continuum_of_equilibria_is_not_called_complete():
    m = coordination(2)
    m.player[0].payoff.expr = 0 * m.player[0].p[0]
    assert not eq.equilibria(m, starts=1).complete


def test_the_best_and_the_worst_equilibrium_of_a_continuous_game():
    m = coordination(3)
    assert eq.solve(m, select="welfare").bound == approx(6)
    assert eq.solve(m, select="worst").objective(m.player[0]) == approx(6 / 11)
    assert eq.solve(m, select=m.player[0].p[1]).objective(m.player[0]) == approx(2)
    with pytest.raises(eq.InputError, match="select must be"):
        eq.solve(m, select="nicest")


def entry_then_inspection(prize):
    """Entry opens matching pennies, in which each side plays half and half."""
    m = pyo.ConcreteModel()
    m.leader, m.hider, m.seeker = eq.Leader(), eq.Agent(), eq.Agent()
    x, u, v = m.leader.x, m.hider.u, m.seeker.v = [pyo.Var(domain=pyo.Binary) for _ in range(3)]
    m.hider.open, m.seeker.open = pyo.Constraint(expr=u <= x), pyo.Constraint(expr=v <= x)
    m.hider.payoff = pyo.Objective(expr=u * (1 - 2 * v), sense=MAX)
    m.seeker.payoff = pyo.Objective(expr=v * (2 * u - 1), sense=MAX)
    m.leader.payoff = pyo.Objective(expr=prize * x - u, sense=MAX)
    return m


def test_a_mixed_subgame():
    result = eq.solve(m := entry_then_inspection(10), mixed=True)
    assert result.objective(m.leader) == approx(9.5)
    assert result.strategy("hider").to_dict("list") == {
        "u": [0, 1],
        "probability": approx([0.5] * 2),
    }
    assert "Solved in mixed strategies" in str(result) and "probability" in str(result)
    with pytest.raises(ValueError, match="no single point"):
        result.load()
    assert m.leader.x.value is None
    assert eq.solve(m := entry_then_inspection(0.4), mixed=True).solved and m.leader.x.value == 0


def test_a_mixed_equilibrium_is_never_read_as_one_point():
    options = {"mixed": True, "executor": "serial", "progress": False}
    table = eq.sweep(entry_then_inspection, {"prize": [10]}, **options)
    assert table["objective[leader]"][0] == approx(9.5)
    table = eq.sweep(entry_then_inspection, {"prize": [10]}, measure=lambda m: {}, **options)
    assert "measure needs one point" in table["message"][0]
    assert "no single point" in eq.cross_check(entry_then_inspection(10), mixed=True).reason


def test_a_leader_is_not_called_best_while_a_mixed_subgame_pays_more():
    result = eq.solve(entry_then_inspection(10))
    assert not result.solved and "no pure equilibrium follows" in result.message


@pytest.mark.thorough
def test_edgeworth_prices():
    result = eq.solve(m := edgeworth(6), mixed=True, gap=0.05)
    assert result.solved and result.certificate.scope == "global"
    own, rival = (result.strategy(seller).to_numpy() for seller in m.seller.values())
    assert list(result.objective(m.seller).values()) == approx([9, 9], rel=0.1)
    # The cheaper seller sells 6, and the dearer one what is left of 12 - p.
    prices = np.r_[rival[:, 0], np.linspace(0, 6, 601)][:, None]
    best = ((prices * np.where(prices <= rival[:, 0], 6, 6 - prices)) @ rival[:, 1]).max()
    assert result.objective(m.seller[0]) + result.certificate.gains["seller[0]"] >= best - 1e-6
    (first, _) = eq.plots.mixed_strategies(result, ax=Figure().add_subplot()).lines
    assert first.get_ydata()[1:-1] == approx(own[:, 1].cumsum())
