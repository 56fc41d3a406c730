"""The default route for one leader: it ends, it keeps its best point, and its bound holds."""

import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import eqlib as eq
from eqlib.bilevel import pipeline
from eqlib.bilevel.bounds import rlt, solver_tree
from eqlib.bilevel.incumbent import Incumbent
from eqsolvers.algebra.problems import NEVER, Deadline
from eqsolvers.search import budget
from textbook_games import quartic, risk_budget, stackelberg


@pytest.mark.parametrize("followers", [2, 7, 40])
def test_stackelberg_is_proved(followers):
    m = stackelberg(followers)
    result = eq.solve(m)
    assert result.solved and result.certificate.scope == "global"
    assert result.objective(m.leader) == pytest.approx(81 / (4 * (followers + 1)), rel=1e-6)


@pytest.mark.parametrize(
    ("build", "value"),
    [(quartic, 0.310413), pytest.param(risk_budget, 0.021125, marks=pytest.mark.thorough)],
)
def test_curved_followers(build, value):
    m = build()
    result = eq.solve(m)
    assert result.solved and result.objective(m.leader) == pytest.approx(value, abs=1e-6)


def two_zones(seed, hours, rival_ramp=None, own_ramp=None):
    """A firm sells in two zones that a line joins. All data are whole numbers."""
    random, times = np.random.default_rng(seed), range(hours)
    costs, load = random.integers(5, 60, (2, 3)), random.integers(2, 7, (hours, 2))
    m = pyo.ConcreteModel()
    m.firm, m.operator = eq.Leader(), eq.Agent()
    sold = m.firm.sold = pyo.Var(times, [0, 1], bounds=(0, 2))
    made = m.operator.made = pyo.Var(times, [0, 1], range(3), bounds=(0, 2))
    shed = m.operator.shed = pyo.Var(times, [0, 1], bounds=(0, None))
    flow = m.operator.flow = pyo.Var(times, bounds=(-1, 1))

    @m.operator.Constraint(times, [0, 1])
    def balance(_, t, zone):
        local = sum(made[t, zone, :]) + shed[t, zone] + sold[t, zone]
        return local + (2 * zone - 1) * flow[t] == int(load[t, zone])

    m.operator.ramps, m.firm.ramps = pyo.ConstraintList(), pyo.ConstraintList()
    for t, zone in product(times[1:], [0, 1]):
        if own_ramp:
            m.firm.ramps.add((-own_ramp, sold[t, zone] - sold[t - 1, zone], own_ramp))
        for k in range(3 if rival_ramp else 0):
            m.operator.ramps.add((-rival_ramp, made[t, zone, k] - made[t - 1, zone, k], rival_ramp))
    fuel = sum(int(costs[zone, k]) * made[t, zone, k] for t, zone, k in made)
    m.operator.cost = pyo.Objective(expr=fuel + 100 * sum(shed.values()))
    profit = sum((eq.dual(m.operator.balance[key]) - 3) * sold[key] for key in sold)
    m.firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m, costs, load


def hourly_profit(costs, load, sold):
    """At the firm's best prices, its revenue is the slope of the rivals' cost as it sells less."""

    def rivals_cost(share):
        rows = np.hstack([np.kron(np.eye(2), np.ones(3)), np.eye(2), [[-1], [1]]])
        bounds = [(0, 2)] * 6 + [(0, None)] * 2 + [(-1, 1)]
        prices = [*costs.ravel(), 100, 100, 0]
        return linprog(prices, A_eq=rows, b_eq=load - share * np.array(sold), bounds=bounds).fun

    return (rivals_cost(0.99) - rivals_cost(1)) / 0.01 - 3 * sum(sold)


@pytest.mark.parametrize(
    ("seed", "own_ramp"),
    [(0, None), (1, None), (2, 1), pytest.param(3, 1, marks=pytest.mark.thorough), (4, 1)],
)
def test_a_firm_in_two_zones_against_enumeration(seed, own_ramp):
    """With whole data and network rows, some optimum has whole sales."""
    m, costs, load = two_zones(seed, hours=4, own_ramp=own_ramp)
    choices = list(product(range(3), repeat=2))
    best = dict.fromkeys(choices, 0.0)
    for demand in load:
        best = {
            now: hourly_profit(costs, demand, now)
            + max(best[k] for k in choices if abs(np.subtract(k, now)).max() <= (own_ramp or 2))
            for now in choices
        }
    result = eq.solve(m)
    assert result.solved and result.certificate.scope == "global"
    assert result.objective(m.firm) == pytest.approx(max(best.values()), abs=1e-4)


def tied_hours():
    return two_zones(seed=5, hours=4, rival_ramp=0.5)[0]


@pytest.fixture(scope="module")
def optimum():
    """By SCIP's branching on SOS1 sets, which shares nothing with the default's trees."""
    m = tied_hours()
    result = eq.solve(m, reformulation="sos1", time_limit=math.inf)
    assert result.certificate.scope == "global"
    return result.objective(m.firm)


@pytest.fixture
def few_nodes(monkeypatch, optimum):
    monkeypatch.setattr(budget, "_WORK", 0)
    monkeypatch.setattr(budget, "_FEWEST_NODES", 1)
    monkeypatch.setattr(budget, "_MOST_DOUBLINGS", -1)


