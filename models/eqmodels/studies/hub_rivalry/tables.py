"""The study's settings and tables, and the checks that span them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from eqlib.cases import (
    AtMost,
    Case,
    Fault,
    Power,
    PowerSeries,
    Price,
    PriceSeries,
    Ref,
    Row,
    Schema,
    Series,
    Settings,
)
from eqmodels.devices.load import Load
from eqmodels.devices.rows import ConverterRow, converter_faults, running_cost_faults
from eqmodels.networks.gas import Compressor, GasNode, Pipe
from eqmodels.networks.graph import loop_faults
from eqmodels.networks.power import Bus, Line

CARRIERS = ("power", "gas")


class RivalrySettings(Settings):
    """`strategic` and `network` pick rows of the table, and `shown_period` its hour."""

    strategic: Literal["compare", "none", "first", "all"] = "compare"
    network: Literal["compare", "uncongested", "congested"] = "compare"
    offers: Literal["day-ahead", "by-scenario"] = "day-ahead"
    schedule: Literal["beforehand", "strategic"] = "beforehand"
    restarts: int = Field(2, ge=0)
    stacked: bool = False
    cost_rises: tuple[float, ...] = ()
    shown_period: int = Field(1, ge=1)
    only_shown_period: bool = False
    power_offer_cap: Price = Field(gt=0)
    gas_offer_cap: Price = Field(gt=0)
    lost_load_cost: Price | None = Field(None, gt=0)
    planning_power_price: PriceSeries
    planning_gas_price: PriceSeries
    samples: int = Field(1000, ge=1, le=20_000)
    scenarios: Annotated[int, AtMost("samples")] = Field(10, ge=1)
    seed: int = Field(0, ge=0)
    wind_shape: float = Field(2.0, gt=0)
    wind_scale: Series = 8.0
    cut_in_speed: Annotated[float, AtMost("rated_speed")] = Field(3.0, ge=0)
    rated_speed: Annotated[float, AtMost("cut_out_speed")] = Field(12.0, gt=0)
    cut_out_speed: float = 25.0
    irradiance: Series = 0.0
    irradiance_deviation: Series = 0.0


class Hub(Row):
    """Its demands are multiplied by `share`. `wind` and `solar` are capacities."""

    id: str
    owner: str
    bus: Annotated[str, Ref("buses")]
    gas_node: Annotated[str, Ref("gas_nodes")]
    power_demand: PowerSeries = 0.0
    heat_demand: PowerSeries = 0.0
    cooling_demand: PowerSeries = 0.0
    share: float = Field(1.0, ge=0)
    wind: Power = Field(0.0, ge=0)
    solar: Power = Field(0.0, ge=0)

    def node(self, carrier: str) -> str:
        return self.bus if carrier == "power" else self.gas_node


class HubConverter(ConverterRow):
    hub: Annotated[str, Ref("hubs")]


class Block(Row):
    """One step of a hub's supply: a block of its generator, or its gas well."""

    id: str
    hub: Annotated[str, Ref("hubs")]
    carrier: Literal["power", "gas"]
    capacity: Power = Field(ge=0)
    cost: Price = Field(ge=0)


class KnownDraw(Row):
    """What a hub takes from the markets in one period, in place of its schedule and weather."""

    period: int = Field(ge=1)
    hub: Annotated[str, Ref("hubs")]
    power: Power = Field(ge=0)
    gas: Power = Field(ge=0)


class GasLoad(Load):
    node: Annotated[str, Ref("gas_nodes")]


def players_of(case: Case) -> list[str]:
    return list(dict.fromkeys(hub.owner for hub in case["hubs"]))


def rising_blocks(case: Case) -> list[Block]:
    """The first player's blocks of power, to whose costs `cost_rises` are added."""
    hubs = {hub.id for hub in case["hubs"] if hub.owner == case["hubs"][0].owner}
    return [block for block in case["blocks"] if block.hub in hubs and block.carrier == "power"]


