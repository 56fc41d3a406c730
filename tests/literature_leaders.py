"""Leaders from the literature on seeded data, each with the MILP that its authors derive.

Each function gives the declared model, whose leader is `m.leader`, and that MILP. Both maximise
`goal`.
"""

import random
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pyomo.environ as pyo

import eqlib as eq

POSITIVE, STEP = (0, None), 100


def maximize(block, goal):
    block.goal = pyo.Objective(expr=goal, sense=pyo.maximize)


def new_milp():
    milp = pyo.ConcreteModel()
    milp.on, milp.sold = pyo.VarList(domain=pyo.Binary), pyo.VarList(bounds=(-2000, 2000))
    milp.rows = pyo.ConstraintList()
    return milp


def sale_on_steps(milp, demand, costs):
    """Sales and revenue, with a binary for each of the fringe's steps that may set the price."""
    steps = [(milp.on.add(), milp.sold.add()) for _ in costs]
    milp.rows.add(sum(on for on, _ in steps) == 1)
    for k, (on, sold) in enumerate(steps):
        milp.rows.add(sold <= (demand - STEP * k) * on)
        milp.rows.add(sold >= (demand - STEP * (k + 1)) * on)
    revenue = sum(cost * sold for cost, (_, sold) in zip(costs, steps, strict=True))
    return sum(sold for _, sold in steps), revenue


def clear_with_fringe(fringe, market, costs, sales, demand):
    places, steps = market.price.index_set(), range(len(costs))
    made = fringe.made = pyo.Var(steps, places, bounds=(0, STEP))
    maximize(fringe, sum((market.price[k[1:]] - costs[k[0]]) * made[k] for k in made))
    market.clears(
        supply=lambda *at: sales(*at) + sum(made[(k, *at)] for k in steps),
        demand=lambda *at: demand[at],
    )


def wind_offer(scenarios=10, hours=4, weight=0.5, seed=0):
    """A price-making wind farm sells day ahead and in balancing, and weighs its CVaR."""
    cases, times, draw = range(scenarios), range(hours), np.random.default_rng(seed)
    demand = 620 + 150 * np.sin(np.arange(hours) / 4)
    wind = draw.normal(150, 50, (scenarios, 1)) + draw.normal(0, 25, (scenarios, hours))
    wind, need = wind.clip(0, 300), draw.normal(400, 40, (scenarios, hours))
    plants, reserves = [10, 18, 24, 29, 35, 42, 50, 62, 80, 120], [0, 8, 16, 24, 45, 60, 90, 150]

    m = pyo.ConcreteModel()
    m.ahead, m.balancing = eq.Market(times), eq.Market(cases, times)
    m.plants, m.reserves, m.leader = eq.Agent(), eq.Agent(), eq.Leader()
    early = m.leader.early = pyo.Var(times, bounds=(0, 300))
    late = m.leader.late = pyo.Var(cases, times, bounds=(-300, 300))
    m.leader.risk = pyo.Block()
    m.leader.blown = pyo.Constraint(
        cases, times, rule=lambda _, s, t: (0, early[t] + late[s, t], wind[s, t])
    )
    settled = {s: sum(m.balancing.price[s, t] * late[s, t] for t in times) for s in cases}
    risky = eq.cvar(m.leader.risk, settled, tail=0.2, weight=weight)
    maximize(m.leader, sum(m.ahead.price[t] * early[t] for t in times) + risky)
    clear_with_fringe(m.plants, m.ahead, plants, lambda t: early[t], demand)
    clear_with_fringe(m.reserves, m.balancing, reserves, lambda s, t: late[s, t], need)

    milp, earned = new_milp(), [0] * scenarios
    for t in times:
        offered, first = sale_on_steps(milp, demand[t], plants)
        milp.rows.add((0, offered, 300))
        for s in cases:
            balanced, second = sale_on_steps(milp, need[s, t], reserves)
            milp.rows.add((0, offered + balanced, wind[s, t]))
            earned[s] += first + second
    milp.level, milp.short = pyo.Var(), pyo.Var(cases, bounds=POSITIVE)
    for s in cases:
        milp.rows.add(milp.short[s] >= milp.level - earned[s])
    tail = milp.level - sum(milp.short.values()) / (0.2 * scenarios)
    maximize(milp, (1 - weight) * sum(earned) / scenarios + weight * tail)
    return m, milp


