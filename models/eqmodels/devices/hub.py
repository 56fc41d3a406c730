"""An energy hub: any devices, joined at one bus for each carrier."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Protocol, runtime_checkable

import pyomo.environ as pyo

from eqlib import InputError


@runtime_checkable
class Device(Protocol):
    """What a hub or an operator can hold: a `Converter`, a `Store`, or a class of your own."""

    @property
    def name(self) -> str:
        """Unique within its owner."""

    def add(self, block: Any, periods: list[Any], hours: float) -> None:
        """Give the block `net[carrier, t]`, the MW delivered, and `cost`, over all periods."""


def add_hub(
    block: Any,
    devices: Iterable[Device],
    periods: Iterable[Any],
    hours: float = 1.0,
    carriers: Iterable[str] = (),
) -> None:
    """Add an energy hub: devices, joined at one bus for each carrier.

    Args:
        block: Gets `device[name]`, `cost`, and `net[carrier, t]`: the MW that the devices deliver
            together, negative where they draw. The owner balances `net` against its loads and
            trades.
        devices: Each is a `Device`, or a Pyomo block that already has `net` and `cost`.
        periods: Their labels, in order.
        hours: The length of a period.
        carriers: Any further carriers that no device touches, whose `net` is 0.
    """
    periods, net = list(periods), defaultdict[Any, Any](float)
    for device in add_devices(block, "device", devices, periods, hours):
        for key, delivered in device.net.items():
            net[key] += delivered
    block.carriers = pyo.Set(initialize=list(dict.fromkeys([*carriers, *(k for k, _ in net)])))
    block.net = pyo.Expression(block.carriers, periods, rule=lambda _, *key: net[key])
    block.cost = pyo.Expression(expr=sum(device.cost for device in block.device.values()))


def add_devices(
    owner: Any, family: str, devices: Iterable[Any], periods: list[Any], hours: float
) -> list[Any]:
    """Give the owner a block `family[name]` for each device, and return those blocks."""
    devices = list(devices)
    for device in devices:
        if not _is_block(device) and not (hasattr(device, "name") and hasattr(device, "add")):
            raise InputError(
                f"'{owner.name}' cannot hold a {type(device).__name__}. A device has a name, and a "
                "method add(block, periods, hours) that gives the block net[carrier, t] and cost."
            )
    names = [device.local_name if _is_block(device) else device.name for device in devices]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Hub '{owner.name}' has two devices called '{name}'.")
    owner.add_component(family, blocks := pyo.Block(names))
    for device, block in zip(devices, blocks.values(), strict=True):
        if _is_block(device):
            _adopt(block, device, periods)
        else:
            device.add(block, periods, hours)
            _check(block, periods)
    return list(blocks.values())


def _is_block(device: Any) -> bool:
    return getattr(device, "ctype", None) is pyo.Block


def _adopt(block: Any, device: Any, periods: list[Any]) -> None:
    _check(device, periods)
    if device.parent_block() is None:
        block.model_of_device = device
    block.net = pyo.Expression(list(device.net), initialize=dict(device.net.items()))
    block.cost = pyo.Expression(expr=device.cost)


def _check(block: Any, periods: list[Any]) -> None:
    for needed in ("net", "cost"):
        if not hasattr(block, needed):
            raise InputError(f"The device '{block.name}' has no `{needed}`. Give it one.")
    known = set(periods)
    for key in block.net.keys() if hasattr(block.net, "keys") else [None]:
        if not (isinstance(key, tuple) and len(key) == 2 and key[1] in known):
            raise InputError(
                f"The device '{block.name}' has net at {key!r}. Index it by (carrier, period)."
            )
