"""What a paper would derive by hand is derived from the declared model, and gives its optimum."""

from itertools import product

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import eqlib as eq
import literature_leaders as papers
from eqlib.bilevel.incumbent import Incumbent


def seeds(quick, total):
    return [pytest.param(k, marks=[pytest.mark.thorough] * (k >= quick)) for k in range(total)]


def proved(m, *stages, **options):
    result = eq.solve(m, **options)
    assert result.solved and result.certificate.scope == "global", result.message
    assert set(stages) <= {stage.name for stage in result.stats}
    return result.objective(m.leader)


@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize(
    ("build", "stages"),
    [
        (lambda seed: papers.wind_offer(5, 2, 1 / (1 + seed), seed), ["curves", "strong_duality"]),
        (lambda seed: papers.investor(6, seed), ["curves"]),
        (lambda seed: papers.tolls(3, 4, 4, seed), ["path_pricing"]),
        (lambda seed: papers.interdiction(4, 4, 3, seed), ["dual"]),
    ],
    ids=["wind", "investor", "tolls", "interdiction"],
)
def test_the_optimum_is_that_of_the_paper_s_milp(build, stages, seed):
    m, milp = build(seed)
    assert proved(m, *stages) == pytest.approx(papers.solve_milp(milp), rel=1e-5)


@pytest.mark.parametrize("reformulation", ["auto", "curves"])
@pytest.mark.parametrize(("limit", "profit"), [("floor", 4), ("cap", 17)])
def test_revenue_in_a_constraint(limit, profit, reformulation):
    """The price is 30 up to sales of 3, and 10 beyond. At 3 it may be anything between."""
    m = pyo.ConcreteModel()
    m.power, m.leader, m.fringe = eq.Market(), eq.Leader(), eq.Agent()
    q, y = m.leader.q, m.fringe.y = pyo.Var(bounds=(0, 3)), pyo.Var([10, 30], bounds=(0, 5))
    m.fringe.cost = pyo.Objective(expr=sum((cost - m.power.price) * y[cost] for cost in y))
    m.power.clears(supply=q + sum(y.values()), demand=8)
    revenue = m.power.price * q
    if limit == "floor":  # The least sales that earn 60 are 2.
        m.leader.row = pyo.Constraint(expr=revenue >= 60)
        papers.maximize(m.leader, 6 - q)
    else:  # It sells 3 at a price of 20, in the middle of the curve's vertical segment.
        m.leader.row = pyo.Constraint(expr=revenue <= 60)
        papers.maximize(m.leader, revenue / 30 + 5 * q)
    assert proved(m, "strong_duality", reformulation=reformulation) == pytest.approx(profit)


def priced_network(seed):
    """Three tolls, of which one serves two roads. Users differ in size, and in how rows are put."""
    random = np.random.default_rng(seed)
    roads = nx.DiGraph([(k, (k + step) % 6) for k in range(6) for step in (1, 2)])
    cost = {
        road: int(random.integers(0, 4)) + 2 * ((road[1] - road[0]) % 6 == 1)
        for road in roads.edges
    }
    charged = {
        (k, (k + 2) % 6): toll
        for k, toll in zip(random.permutation(6).tolist(), [0, 1, 2, 2], strict=False)
    }
    users = [(*random.permutation(6)[:2].tolist(), int(random.integers(1, 5))) for _ in range(3)]
    m = pyo.ConcreteModel()
    m.leader, m.user = eq.Leader(), eq.Agent(range(3))
    toll = m.leader.toll = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 5))
    paid = []
    for user, (start, end, size) in zip(m.user.values(), users, strict=True):
        x, user.rows = pyo.Var(list(cost), bounds=(0, None)), pyo.ConstraintList()
        user.x = x
        for node in list(roads)[seed % 2 :]:
            sign, supply = int(random.choice([-1, 1])), size * ((node == start) - (node == end))
            user.rows.add(sign * papers.outflow(roads, node, x.__getitem__) == sign * supply)
        paid.append(sum(toll[k] * x[road] for road, k in charged.items()))
        user.cost = pyo.Objective(expr=sum(cost[road] * x[road] for road in cost) + paid[-1])
    papers.maximize(m.leader, sum(paid))

    def revenue(tolls):
        fee = {road: tolls[charged[road]] if road in charged else 0 for road in cost}
        # A slightly lighter toll breaks ties the leader's way.
        nx.set_edge_attributes(roads, {k: cost[k] + 0.999 * fee[k] for k in cost}, "length")
        paths = (nx.shortest_path(roads, start, end, "length") for start, end, _ in users)
        return sum(
            user[2] * fee[k]
            for user, path in zip(users, paths, strict=True)
            for k in nx.utils.pairwise(path)
        )

    return m, max(map(revenue, product(range(6), repeat=3)))


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_tolls_against_enumeration(seed):
    m, best = priced_network(seed)
    assert proved(m, "path_pricing") == pytest.approx(best, abs=1e-6)