def shown_period(case: Case) -> int:
    return min(case.settings.shown_period, case.periods[-1])


def offer_cap(case: Case, carrier: str) -> float:
    return getattr(case.settings, f"{carrier}_offer_cap")


def _converter_faults(case: Case) -> Iterator[Fault]:
    yield from running_cost_faults(case, "converters")
    yield from converter_faults(
        case, "converters", ("gas", "power", "heat"), ("power", "heat", "cooling")
    )
    for hub in case["hubs"]:
        made = {
            carrier for row in case["converters"] if row.hub == hub.id for carrier in row.yields()
        }
        for carrier in ("heat", "cooling"):
            if any(getattr(hub, f"{carrier}_demand").values()) and carrier not in made:
                problem = f"no converter of this hub makes {carrier}. Add one."
                yield case.fault("hubs", hub, f"{carrier}_demand", problem)


def _market_faults(case: Case) -> Iterator[Fault]:
    yield from loop_faults(case, "lines", "from_bus", "to_bus")
    for table in ("pipes", "compressors"):
        yield from loop_faults(case, table, "from_node", "to_node")
    for block in case["blocks"]:
        if block.cost > (cap := offer_cap(case, block.carrier)):
            problem = f"this is above {block.carrier}_offer_cap, {cap:g}. Raise the cap."
            yield case.fault("blocks", block, "cost", problem)
    rises, cap = case.settings.cost_rises, offer_cap(case, "power")
    raised = [block.cost + rise for block in rising_blocks(case) for rise in rises]
    if len(set(rises)) < len(rises) or not all(0 <= cost <= cap for cost in raised):
        problem = f"give different values, which keep each cost from 0 to power_offer_cap, {cap:g}."
        yield case.fault("settings", None, "cost_rises", problem)
    if case.settings.schedule == "strategic" and case.settings.lost_load_cost is None:
        problem = (
            "a hub that sets its own draw can use up all supply, and the price then has no limit. "
            "Give lost_load_cost."
        )
        yield case.fault("settings", None, "schedule", problem)
    seen = set()
    for row in case["known_draws"]:
        if (row.period, row.hub) in seen:
            problem = f"hub '{row.hub}' already has a row for period {row.period}. Remove one."
            yield case.fault("known_draws", row, "period", problem)
        seen.add((row.period, row.hub))


def _weather_faults(case: Case) -> Iterator[Fault]:
    settings = case.settings
    if settings.cut_in_speed == settings.rated_speed:
        yield case.fault("settings", None, "rated_speed", "this must be above cut_in_speed.")
    if min(settings.wind_scale.values()) < 0:
        yield case.fault("settings", None, "wind_scale", "a wind speed cannot be negative.")
    for t in case.periods:
        mean, deviation = settings.irradiance[t], settings.irradiance_deviation[t]
        if not (0 <= mean <= 1 and (deviation == 0 or 0 < deviation < (mean - mean**2) ** 0.5)):
            problem = (
                f"in period {t}, no Beta distribution has a mean of {mean:g} and a deviation of "
                f"{deviation:g}. Give both as shares of the irradiance at which panels are rated."
            )
            yield case.fault("settings", None, "irradiance", problem)
            return


SCHEMA = Schema(
    "hub-rivalry",
    Path(__file__).parent / "case",
    RivalrySettings,
    {
        "buses": Bus,
        "lines": Line,
        "power_loads": Load,
        "gas_nodes": GasNode,
        "pipes": Pipe,
        "compressors": Compressor,
        "gas_loads": GasLoad,
        "hubs": Hub,
        "converters": HubConverter,
        "blocks": Block,
        "known_draws": KnownDraw,
    },
    optional=(
        *("lines", "power_loads", "pipes", "compressors", "gas_loads"),
        *("converters", "known_draws"),
    ),
    checks=(_converter_faults, _market_faults, _weather_faults),
)