def investor(hours=96, seed=0):
    """After Kazempour, Conejo and Ruiz (2011): build units of two kinds, and sell strategically."""
    times, running, capital = range(hours), [15, 45], [22, 6]
    demand = 700 + 250 * np.sin(np.arange(hours) / 24 * 2 * np.pi)
    demand += np.random.default_rng(seed).normal(0, 40, hours)
    costs = [10, 14, 19, 25, 30, 38, 45, 55, 70, 90, 120, 300]

    def cost_of_plants(b):
        b.units = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 20))
        b.made = pyo.Var([0, 1], times, bounds=POSITIVE)
        b.size = pyo.Constraint([0, 1], times, rule=lambda b, k, t: b.made[k, t] <= 25 * b.units[k])
        fuel = sum(running[k] * b.made[k, t] for k, t in b.made)
        return fuel + hours * 25 * sum(capital[k] * b.units[k] for k in b.units)

    m = pyo.ConcreteModel()
    m.power, m.fringe, m.leader = eq.Market(times), eq.Agent(), eq.Leader()
    cost, made = cost_of_plants(m.leader), m.leader.made
    maximize(m.leader, sum(m.power.price[t] * made[k, t] for k, t in made) - cost)
    clear_with_fringe(m.fringe, m.power, costs, lambda t: sum(made[:, t]), demand)

    milp = new_milp()
    profit = -cost_of_plants(milp)
    for t in times:
        sold, revenue = sale_on_steps(milp, demand[t], costs)
        milp.rows.add(sold == sum(milp.made[:, t]))
        profit += revenue
    maximize(milp, profit)
    return m, milp


def outflow(roads, node, flow):
    return sum(map(flow, roads.out_edges(node))) - sum(map(flow, roads.in_edges(node)))


def toll_roads(rows, columns, trips, seed):
    """A grid, its trips (start, end, users), and the tolled roads: the busiest, at half cost."""
    draw = random.Random(seed)
    roads = nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns).to_directed())
    nx.set_edge_attributes(roads, {road: draw.randint(5, 35) for road in roads.edges}, "cost")
    users = [(*draw.sample(list(roads), 2), draw.randint(1, 100)) for _ in range(trips)]
    used = [k for *ends, _ in users for k in pairwise(nx.shortest_path(roads, *ends, "cost"))]
    tolled = []
    for road in sorted(roads.edges, key=lambda road: 2 * draw.random() - used.count(road)):
        rest = nx.restricted_view(roads, [], [*tolled, road])
        if len(tolled) < 0.15 * len(roads.edges) and nx.is_strongly_connected(rest):
            tolled.append(road)
            roads.edges[road]["cost"] //= 2
    return roads, users, tolled


def tolls(rows=5, columns=12, trips=10, seed=1):
    """Labbe, Marcotte and Savard (1998): tolls on some roads, whose users take cheapest paths."""
    roads, users, tolled = toll_roads(rows, columns, trips, seed)
    cost, groups = nx.get_edge_attributes(roads, "cost"), range(trips)

    def travels(k, node, flow):
        return outflow(roads, node, flow) == (node == users[k][0]) - (node == users[k][1])

    m = pyo.ConcreteModel()
    m.leader, m.user = eq.Leader(), eq.Agent(groups)
    toll, paid = pyo.Var(tolled, bounds=POSITIVE), {}
    m.leader.toll = toll
    for k, user in m.user.items():
        x = user.x = pyo.Var(list(cost), bounds=POSITIVE)
        user.path = pyo.ConstraintList(rule=[travels(k, node, x.__getitem__) for node in roads])
        paid[k] = sum(toll[road] * x[road] for road in tolled)
        user.cost = pyo.Objective(expr=sum(cost[road] * x[road] for road in cost) + paid[k])
    maximize(m.leader, sum(users[k][2] * paid[k] for k in groups))

    free, length = nx.restricted_view(roads, [], tolled), nx.shortest_path_length
    most = [length(free, *ends, "cost") - length(roads, *ends, "cost") for *ends, _ in users]
    milp = new_milp()
    toll = milp.toll = pyo.Var(tolled, bounds=(0, max(most)))
    paid = milp.paid = pyo.Var(groups, tolled, bounds=POSITIVE)
    label = milp.label = pyo.Var(groups, list(roads))
    kinds = {
        (k, *road): pyo.Binary if road in tolled else pyo.Reals for k, road in product(groups, cost)
    }
    x = milp.x = pyo.Var(groups, list(cost), bounds=(0, 1), domain=lambda _, *key: kinds[key])
    for k, (start, end, _) in enumerate(users):
        for node in roads:
            milp.rows.add(travels(k, node, lambda road, k=k: x[k, road]))
        for road in cost:
            price = cost[road] + (toll[road] if road in tolled else 0)
            milp.rows.add(label[k, road[0]] - label[k, road[1]] <= price)
        spent = sum(cost[road] * x[k, road] for road in cost) + sum(
            paid[k, road] for road in tolled
        )
        milp.rows.add(spent == label[k, start] - label[k, end])
        for road in tolled:
            milp.rows.add(paid[k, road] <= most[k] * x[k, road])
            milp.rows.add(paid[k, road] <= toll[road])
            milp.rows.add(toll[road] - paid[k, road] <= max(most) * (1 - x[k, road]))
    maximize(milp, sum(users[k][2] * paid[k, road] for k in groups for road in tolled))
    return m, milp


