"""The study's settings and tables, and the checks that span them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from eqlib.cases import (
    Alias,
    AtMost,
    Case,
    Fault,
    Power,
    PriceSeries,
    Ref,
    Row,
    Schema,
    Settings,
)
from eqmodels.devices.generator import Generator
from eqmodels.devices.load import Consumer
from eqmodels.devices.rows import ConverterRow, StoreRow, converter_faults
from eqmodels.networks.graph import loop_faults
from eqmodels.networks.power import Bus, Line

Pricing = Literal["fixed", "in-loop", "leader"]


class RegionalSettings(Settings):
    """The hub sells at `hub_sell_*` and buys at `hub_buy_*`, up to its two limits in MW.

    With a `hub_penalty` it chooses its own quantities, as in (4a), and need not meet the orders.
    `adaptive`, `penalty`, `dual_step` and `max_iterations` are ADMM's options of those names.
    """

    flow_laws: bool = False
    hub_pricing: Pricing = "fixed"
    compare_pricing: bool = False
    hub_bus: str
    gas_price: PriceSeries
    heat_price: PriceSeries = 0.0
    hub_sell_price: PriceSeries
    hub_buy_price: PriceSeries
    hub_sell_min: Annotated[PriceSeries, AtMost("hub_sell_max")]
    hub_sell_max: PriceSeries
    hub_buy_min: Annotated[PriceSeries, AtMost("hub_buy_max")]
    hub_buy_max: PriceSeries
    hub_penalty: float | None = Field(None, gt=0)
    price_bits: int = Field(5, ge=1, le=20)
    hub_max_sale: Power = Field(ge=0)
    hub_max_purchase: Power = Field(ge=0)
    flow_residual: Power = Field(1e-2, gt=0)
    angle_residual: float = Field(1e-3, gt=0)
    tolerance: float = Field(1e-6, gt=0, le=0.1)
    adaptive: bool = True
    penalty: float = Field(1.0, gt=0)
    dual_step: float = Field(1.0, gt=0)
    max_iterations: int = Field(10_000, ge=1)


class Node(Bus):
    """`angle_limit` is in degrees either way from the first bus of its island."""

    angle_limit: float | None = Field(None, gt=0)


class Upstream(Row):
    """A connection, at which the node buys at `buy_price` and sells at `sell_price`."""

    id: str
    node: Annotated[str, Ref("buses")]
    max_buy: Power = Field(0.0, ge=0)
    buy_price: PriceSeries = 0.0
    max_sell: Power = Field(0.0, ge=0)
    sell_price: PriceSeries = 0.0


class Chp(ConverterRow):
    kind: Literal["chp"] = "chp"
    p_max: Annotated[Power, Alias("capacity")] = Field(ge=0)


def _faults(case: Case) -> Iterator[Fault]:
    settings, capacity = case.settings, sum(unit.p_max for unit in case["chps"])
    yield from converter_faults(case, "chps", ("gas",), ("power", "heat"))
    yield from loop_faults(case, "lines", "from_bus", "to_bus")
    if settings.hub_bus not in case.ids("buses"):
        yield case.fault("settings", None, "hub_bus", f"'{settings.hub_bus}' is not in buses.")
    if settings.hub_max_sale > capacity * (1 + 1e-9):
        problem = (
            f"the hub must be able to deliver whatever is ordered, and its CHPs give {capacity:g} "
            "MW. Lower this limit, or add capacity."
        )
        yield case.fault("settings", None, "hub_max_sale", problem)
    for battery in case["batteries"]:
        if battery.id in case.ids("chps"):
            yield case.fault("batteries", battery, "id", "a CHP has the same id. Change one.")


SCHEMA = Schema(
    "regional-trading",
    Path(__file__).parent / "case",
    RegionalSettings,
    {
        "buses": Node,
        "lines": Line,
        "upstream": Upstream,
        "generators": Generator,
        "consumers": Consumer,
        "chps": Chp,
        "batteries": StoreRow,
    },
    optional=("lines", "upstream", "generators", "consumers", "chps", "batteries"),
    checks=(_faults,),
)
