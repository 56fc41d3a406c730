"""The players, who make offers, and the operator, who clears them at nodal prices."""

from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case
from eqmodels.agents import Contract, add_gas_operator, add_power_operator
from eqmodels.devices.load import Load
from eqmodels.studies.hub_rivalry.day import CERTAIN, Day, add_converters, planning_price
from eqmodels.studies.hub_rivalry.tables import Block, offer_cap


def build_model(case: Case, day: Day, strategic: Collection[str], congested: bool) -> Any:
    """The `strategic` players lead, and the others offer at cost.

    `m.offer[block, t, scenario]` is what the operator sees, and `m.margin[block, t]` is the block's
    expected profit. `m.extra[hub, carrier, t]` is what a strategic schedule adds to a hub's draw,
    at the cost `m.extra_bill`. `m.operator.market[carrier, scenario]` has `sold[block, t]` and
    `price[node, t]`.
    """
    m = pyo.ConcreteModel(case.title)
    hubs = {hub.id: hub for hub in case["hubs"]}
    blocks = {block.id: block for block in case["blocks"]}
    owned = {p: [b for b in blocks.values() if hubs[b.hub].owner == p] for p in strategic}
    m.player = eq.Leader([player for player in strategic if owned[player]])
    for name, player in m.player.items():
        _add_offers(player, owned[name], case, day)
    _add_schedules(m, case, day)

    sales = [
        (b.id, t, s)
        for b in blocks.values()
        for k, s in day.markets
        if k == b.carrier
        for t in day.periods
    ]

    @m.Expression(sales)
    def offer(_: Any, name: str, t: int, scenario: int) -> Any:
        block = blocks[name]
        if (owner := hubs[block.hub].owner) not in m.player:
            return block.cost
        offers = m.player[owner].offer
        return offers[name, t, scenario if (name, t, scenario) in offers else CERTAIN]

    m.operator = eq.Agent()
    market = m.operator.market = pyo.Block(list(day.markets))
    for one in market.values():
        _add_market(one, m, case, day, congested)
    # The paper's (6).
    m.operator.cost = pyo.Objective(expr=sum(k.weight * k.hourly_cost for k in market.values()))

    # The paper's (1).
    @m.Expression(list(blocks), day.periods)
    def margin(_: Any, name: str, t: int) -> Any:
        block = blocks[name]
        node = hubs[block.hub].node(block.carrier)
        cleared = (k for (carrier, _), k in market.items() if carrier == block.carrier)
        return sum(k.weight * (k.price[node, t] - block.cost) * k.sold[name, t] for k in cleared)

    for name, player in m.player.items():
        profit = sum(m.margin[block.id, t] for block in owned[name] for t in day.periods)
        bill = sum(cost for key, cost in m.extra_bill.items() if hubs[key[0]].owner == name)
        player.profit = pyo.Objective(expr=profit - bill, sense=pyo.maximize)
    return m


def _add_schedules(m: Any, case: Case, day: Day) -> None:
    """The paper's (5) in each strategic player's problem, where the case asks for that."""
    known = {(row.hub, row.period) for row in case["known_draws"]}
    chosen: dict[tuple[str, str, int], Any] = {}
    for name, player in m.player.items() if case.settings.schedule == "strategic" else ():
        hubs = {hub.id: hub for hub in case["hubs"] if hub.owner == name}
        player.hub = pyo.Block(list(hubs))
        for hub, block in player.hub.items():
            if periods := [t for t in day.periods if (hub, t) not in known]:
                add_converters(block, hubs[hub], case, periods)
                chosen |= {(hub, *key): bought for key, bought in block.traded.items()}
    for (hub, carrier, t), bought in chosen.items():
        bought.value = max(day.bought[carrier, hub][t], 0.0)
        # The hub's draw stays positive in any weather.
        least = min(day.draws[kind, s, hub][t] for kind, s in day.markets if kind == carrier)
        bought.setlb(max(bought.value - least, 0.0))

    @m.Expression(list(chosen))
    def extra(_: Any, hub: str, carrier: str, t: int) -> Any:
        return chosen[hub, carrier, t] - day.bought[carrier, hub][t]

    @m.Expression(list(chosen))
    def extra_bill(_: Any, hub: str, carrier: str, t: int) -> Any:
        return (
            case.settings.period_hours * planning_price(case, carrier, t) * m.extra[hub, carrier, t]
        )


