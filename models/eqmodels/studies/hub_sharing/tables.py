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
    Money,
    Power,
    PowerSeries,
    Price,
    PriceSeries,
    Ref,
    Row,
    Schema,
    Settings,
)
from eqmodels.devices.generator import FeederGenerator
from eqmodels.devices.rows import ConverterRow, StoreRow, converter_faults, running_cost_faults
from eqmodels.networks.radial import BranchRow, Feeder

Varied = Literal[
    "segments", "seed", "load_scenarios", "hubs", "spread", "budget", "penalty", "groups"
]


class SharingSettings(Settings):
    """Loads, spread, budget, trade limit and devices are one hub's.

    With `cluster_size`, they are scaled so that the hubs together equal that many as tabled.
    They are dealt into `groups`, and exchange only within their own.
    """

    hubs: int = Field(ge=1)
    groups: Annotated[int, AtMost("hubs")] = Field(1, ge=1)
    cluster_size: float | None = Field(None, gt=0)
    power_load: PowerSeries
    heat_load: PowerSeries
    spread: Power = Field(ge=0)
    budget: Money = Field(ge=0)
    trade_limit: Power = Field(gt=0)
    power_price: PriceSeries
    gas_price: PriceSeries
    heat_price: PriceSeries
    penalty: Price = Field(ge=0)
    samples: int = Field(1000, ge=1, le=20_000)
    load_scenarios: Annotated[int, AtMost("samples")] = Field(ge=1)
    seed: int = Field(0, ge=0)
    root_bus: Annotated[str, Ref("buses")]
    hub_bus: Annotated[str, Ref("buses")]
    base_kv: float = Field(gt=0)
    root_voltage: float = Field(1.0, gt=0)
    min_voltage: Annotated[float, AtMost("max_voltage")] = Field(0.9, gt=0)
    max_voltage: float = 1.1
    min_purchase: Power
    max_purchase: Power
    segments: int = Field(ge=1)
    curve_samples: int = Field(24, ge=1)
    linearisation: Literal["hull", "big-m"] = "hull"
    claim: Literal["joint-optimum", "equilibrium"] = "joint-optimum"
    nash_rounds: int = Field(20, ge=0)
    vary: Varied | None = None
    values: tuple[float, ...] = ()

    @property
    def hub_scale(self) -> float:
        return (self.cluster_size or self.hubs) / self.hubs


class BusRow(Row):
    id: str
    active_load: PowerSeries = 0.0
    reactive_load: PowerSeries = 0.0


class HubStore(StoreRow):
    """It starts at `initial`, and may end at any level."""

    carrier: Literal["power", "heat"]
    initial: Annotated[Power, AtMost("capacity")] = Field(0.0, ge=0)


def feeder_of(case: Case) -> Feeder:
    given = case.settings
    branches = [row.branch() for row in case["branches"]]
    voltages = given.root_voltage, given.min_voltage, given.max_voltage
    return Feeder(branches, given.root_bus, given.base_kv, *voltages)


def _feeder_faults(case: Case) -> Iterator[Fault]:
    try:
        reached = set(feeder_of(case).buses)
    except InputError as error:
        yield case.fault("branches", None, None, str(error))
        return
    for bus in case["buses"]:
        if bus.id not in reached:
            yield case.fault("buses", bus, "id", "no branch reaches this bus. Add one.")
    for unit in case["generators"]:
        if unit.ramp is not None:
            problem = "each period clears on its own, so there are no ramps. Leave this blank."
            yield case.fault("generators", unit, "ramp", problem)


def _device_faults(case: Case) -> Iterator[Fault]:
    yield from running_cost_faults(case, "converters", "stores")
    yield from converter_faults(case, "converters", ("gas", "power"), ("power", "heat"))
    for row in case["converters"]:
        if row.id in case.ids("stores"):
            yield case.fault("converters", row, "id", "a store has this id too. Rename one.")


def _setting_faults(case: Case) -> Iterator[Fault]:
    given = case.settings
    if not given.min_purchase < given.max_purchase:
        yield case.fault("settings", None, "max_purchase", "this must be above min_purchase.")
    if min(given.power_price.values()) <= 0:
        problem = "this must be above 0, since the sharing ratio divides by it."
        yield case.fault("settings", None, "power_price", problem)
    if given.vary and not given.values:
        yield case.fault("settings", None, "values", f"list the values of {given.vary} to try.")


SCHEMA = Schema(
    "hub-sharing",
    Path(__file__).with_name("case"),
    SharingSettings,
    {
        "buses": BusRow,
        "branches": BranchRow,
        "generators": FeederGenerator,
        "converters": ConverterRow,
        "stores": HubStore,
    },
    optional=["converters", "stores"],
    checks=[_feeder_faults, _device_faults, _setting_faults],
)
