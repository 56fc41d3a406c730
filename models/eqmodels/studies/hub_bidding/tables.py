"""The study's settings and tables, and the checks that span them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from eqlib import InputError
from eqlib.cases import (
    AtMost,
    Case,
    Fault,
    Power,
    Price,
    PriceSeries,
    Ref,
    Row,
    Schema,
    Series,
    Settings,
)
from eqmodels.devices.generator import FeederGenerator, Generator
from eqmodels.devices.load import FeederLoad, Load
from eqmodels.devices.rows import ConverterRow, StoreRow, converter_faults
from eqmodels.networks.heat import HeatNode, HeatPipe, mass_balance_faults
from eqmodels.networks.power import Bus
from eqmodels.networks.radial import BranchRow, Feeder


class BiddingSettings(Settings):
    grid_price: PriceSeries
    gas_price: PriceSeries

    root_bus: str
    base_kv: float = Field(gt=0)
    root_voltage: float = Field(1.0, gt=0)
    min_voltage: Annotated[float, AtMost("max_voltage")] = Field(0.9, ge=0)
    max_voltage: float = 1.1
    max_import: Power = Field(ge=0)
    max_reactive_import: Power = Field(ge=0)
    reverse_flow: bool = True

    ambient_temperature: Series = 10.0
    specific_heat: float = Field(4200.0, gt=0)
    mass_flow_scale: float = Field(1.0, gt=0)
    heat_transfer_scale: float = Field(1.0, ge=0)

    hub_bus: str
    hub_heat_node: str
    max_gas: Power = Field(ge=0)
    max_power_purchase: Power = Field(ge=0)
    max_power_sale: Power = Field(ge=0)
    max_heat_sale: Power = Field(ge=0)
    power_offer_cap: float = Field(1.0, gt=0)
    heat_offer_min: Annotated[Price, AtMost("heat_offer_max")] = 0.0
    heat_offer_max: Price
    heat_offer_mean_max: Price | None = None
    reversible_heat_pump: bool = False

    reformulation: Literal["auto", "curves", "sos1", "big-m", "strong-duality"] = "auto"
    bits: int | None = Field(None, ge=1, le=20)
    big_m: float | None = Field(None, gt=0)
    gap: float = Field(0.0, ge=0, lt=1)

    compare: tuple[str, ...] = ()
    price_sets: int = Field(0, ge=0, le=10_000)
    price_spread: float = Field(0.1, ge=0)
    seed: int = Field(0, ge=0)


class Compensator(Row):
    id: str
    node: Annotated[str, Ref("buses")]
    q_min: Annotated[Power, AtMost("q_max")] = 0.0
    q_max: Power


class Boiler(Generator):
    node: Annotated[str, Ref("heat_nodes")]


class HeatLoad(Load):
    node: Annotated[str, Ref("heat_nodes")]


class HubStore(StoreRow):
    """It never charges and discharges at once."""

    carrier: Literal["power", "heat"]


def feeder_of(case: Case) -> Feeder:
    s = case.settings
    branches = [row.branch() for row in case["branches"]]
    return Feeder(branches, s.root_bus, s.base_kv, s.root_voltage, s.min_voltage, s.max_voltage)


def _feeder_faults(case: Case) -> Iterator[Fault]:
    for setting in ("root_bus", "hub_bus"):
        if (bus := getattr(case.settings, setting)) not in case.ids("buses"):
            yield case.fault("settings", None, setting, f"there is no bus '{bus}'.")
            return
    try:
        reached = set(feeder_of(case).buses)
    except InputError as error:
        yield case.fault("branches", None, None, str(error))
        return
    for row in case["branches"]:
        if row.max_mva:
            yield case.fault(
                "branches", row, "max_mva", "this feeder has no limits. Leave it blank."
            )
    for bus in case["buses"]:
        if bus.id not in reached:
            yield case.fault("buses", bus, "id", f"no branch reaches bus '{bus.id}'.")


def _heat_faults(case: Case) -> Iterator[Fault]:
    kinds, settings = {node.id: node.kind for node in case["heat_nodes"]}, case.settings
    if kinds.get(settings.hub_heat_node) != "source":
        problem = f"'{settings.hub_heat_node}' is not a heat node of the kind source."
        yield case.fault("settings", None, "hub_heat_node", problem)
    for table in ("boilers", "heat_loads"):
        for row in case[table]:
            if kinds[row.node] == "junction":
                yield case.fault(table, row, "node", f"'{row.node}' is a junction: no heat passes.")
    mean = settings.heat_offer_mean_max
    if mean is not None and mean < settings.heat_offer_min:
        yield case.fault("settings", None, "heat_offer_mean_max", "it is below heat_offer_min.")


def _device_faults(case: Case) -> Iterator[Fault]:
    yield from converter_faults(case, "converters", ("gas", "power"), ("power", "heat"))
    for row in case["stores"]:
        if row.id in case.ids("converters"):
            yield case.fault("stores", row, "id", f"a converter is also called '{row.id}'.")


def _experiment_faults(case: Case) -> Iterator[Fault]:
    if case.settings.compare and case.settings.price_sets:
        yield case.fault("settings", None, "price_sets", "use it or compare, but not both.")


SCHEMA = Schema(
    "hub-bidding",
    Path(__file__).parent / "case",
    BiddingSettings,
    {
        "buses": Bus,
        "branches": BranchRow,
        "turbines": FeederGenerator,
        "compensators": Compensator,
        "power_loads": FeederLoad,
        "heat_nodes": HeatNode,
        "heat_pipes": HeatPipe,
        "boilers": Boiler,
        "heat_loads": HeatLoad,
        "converters": ConverterRow,
        "stores": HubStore,
    },
    optional=("turbines", "compensators", "boilers", "converters", "stores"),
    checks=(_feeder_faults, _heat_faults, _device_faults, _experiment_faults, mass_balance_faults),
)
