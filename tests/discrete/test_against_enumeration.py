"""Optimistic, pessimistic, best and mixed answers of random games, against enumeration."""

import itertools
import math

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog

import eqlib as eq
from discrete_models import fortification, knapsack_game, road_grid


def seeds(quick, thorough, slow=300):
    marks = [()] * quick + [pytest.mark.thorough] * thorough + [pytest.mark.slow] * slow
    return [pytest.param(seed, marks=mark) for seed, mark in enumerate(marks)]


def dot(weights, variables):
    return sum(w * v for w, v in zip(np.asarray(weights).tolist(), variables, strict=True))


class Bilevel:
    """Two decisions and three answers from 0 to 3. The last `continuous` answers need not be whole.

    Small coefficients make many ties. The model is given in random units.
    """

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.links, self.own = random.integers(-2, 3, (3, 2)), random.integers(-2, 4, (3, 3))
        self.limits, self.cost = random.integers(1, 8, 3), random.integers(-2, 2, 3)
        self.repricing = random.integers(-1, 2, (2, 3)) * (seed % 2)
        self.aim, self.continuous = random.integers(-5, 6, 5), (0, 0, 1, 0, 3)[seed % 5]
        self.units = 10.0 ** random.uniform(-3, 3, 5) if seed % 3 else np.ones(5)

    def model(self, pessimistic):
        m, units = pyo.ConcreteModel(), self.units.tolist()
        m.leader, m.follower = eq.Leader(pessimistic=pessimistic), eq.Agent()
        m.leader.x = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 3))
        m.follower.y = pyo.Var(range(3), bounds=(0, 3))
        x, y = list(m.leader.x.values()), list(m.follower.y.values())
        for one in y[: 3 - self.continuous]:
            one.domain = pyo.Integers
        m.follower.rows = pyo.ConstraintList()
        for link, own, limit, unit in zip(self.links, self.own, self.limits, units, strict=False):
            if own.any() or link.any():
                m.follower.rows.add(unit * (dot(link, x) + dot(own, y)) <= unit * int(limit))
        cost = dot(self.cost, y) + sum(x[i] * dot(self.repricing[i], y) for i in range(2))
        m.follower.cost = pyo.Objective(expr=-units[3] * cost, sense=pyo.maximize)
        m.leader.cost = pyo.Objective(expr=units[4] * dot(self.aim, x + y))
        return m

    def best_cost(self, pessimistic):
        values, sign = [], -1 if pessimistic else 1
        for x in itertools.product(range(4), repeat=2):
            room, cost = self.limits - self.links @ x, self.cost + x @ self.repricing
            if (least := self._least(cost, self.own, room)) < math.inf:
                tied = np.vstack([self.own, cost]), np.append(room, least + 1e-10)
                values.append(self.aim[:2] @ x + sign * self._least(sign * self.aim[2:], *tied))
        return min(values, default=None)

    def _least(self, cost, rows, limits):
        least = math.inf
        for whole in itertools.product(range(4), repeat=3 - self.continuous):
            if self.continuous:
                bounds = [(k, k) for k in whole] + [(0, 3)] * self.continuous
                found = linprog(cost, rows, limits, bounds=bounds)
                least = min(least, found.fun if found.success else math.inf)
            elif (rows @ whole <= limits).all():
                least = min(least, cost @ whole)
        return least


@pytest.mark.parametrize("seed", seeds(5, 25))
def test_optimistic_and_pessimistic_leaders(seed):
    problem = Bilevel(seed)
    for pessimistic in (False, True):
        result, best = eq.solve(m := problem.model(pessimistic)), problem.best_cost(pessimistic)
        assert (result.status, result.certificate.scope) == ("solved", "global")
        assert result.objective(m.leader) / problem.units[4] == approx(best, abs=1e-5)
        assert result.bound / problem.units[4] == approx(best, abs=1e-3)


def packing_game(seed, items=4):
    random, count = np.random.default_rng(seed), 2 + seed % 2
    profit, weight = random.integers(1, 9, (2, count, items))
    synergy = (
        random.integers(-14, 10, (count, count, items)) * (1 - np.eye(count, dtype=int))[..., None]
    )
    capacity = weight.sum(axis=1) // 2
    moves = [
        [k for k in itertools.product([0, 1], repeat=items) if own @ k <= most]
        for own, most in zip(weight, capacity, strict=True)
    ]

    def payoffs(x):
        return ((profit + (synergy * np.array(x)).sum(axis=1)) * x).sum(axis=1)

    def gains(x):
        after = [[payoffs([*x[:i], k, *x[i + 1 :]])[i] for k in own] for i, own in enumerate(moves)]
        return np.array([max(one) for one in after]) - payoffs(x)

    data = (one.tolist() for one in (capacity, profit, weight, synergy))
    return knapsack_game(*data), moves, payoffs, gains


@pytest.mark.parametrize("seed", seeds(3, 17))
def test_the_best_and_the_worst_equilibrium(seed):
    m, moves, payoffs, gains = packing_game(seed)
    stable = [payoffs(x) for x in itertools.product(*moves) if not gains(x).any()]
    first = m.player[0].payoff.expr
    for select, measure in (
        ("welfare", np.sum),
        ("worst", lambda k: -k.sum()),
        (first, lambda k: k[0]),
    ):
        result = eq.solve(m, select=select)
        assert result.exists is result.solved is bool(stable)
        if stable:
            found = np.array(list(result.objective(m.player).values()))
            assert measure(found) == max(map(measure, stable))
        else:
            assert "mixed=True" in result.message


@pytest.mark.parametrize("seed", seeds(2, 14))
def test_mixed_equilibria(seed):
    games = (packing_game(2 * k + seed % 2) for k in itertools.count(50 * seed))
    m, moves, payoffs, gains = next(
        game for game in games if all(game[3](x).any() for x in itertools.product(*game[1]))
    )
    result = eq.solve(m, mixed=True)
    assert (result.status, result.certificate.scope, result.is_mixed) == ("solved", "global", True)
    tables = [result.strategy(player).to_numpy() for player in m.player.values()]
    assert all(tuple(row[:-1]) in own for k, own in zip(tables, moves, strict=True) for row in k)
    assert [table[:, -1].sum() for table in tables] == approx([1] * len(tables))
    # Each payoff is linear in each player's move, so the mean moves give its expectation.
    means = [table[:, -1] @ table[:, :-1] for table in tables]
    assert gains(means).max() < 1e-7
    assert list(result.objective(m.player).values()) == approx(payoffs(means))
    assert m.player[0].packed[0].value is None


@pytest.mark.parametrize("seed", seeds(1, 2, 20))
def test_fortification(seed):
    arcs, weight = road_grid(2, 3, seed), (1, 0.3)[seed % 2]
    weak = [arc for arc in arcs if arcs[arc][1]]

    def time_after(attack):
        times = [(*arc, time + delay * (arc in attack)) for arc, (time, delay) in arcs.items()]
        (graph := nx.DiGraph()).add_weighted_edges_from(times)
        return nx.dijkstra_path_length(graph, 0, 7)

    times = {attack: time_after(attack) for attack in itertools.combinations(weak, 2)}
    best = min(
        max(time for attack, time in times.items() if not set(attack) & set(safe))
        for safe in itertools.combinations(weak, 2)
    )
    result = eq.solve(m := fortification(arcs, 2, 2, weight))
    assert (result.status, result.certificate.scope) == ("solved", "global")
    assert (result.objective(m.defender), result.bound) == approx((weight * best,) * 2)
    assert len(result.trials) < len(times) / 2
    assert eq.certify(m).ok
