"""Discrete games with known answers, for the tests and the benchmarks."""

import random

import pyomo.environ as pyo

import eqlib as eq

MAX = pyo.maximize


def knapsack_interdiction(items, seed=0):
    """DeNegre (2011): the leader removes items, so that the follower packs the least profit."""
    draw, every = random.Random(seed), range(items)
    profit, weight, price = ([draw.randint(1, 100) for _ in every] for _ in range(3))
    m = pyo.ConcreteModel()
    m.leader, m.packer = eq.Leader(), eq.Agent()
    removed = m.leader.removed = pyo.Var(every, domain=pyo.Binary)
    packed = m.packer.packed = pyo.Var(every, domain=pyo.Binary)
    m.leader.budget = pyo.Constraint(
        expr=pyo.sum_product(price, removed, index=every) <= sum(price) // 4
    )
    m.packer.room = pyo.Constraint(
        expr=pyo.sum_product(weight, packed, index=every) <= sum(weight) // 2
    )
    m.packer.left = pyo.Constraint(every, rule=lambda _, k: packed[k] + removed[k] <= 1)
    total = pyo.sum_product(profit, packed, index=every)
    m.leader.loss, m.packer.profit = pyo.Objective(expr=total), pyo.Objective(expr=total, sense=MAX)
    return m


def road_grid(rows, columns, seed=0):
    """Arcs from node 0 across a grid to the last node, each with a time and a delay if attacked."""
    draw, end, arcs = random.Random(seed), rows * columns + 1, {}
    for r in range(rows):
        arcs[0, 1 + r * columns] = arcs[(r + 1) * columns, end] = 0, 0
        for c in range(columns):
            for down, right in ((1, 0), (-1, 0), (0, 1), (1, 1), (-1, 1)):
                if 0 <= r + down < rows and c + right < columns and (right or 0 < c < columns - 1):
                    ends = 1 + r * columns + c, 1 + (r + down) * columns + c + right
                    arcs[ends] = draw.randint(1, 10), draw.randint(1, 10)
    return arcs


def fortification(arcs, attacks, defences, weight=1):
    """A defender protects arcs, an attacker delays others, and a driver takes the quickest path."""
    m, end = pyo.ConcreteModel(), max(max(arc) for arc in arcs)
    weak = [arc for arc, (_, delay) in arcs.items() if delay]
    m.defender, m.attacker, m.driver = eq.Leader(stage=1), eq.Leader(stage=2), eq.Agent()
    safe = m.defender.safe = pyo.Var(weak, domain=pyo.Binary)
    hit = m.attacker.hit = pyo.Var(weak, domain=pyo.Binary)
    flow = m.driver.flow = pyo.Var(list(arcs), bounds=(0, None))
    m.defender.budget = pyo.Constraint(expr=sum(safe.values()) <= defences)
    m.attacker.budget = pyo.Constraint(expr=sum(hit.values()) <= attacks)
    m.attacker.exposed = pyo.Constraint(weak, rule=lambda _, *arc: hit[arc] + safe[arc] <= 1)

    @m.driver.Constraint(range(end + 1))
    def path(_, n):
        leaving = sum(((i == n) - (j == n)) * flow[i, j] for i, j in arcs if n in (i, j))
        return leaving == (n == 0) - (n == end)

    time = sum(arcs[arc][0] * flow[arc] for arc in arcs)
    time += sum(arcs[arc][1] * hit[arc] * flow[arc] for arc in weak)
    m.driver.time, m.attacker.time = pyo.Objective(expr=time), pyo.Objective(expr=time, sense=MAX)
    m.defender.time = pyo.Objective(expr=weight * time)
    return m


def knapsack_game(capacity, profit, weight, synergy):
    """Player i earns synergy[i][j][k] more from item k if player j packs it too."""
    players, items, m = range(len(profit)), range(len(profit[0])), pyo.ConcreteModel()
    m.player = eq.Agent(players)
    for player in m.player.values():
        player.packed = pyo.Var(items, domain=pyo.Binary)
    for i, player in m.player.items():
        own, rivals = player.packed, [j for j in players if j != i]
        player.room = pyo.Constraint(expr=sum(weight[i][k] * own[k] for k in items) <= capacity[i])
        extra = [sum(synergy[i][j][k] * m.player[j].packed[k] for j in rivals) for k in items]
        payoff = sum((profit[i][k] + extra[k]) * own[k] for k in items)
        player.payoff = pyo.Objective(expr=payoff, sense=MAX)
    return m


def edgeworth(capacity):
    """Two sellers set prices, demand is 12 - p, and the cheaper sells first.

    For a capacity from 4 to 12, each expects (12 - capacity)^2 / 4 (Kreps and Scheinkman, 1983).
    """
    m = pyo.ConcreteModel()
    m.seller, m.buyer = eq.Leader([0, 1]), eq.Agent()
    bought = m.buyer.bought = pyo.Var([0, 1], bounds=(0, capacity))
    for k, seller in m.seller.items():
        seller.price = pyo.Var(bounds=(0, 12), initialize=6)
        seller.revenue = pyo.Objective(expr=seller.price * bought[k], sense=MAX)
    total, paid = bought[0] + bought[1], sum(one.revenue.expr for one in m.seller.values())
    m.buyer.surplus = pyo.Objective(expr=12 * total - total**2 / 2 - paid, sense=MAX)
    return m
