"""A radial distribution feeder: linearised branch flow, and AC branch flow as a cone.

Flows are in MW and Mvar, and voltages per unit. Both forms take the net injection at each bus as a
function of `(bus, t)`, the root's supply included. For an owner that minimises cost an hour, the
dual of `active_balance[bus, t]` is the nodal price.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import pyomo.environ as pyo
from pydantic import Field

from eqlib import InputError
from eqlib.cases import Power, Ref, Row

Injection = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Branch:
    """Impedances are in ohms. `max_mva` limits the current, as MVA at nominal voltage (AC only)."""

    from_bus: Any
    to_bus: Any
    resistance: float
    reactance: float
    max_mva: float = math.inf


class BranchRow(Row):
    id: str
    from_bus: Annotated[str, Ref("buses")]
    to_bus: Annotated[str, Ref("buses")]
    resistance: float = Field(ge=0)
    reactance: float
    max_mva: Power | None = Field(None, gt=0)

    def branch(self) -> Branch:
        limit = self.max_mva or math.inf
        return Branch(self.from_bus, self.to_bus, self.resistance, self.reactance, limit)


@dataclass(frozen=True)
class Feeder:
    """A radial distribution network.

    Attributes:
        branches: A tree, listed in any order and direction.
        root: The bus at the substation.
        base_kv: The nominal voltage.
        root_voltage: The root's fixed voltage, per unit.
        min_voltage: The lowest at any other bus, per unit.
        max_voltage: The highest.
        compensators: By bus, the (least, greatest) Mvar of its reactive device.
    """

    branches: Sequence[Branch]
    root: Any
    base_kv: float
    root_voltage: float = 1.0
    min_voltage: float = 0.9
    max_voltage: float = 1.1
    compensators: Mapping[Any, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (self.base_kv > 0 and self.root_voltage > 0):
            raise InputError("The feeder needs a base voltage and a root voltage above 0.")
        if not 0 <= self.min_voltage <= self.max_voltage:
            raise InputError("The feeder needs 0 <= min_voltage <= max_voltage.")
        for branch in self.branches:
            finite = math.isfinite(branch.resistance + branch.reactance)
            if not (finite and branch.resistance >= 0 and branch.max_mva > 0):
                raise InputError(
                    f"Branch {branch.from_bus}-{branch.to_bus} needs a finite impedance, a "
                    "resistance of at least 0 and a limit above 0."
                )
        buses = self.buses
        for bus, (least, greatest) in self.compensators.items():
            if bus not in buses or not least <= greatest:
                raise InputError(
                    f"The compensator at bus {bus} needs a bus of the feeder, and limits in order."
                )

    @cached_property
    def upstream(self) -> dict[Any, tuple[Any, Branch]]:
        """For each bus but the root: the bus that feeds it, and the branch between them."""
        import networkx as nx

        graph = nx.MultiGraph((b.from_bus, b.to_bus, {"branch": b}) for b in self.branches)
        if self.root not in graph:
            raise InputError(f"No branch of the feeder touches its root, bus {self.root}.")
        if cut_off := set(graph) - nx.node_connected_component(graph, self.root):
            raise InputError(f"The feeder's root does not reach bus {min(cut_off, key=str)}.")
        if not nx.is_tree(graph):
            loop = ", ".join(str(edge[0]) for edge in nx.find_cycle(graph))
            raise InputError(f"The feeder is not radial: open a branch of the loop {loop}.")
        edges = nx.bfs_edges(graph, self.root)
        return {bus: (parent, graph[parent][bus][0]["branch"]) for parent, bus in edges}

    @property
    def buses(self) -> list[Any]:
        return [self.root, *self.upstream]

    def with_sources(self, sources: Iterable[Any]) -> "Feeder":
        """Each source has a `node`, `q_min` and `q_max`, which widen that bus's compensation."""
        limits = dict(self.compensators)
        for source in sources:
            least, most = limits.get(source.node, (0.0, 0.0))
            limits[source.node] = least + source.q_min, most + source.q_max
        return replace(self, compensators=limits)

    def impedance(self, bus: Any) -> tuple[float, float]:
        """Resistance and reactance of the branch into `bus`, per unit on 1 MVA."""
        branch = self.upstream[bus][1]
        return branch.resistance / self.base_kv**2, branch.reactance / self.base_kv**2


