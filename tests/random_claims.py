"""Random models for what eqlib claims beside "solved", each with an oracle that shares no code.

Each function in `KINDS` draws a model, and returns what eqlib claimed and what is false about it.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import brentq, minimize_scalar

import eqlib as eq

# A gain below the first is none, and one above the second must be seen.
TIE, CLEAR = 1e-9, 1e-3
TIME_LIMIT = 30


class Verdict(NamedTuple):
    claim: str
    fault: str | None = None


def _first_fault(claim, faults):
    return Verdict(claim, next((fault for fault, holds in faults.items() if holds), None))


# Each is a function, and the least whole number at which it is defined.
CURVES = [
    (pyo.sqrt, 0),
    (pyo.log, 1),
    (lambda s: 4 / s, 1),
    (lambda s: s**1.5 / 2, 0),
    (lambda s: s**-0.5, 1),
    (lambda s: 0, -1),
]


@dataclass
class Player:
    """Chooses z[place] from 0 to `most`. Its payoff is defined only where its one row holds."""

    place: int
    most: int
    curve: int
    inner: list
    outer: list
    products: list
    spillovers: list
    unit: float

    @staticmethod
    def draw(random, place, count, size):
        def numbers(length, most=size):
            return [random.randint(-most, most) for _ in range(length)]

        sign = random.choice([-1, 1])
        weights = [sign * random.choice([0, 1, 1, 1]) for _ in range(count)]
        weights[place] = sign
        inner = [*weights, random.randint(count, count + 2) if sign < 0 else random.randint(-1, 0)]
        most, curve = random.randint(1, 3 if count < 3 else 2), random.randrange(len(CURVES))
        terms = numbers(2), numbers(count + 1), numbers(count)
        return Player(place, most, curve, inner, *terms, 10.0 ** random.randint(-2, 2))

    def argument(self, z):
        return _affine(self.inner, z)

    def allows(self, z):
        return self.argument(z) >= CURVES[self.curve][1]

    def payoff(self, z):
        own, bent = z[self.place], CURVES[self.curve][0](self.argument(z))
        linear = own * _affine(self.products, z) + _affine([*self.spillovers, 0], z)
        return _affine(self.outer, [own]) * bent + linear

    def gain(self, z):
        moves = ((*z[: self.place], k, *z[self.place + 1 :]) for k in range(self.most + 1))
        return max(self.payoff(move) for move in moves if self.allows(move)) - self.payoff(z)


def _affine(coefficients, z):
    return sum(a * x for a, x in zip(coefficients, [*z, 1], strict=True))


def _declared(players, blocks, random):
    """The model and its decisions. Each player counts money in a unit of its own."""
    m = pyo.ConcreteModel()
    for player, block in zip(players, blocks, strict=True):
        m.add_component(f"player_{player.place}", block)
        start = random.randint(0, player.most)
        block.x = pyo.Var(domain=pyo.Integers, bounds=(0, player.most), initialize=start)
    z = [block.x for block in blocks]
    for player, block in zip(players, blocks, strict=True):
        block.domain = pyo.Constraint(expr=player.allows(z))
        block.payoff = pyo.Objective(expr=player.unit * player.payoff(z), sense=pyo.maximize)
    return m, z


def _profiles(players, held=()):
    choices = (range(player.most + 1) for player in players)
    profiles = ((*held, *rest) for rest in itertools.product(*choices))
    return [z for z in profiles if all(player.allows(z) for player in players)]


def _equilibria(players, held=(), allowed=TIE):
    return [z for z in _profiles(players, held) if all(p.gain(z) <= allowed for p in players)]


def _profile(result, z):
    return tuple(round(result[x]) for x in z)


def _finite_game(random, wanted):
    """Games without an equilibrium are rare, so they are drawn until the count is one `wanted`."""
    is_wide = random.random() < 0.05  # Too many profiles for eqlib to list.
    while True:
        count = random.choice([2, 2, 3])
        players = [Player.draw(random, place, count, 4) for place in range(count)]
        for player in players if is_wide else ():
            player.most = 32 if count == 2 else 10
        if _profiles(players) and len(_equilibria(players)) in wanted:
            kind = random.choice([eq.Agent, eq.Agent, eq.Leader])
            return players, *_declared(players, [kind() for _ in players], random)


def existence(random):
    players, m, z = _finite_game(random, random.choice([[0], [1]]))
    result = eq.solve(m, time_limit=TIME_LIMIT)
    if result.solved:
        found = _profile(result, z) in _equilibria(players, allowed=CLEAR)
        return _first_fault("exists", {"solved, but somebody gains": not found})
    if result.exists is None:
        return Verdict("undecided")
    gains = (max(player.unit * player.gain(z) for player in players) for z in _profiles(players))
    least = min(gains, default=math.inf)
    faults = {
        "none exists, but one does": _equilibria(players),
        "somebody can always gain more than it can": (result.least_gain or 0) > least * (1 + CLEAR),
    }
    return _first_fault("none exists", faults)


def completeness(random):
    players, m, z = _finite_game(random, random.choice([[0, 1], range(2, 9), range(2, 9)]))
    found = eq.equilibria(m, starts=1, time_limit=TIME_LIMIT, executor="serial")
    listed = {_profile(result, z) for result in found}
    faults = {
        "a listed point is no equilibrium": listed - set(_equilibria(players, allowed=CLEAR)),
        "complete, but one is missing": found.complete and set(_equilibria(players)) - listed,
    }
    return _first_fault("complete" if found.complete else "undecided", faults)


def entry(random):
    """Two firms pay to enter, and then sell at a price that is undefined beyond a total of 10."""
    curve, room = random.choice([(pyo.sqrt, 10), (pyo.log, 9.5)])
    costs = [random.uniform(0, 1.5) for _ in range(2)]
    fees = [random.uniform(0, 8) for _ in range(2)]
    # A firm may like or dislike its rival's company, so that they can chase each other.
    company = [sign * random.uniform(0, 8) for sign in (1, -1)]

    def profit(i, on, q):
        margin = curve(10 - q[0] - q[1]) - costs[i]
        return margin * q[i] - (fees[i] - company[i] * on[1 - i]) * on[i]

    def best(i, on, q):
        """The output and profit of firm i once it has entered."""

        def loss(own):
            return -profit(i, _with(on, i, 1), _with(q, i, own))

        most = min(6, room - q[1 - i])
        inside = minimize_scalar(loss, bounds=(0, most), options={"xatol": 1e-10}).x
        return min(((own, -loss(own)) for own in (0, inside, most)), key=lambda one: -one[1])

    def gain(on, q):
        return max(max(best(i, on, q)[1], 0) - profit(i, on, q) for i in range(2))

    m = pyo.ConcreteModel()
    m.firm = eq.Agent([0, 1])
    for firm in m.firm.values():
        firm.on, firm.q = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 6))
        firm.size = pyo.Constraint(expr=firm.q <= 6 * firm.on)
    on, q = list(m.firm[:].on), list(m.firm[:].q)
    for i, firm in m.firm.items():
        firm.room = pyo.Constraint(expr=sum(q) <= room)
        firm.profit = pyo.Objective(expr=profit(i, on, q), sense=pyo.maximize)
    result = eq.solve(m, time_limit=TIME_LIMIT / 10)
    if result.solved:
        gains = gain([result[x] for x in on], [result[x] for x in q]) > CLEAR
        return _first_fault("exists", {"solved, but somebody gains": gains})
    if result.exists is None:
        return Verdict("undecided")
    least = math.inf
    for entered in itertools.product((0, 1), repeat=2):
        sold = [0, 0]
        for i in [0, 1] * 30:
            sold[i] = entered[i] * best(i, entered, sold)[0]
        least = min(least, gain(entered, sold))
    faults = {"somebody can always gain more than it can": result.least_gain > least + CLEAR}
    return _first_fault("none exists", faults | {"none exists, but one does": least < TIE})


def _with(values, place, value):
    return (*values[:place], value, *values[place + 1 :])


def stages(random):
    """One or two leaders in turn, over followers with many ties and at times no equilibrium."""
    leaders, followers = random.choice([(1, 1), (1, 2), (1, 2), (2, 1)])
    count, skips = leaders + followers, followers == 2 and random.random() < 0.5
    while True:
        players = [Player.draw(random, k, count, 4 if k < leaders else 2) for k in range(count)]
        first, later = players[0], players[leaders:]
        open_moves = [(x,) for x in range(first.most + 1)]
        skipped = [
            x
            for x in open_moves
            if leaders == 1 and _profiles(later, x) and not _equilibria(later, x)
        ]
        if _profiles(players) and (skipped or not skips):
            break
    blocks = [eq.Leader(stage=k + 1) if k < leaders else eq.Agent() for k in range(count)]
    m, z = _declared(players, blocks, random)
    result = eq.solve(m, "stages", time_limit=TIME_LIMIT, executor="serial")

    def worth(player, profile):
        return player.payoff(profile) if player.allows(profile) else -math.inf

    def second_outcomes(x):
        second = players[1]
        reached = [z for y in range(second.most + 1) for z in _equilibria(later, (*x, y))]
        best = max((worth(second, z) for z in reached), default=-math.inf)
        return [z for z in reached if worth(second, z) >= best - CLEAR > -math.inf]

    # The followers' ties fall the last leader's way, and that leader's own ties any way.
    if leaders == 1:
        assured = [worth(first, z) for x in open_moves for z in _equilibria(later, x)]
    else:
        outcomes = filter(None, map(second_outcomes, open_moves))
        assured = [min(worth(first, z) for z in tied) for tied in outcomes]
    mixed = [worth(first, z) for x in skipped for z in _profiles(later, x)]
    if not result.solved:
        # It is right to refuse if no decision has a pure outcome, or one without may be best.
        reached = max(assured, default=-math.inf)
        is_right = reached == -math.inf or max([*mixed, reached]) > reached
        faults = {"none exists, but one does": result.exists is False and not is_right}
        return _first_fault("rightly refused" if is_right else "undecided", faults)
    found = _profile(result, z)
    if not all(player.allows(found) for player in players):
        return Verdict(result.certificate.scope, "solved, but a row is broken")
    is_global, paid = result.certificate.scope == "global", first.payoff(found) + CLEAR
    faults = {
        "a follower gains": any(player.gain(found) > CLEAR for player in later),
        "the second leader gains": leaders == 2 and found not in second_outcomes(found[:1]),
        "global, but the leader gains": is_global and max([*assured, paid]) > paid,
        "global, but a skipped decision may pay more": is_global and max([*mixed, paid]) > paid,
    }
    return _first_fault(result.certificate.scope, faults)


@dataclass
class Seller:
    """A plant or a store. With a `strike` it pays back what the price is above that."""

    bounds: tuple
    cost: int
    step: tuple
    strike: int | None
    ramp: int | None

    @staticmethod
    def draw(random, periods):
        def perhaps(value):
            return value if random.random() < 0.4 else None

        if periods == 2 and random.random() < 0.25:
            return Seller((-1, 1), 0, (0, 0), None, None)
        step = perhaps((random.randint(1, 2), random.randint(1, 4))) or (0, 0)
        strike, ramp = perhaps(random.randint(7, 10)), perhaps(random.randint(0, 1))
        return Seller((0, random.randint(1, 3)), random.randint(0, 6), step, strike, ramp)

    def rows(self, q):
        if self.bounds[0] < 0:
            return [q[0] + q[1] == 0]
        if self.ramp is None or len(q) == 1:
            return []
        return [q[1] - q[0] <= self.ramp, q[0] - q[1] <= self.ramp]

    def profit(self, prices, q, maximum):
        (beyond, dearer), total = self.step, 0
        for price, sold in zip(prices, q, strict=True):
            kept = price if self.strike is None else price - maximum(price - self.strike, 0)
            total = total + (kept - self.cost) * sold
            total = total - dearer * maximum(sold - beyond, 0) if dearer else total
        return total

    def is_content(self, prices, q):
        """The corners of its set are whole numbers, so one of those is a best response."""
        corners = itertools.product(range(self.bounds[0], self.bounds[1] + 1), repeat=len(q))
        profits = [self.profit(prices, y, np.maximum) for y in corners if all(self.rows(y))]
        return np.max(profits, axis=0) <= self.profit(prices, q, np.maximum) + 1e-6


def price_ranges(random):
    """One or two hours of steps. All ends of ranges lie on a grid of halves, which is searched."""
    hours = range(random.randint(1, 2))
    sellers = [Seller.draw(random, len(hours)) for _ in range(random.randint(1, 3))]
    floor, cap = random.choice([(None, None), (0, None), (0, 12), (2, 8)])
    needs = [random.randint(0, sum(seller.bounds[1] for seller in sellers)) for _ in hours]
    # Beyond these prices, demand gives way, or a buyer with a logarithm buys less than 1.
    patience, worth = random.choice([(None, 0), (None, 0), (5, 0), (None, random.randint(1, 9))])

    def demand(t, price, maximum):
        return needs[t] - (0 if patience is None else maximum(price - patience, 0))

    m = pyo.ConcreteModel()
    m.power, m.seller = eq.Market(hours, price_bounds=(floor, cap)), eq.Agent(range(len(sellers)))
    prices = list(m.power.price.values())
    for seller, block in zip(sellers, m.seller.values(), strict=True):
        block.q, block.rows = pyo.Var(hours, bounds=seller.bounds), pyo.ConstraintList()
        for row in seller.rows(block.q):
            block.rows.add(row)
        profit = seller.profit(prices, block.q.values(), eq.maximum)
        block.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.power.clears(
        supply=lambda t: sum(block.q[t] for block in m.seller.values()),
        demand=lambda t: demand(t, prices[t], eq.maximum),
    )
    if worth:
        m.buyer = eq.Agent()
        m.buyer.q = pyo.Var(hours, bounds=(0.01, 1))
        utility = worth * sum(pyo.log(q) for q in m.buyer.q.values())
        m.buyer.surplus = pyo.Objective(expr=utility - m.power.buy(m.buyer.q), sense=pyo.maximize)
    result = eq.solve(m, time_limit=TIME_LIMIT)
    if not result.solved:
        return Verdict("undecided" if result.exists is None else "infeasible")

    found, far = [result[price] for price in prices], 40
    halves = np.arange(-2 * far, 2 * far + 1) / 2
    axis = np.concatenate([halves, *(halves + sign * p for p in found for sign in (1, -1))])
    low, high = -far if floor is None else floor, far if cap is None else cap
    axis = np.unique(np.clip(axis, low, high).round(9))
    grid = np.meshgrid(*[axis] * len(hours), sparse=True)
    sold = [list(result[block.q]) for block in m.seller.values()]
    fits = np.ones([len(axis)] * len(hours), dtype=bool)
    for seller, q in zip(sellers, sold, strict=True):
        fits &= seller.is_content(grid, q)
    for t, price in enumerate(grid):
        bought = result[m.buyer.q[t]] if worth else 0
        excess = sum(q[t] for q in sold) - bought - demand(t, price, np.maximum)
        fits &= ((excess < 1e-6) | (price == floor)) & ((excess > -1e-6) | (price == cap))
        if worth:
            fits &= abs(np.clip(worth / np.maximum(price, 1e-9), 0.01, 1) - bought) < 1e-6
    loose, faults = [id(price) for price in result.non_unique(m.power.price)], {}
    for t, price in enumerate(prices):
        clearing = np.broadcast_to(grid[t], fits.shape)[fits]
        truth, claimed = (clearing.min(), clearing.max()), result.price_range(price)
        # What reaches half way to the grid's edge has no end.
        wrong = not np.allclose(*np.clip([truth, claimed], -far / 2, far / 2), atol=1e-4)
        faults[f"the range of hour {t} is {truth}, not {claimed}"] = wrong
        faults[f"non_unique is wrong on hour {t}"] = (np.ptp(truth) > 1e-4) != (id(price) in loose)
    return _first_fault("range" if loose else "unique", faults)


def sensitivities(random):
    """Small whole numbers, so that the equilibrium often lies exactly on a kink or a limit."""
    firms, logarithmic = range(random.randint(1, 2)), random.random() < 0.3
    ranges = {"tax": (0, 2), "floor": (0, 2), "slope": (0, 1), "level": (4, 12), "base": (0, 2)}
    each = {"cost": (0, 3), "capacity": (1, 4), "schedule": (1, 3), "penalty": (0, 2)}
    ranges |= {f"{name}_{f}": ends for name, ends in each.items() for f in firms}
    data = {name: float(random.randint(*ends)) for name, ends in ranges.items()}
    cap = random.choice([None, None, 6])

    def margin(v, f, price, maximum):
        return price - v[f"cost_{f}"] - maximum(v["tax"], v["floor"])

    def profit(v, f, price, q, maximum):
        missed = v[f"penalty_{f}"] * abs(q - v[f"schedule_{f}"])
        return margin(v, f, price, maximum) * q - q**2 / 2 - missed

    def outcome(v):
        """The price, and each firm's output and profit."""

        def output(f, price):
            net, penalty = margin(v, f, price, max), v[f"penalty_{f}"]
            least, most = ((net + sign * penalty) / (1 + v["slope"]) for sign in (-1, 1))
            return min(max(min(max(v[f"schedule_{f}"], least), most), 0), v[f"capacity_{f}"])

        def excess(price):
            demand = v["level"] / price if logarithmic else v["level"] - price
            return sum(output(f, price) for f in firms) - demand - max(v["base"] - 1, 0) / 2

        top = cap or 1e3
        price = top if excess(top) < 0 else brentq(excess, 1e-9, top, xtol=1e-15, rtol=1e-15)
        q = [output(f, price) for f in firms]
        return np.array([price, *q, *(profit(v, f, price, q[f], max) for f in firms)])

    m = pyo.ConcreteModel()
    v = m.data = pyo.Param(list(data), initialize=data, mutable=True)
    m.power, m.firm = eq.Market(price_bounds=(0, cap)), eq.Agent(firms)
    price, demand = m.power.price, v["level"] - m.power.price
    for f, firm in m.firm.items():
        firm.q = pyo.Var(bounds=(0, v[f"capacity_{f}"]))
        earned = profit(v, f, price, firm.q, eq.maximum)
        firm.profit = pyo.Objective(expr=earned, sense=pyo.maximize)
        m.power.anticipate(firm, v["slope"])
    if logarithmic:
        m.buyer = eq.Agent()
        demand = m.buyer.q = pyo.Var(bounds=(0, None), initialize=1)
        surplus = v["level"] * pyo.log(demand) - price * demand
        m.buyer.surplus = pyo.Objective(expr=surplus, sense=pyo.maximize)
    m.power.clears(supply=sum(m.firm[:].q), demand=demand + eq.maximum(v["base"] - 1, 0) / 2)
    names = random.sample(list(data), 3)
    found = eq.sensitivity(m, [v[name] for name in names])
    claim, faults, here, step = "smooth", {}, outcome(data), 1e-7
    for name in names:
        claimed = np.array(
            [found.one_sided(what, v[name]) for what in (price, *m.firm[:].q, *m.firm.values())]
        )
        moved = [outcome(data | {name: data[name] + sign * step}) for sign in (-1, 1)]
        truth = np.column_stack([here - moved[0], moved[1] - here]) / step
        if name.startswith("penalty") and not data[name]:  # Below zero, the firm is not convex.
            claimed, truth = claimed[:, 1:], truth[:, 1:]
        wrong = abs(claimed - truth) > 1e-4 * (1 + abs(truth))
        faults[f"by {name}: {truth.round(4).tolist()}, not {claimed.tolist()}"] = wrong.any()
        if np.isnan(claimed[abs(truth) < 1e3]).any():
            claim = "undecided"
        elif claim == "smooth" and np.ptp(truth, axis=1).max() > 1e-3:
            claim = "kink"
    return _first_fault(claim, faults)