def test_a_stalled_search_ends_with_a_point_and_a_bound(few_nodes, optimum):
    m = tied_hours()
    result = eq.solve(m)
    assert result.solved and result.certificate.scope == "local"
    assert result.objective(m.firm) <= optimum + 1e-6 < result.bound < math.inf
    assert "time_limit" in result.message
    proved = eq.solve(m, time_limit=math.inf)
    assert proved.certificate.scope == "global"
    assert proved.objective(m.firm) == pytest.approx(optimum)


def test_ctrl_c_returns_the_best_point(monkeypatch, few_nodes, optimum):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(solver_tree, "_search", interrupt)
    m = tied_hours()
    result = eq.solve(m)
    assert result.status == "limit"
    assert 0 < result.objective(m.firm) <= optimum + 1e-6 < result.bound < math.inf


def root_bounds(monkeypatch, m, deadline=NEVER):
    """The firm's profit is at most these: without the pairs, and with products of conditions."""
    bounds = []

    def measure(state):
        route, program = state.route, state.route.compact.problem.program
        convex = route.compact.relaxation.solve(program.lower, program.upper, NEVER).bound
        lifted = rlt.lifted_bound(route.pairs, deadline)
        bounds.extend([-convex / route.units.cost, -lifted / route.units.cost])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "_run_stages", measure)
        eq.solve(m)
    return bounds


@pytest.mark.parametrize(("seed", "own_ramp"), [(0, None), (1, 1), (2, None), (3, 1)])
def test_products_of_conditions_never_cut_off_the_optimum(monkeypatch, seed, own_ramp):
    m = two_zones(seed, hours=2, rival_ramp=0.5, own_ramp=own_ramp)[0]
    convex, lifted = root_bounds(monkeypatch, m)
    exact = eq.solve(m, reformulation="sos1", time_limit=math.inf)
    assert exact.certificate.scope == "global"
    assert exact.objective(m.firm) - 1e-5 <= lifted <= convex + 1e-5


def test_products_of_conditions_give_way_to_time_and_size(monkeypatch):
    assert root_bounds(monkeypatch, tied_hours(), Deadline.after(0))[1] == math.inf
    monkeypatch.setattr(rlt, "_MOST_WORK", 10)
    assert root_bounds(monkeypatch, tied_hours())[1] == math.inf


def test_a_large_tree_gets_the_bound_from_products(monkeypatch, few_nodes, optimum):
    convex, lifted = root_bounds(monkeypatch, tied_hours())
    assert lifted < convex - 1
    monkeypatch.setattr(Incumbent, "has_large_tree", True)
    assert optimum - 1e-5 <= eq.solve(tied_hours()).bound <= lifted + 1e-5


def test_a_follower_in_tiny_units_is_not_overlooked():
    m = stackelberg(2)
    m.other = eq.Agent()
    m.other.x = pyo.Var(bounds=(0, 1e-6))
    m.other.cost = pyo.Objective(expr=-1e-6 * m.other.x)
    assert eq.solve(m).solved and m.other.x.value == pytest.approx(1e-6, rel=1e-6, abs=0)


def test_curves_without_a_trusted_bound_give_way_to_the_trees(monkeypatch):
    m = pyo.ConcreteModel()
    m.power, m.firm, m.fringe = eq.Market(), eq.Leader(), eq.Agent()
    sold, price = pyo.Var(bounds=(0, 20)), m.power.price
    made = m.fringe.made = pyo.Var(range(1, 31), bounds=(0, 1))
    m.firm.sold, m.firm.profit = sold, pyo.Objective(expr=price * sold, sense=pyo.maximize)
    m.fringe.cost = pyo.Objective(expr=sum((cost - price) * made[cost] for cost in made))
    m.power.clears(supply=sold + sum(made.values()), demand=21)
    assert eq.solve(m).reformulation == "curves"
    monkeypatch.setattr(solver_tree, "beyond_trust", lambda _: eq.Caveat.WIDE_RANGE)
    monkeypatch.setattr(solver_tree, "_check_verdict", lambda *_: None)
    result = eq.solve(m)
    assert (result.reformulation, result.certificate.scope) == ("sos1", "global")
    assert result.objective(m.firm) == pytest.approx(11 * 11)


def test_a_tie_that_a_small_move_breaks_is_no_local_optimum(monkeypatch):
    """At equal prices the seller may get all 50. Above its rival's it still sells 40 - p."""
    monkeypatch.setattr(pipeline, "_run_stages", _from_the_start)
    m = pyo.ConcreteModel()
    m.seller, m.buyer = eq.Leader(), eq.Agent()
    p = m.seller.p = pyo.Var(bounds=(0, 90), initialize=0)
    q = m.buyer.q = pyo.Var([0, 1], bounds=(0, 50), initialize=45)
    total = q[0] + q[1]
    m.seller.revenue = pyo.Objective(expr=p * q[0], sense=pyo.maximize)
    m.buyer.loss = pyo.Objective(expr=p * q[0] + total**2 / 2 - 90 * total)
    assert eq.certify(m).gains["seller"] == pytest.approx(400)


def _from_the_start(state):
    """All that a very short time limit leaves before the local proof."""
    state.follow(state.mpec.program.start)
