"""Conjectures over a pool of prices."""

import numpy as np
import pyomo.environ as pyo
import pytest

import eqlib as eq

approx, MAX = pytest.approx, pyo.maximize
# Large pools get a variable for their total, and small ones do not.
BOTH_SIZES = pytest.mark.parametrize("buses", [pytest.param(2, marks=pytest.mark.thorough), 12])


def pool(buses=2, firms=2, forward=0, hours=(1,), line=500):
    """Firms with a cost of 10 sell at every bus, and inverse demand is 100 - Q over all of them.

    With the conjecture c, the price is (100 c + firms (10 - c forward)) / (firms + c).
    """
    m, places, times = pyo.ConcreteModel(), range(buses), range(len(hours))
    m.power, m.firm, m.grid = eq.Market(places, times), eq.Agent(range(firms)), eq.Agent()
    m.conjecture, p = pyo.Param(initialize=1, mutable=True), m.power.price
    weight = {(b, t): hours[t] for b, t in p}
    flow = m.grid.flow = pyo.Var(places[1:], times, bounds=(-line, line))
    arriving = {(b, t): flow[b, t] if b else -sum(flow[:, t]) for b, t in p}
    m.grid.rent = pyo.Objective(expr=m.power.sell(arriving, weight), sense=MAX)
    for firm in m.firm.values():
        firm.q = pyo.Var(places, times, bounds=(0, 100))
        hedge = sum(hours[t] * (35 - p[0, t]) * forward for t in times)
        cost = sum(10 * weight[k] * firm.q[k] for k in p)
        firm.profit = pyo.Objective(expr=m.power.sell(firm.q, weight) - cost + hedge, sense=MAX)
    m.power.buy(lambda b, t: (100 - p[b, t]) / buses)
    m.power.anticipate(m.firm, lambda b, t: 1.0 * m.conjecture, pool=lambda b, t: t)
    return m


@BOTH_SIZES
@pytest.mark.parametrize(("firms", "forward"), [(1, 0), (2, 0), (2, 15), (5, 4)])
def test_prices_and_true_profits(buses, firms, forward):
    m = pool(buses, firms, forward, hours=(1, 7)).clone()
    result, price = eq.solve(m), (100 + firms * (10 - forward)) / (firms + 1)
    assert result.solved and result.certificate.scope == "global"
    assert result[m.power.price].tolist() == approx([price] * 2 * buses)
    profit = (price - 10) * (100 - price) / firms + (35 - price) * forward
    assert result.objective(m.firm[0]) == approx(8 * profit)
    assert "shift(" not in str(result) + result.to_frame().to_string()


@BOTH_SIZES
def test_the_certificate_tells_a_pool_from_single_prices(buses):
    m = pool(buses)
    eq.solve(m)
    assert eq.certify(m).ok
    m.power.anticipate(m.firm, 1)
    assert not eq.certify(m).ok
    eq.solve(m)
    m.power.anticipate(m.firm, {0: 1}, pool=dict.fromkeys(m.power.price, 0))
    # It sells q where the margin is q / buses, and would rather sell the mean of the two.
    sold = 90 / (2 + 1 / buses)
    assert eq.certify(m).gains["firm[0]"] == approx((sold - sold / buses) ** 2 / 4, rel=1e-4)


@BOTH_SIZES
def test_explanations_and_other_methods(buses):
    m = pool(buses)
    assert eq.sensitivity(m, m.conjecture)[m.power.price[0, 0], m.conjecture] == approx(20)
    check = eq.cross_check(m)
    assert check.welfare_gap == approx(30 * 30 / 2) and "shift" not in check.reason
    assert "shift" not in (text := str(eq.kkt(m))) and "∂" in text
    assert eq.solve(m, solver="piqp")[m.power.price].tolist() == approx([40] * buses)
    m.conjecture = 0
    assert eq.sensitivity(m, m.conjecture).one_sided(m.power.price[0, 0], m.conjecture)[
        1
    ] == approx(45)


@BOTH_SIZES
def test_a_leader_over_pooled_followers(buses):
    """Stackelberg: it sells half of 90, and each of two followers a third of the rest."""
    m = pool(buses)
    first = m.first = eq.Leader()
    first.q = pyo.Var(bounds=(0, 100))
    first.profit = pyo.Objective(expr=m.power.sell({(0, 0): first.q}) - 10 * first.q, sense=MAX)
    assert eq.solve(m).objective(first) == approx(45 * 15, rel=1e-4)


@BOTH_SIZES
def test_a_risk_averse_firm_and_a_slope_that_varies(buses):
    """Both hours are alike, so risk changes nothing. The slope p / 40 is 1 at the price of 40."""
    m = pool(buses, hours=(1, 1))
    firm, p = m.firm[0], m.power.price
    profits = {t: sum((p[b, t] - 10) * firm.q[b, t] for b in range(buses)) for t in (0, 1)}
    firm.risk = pyo.Block()
    firm.profit.expr = eq.cvar(firm.risk, profits, tail=0.5, weight=0.5)
    m.power.anticipate(m.firm[1], lambda b, t: p[0, t] / 40, pool=lambda b, t: t)
    result = eq.solve(m)
    assert result.solved and result[p].tolist() == approx([40] * 2 * buses, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_each_plant_runs_by_its_owners_mark_up(seed):
    """On a congested grid: price - slope * (total sales - forward) is the marginal cost."""
    draw, buses = np.random.default_rng(seed), (3, 14)[seed % 2]
    m = pool(buses, 3, forward := draw.uniform(0, 5), line=1)
    rises = draw.uniform(0.1, 3, (3, buses))
    for f, firm in m.firm.items():
        firm.profit.expr -= sum(rises[f, b] * firm.q[b, 0] ** 2 for b in range(buses))
    result = eq.solve(m)
    prices = result[m.power.price].to_numpy()
    for f, firm in m.firm.items():
        q = result[firm.q].to_numpy()
        assert q == approx((prices - (q.sum() - forward) - 10).clip(0) / (2 * rises[f]), abs=1e-5)


def test_faults_are_named():
    m = pool()
    with pytest.raises(eq.ModelError, match="fall by one slope, but it is 1 at"):
        m.power.anticipate(m.firm, lambda b, t: 1 + b, pool=lambda b, t: t)
    with pytest.raises(eq.ModelError, match="pool must give a key"):
        m.power.anticipate(m.firm, 1, pool="all")
    with pytest.raises(eq.ModelError, match="the pool has no entry"):
        m.power.anticipate(m.firm, 1, pool={(0, 0): 1})