def reservoir(random, hours=8):
    """A leader's plants in two joined towns share one reservoir, which alone ties the hours.

    At given prices its rows are totally unimodular, so it is enough to search whole numbers.
    """
    hours, towns, line, room = range(hours), (0, 1), random.randint(1, 2), random.randint(3, 8)
    offers = [
        [*((random.randint(1, 30), random.randint(1, 3)) for _ in range(2)), (40 + town, 20)]
        for town in towns
    ]
    needs = [[random.randint(3, 8) for _ in towns] for _ in hours]
    inflows, costs = [random.randint(0, 3) for _ in hours], [random.randint(0, 8) for _ in towns]

    @cache
    def earned(t, q):
        """At the best prices that clear both towns."""
        best, levels = -math.inf, {cost for steps in offers for cost, _ in steps}
        for prices in itertools.product(levels, repeat=2):
            flow = [
                line if prices[1] > prices[0] else -line,
                -line if prices[1] < prices[0] else line,
            ]
            for town, sign in ((0, 1), (1, -1)):
                least = sum(size for cost, size in offers[town] if cost < prices[town])
                most = sum(size for cost, size in offers[town] if cost <= prices[town])
                ends = sorted(sign * (sold + q[town] - needs[t][town]) for sold in (least, most))
                flow = [max(flow[0], ends[0]), min(flow[1], ends[1])]
            if flow[0] <= flow[1]:
                best = max(best, sum((prices[k] - costs[k]) * q[k] for k in towns))
        return best

    @cache
    def value(t, level):
        if t == len(hours):
            return 0
        ways = ((q, level + inflows[t] - sum(q)) for q in itertools.product(range(4), repeat=2))
        return max(earned(t, q) + value(t + 1, left) for q, left in ways if 0 <= left <= room)

    m = pyo.ConcreteModel()
    m.power, m.firm, m.rivals = eq.Market(towns, hours), eq.Leader(), eq.Agent()
    price, firm, rivals = m.power.price, m.firm, m.rivals
    firm.q, firm.level = pyo.Var(towns, hours, bounds=(0, 3)), pyo.Var(hours, bounds=(0, room))
    firm.water = pyo.Constraint(
        hours,
        rule=lambda _, t: (
            firm.level[t] == (firm.level[t - 1] if t else 2) + inflows[t] - sum(firm.q[:, t])
        ),
    )
    rivals.q = pyo.Var(towns, range(3), hours, bounds=lambda _, k, j, t: (0, offers[k][j][1]))
    rivals.flow = pyo.Var(hours, bounds=(-line, line))
    margins = sum((price[k, t] - offers[k][j][0]) * q for (k, j, t), q in rivals.q.items())
    rent = sum((price[1, t] - price[0, t]) * flow for t, flow in rivals.flow.items())
    rivals.profit = pyo.Objective(expr=margins + rent, sense=pyo.maximize)
    profit = sum((price[k, t] - costs[k]) * q for (k, t), q in firm.q.items())
    firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.power.clears(
        supply=lambda k, t: firm.q[k, t] + sum(rivals.q[k, :, t]) + (2 * k - 1) * rivals.flow[t],
        demand=lambda k, t: needs[t][k],
    )
    result, best = eq.solve(m, time_limit=TIME_LIMIT, executor="serial"), value(0, 2)
    faults = {f"{result.status}, but the optimum is {best}": result.exists is False}
    if not result.solved:
        return _first_fault("undecided", faults)
    got, scope, slack = result.objective(firm), result.certificate.scope, 1e-4 * (1 + abs(best))
    faults[f"earns {got}, above the optimum {best}"] = got > best + slack
    faults[f"global at {got}, below the optimum {best}"] = scope == "global" and got < best - slack
    faults[f"the bound {result.bound} is below the optimum {best}"] = result.bound < best - slack
    return _first_fault(scope, faults)


KINDS = {
    kind.__name__: kind
    for kind in (existence, entry, completeness, stages, price_ranges, sensitivities, reservoir)
}