def add_linear_flow(
    block: Any,
    feeder: Feeder,
    periods: Iterable[Any],
    active: Injection,
    reactive: Injection,
    *,
    reverse_flow: bool = True,
) -> None:
    """Add the lossless, linearised branch flow model of Baran and Wu (1989).

    Along a branch from $i$ to $j$, with $V_0$ the root's voltage,

    $$V_j = V_i - (r P + x Q) / V_0.$$

    Args:
        block: Gets `voltage[bus, t]`, `active_flow` and `reactive_flow` on the branch into each
            bus, and the constraints `active_balance` and `reactive_balance`.
        feeder: The network.
        periods: Their labels, in order.
        active: A function of `(bus, t)` that gives the net injection in MW, the root's included.
        reactive: The same in Mvar.
        reverse_flow: Whether power may flow towards the root.
    """
    periods = list(periods)
    _add_flows(block, feeder, periods, None if reverse_flow else 0.0)
    _add_linear_voltage_drop(block, feeder, periods)
    _add_balances(block, feeder, periods, active, reactive, lambda bus, t: 0.0)


def add_cone_flow(
    block: Any, feeder: Feeder, periods: Iterable[Any], active: Injection, reactive: Injection
) -> None:
    r"""Add the AC branch flow model, relaxed to a second-order cone.

    Along a branch from $i$ to $j$, with squared voltages $v$ and squared current $\ell$,

    $$v_j = v_i - 2 (r P + x Q) + (r^2 + x^2) \ell, \qquad P^2 + Q^2 \le \ell \, v_i.$$

    A solution is a true power flow only if `relaxation_gap` is 0.

    Args:
        block: Gets `squared_voltage[bus, t]`, `losses[t]`, the balances, and `squared_current`,
            `active_flow` and `reactive_flow` at the sending end of the branch into each bus.
        feeder: The network.
        periods: Their labels, in order.
        active: A function of `(bus, t)` that gives the net injection in MW, the root's included.
        reactive: The same in Mvar.
    """
    periods = list(periods)
    _add_flows(block, feeder, periods, None)
    _add_squared_voltages(block, feeder, periods)
    _add_current_cone(block, feeder, periods)
    _add_voltage_drop(block, feeder, periods)
    current = block.squared_current
    _add_balances(block, feeder, periods, active, reactive, lambda bus, t: current[bus, t])
    block.losses = pyo.Expression(
        periods,
        rule=lambda _, t: sum(feeder.impedance(n)[0] * current[n, t] for n in feeder.upstream),
    )


def relaxation_gap(block: Any, feeder: Feeder) -> float:
    """The most MVA that a solved cone model loses on a branch beyond what its flow explains.

    Args:
        block: The block that was given to `add_cone_flow`, after a solve.
        feeder: Its network.
    """
    gaps = []
    for (bus, t), current in block.squared_current.items():
        apparent = block.active_flow[bus, t].value ** 2 + block.reactive_flow[bus, t].value ** 2
        physical = apparent / pyo.value(block.squared_voltage[feeder.upstream[bus][0], t])
        gaps.append(math.hypot(*feeder.impedance(bus)) * abs(current.value - physical))
    return max(gaps)


def _add_flows(block: Any, feeder: Feeder, periods: list[Any], least: float | None) -> None:
    fed, limits = list(feeder.upstream), feeder.compensators
    block.active_flow = pyo.Var(fed, periods, bounds=(least, None))
    block.reactive_flow = pyo.Var(fed, periods, bounds=(least, None))
    block.compensation = pyo.Var(list(limits), periods, bounds=lambda _, bus, t: limits[bus])


