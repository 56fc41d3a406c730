"""Discounted world gas trade with Cournot traders, beside its potential written by hand for PIQP.

The market follows Egging, Holz and Gabriel (2010). The data are drawn at random.
"""

from collections import defaultdict
from itertools import product

import numpy as np
import piqp
import pyomo.environ as pyo
import scipy.sparse as sp
from speed import timed

import eqlib as eq

REGIONS, FIRMS, SEASONS = range(30), range(12), range(2)
EXPORTERS, IMPORTERS = range(8), range(16, 30)


class World:
    """Firm f produces in region f. An asset is (capacity, tariff, cost of more capacity).

    A route is (origin, destination, share that arrives, own cost, the assets that it uses).
    """

    def __init__(self, years, discount, seed=1):
        random = np.random.default_rng(seed)
        places = random.uniform(0, 10, (30, 2))
        distance = np.linalg.norm(places[:, None] - places, axis=2)
        near = [(i, int(j)) for i in REGIONS for j in np.argsort(distance[i])[1:4]]
        pipes = sorted({*near, *((j, i) for i, j in near)})
        growth = np.outer([0.8, 1.2], 1.08 ** np.arange(years))
        demand = random.uniform(20, 100, (30, 1, 1)) * growth
        price = random.uniform(220, 320, (30, 1, 1))
        self.slope, self.choke = 2 * price / demand, 3 * price[:, 0, 0]
        self.cost, self.capacity = random.uniform(20, 90, 12), random.uniform(150, 300, 12)
        self.conjecture = [0.6 if f in EXPORTERS else 0.0 for f in FIRMS]
        self.years, self.weight = range(years), discount ** np.arange(years)
        self.times = list(product(SEASONS, self.years))
        self.assets, self.routes = {}, {}
        for i, j in pipes:
            name, length = f"pipe{i}_{j}", distance[i, j]
            self.assets[name] = random.uniform(20, 80), 6 * length, 60 * length
            self.routes[name] = i, j, 0.99, 0.0, [name]
        self.assets |= {f"liquefier{i}": (40, 30, 150) for i in EXPORTERS}
        self.assets |= {f"terminal{j}": (20, 8, 40) for j in IMPORTERS}
        self.assets |= {f"store{n}": (5, 5, 30) for n in REGIONS}
        for i, j in product(EXPORTERS, IMPORTERS):
            used = [f"liquefier{i}", f"terminal{j}"]
            self.routes[f"ship{i}_{j}"] = i, j, 0.88, 2 * distance[i, j], used


def build_game(w, golombek=False):
    """Each price is in its own year's money. Golombek's cost rises without limit near capacity."""
    m = pyo.ConcreteModel()
    m.gas, m.well = eq.Market(REGIONS, w.times), eq.Market(FIRMS, w.times)
    m.access = eq.Market(list(w.assets), w.times, price_bounds=(0, None))
    m.producer, m.trader, m.operator = eq.Agent(FIRMS), eq.Agent(FIRMS), eq.Agent(list(w.assets))
    use = defaultdict(int)
    for f in FIRMS:
        _add_producer(m, w, f, golombek)
        _add_trader(m, w, f, use)
    for name, operator in m.operator.items():
        _add_operator(m, w, name, operator)
    m.gas.clears(
        supply=lambda n, s, y: sum(trader.sold[n, s, y] for trader in m.trader.values()),
        demand=lambda n, s, y: (w.choke[n] - m.gas.price[n, s, y]) / w.slope[n, s, y],
    )
    m.well.clears(
        supply=lambda f, s, y: m.producer[f].output[s, y],
        demand=lambda f, s, y: m.trader[f].bought[s, y],
    )
    m.access.clears(supply=lambda name, s, y: m.operator[name].sold[s, y], demand=dict(use))
    return m


def _add_producer(m, w, f, golombek):
    producer, most, profit = m.producer[f], w.capacity[f], 0
    producer.output = pyo.Var(w.times, bounds=(0, 0.999 * most if golombek else most))
    for (s, y), q in producer.output.items():
        rise = 30 * (q + (most - q) * pyo.log(1 - q / most)) if golombek else 0.15 * q**2
        profit += w.weight[y] * ((m.well.price[f, s, y] - w.cost[f]) * q - rise)
    producer.profit = pyo.Objective(expr=profit, sense=pyo.maximize)


