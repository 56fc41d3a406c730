"""Devices that turn one carrier into others, in fixed proportions."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from eqlib import InputError
from eqmodels.devices.equations import changes, running_costs


@dataclass(frozen=True)
class Converter:
    """A device that turns one carrier into others, in fixed proportions.

    Attributes:
        name: Unique within a hub.
        source: The carrier that it takes.
        yields: By product, the MW made from each MW of the source.
        capacity: The most MW of the rated carrier.
        minimum: The least MW of the rated carrier.
        ramp: The most that the rated carrier changes, in MW an hour.
        cost: Per MWh of the rated carrier.
        rated: The source or a product. By default the first product.
    """

    name: str
    source: str
    yields: Mapping[str, float]
    capacity: float = math.inf
    minimum: float = 0.0
    ramp: float = math.inf
    cost: float = 0.0
    rated: str | None = None

    def __post_init__(self) -> None:
        shares = self.yields.values()
        demands = {
            "a product other than its source": self.yields and self.source not in self.yields,
            "finite efficiencies above 0": all(0 < share < math.inf for share in shares),
            "0 <= minimum <= capacity": 0 <= self.minimum <= self.capacity,
            "a ramp of at least 0": self.ramp >= 0,
            "a finite cost": math.isfinite(self.cost),
            f"to be rated on one of {self.carriers}": self.rated in (None, *self.carriers),
        }
        for demand, met in demands.items():
            if not met:
                raise InputError(f"Converter '{self.name}' needs {demand}.")

    @property
    def carriers(self) -> tuple[str, ...]:
        return (self.source, *self.yields)

    @property
    def rating(self) -> float:
        """MW of the rated carrier for each MW of the source."""
        return self.yields.get(self.rated or next(iter(self.yields)), 1.0)

    def add(self, block: Any, periods: Iterable[Any], hours: float) -> None:
        add_converter(block, self, periods, hours)


def chp(name: str, power_efficiency: float, heat_efficiency: float, **limits: Any) -> Converter:
    """Combined heat and power from gas, rated on power.

    Args:
        name: The device's name.
        power_efficiency: MW of power for each MW of gas.
        heat_efficiency: MW of heat for each MW of gas.
        **limits: The other attributes of `Converter`, such as `capacity`.
    """
    return Converter(name, "gas", {"power": power_efficiency, "heat": heat_efficiency}, **limits)


def heat_pump(name: str, cop: float, **limits: Any) -> Converter:
    """Power to heat.

    Args:
        name: The device's name.
        cop: The coefficient of performance: MW of heat for each MW of power.
        **limits: The other attributes of `Converter`, such as `capacity`.
    """
    return Converter(name, "power", {"heat": cop}, **limits)


def power_to_gas(name: str, efficiency: float, **limits: Any) -> Converter:
    """Power to gas.

    Args:
        name: The device's name.
        efficiency: MW of gas for each MW of power.
        **limits: The other attributes of `Converter`, such as `capacity`.
    """
    return Converter(name, "power", {"gas": efficiency}, **limits)


def boiler(name: str, efficiency: float, source: str = "gas", **limits: Any) -> Converter:
    """A gas furnace or an electric boiler.

    Args:
        name: The device's name.
        efficiency: MW of heat for each MW taken.
        source: "gas" or "power".
        **limits: The other attributes of `Converter`, such as `capacity`.
    """
    return Converter(name, source, {"heat": efficiency}, **limits)


def chiller(name: str, efficiency: float, source: str = "heat", **limits: Any) -> Converter:
    """An absorption chiller or an electric one.

    Args:
        name: The device's name.
        efficiency: MW of cooling for each MW taken.
        source: "heat" or "power".
        **limits: The other attributes of `Converter`, such as `capacity`.
    """
    return Converter(name, source, {"cooling": efficiency}, **limits)


def add_converter(
    block: Any, converter: Converter, periods: Iterable[Any], hours: float = 1.0
) -> None:
    r"""Add a converter: an intake $u_t$ of the source delivers $\eta_k u_t$ of each product $k$.

    Args:
        block: Gets `intake[t]`, `net[carrier, t]` (MW delivered, so negative for the source) and
            `cost` (over all periods).
        converter: The device.
        periods: Their labels, in order.
        hours: The length of a period.
    """
    periods, rating = list(periods), converter.rating
    if not (periods and 0 < hours < math.inf):
        raise InputError(
            f"Converter '{converter.name}' needs at least one period, of positive length."
        )
    block.intake = pyo.Var(
        periods, bounds=(converter.minimum / rating, converter.capacity / rating)
    )
    intake = dict(block.intake.items())
    if (step := hours * converter.ramp / rating) < math.inf:
        limits = {t: (-step, change, step) for t, change in changes(intake)}
        block.ramp_limit = pyo.Constraint(periods[1:], rule=limits)
    shares = {converter.source: -1.0, **converter.yields}
    block.net = pyo.Expression(
        converter.carriers, periods, rule=lambda b, carrier, t: shares[carrier] * b.intake[t]
    )
    block.cost = pyo.Expression(expr=sum(running_costs(intake, hours, converter.cost * rating)))