def test_a_road_with_a_capacity_is_no_path_problem():
    """Of 3 travellers a free road takes 1 at a cost of 2, and the next costs 9: 2 pay 8 each."""
    m = pyo.ConcreteModel()
    m.leader, m.user = eq.Leader(), eq.Agent()
    toll = m.leader.toll = pyo.Var(bounds=(0, 20))
    x = m.user.x = pyo.Var(range(3), bounds={0: (0, None), 1: (0, 1), 2: (0, None)})
    m.user.trip = pyo.Constraint(expr=sum(x.values()) == 3)
    m.user.cost = pyo.Objective(expr=(1 + toll) * x[0] + 2 * x[1] + 9 * x[2])
    papers.maximize(m.leader, toll * x[0])
    assert proved(m) == pytest.approx(16)


def twin_units(seed, copies, size):
    """Each kind of unit stands so many times at each of two buses, and has a ramp limit."""
    random, hours, buses = np.random.default_rng(seed), range(2), range(2)
    costs, load = random.integers(5, 60, (2, 2)), random.integers(4, 14, (2, 2))
    m = pyo.ConcreteModel()
    m.leader, m.operator = eq.Leader(), eq.Agent()
    sold = m.leader.sold = pyo.Var(hours, buses, bounds=(0, 3))
    made = m.operator.made = pyo.Var(hours, buses, range(2), range(copies), bounds=(0, size))
    shed, flow = m.operator.shed, m.operator.flow = (
        pyo.Var(hours, buses, bounds=(0, None)),
        pyo.Var(hours, bounds=(-1, 1)),
    )
    m.operator.ramps = pyo.ConstraintList(
        rule=[(-size / 4, made[key] - made[(0, *key[1:])], size / 4) for key in made if key[0]]
    )

    @m.operator.Constraint(hours, buses)
    def balance(_, t, n):
        return sum(made[t, n, :, :]) + shed[t, n] + sold[t, n] + (2 * n - 1) * flow[t] == load[t, n]

    fuel = sum(costs[key[1:3]] * made[key] for key in made)
    m.operator.cost = pyo.Objective(expr=fuel + 100 * sum(shed.values()))
    papers.maximize(m.leader, sum((eq.dual(m.operator.balance[k]) - 3) * sold[k] for k in sold))
    return m


@pytest.mark.parametrize("seed", seeds(2, 8))
def test_identical_units_count_as_one_large_unit(seed):
    m = twin_units(seed, copies=4, size=1)
    merged = proved(twin_units(seed, copies=1, size=4), reformulation="sos1")
    assert proved(m, "symmetry") == pytest.approx(merged, rel=1e-6)
    made = np.reshape([one.value for one in m.operator.made.values()], (-1, 4))
    assert np.ptp(made, axis=1) == pytest.approx(0)


def test_a_quartic_follower_is_proved():
    assert proved(papers.quartic_follower()) == pytest.approx(2250)


def test_descent_finds_the_best_widening(monkeypatch):
    """Two routes, whose split at each width follows from equal travel times."""
    roads = {(0, 2): (2, 1.0), (0, 1): (3, 1.0), (1, 2): (3, 0.5)}
    m = papers.road_design(roads, {(0, 2): 8}, {(0, 2): 0.2})

    def total(more):
        def time(flow, size, free):
            return free * (1 + 0.15 * (flow / size) ** 4)

        def miss(direct):
            return (time(direct, 2 + more, 1) - time(8 - direct, 3, 1.5)) ** 2

        direct = minimize_scalar(miss, bounds=(0, 8), options={"xatol": 1e-10}).x
        return 8 * time(direct, 2 + more, 1) + 0.2 * more**2

    monkeypatch.setattr(Incumbent, "is_small", False)
    result = eq.solve(m)
    (descent,) = (stage for stage in result.stats if stage.name == "descent")
    assert result.solved
    assert descent.objective == pytest.approx(minimize_scalar(total, bounds=(0, 4)).fun, rel=1e-5)


def test_a_start_that_breaks_the_leader_s_rows_still_gives_a_point():
    m, _ = papers.investor(6)
    m.leader.must_run = pyo.Constraint(expr=m.leader.made[0, 0] >= 50)
    result = eq.solve(m, skip=["solver", "short_tree", "tree", "alternating", "scholtes"])
    assert result.followers_certified
    assert next(one.name for one in result.stats if one.objective is not None) == "start"
