"""Curves against closed forms, and against sos1 on seeded random markets."""

import numpy as np
import pyomo.environ as pyo
import pytest

import eqlib as eq


def merit_order(price_cap=None, demand=8, hours=1.0):
    """Rivals offer 5 at 10 and 5 at 30. The leader sells up to 6 at a cost of 2."""
    m = pyo.ConcreteModel()
    m.power = eq.Market(price_bounds=(None, price_cap))
    m.firm, m.fringe = eq.Leader(), eq.Agent()
    sales = m.firm.sales = pyo.Var(bounds=(0, 6))
    m.firm.profit = pyo.Objective(expr=(m.power.price - 2) * sales, sense=pyo.maximize)
    output = m.fringe.output = pyo.Var([10, 30], bounds=(0, 5))
    margin = hours * sum((m.power.price - cost) * output[cost] for cost in output)
    m.fringe.profit = pyo.Objective(expr=margin, sense=pyo.maximize)
    m.power.clears(supply=sales + sum(output.values()), demand=demand)
    return m


@pytest.mark.parametrize("hours", [1.0, 0.25])
def test_the_curve_is_the_merit_order(hours):
    m = merit_order(hours=hours)
    result = eq.solve(m, reformulation="curves")
    assert (result.status, result.reformulation) == ("solved", "curves")
    assert (m.firm.sales.value, m.power.price.value) == pytest.approx((3, 30))
    assert [m.fringe.output[cost].value for cost in (10, 30)] == pytest.approx([5, 0])
    curve = result.curves[m.power.price]
    assert curve.quantities == pytest.approx([0, 3, 3, 6])
    assert curve.prices == pytest.approx([30, 30, 10, 10])


@pytest.mark.parametrize("reformulation", ["curves", "sos1"])
def test_a_pivotal_seller_takes_the_cap_or_is_unbounded(reformulation):
    result = eq.solve(merit_order(demand=12), reformulation=reformulation)
    assert result.status == "unbounded"
    assert "power.price" in result.message
    m = merit_order(price_cap=500, demand=12)
    assert eq.solve(m, reformulation=reformulation).objective(m.firm) == pytest.approx(2 * 498)


@pytest.mark.parametrize("reformulation", ["curves", "sos1"])
def test_a_market_out_of_reach_is_infeasible(reformulation):
    assert eq.solve(merit_order(demand=17), reformulation=reformulation).status == "infeasible"


def random_market(seed, pricing, power=1.0, money=1.0):
    """A ring of buses over a few hours. The leader has limited energy, and offers at bus 0."""
    random = np.random.default_rng(seed)
    buses, hours = range(random.integers(1, 4)), range(random.integers(1, 4))
    unit_price, quadratic = money / power, seed % 2
    m = pyo.ConcreteModel()
    firm, operator = m.firm, m.operator = eq.Leader(), eq.Agent()
    firm.offer = pyo.Var(hours, bounds=(0, 45 * unit_price))
    firm.volume = pyo.Var(hours, bounds=(0, 8 * power))
    cleared = operator.cleared = pyo.Var(hours, bounds=(0, None))
    operator.offered = pyo.Constraint(hours, rule=lambda _, t: cleared[t] <= firm.volume[t])
    sizes, cost = random.integers(2, 7, (len(buses), 2)), random.integers(5, 40, (len(buses), 2))
    slope = quadratic * random.integers(0, 3, cost.shape) / power
    output = operator.output = pyo.Var(
        buses, [0, 1], hours, bounds=lambda _, n, k, t: (0, float(sizes[n, k] * power))
    )
    shed = operator.shed = pyo.Var(buses, hours, bounds=(0, None))
    limit = random.integers(1, 5, len(buses)) * power
    flow = operator.flow = pyo.Var(
        buses, hours, bounds=lambda _, n, t: (-float(limit[n]), float(limit[n]))
    )
    load = random.integers(1, 9, (len(buses), len(hours))) * power

    @operator.Constraint(buses, hours)
    def balance(_, n, t):
        local = output[n, 0, t] + output[n, 1, t] + shed[n, t] + (cleared[t] if n == 0 else 0)
        return local + flow[(n - 1) % len(buses), t] - flow[n, t] == float(load[n, t])

    fuel = sum(float(cost[n, k]) * g + float(slope[n, k]) * g**2 for (n, k, _), g in output.items())
    bids = sum(firm.offer[t] * cleared[t] for t in hours)
    operator.cost = pyo.Objective(expr=unit_price * (fuel + 60 * sum(shed.values())) + bids)

    energy = sum(cleared.values())
    firm.stock = pyo.Constraint(expr=energy <= float(random.integers(3, 15)) * power)
    if seed % 3 == 0:
        firm.mean_offer = pyo.Constraint(
            expr=sum(firm.offer.values()) <= 25 * unit_price * len(hours)
        )
    prices = (
        firm.offer if pricing == "pay-as-bid" else [eq.dual(operator.balance[0, t]) for t in hours]
    )
    revenue = sum(prices[t] * cleared[t] for t in hours)
    firm.profit = pyo.Objective(expr=revenue - 6 * unit_price * energy, sense=pyo.maximize)
    return m


def optimum(m, reformulation):
    # Branching on pay-as-bid products closes the last of its gap very slowly without curves.
    gap = 1e-4 if reformulation == "sos1" else 0.0
    result = eq.solve(m, reformulation=reformulation, gap=gap)
    assert result.solved, result.message
    assert (result.reformulation, result.certificate.scope) == (reformulation, "global")
    return result.objective(m.firm)


def seeds(quick, total):
    later = [pytest.mark.thorough] * quick + [pytest.mark.slow] * (total - quick)
    return [pytest.param(k, marks=[later[k]] * (k >= min(quick, 2))) for k in range(total)]


@pytest.mark.parametrize("pricing", ["nodal", "pay-as-bid"])
@pytest.mark.parametrize("seed", seeds(6, 60))
def test_curves_and_sos1_agree(seed, pricing):
    expected = optimum(random_market(seed, pricing), "sos1")
    assert optimum(random_market(seed, pricing), "curves") == pytest.approx(
        expected, rel=1e-5, abs=1e-6
    )


@pytest.mark.parametrize("reformulation", ["curves", "sos1"])
@pytest.mark.parametrize(("power", "money"), [(1e3, 1.0), (1e6, 1e2), (1e-3, 1e-6)])
@pytest.mark.parametrize("seed", seeds(1, 10))
def test_units_do_not_matter(seed, power, money, reformulation):
    pricing = "nodal" if seed % 4 < 2 else "pay-as-bid"
    expected = optimum(random_market(seed, pricing), "curves")
    found = optimum(random_market(seed, pricing, power, money), reformulation)
    assert found / money == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_limit_or_a_gap_returns_the_best_point_and_its_bound():
    m = random_market(15, "pay-as-bid")
    stopped = eq.solve(m, reformulation="sos1", solver_options={"limits/totalnodes": 1})
    assert (stopped.status, m.firm.offer[0].value) == ("limit", None)
    assert stopped.certificate.gains[m.operator] < 1e-6
    rough = eq.solve(m, reformulation="sos1", gap=0.5)
    assert rough.solved
    assert 1e-5 < rough.gap <= 0.5
    best = eq.solve(m)
    assert (best.status, best.reformulation) == ("solved", "curves")
    for result in (stopped, rough):
        found = result.objective(m.firm)
        assert found - 1e-6 <= best.objective(m.firm) <= result.bound + 1e-6
        assert result.gap == pytest.approx((result.bound - found) / found)