def _add_balances(
    block: Any,
    feeder: Feeder,
    periods: list[Any],
    active: Injection,
    reactive: Injection,
    squared_current: Injection,
) -> None:
    """injection + flow in - impedance * squared current - flows out = 0"""
    children: dict[Any, list[Any]] = {bus: [] for bus in feeder.buses}
    for bus, (parent, _) in feeder.upstream.items():
        children[parent].append(bus)

    def arriving(flow: Any, part: int, bus: Any, t: Any) -> Any:
        leaving = sum(flow[child, t] for child in children[bus])
        if bus == feeder.root:
            return -leaving
        return flow[bus, t] - feeder.impedance(bus)[part] * squared_current(bus, t) - leaving

    @block.Constraint(feeder.buses, periods)
    def active_balance(b: Any, bus: Any, t: Any) -> Any:
        return active(bus, t) + arriving(b.active_flow, 0, bus, t) == 0

    @block.Constraint(feeder.buses, periods)
    def reactive_balance(b: Any, bus: Any, t: Any) -> Any:
        compensation = b.compensation[bus, t] if bus in feeder.compensators else 0
        return reactive(bus, t) + compensation + arriving(b.reactive_flow, 1, bus, t) == 0


def _add_linear_voltage_drop(block: Any, feeder: Feeder, periods: list[Any]) -> None:
    """voltage = parent's voltage - (r P + x Q) / root voltage"""
    limits = (feeder.min_voltage, feeder.max_voltage)
    block.voltage = pyo.Var(feeder.buses, periods, bounds=limits)
    _hold_root(block.voltage, feeder.root, feeder.root_voltage)

    @block.Constraint(list(feeder.upstream), periods)
    def voltage_drop(b: Any, bus: Any, t: Any) -> Any:
        r, x = feeder.impedance(bus)
        drop = (r * b.active_flow[bus, t] + x * b.reactive_flow[bus, t]) / feeder.root_voltage
        return b.voltage[bus, t] == b.voltage[feeder.upstream[bus][0], t] - drop


def _add_squared_voltages(block: Any, feeder: Feeder, periods: list[Any]) -> None:
    limits = (feeder.min_voltage**2, feeder.max_voltage**2)
    flat = min(max(feeder.root_voltage**2, limits[0]), limits[1])
    block.squared_voltage = pyo.Var(feeder.buses, periods, bounds=limits, initialize=flat)
    _hold_root(block.squared_voltage, feeder.root, feeder.root_voltage**2)


def _hold_root(voltage: Any, root: Any, value: float) -> None:
    for at_root in voltage[root, ...]:
        at_root.bounds = (None, None)
        at_root.fix(value)


def _add_current_cone(block: Any, feeder: Feeder, periods: list[Any]) -> None:
    """P^2 + Q^2 <= squared current * parent's squared voltage"""
    fed = list(feeder.upstream)
    block.squared_current = pyo.Var(
        fed, periods, bounds=lambda _, bus, t: (0, feeder.upstream[bus][1].max_mva ** 2)
    )

    @block.Constraint(fed, periods)
    def current_cone(b: Any, bus: Any, t: Any) -> Any:
        apparent = b.active_flow[bus, t] ** 2 + b.reactive_flow[bus, t] ** 2
        return apparent <= b.squared_current[bus, t] * b.squared_voltage[feeder.upstream[bus][0], t]


def _add_voltage_drop(block: Any, feeder: Feeder, periods: list[Any]) -> None:
    """squared voltage = parent's - 2 (r P + x Q) + (r^2 + x^2) squared current"""

    @block.Constraint(list(feeder.upstream), periods)
    def voltage_drop(b: Any, bus: Any, t: Any) -> Any:
        r, x = feeder.impedance(bus)
        drop = 2 * (r * b.active_flow[bus, t] + x * b.reactive_flow[bus, t])
        drop -= (r**2 + x**2) * b.squared_current[bus, t]
        return b.squared_voltage[bus, t] == b.squared_voltage[feeder.upstream[bus][0], t] - drop
