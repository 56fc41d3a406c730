"""Anything that supplies one carrier at a cost: a plant, a wind farm, a gas well, a boiler."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import pyomo.environ as pyo
from pydantic import Field

from eqlib.cases import (
    AtMost,
    Expected,
    Money,
    Power,
    PowerSeries,
    PriceSeries,
    Ramp,
    Ref,
    Row,
    Unit,
    at,
)
from eqmodels.devices.equations import changes, running_costs


class Generator(Row):
    """A row of a table of generators. Limits and `cost` may vary by period.

    An hour at output $p$ costs $c_0 + c_1 p + c_2 p^2 + c_3 p^3$.

    Attributes:
        id: Its name.
        node: Its bus. On a gas or heat network, subclass the row with
            `node: Annotated[str, Ref("gas_nodes")]`.
        p_min: The least output, in MW.
        p_max: The greatest output.
        cost: $c_1$.
        cost_quadratic: $c_2$.
        cost_cubic: $c_3$.
        cost_fixed: $c_0$.
        ramp: The most that the output changes in an hour.
    """

    id: str
    node: Annotated[str, Ref("buses")]
    p_min: Annotated[PowerSeries, AtMost("p_max")] = 0.0
    p_max: PowerSeries
    cost: Annotated[PriceSeries, Expected("it runs for free")] = 0.0
    cost_quadratic: Annotated[float, Unit(power=-2, money=1)] = Field(0.0, ge=0)
    cost_cubic: Annotated[float, Unit(power=-3, money=1)] = 0.0
    cost_fixed: Money = 0.0
    ramp: Ramp | None = Field(None, ge=0)


class FeederGenerator(Generator):
    """A generator that also gives from `q_min` to `q_max` Mvar."""

    q_min: Annotated[Power, AtMost("q_max")] = 0.0
    q_max: Power = 0.0


def add_generators(
    block: Any, generators: Sequence[Generator], periods: Iterable[Any], hours: float = 1.0
) -> dict[tuple[Any, Any], Any]:
    """Add generators, with their limits, ramps and costs.

    Args:
        block: Gets `output[id, t]`, `cost_of[id]` and their sum, `cost`.
        generators: Their rows.
        periods: Their labels, in order.
        hours: The length of a period.

    Returns:
        The supply by (node, period), which is 0 at a node without a generator.
    """
    periods, unit = list(periods), {g.id: g for g in generators}

    def limits(_: Any, name: str, t: Any) -> tuple[float, float]:
        return at(unit[name].p_min, t), at(unit[name].p_max, t)

    block.output = pyo.Var(
        list(unit), periods, bounds=limits, initialize=lambda _, g, t: at(unit[g].p_min, t)
    )

    outputs = {name: {t: block.output[name, t] for t in periods} for name in unit}
    steps = {
        (g.id, t): (-g.ramp * hours, change, g.ramp * hours)
        for g in generators
        if g.ramp is not None
        for t, change in changes(outputs[g.id])
    }
    ramped = [g.id for g in generators if g.ramp is not None]
    block.ramping = pyo.Constraint(ramped, periods[1:], rule=steps)
    block.cost_of = pyo.Expression(
        list(unit), rule=lambda _, name: sum(generation_costs(unit[name], outputs[name], hours))
    )
    block.cost = pyo.Expression(expr=sum(block.cost_of.values()))
    supply: dict[tuple[Any, Any], Any] = defaultdict(float)
    for (name, t), output in block.output.items():
        supply[unit[name].node, t] += output
    return supply


def generation_costs(row: Any, output: Mapping[Any, Any], hours: Any) -> list[Any]:
    """The terms of the cost of any row that has the four coefficients of a `Generator`."""
    fixed = row.cost_fixed and row.cost_fixed * sum(at(hours, t) for t in output)
    return [*running_costs(output, hours, row.cost, row.cost_quadratic, row.cost_cubic), fixed]
