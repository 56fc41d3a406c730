"""A district heating network with constant mass flows and variable temperatures."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, Literal

import pyomo.environ as pyo
from pydantic import Field

from eqlib.cases import AtMost, Case, Fault, Ref, Row, at
from eqmodels.networks.graph import incidence

# Published tables round their flows, so a node may be out of balance by this share.
MASS_TOLERANCE = 0.01


class HeatNode(Row):
    """`mass_flow`, in kg/s, passes through the node's own source or load. Temperatures are in C."""

    id: str
    kind: Literal["source", "load", "junction"] = "junction"
    mass_flow: float = Field(0.0, ge=0)
    supply_min: Annotated[float, AtMost("supply_max")] = 70.0
    supply_max: float = 110.0
    return_min: Annotated[float, AtMost("return_max")] = 30.0
    return_max: float = 70.0


class HeatPipe(Row):
    """A supply pipe, pointing along its flow, with its return pipe beside it.

    `mass_flow` is in kg/s, `length` in m and `heat_transfer` in W per m and K.
    """

    id: str
    from_node: Annotated[str, Ref("heat_nodes")]
    to_node: Annotated[str, Ref("heat_nodes")]
    mass_flow: float = Field(gt=0)
    length: float = Field(0.0, ge=0)
    heat_transfer: float = Field(0.0, ge=0)


def junctions(nodes: Sequence[HeatNode], pipes: Sequence[HeatPipe]) -> set[str]:
    """Where no heat passes. A node without pipes is no junction, but a plain balance."""
    piped = {end for pipe in pipes for end in (pipe.from_node, pipe.to_node)}
    return {node.id for node in nodes if node.kind == "junction"} & piped


def add_heat_network(
    block: Any,
    nodes: Sequence[HeatNode],
    pipes: Sequence[HeatPipe],
    periods: Iterable[Any],
    ambient: Any = 10.0,
    specific_heat: float = 4200.0,
    megawatt: float = 1.0,
) -> None:
    r"""Add a district heating network with constant mass flows $m$ and variable temperatures.

    Water cools along a pipe of length $L$ and heat transfer coefficient $\lambda$:

    $$T_{\text{out}} - T_a = (T_{\text{in}} - T_a) \exp(-\lambda L / (c \, m)).$$

    At a node the temperature is the mean of what arrives, weighted by mass flow. The node's source
    or load receives the heat $c \, m \, (T_{\text{taken}} - T_{\text{returned}})$.

    Args:
        block: Gets `supply_temperature[node, t]`, `return_temperature[node, t]` and
            `net_import[node, t]`. That is the heat delivered: positive at a load, negative at a
            source, and zero at a junction or a node without pipes. The caller balances it.
        nodes: Their rows.
        pipes: Their rows.
        periods: Their labels, in order.
        ambient: $T_a$, a number or {period: number}.
        specific_heat: $c$, in J per kg and K.
        megawatt: One MW in the model's unit of power.
    """
    periods, node, pipe = list(periods), {n.id: n for n in nodes}, {p.id: p for p in pipes}
    touching = incidence(node, ((p.id, p.from_node, p.to_node) for p in pipes))
    # The pipes that bring water to each node, on the supply side and on the return side.
    arriving = {
        (side, name): [pipe[p] for p, sign in touching[name] if sign == direction]
        for side, direction in (("supply", 1), ("return", -1))
        for name in node
    }
    feeds = {"source": "supply", "load": "return"}

    def limits(side: str, name: str) -> tuple[float, float]:
        return getattr(node[name], f"{side}_min"), getattr(node[name], f"{side}_max")

    def temperatures(names: list[str], side: str | None = None) -> Any:
        span = {n: limits(side or feeds[node[n].kind], n) for n in names}
        return pyo.Var(
            names,
            periods,
            bounds=lambda _, n, t: span[n],
            initialize=lambda _, n, t: sum(span[n]) / 2,
        )

    piped = [name for name in node if touching[name]]
    block.supply_temperature = temperatures(piped, "supply")
    block.return_temperature = temperatures(piped, "return")
    mixed = {"supply": block.supply_temperature, "return": block.return_temperature}
    # A device's outlet is the node's own temperature, unless it mixes with water from a pipe.
    mixing = [n.id for n in nodes if n.kind in feeds and arriving[feeds[n.kind], n.id]]
    block.outlet_temperature = temperatures(mixing)

    def outlet(name: str, t: Any) -> Any:
        side = feeds[node[name].kind]
        return (block.outlet_temperature if arriving[side, name] else mixed[side])[name, t]

    @block.Constraint([key for key, inflows in arriving.items() if inflows], periods)
    def mixture(b: Any, side: str, name: str, t: Any) -> Any:
        outside, streams = at(ambient, t), []
        for p in arriving[side, name]:
            inlet = mixed[side][p.from_node if side == "supply" else p.to_node, t]
            kept = math.exp(-p.heat_transfer * p.length / (specific_heat * p.mass_flow))
            streams.append((p.mass_flow, outside + kept * (inlet - outside)))
        if feeds.get(node[name].kind) == side:
            streams.append((node[name].mass_flow, outlet(name, t)))
        total = sum(mass for mass, _ in streams)
        return mixed[side][name, t] == sum(mass / total * degrees for mass, degrees in streams)

    @block.Expression(list(node), periods)
    def net_import(b: Any, name: str, t: Any) -> Any:
        if node[name].kind == "junction" or not touching[name]:
            return 0.0
        taken = mixed["supply" if node[name].kind == "load" else "return"][name, t]
        return megawatt * specific_heat / 1e6 * node[name].mass_flow * (taken - outlet(name, t))


def mass_balance_faults(case: Case) -> Iterator[Fault]:
    """A check for a Schema with the tables `heat_nodes` and `heat_pipes`."""
    pipes = case["heat_pipes"]
    touching = incidence(case.ids("heat_nodes"), ((p, p.from_node, p.to_node) for p in pipes))
    for node in case["heat_nodes"]:
        if not touching[node.id]:
            continue
        if (node.kind == "junction") != (node.mass_flow == 0):
            problem = "a source or a load needs a mass flow above 0, and a junction has none."
            yield case.fault("heat_nodes", node, "mass_flow", problem)
            continue
        arrives = sum(p.mass_flow for p, sign in touching[node.id] if sign > 0)
        leaves = sum(p.mass_flow for p, sign in touching[node.id] if sign < 0)
        arrives += node.mass_flow * (node.kind == "source")
        leaves += node.mass_flow * (node.kind == "load")
        if abs(arrives - leaves) > MASS_TOLERANCE * max(arrives, leaves):
            problem = (
                f"the water does not balance at '{node.id}': {arrives:g} kg/s arrive and "
                f"{leaves:g} leave. Change its mass flow or that of its pipes."
            )
            yield case.fault("heat_nodes", node, "mass_flow", problem)
