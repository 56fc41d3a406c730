"""The textbook plots, the slips that a result names, and the cross-check's wording."""

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pytest import approx

import eqlib as eq
from markets import cournot, first_example, merit_order, random_market


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    return [line.get_xydata().T for line in ax.lines], ax.get_legend_handles_labels()[1]


def test_supply_and_demand_are_marginal_cost_and_value_under_market_power():
    m = first_example()
    m.power.anticipate(m.plant, 2)  # 100 - 4 q = 10 + q
    (supply, demand, point), labels = drawn(eq.plots.supply_and_demand, m, m.power)
    assert demand[0] == approx(((100 - demand[1]) / 2).clip(0), abs=1e-4)
    assert supply[0] == approx((supply[1] - 10).clip(0, 80), abs=1e-4)
    assert point.ravel() == approx([18, 64])
    assert {"buyers' surplus: 324", "sellers' surplus: 810", "deadweight loss: 216"} < set(labels)
    assert m.plant.output.value is None


@pytest.mark.thorough
def test_a_merit_order_is_a_staircase_against_a_fixed_demand():
    m = merit_order([(10, 5), (30, 5), (50, 5)], 7)
    (supply, demand, _), labels = drawn(eq.plots.supply_and_demand, m, m.power, prices=(0, 61))
    assert supply[0] == approx(5 * np.searchsorted([10, 30, 50], supply[1]), abs=1e-4)
    assert demand[0] == approx(7)
    assert {"sellers' surplus: 100", "buyers' surplus (open-ended)"} < set(labels)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_the_curves_of_one_hour_cross_at_the_equilibrium(seed):
    m = random_market(seed)
    result = eq.solve(m)
    (*curves, point), _ = drawn(eq.plots.supply_and_demand, result, m.power.price[1])
    for amounts, prices in curves:
        assert np.interp(point[1], prices, amounts) == approx(point[0], rel=1e-2)


def test_reaction_curves_of_a_duopoly():
    m = cournot([1, 4])
    x, y = (firm.q for firm in m.firm.values())
    (first, second, point), _ = drawn(eq.plots.reaction_curves, m, x, y, xlim=(0, 6), ylim=(0, 9))
    assert first[0] == approx((9 - first[1]) / 2, abs=1e-4)
    assert second[1] == approx((6 - second[0]) / 2, abs=1e-4)
    assert point.ravel() == approx([4, 1])
    assert all(firm.active and not firm.q.fixed for firm in m.firm.values())


@pytest.mark.thorough
def test_a_leaders_profit_includes_the_followers_reply():
    m = pyo.ConcreteModel()
    m.first, m.second = eq.Leader(), eq.Agent()
    x, y = m.first.q, m.second.q = pyo.Var(bounds=(0, 8)), pyo.Var(bounds=(0, None))
    for firm in (m.first, m.second):
        firm.profit = pyo.Objective(expr=(8 - x - y) * firm.q, sense=pyo.maximize)
    (curve, point), _ = drawn(eq.plots.leader_profit, m, x)
    assert curve[1] == approx(curve[0] * (8 - curve[0]) / 2, abs=1e-4)
    assert point.ravel() == approx([4, 8], rel=1e-4)


def test_what_cannot_be_drawn_is_named():
    m = random_market(0)
    with pytest.raises(eq.InputError, match=r"such as power\.price\[0\]"):
        eq.plots.supply_and_demand(m, m.power)
    m = first_example()
    with pytest.raises(eq.ModelError, match=r"takes an eq\.Market"):
        eq.plots.supply_and_demand(m, m.plant.output)
    with pytest.raises(eq.ModelError, match="No agent chooses"):
        eq.plots.leader_profit(m, m.power.price)
    with pytest.raises(eq.InputError, match="rising order"):
        eq.plots.reaction_curves(m, m.plant.output, m.town.demand, xlim=(5, 1))


