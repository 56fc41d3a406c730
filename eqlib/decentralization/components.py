"""The Pyomo components of a decentralised model, and its description in words."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo

from eqlib.declare.agents import Agent, AgentData, Leader, LeaderData
from eqlib.declare.market import Market
from eqlib.errors import ModelError
from eqlib.game.names import listing

_MOST_AGENTS = 20
_AGENTS_OWN = ("cost", "profit")


class DecentralizedModel(pyo.ConcreteModel):
    """An ordinary model that, when printed, says who owns what and which rows are shared."""

    def __str__(self) -> str:
        blocks = list(self.block_data_objects(active=True))
        agents = [block for block in blocks if isinstance(block, AgentData)]
        markets = (f"{b.name} ({len(b.price):,})" for b in blocks if isinstance(b, Market))
        lines = [f"Markets: {', '.join(markets) or 'none'}"]
        leaders_first = sorted(agents, key=lambda agent: not isinstance(agent, LeaderData))
        for agent in leaders_first[:_MOST_AGENTS]:
            rows = _counted(agent, pyo.Constraint)
            lines.append(f"{agent.name} owns {_counted(agent, pyo.Var) or 'nothing'}")
            lines[-1] += f", subject to {rows}" if rows else ""
        if len(agents) > _MOST_AGENTS:
            lines.append(f"and {len(agents) - _MOST_AGENTS:,} more agents")
        return "\n".join(
            [*lines, f"Shared constraints: {_counted(self, pyo.Constraint) or 'none'}"]
        )


def _counted(block: Any, kind: Any, prefix: str = "") -> str:
    """Each component with its number of members, but none inside another agent."""
    words = [
        prefix + family.local_name + (f" ({len(family):,})" if family.is_indexed() else "")
        for family in block.component_objects(kind, active=True, descend_into=False)
    ]
    for inner in block.component_data_objects(pyo.Block, active=True, descend_into=False):
        if not isinstance(inner, AgentData):
            words.append(_counted(inner, kind, f"{prefix}{inner.local_name}."))
    return ", ".join(filter(None, words))


def add_agents(game: Any, owners: Collection[Any], leaders: Collection[Any]) -> dict[Any, Any]:
    """`game.agent` and `game.leader`. Returns each owner's block."""
    for name in (name for name in leaders if name not in owners):
        known = listing([str(owner) for owner in owners])
        raise ModelError(f"The leader '{name}' owns no variable. The owners are {known}.")
    game.agent = Agent(pyo.SetOf([name for name in owners if name not in leaders]))
    game.leader = Leader(pyo.SetOf([name for name in owners if name in leaders]))
    return {name: (game.leader if name in leaders else game.agent)[name] for name in owners}


def add_named(block: Any, name: str, component: Any) -> Any:
    """Under its name, followed by underscores if that is taken."""
    while hasattr(block, name) or (isinstance(block, AgentData) and name in _AGENTS_OWN):
        name += "_"
    block.add_component(name, component)
    return component


def add_growing(block: Any, name: str, kind: Any) -> Any:
    """An empty indexed component whose index set is a view of its members' keys.

    A Set of its own would take as much memory as the members, and longer to make.
    """
    members: dict[Any, Any] = {}
    family = add_named(block, name, kind(pyo.SetOf(members)))
    family._data = members
    return family


def add_market(block: Any, name: str, supply: Mapping[Any, Any], demand: Mapping[Any, Any]) -> Any:
    market = add_named(block, name, Market() if None in supply else Market(pyo.SetOf(supply)))
    market.clears(supply=supply, demand=demand)
    return market


def add_profit(agent: Any, revenue: Any, cost: Any) -> None:
    agent.cost = pyo.Expression(expr=cost)
    agent.profit = pyo.Objective(expr=revenue - agent.cost, sense=pyo.maximize)


def supply_sign(demand: float, costed: Iterable[tuple[float, float]]) -> float:
    """Whether a balance reads `supply = demand` (1) or the reverse (-1), so that prices are > 0.

    `demand` is the sum of its right-hand sides, and `costed` has each variable's coefficient and
    marginal cost: sellers have costs, and buyers utilities. It is reversed only on clear evidence.
    Either sign gives the same equilibrium.
    """
    pairs = [(coefficient, cost) for coefficient, cost in costed if coefficient and cost]
    votes = sum(1 if coefficient * cost > 0 else -1 for coefficient, cost in pairs)
    all_against = bool(pairs) and votes == -len(pairs)
    if demand > 0:  # It may be a fixed supply, for buyers to share.
        return -1.0 if all_against and all(cost < 0 for _, cost in pairs) else 1.0
    return -1.0 if all_against or (demand < 0 and votes <= 0) else 1.0
