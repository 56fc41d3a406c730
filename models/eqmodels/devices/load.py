"""A demand for one carrier, which may go unserved at a cost."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import pyomo.environ as pyo
from pydantic import Field

from eqlib.cases import AtMost, PowerSeries, Price, PriceSeries, Ref, Row, Series, Unit, at


class Load(Row):
    """A row of a table of loads. `demand` and `share` may vary by period.

    Attributes:
        id: Its name.
        node: Its bus.
        demand: In MW, before `share`.
        share: A factor on the demand, such as a daily shape.
        utility: The value of each MWh demanded.
        lost_load_cost: The cost of each MWh unserved. If it is None, all must be served.
    """

    id: str
    node: Annotated[str, Ref("buses")]
    demand: PowerSeries
    share: Series = 1.0
    utility: Price = 0.0
    lost_load_cost: Price | None = Field(default=None, ge=0)

    def wants(self, period: Any) -> float:
        return at(self.demand, period) * at(self.share, period)


class FeederLoad(Load):
    """A load that also takes `reactive_demand` times `reactive_share`, in Mvar."""

    reactive_demand: PowerSeries = 0.0
    reactive_share: float = 1.0


class Consumer(Row):
    """A demand that answers to the price: an hour at d MW is worth value d - value_quadratic d^2.

    d lies between `share` times `p_min` and `share` times `p_max`.
    """

    id: str
    node: Annotated[str, Ref("buses")]
    p_min: Annotated[PowerSeries, AtMost("p_max")] = 0.0
    p_max: PowerSeries
    share: Series = 1.0
    value: PriceSeries
    value_quadratic: Annotated[float, Unit(power=-2, money=1)] = Field(0.0, ge=0)

    def limits(self, period: Any) -> list[float]:
        return sorted(at(self.share, period) * at(p, period) for p in (self.p_min, self.p_max))


def add_consumers(
    block: Any, consumers: Sequence[Consumer], periods: Sequence[Any], hours: float
) -> dict[tuple[Any, Any], Any]:
    """Give the block `demand[id, t]` and its `utility`. Returns the demand by (node, period)."""
    row, demand = {one.id: one for one in consumers}, defaultdict[Any, Any](float)
    block.demand = pyo.Var(list(row), periods, bounds=lambda _, k, t: tuple(row[k].limits(t)))
    value = 0.0
    for (name, t), taken in block.demand.items():
        value += at(row[name].value, t) * taken - row[name].value_quadratic * taken**2
        demand[row[name].node, t] += taken
    block.utility = pyo.Expression(expr=hours * value)
    return demand


def add_loads(
    block: Any, loads: Sequence[Load], periods: Iterable[Any], hours: Any = 1.0
) -> dict[tuple[Any, Any], Any]:
    """Add loads, which may go unserved at a cost.

    Args:
        block: Gets `unserved[id, t]`, its `cost`, and the `utility` of the whole demand.
        loads: Their rows.
        periods: Their labels, in order.
        hours: The length of a period, or {period: length}.

    Returns:
        The demand that is served by (node, period), which is 0 at a node without a load.
    """
    periods, load = list(periods), {one.id: one for one in loads}
    penalty = {one.id: one.lost_load_cost for one in loads if one.lost_load_cost is not None}
    block.unserved = pyo.Var(
        list(penalty), periods, bounds=lambda _, d, t: (0, max(0, load[d].wants(t))), initialize=0
    )
    block.cost = pyo.Expression(
        expr=sum(at(hours, t) * penalty[name] * lost for (name, t), lost in block.unserved.items())
    )
    block.utility = pyo.Expression(
        expr=sum(at(hours, t) * d.utility * d.wants(t) for d in loads if d.utility for t in periods)
    )
    served: dict[tuple[Any, Any], Any] = defaultdict(float)
    for one in loads:
        for t in periods:
            served[one.node, t] += one.wants(t)
            if one.id in penalty:
                served[one.node, t] -= block.unserved[one.id, t]
    return served


def giving_and_taking(loads: Sequence[Load], periods: Sequence[Any]) -> tuple[set[str], set[str]]:
    """The nodes with a negative demand in some period, and those with a positive one."""
    giving = {load.node for load in loads if any(load.wants(t) < 0 for t in periods)}
    return giving, {load.node for load in loads if any(load.wants(t) > 0 for t in periods)}