@pytest.mark.parametrize("name", ["plant.profit", "town.surplus"])
@pytest.mark.parametrize("renamed", [False, True])
def test_a_forgotten_sense_is_named_whether_or_not_it_solves(name, renamed):
    m = first_example()
    (goal := m.find_component(name)).sense = pyo.minimize
    agent = goal.parent_block()
    if renamed:
        agent.del_component(goal)
        agent.obj = goal
    text = " ".join(str(eq.solve(m)).split())
    assert f"'{agent.name}' minimises" in text and "sense=pyo.maximize" in text
    assert "Add a bound" not in text


@pytest.mark.parametrize("in_a_market", [False, True])
def test_a_lone_seller_that_minimises_is_named(in_a_market):
    m = pyo.ConcreteModel()
    m.firm = eq.Agent()
    q = m.firm.q = pyo.Var(bounds=(0, 150))
    if in_a_market:
        m.power = eq.Market()
        m.power.clears(supply=q, demand=100 - m.power.price)
    m.firm.obj = pyo.Objective(expr=((m.power.price if in_a_market else 100 - q) - 10) * q)
    assert "'firm' minimises 'obj'" in eq.solve(m).message


def test_the_surplus_under_a_demand_line_ends_where_the_line_does():
    m = pyo.ConcreteModel()
    m.power, m.plant = eq.Market(), eq.Agent()
    q = m.plant.q = pyo.Var(bounds=(0, 40))
    m.plant.profit = pyo.Objective(expr=m.power.sell(q) - 10 * q, sense=pyo.maximize)
    m.power.buy(95 - m.power.price)
    assert "buyers' surplus: 800" in drawn(eq.plots.supply_and_demand, m, m.power)[1]


def test_a_negated_profit_is_no_slip():
    m = first_example()
    m.plant.profit.set_value(-m.plant.profit.expr)
    m.plant.profit.sense = pyo.minimize
    result = eq.solve(m)
    assert result[m.power] == approx(40) and "Check" not in result.message


def test_a_price_cap_inside_an_agent_is_named():
    m = first_example()
    m.plant.cap = pyo.Constraint(expr=m.power.price <= 30)
    result = eq.solve(m)
    assert not result.solved and "starting values" not in result.message
    assert "'plant.cap'" in result.message and "price_bounds" in result.message


def spot_and_redispatch():
    """The spot market takes 60 MW from the north, of which the line carries 40."""
    m = pyo.ConcreteModel()
    m.spot, m.local, m.plant = eq.Market(), eq.Market(["n", "s"]), eq.Agent(["n", "s"])
    for node, cost in {"n": 10, "s": 30}.items():
        plant = m.plant[node]
        plant.sold, plant.made = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
        paid = m.spot.price * plant.sold + m.local.price[node] * (plant.made - plant.sold)
        spent = cost * plant.made + 0.05 * plant.made**2
        plant.profit = pyo.Objective(expr=paid - spent, sense=pyo.maximize)
    m.grid = eq.Agent()
    flow = m.grid.flow = pyo.Var(bounds=(-40, 40))
    m.grid.rent = pyo.Objective(expr=(m.local.price["n"] - m.local.price["s"]) * flow)
    m.spot.clears(supply=sum(plant.sold for plant in m.plant.values()), demand=60)
    m.local.clears(supply=lambda node: m.plant[node].made, demand={"n": flow, "s": 60 - flow})
    return m


def test_redispatch_reaches_the_planners_welfare_and_is_no_tax():
    check = eq.cross_check(spot_and_redispatch())
    assert check.same_welfare and check.welfare == approx(-(400 + 80 + 600 + 20))
    assert "redispatch" in str(check)
    assert not any(word in str(check) for word in ("Differs", "gap of", "tax"))


def test_a_tax_is_still_named():
    m = first_example()
    m.plant.profit.expr -= 0.25 * m.power.price * m.plant.output
    check = eq.cross_check(m)
    assert not check.same_welfare and "tax" in check.reason