def _add_trader(m, w, f, use):
    trader, net, profit = m.trader[f], defaultdict(int), 0
    trader.bought = pyo.Var(w.times, bounds=(0, None))
    trader.sold = pyo.Var(REGIONS, w.times, bounds=(0, None))
    trader.stored = pyo.Var(REGIONS, w.years, bounds=(0, None))
    trader.sent = pyo.Var(list(w.routes), w.times, bounds=(0, None))

    def hire(asset, s, y, amount):
        use[asset, s, y] += amount
        return (w.assets[asset][1] + m.access.price[asset, s, y]) * amount

    for s, y in w.times:
        margin = -m.well.price[f, s, y] * trader.bought[s, y]
        net[f, s, y] += trader.bought[s, y]
        for n in REGIONS:
            stored, sold = trader.stored[n, y], trader.sold[n, s, y]
            net[n, s, y] += (0.98 * stored if s else -stored) - sold
            margin += m.gas.price[n, s, y] * sold - hire(f"store{n}", s, y, 0 if s else stored)
        for route, (i, j, arrives, cost, assets) in w.routes.items():
            sent = trader.sent[route, s, y]
            net[i, s, y] -= sent
            net[j, s, y] += arrives * sent
            margin -= cost * sent + sum(hire(asset, s, y, sent) for asset in assets)
        profit += w.weight[y] * margin
    trader.balance = pyo.Constraint(REGIONS, w.times, rule=lambda _, *at: net[at] == 0)
    trader.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    if w.conjecture[f]:
        m.gas.anticipate(trader, lambda n, s, y: w.conjecture[f] * w.slope[n, s, y])


def _add_operator(m, w, name, operator):
    capacity, _, cost = w.assets[name]
    built = operator.built = pyo.Var(w.years, bounds=(0, None))
    sold = operator.sold = pyo.Var(w.times, bounds=(0, None))
    operator.limit = pyo.Constraint(
        w.times, rule=lambda _, s, y: sold[s, y] <= capacity + sum(built[k] for k in range(y))
    )
    rent = sum(w.weight[y] * m.access.price[name, s, y] * sold[s, y] for s, y in w.times)
    spent = sum(w.weight[y] * cost * built[y] for y in w.years)
    operator.profit = pyo.Objective(expr=rent - spent, sense=pyo.maximize)


def potential_prices(w):
    """Discounted welfare, less half of conjecture * slope * sales^2 for each trader."""
    columns, demands, entries = [], [], {"balance": [], "limit": []}
    numbers = {kind: {} for kind in entries}

    def column(y, cost, curvature=0.0, most=np.inf, **rows):
        for kind, terms in rows.items():
            for row, value in terms.items():
                number = numbers[kind].setdefault(row, len(numbers[kind]))
                entries[kind].append((value, number, len(columns)))
        columns.append((w.weight[y] * cost, w.weight[y] * curvature, most))

    for n, (s, y) in product(REGIONS, w.times):
        demands.append(len(columns))
        column(y, -w.choke[n], w.slope[n, s, y], balance={(n, s, y): -1})
    for name, y in product(w.assets, w.years):
        column(y, w.assets[name][2], limit={(name, s, k): -1 for s, k in w.times if k > y})
    for f, n, y in product(FIRMS, REGIONS, w.years):
        moved = {(f, n, 0, y): -1, (f, n, 1, y): 0.98}
        column(y, w.assets[f"store{n}"][1], balance=moved, limit={(f"store{n}", 0, y): 1})
    for f, (s, y) in product(FIRMS, w.times):
        column(y, w.cost[f], 0.3, w.capacity[f], balance={(f, f, s, y): 1})
        for n in REGIONS:
            sale = {(f, n, s, y): -1, (n, s, y): 1}
            column(y, 0.0, w.conjecture[f] * w.slope[n, s, y], balance=sale)
        for i, j, arrives, cost, assets in w.routes.values():
            moved, used = {(f, i, s, y): -1, (f, j, s, y): arrives}, [(k, s, y) for k in assets]
            cost += sum(w.assets[asset][1] for asset in assets)
            column(y, cost, balance=moved, limit=dict.fromkeys(used, 1))

    def matrix(kind):
        values, *places = zip(*entries[kind], strict=True)
        return sp.csc_matrix((values, places), (len(numbers[kind]), len(columns)))

    cost, curvature, most = np.array(columns).T.copy()
    limits = np.array([w.assets[name][0] for name, _, _ in numbers["limit"]], float)
    solver = piqp.SparseSolver()
    solver.setup(
        *(sp.diags(curvature).tocsc(), cost, matrix("balance"), np.zeros(len(numbers["balance"]))),
        *(matrix("limit"), np.full(len(limits), -np.inf), limits, np.zeros(len(cost)), most),
    )
    assert solver.solve() == piqp.PIQP_SOLVED
    return w.choke[:, None, None] - w.slope * solver.result.x[demands].reshape(w.slope.shape)


def main(quick=False):
    print("| years | discount | eqlib, s | PIQP by hand, s | ratio | largest price difference |")
    print("|--:" * 6 + "|")
    for years, discount in [(1, 1.0)] if quick else [(2, 1.0), (2, 0.75), (2, 0.5), (5, 0.75)]:
        world = World(years, discount)
        building, m = timed(build_game, world)
        solving, result = timed(eq.solve, m)
        by_hand, prices = timed(potential_prices, world)
        assert result.solved, result.message
        difference = abs(result[m.gas].to_numpy() - prices.ravel()).max()
        print(
            f"| {years} | {discount:g} | {building:.1f} + {solving:.1f} | {by_hand:.1f} "
            f"| **{(building + solving) / by_hand:.2f}** | {difference:.0e} |",
            flush=True,
        )
    solving, result = timed(eq.solve, build_game(World(1 if quick else 2, 0.75), golombek=True))
    print(f"\nWith Golombek's cost, which no QP states: {result.status} in {solving:.1f} s.")