def _add_offers(player: Any, blocks: list[Block], case: Case, day: Day) -> None:
    """0 <= offer <= cap, and no block is offered below a cheaper one of its hub: (2) to (4)."""
    by_id, steps = {block.id: block for block in blocks}, defaultdict(list)
    for block in sorted(blocks, key=lambda block: block.cost):
        steps[block.hub, block.carrier].append(block.id)
    cheaper = {dear: cheap for names in steps.values() for cheap, dear in pairwise(names)}
    informed = case.settings.offers == "by-scenario"
    made = [
        (block.id, t, scenario)
        for block in blocks
        for t in day.periods
        for scenario in (day.probabilities if informed and block.carrier == "power" else [CERTAIN])
    ]
    player.offer = pyo.Var(
        made,
        bounds=lambda _, name, t, s: (0, offer_cap(case, by_id[name].carrier)),
        initialize=lambda _, name, t, s: by_id[name].cost,
    )

    @player.Constraint([key for key in made if key[0] in cheaper])
    def rising(b: Any, name: str, t: int, scenario: int) -> Any:
        return b.offer[name, t, scenario] >= b.offer[cheaper[name], t, scenario]


def _add_market(market: Any, m: Any, case: Case, day: Day, congested: bool) -> None:
    """One carrier in one scenario: (7) to (13), with gas on flow limits alone."""
    carrier, scenario = market.index()
    periods, hubs = day.periods, {hub.id: hub for hub in case["hubs"]}
    blocks = {block.id: block for block in case["blocks"] if block.carrier == carrier}
    market.weight = day.markets[carrier, scenario] * case.settings.period_hours
    market.blocks = pyo.Set(initialize=list(blocks))
    contracts = [
        Contract(
            name,
            carrier,
            "buy",
            {t: m.offer[name, t, scenario] for t in periods},
            block.capacity,
            hubs[block.hub].node(carrier),
        )
        for name, block in blocks.items()
    ]
    for name, hub in hubs.items():
        if extra := {
            t: m.extra[name, carrier, t] for t in periods if (name, carrier, t) in m.extra
        }:
            more = dict.fromkeys(periods, 0.0) | extra
            contracts.append(
                Contract(f"more for {name}", carrier, "sell", 0, more, hub.node(carrier), True)
            )
    loads = _loads(case, day, carrier, scenario)
    assets: dict[str, Any] = {"loads": loads, "contracts": contracts}
    if carrier == "power":
        nodes, lines = case.ids("buses"), links_of(case, "lines", congested)
        add_power_operator(market, {}, periods, buses=nodes, lines=lines, **assets)
    else:
        nodes, pipes = case.ids("gas_nodes"), links_of(case, "pipes", congested)
        assets |= {"pipes": pipes, "compressors": case["compressors"], "gas_flow": "limits"}
        add_gas_operator(market, {}, periods, nodes=case["gas_nodes"], **assets)
    market.nodes, market.sold = pyo.Set(initialize=nodes), pyo.Reference(market.traded)

    @market.Expression(periods)
    def true_cost(b: Any, t: int) -> Any:
        """What supply and lost load really cost, whatever was offered."""
        penalties = {load.id: load.lost_load_cost for load in loads if load.lost_load_cost}
        lost = sum(penalty * b.loads.unserved[name, t] for name, penalty in penalties.items())
        return b.weight * (lost + sum(k.cost * b.sold[name, t] for name, k in blocks.items()))

    @market.Expression(nodes, periods)
    def price(b: Any, node: str, t: int) -> Any:
        return eq.dual(b.balance[node, t]) / b.weight


def links_of(case: Case, table: str, congested: bool) -> list[Any]:
    """The lines or the pipes. Uncongested ones have no limit."""
    return [link if congested else link.model_copy(update={"limit": None}) for link in case[table]]


def _loads(case: Case, day: Day, carrier: str, scenario: int) -> list[Load]:
    penalty = case.settings.lost_load_cost
    own = [
        Load(
            id=f"hub {hub.id}",
            node=hub.node(carrier),
            demand=day.draws[carrier, scenario, hub.id],
            lost_load_cost=penalty,
        )
        for hub in case["hubs"]
    ]
    return [*own, *case[f"{carrier}_loads"]]