def interdiction(rows=10, columns=10, budget=10, seed=0):
    """Israeli and Wood (2002): delay some arcs, so that the shortest path is longest."""
    draw, end, arcs = random.Random(seed), rows * columns + 1, {}
    for row in range(rows):
        arcs[0, 1 + row * columns] = arcs[(row + 1) * columns, end] = 0, 0
        for column, (down, right) in product(
            range(columns), [(1, 0), (-1, 0), (0, 1), (1, 1), (-1, 1)]
        ):
            inside = 0 <= row + down < rows and column + right < columns
            if inside and (right or 0 < column < columns - 1):
                node = 1 + row * columns + column
                arcs[node, node + down * columns + right] = draw.randint(1, 10), draw.randint(1, 10)
    network = nx.DiGraph(list(arcs))

    def times_under_attack(b):
        b.hit = pyo.Var([arc for arc, (_, delay) in arcs.items() if delay], domain=pyo.Binary)
        b.budget = pyo.Constraint(expr=sum(b.hit.values()) <= budget)
        return {k: usual + (delay * b.hit[k] if delay else 0) for k, (usual, delay) in arcs.items()}

    m = pyo.ConcreteModel()
    m.leader, m.driver = eq.Leader(), eq.Agent()
    times, x = times_under_attack(m.leader), pyo.Var(list(arcs), bounds=POSITIVE)
    m.driver.x, m.driver.path = x, pyo.ConstraintList()
    for node in range(end + 1):
        m.driver.path.add(outflow(network, node, x.__getitem__) == (node == 0) - (node == end))
    m.driver.time = pyo.Objective(expr=sum(times[arc] * x[arc] for arc in arcs))
    maximize(m.leader, m.driver.time.expr)

    milp = new_milp()
    milp.label, times = pyo.Var(range(end + 1)), times_under_attack(milp)
    milp.label[0].fix(0)
    for tail, head in arcs:
        milp.rows.add(milp.label[head] - milp.label[tail] <= times[tail, head])
    maximize(milp, milp.label[end])
    return m, milp


def solve_milp(milp):
    pyo.SolverFactory("appsi_highs").solve(milp, timelimit=120, options={"mip_rel_gap": 1e-6})
    return pyo.value(milp.goal)


def quartic_follower():
    """The optimum is 2,250 at x = 11.25, and 2,304 is a local one."""
    m = pyo.ConcreteModel()
    m.leader, m.follower = eq.Leader(), eq.Agent()
    x, y = m.leader.x, m.follower.y = pyo.Var(bounds=(0, 12.5)), pyo.Var(bounds=POSITIVE)
    m.leader.cost, m.leader.row = (
        pyo.Objective(expr=16 * x**2 + 9 * y**2),
        pyo.Constraint(expr=y <= 4 * x),
    )
    m.follower.cost = pyo.Objective(expr=(x + y - 20) ** 4)
    m.follower.row = pyo.Constraint(expr=4 * x + y <= 50)
    return m


def road_design(roads, trips, widening):
    """Widen some roads, over drivers in a Wardrop equilibrium with BPR travel times.

    `roads` maps (from, to) to (capacity, free time), `trips` maps (origin, destination) to demand,
    and `widening` maps a road to the factor of its quadratic cost.
    """
    m, network = pyo.ConcreteModel(), nx.DiGraph(list(roads))
    origins = sorted({origin for origin, _ in trips})
    m.leader, m.drivers = eq.Leader(), eq.Agent()
    more = m.leader.more = pyo.Var(list(widening), bounds=(0, 25), initialize=0)
    x = m.drivers.x = pyo.Var(origins, list(roads), bounds=POSITIVE)
    flow = m.drivers.flow = pyo.Var(list(roads), bounds=POSITIVE, initialize=1)
    m.drivers.rows = pyo.ConstraintList(
        rule=[flow[k] == sum(x[o, k] for o in origins) for k in roads]
    )
    for origin, node in product(origins, network):
        if node != origin:
            leaving = outflow(network, node, lambda road, origin=origin: x[origin, road])
            m.drivers.rows.add(-leaving == trips.get((origin, node), 0))
    free = sum(time * flow[k] for k, (_, time) in roads.items())
    delay = sum(
        0.15 * time * flow[k] ** 5 / (size + (more[k] if k in widening else 0)) ** 4
        for k, (size, time) in roads.items()
    )
    m.drivers.beckmann = pyo.Objective(expr=free + delay / 5)
    building = sum(factor * more[k] ** 2 for k, factor in widening.items())
    m.leader.cost = pyo.Objective(expr=free + delay + building)
    return m
