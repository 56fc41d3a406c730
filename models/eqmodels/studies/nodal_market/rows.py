"""The settings of a nodal market, and the rows of its tables."""

from typing import Annotated, Any, Literal

from pydantic import Field

from eqlib.cases import (
    Alias,
    AtMost,
    Energy,
    EnergySeries,
    Expected,
    Money,
    Power,
    PowerSeries,
    Price,
    PriceSeries,
    Ref,
    Row,
    Series,
    Unit,
)
from eqmodels.networks.matpower import GridSettings
from eqmodels.networks.power import Bus, Degrees, Line

BusId = Annotated[str, Ref("buses")]
Quadratic = Annotated[float, Unit(power=-2, money=1)]
RampSeries = Annotated[Series, Unit(power=1, hours=-1)]
Intensity = Annotated[Series, Unit(power=-1, names=("t/MWh", "tCO2/MWh", "kg/kWh"))]
ELECTRIC = ("ac", "dc", "electricity", "power")
PYPSA_OPTIONS = ("transmission_losses", "linearized_unit_commitment")
_MORE_PORTS = ("2", "3", "4")


class NodalSettings(GridSettings):
    """`strategic` owners choose their output knowing its effect on prices, up to `price_cap`.

    A period lasts `period_hours`, unless a weight gives its hours for one purpose: in money, in
    the levels of stores, or in sums of energy and emissions. `cross_check` also solves the
    planner's problem, which by default only a large case does not. With a `horizon`, agents look
    only so many periods ahead, of which the next window decides the last `overlap` again.
    docs/oligopoly.md has the settings from `conduct` to `calibrate`. The last three are those of
    `n.optimize`, for a PyPSA network.
    """

    strategic: tuple[str, ...] = ()
    price_cap: Price = Field(1000.0, gt=0)
    cross_check: bool | None = None
    emissions_cap: float | None = None
    emissions_floor: Annotated[float | None, AtMost("emissions_cap")] = None
    cost_weight: Series | None = None
    store_weight: Series | None = None
    energy_weight: Series | None = None
    horizon: int | None = Field(None, ge=1)
    overlap: int = Field(0, ge=0)
    conduct: Literal["leader", "cournot"] = "leader"
    conjecture: float = Field(1.0, ge=0, le=1)
    elasticity: float = 0.0
    reference_price: PriceSeries | None = None
    merge: tuple[str, ...] = ()
    design: Literal["nodal", "zonal"] = "nodal"
    redispatch: Literal["cost", "market"] = "cost"
    calibrate: Literal["conjectures", "demand", "both"] | None = None
    extra_functionality: str | None = None
    transmission_losses: bool = False
    linearized_unit_commitment: bool = False

    @property
    def has_leaders(self) -> bool:
        return bool(self.strategic) and self.conduct == "leader"


class PlacedBus(Bus):
    carrier: str = "AC"
    zone: str | None = None
    x: Annotated[Degrees | None, Alias("longitude"), Alias("lon")] = None
    y: Annotated[Degrees | None, Alias("latitude"), Alias("lat")] = None

    @property
    def is_electric(self) -> bool:
        return self.carrier.lower() in ELECTRIC


class Buildable(Row):
    """With a `capital_cost`, the row's limits are those of one unit, and its owner chooses how
    many to build. The cost of the `existing` units is left out of `total_cost`, as in PyPSA."""

    id: str
    capital_cost: Money | None = None
    build_min: Annotated[float, AtMost("build_max")] = 0.0
    build_max: float | None = None
    existing: float = 0.0


class NodalLine(Line, Buildable):
    """`rating` is the share of `limit` that can be used in each period."""

    rating: Series = 1.0


class Asset(Buildable):
    owner: str | None = None
    carrier: str | None = None
    cost_quadratic: Quadratic = Field(0.0, ge=0)

    def _standing(self, limit: Any) -> float:
        units = 1 if self.capital_cost is None else self.existing
        return max(limit.values()) * units if limit else 0.0


class Dispatchable(Asset):
    """`ramp` holds in each direction for which `ramp_up` or `ramp_down` is blank."""

    p_min: Annotated[PowerSeries | None, AtMost("p_max")] = 0.0
    p_max: PowerSeries | None
    ramp: RampSeries | None = None
    ramp_up: RampSeries | None = None
    ramp_down: RampSeries | None = None

    @property
    def most_sold(self) -> float:
        return self._standing(self.p_max)


class OwnedGenerator(Dispatchable):
    """An hour at output p costs cost_fixed + cost p + cost_quadratic p^2 + cost_cubic p^3."""

    node: Annotated[BusId, Alias("bus")]
    cost: Annotated[PriceSeries, Expected("it runs for free")] = 0.0
    cost_cubic: Annotated[float, Unit(power=-3, money=1)] = 0.0
    cost_fixed: Money = 0.0
    emissions: Intensity = 0.0
    energy_min: Annotated[Energy | None, AtMost("energy_max")] = None
    energy_max: Energy | None = None


class Link(Dispatchable):
    """It takes p at `from_bus`, and delivers efficiency p - loss_fixed at `to_bus`.

    Limits and costs refer to p. A negative efficiency at a further bus is a further intake.
    """

    from_bus: BusId
    to_bus: BusId
    efficiency: Series = 1.0
    loss_fixed: Power = 0.0
    cost: PriceSeries = 0.0
    cost_cubic: Annotated[float, Unit(power=-3, money=1)] = 0.0
    cost_fixed: Money = 0.0
    to_bus2: BusId | None = None
    efficiency2: Series = 1.0
    to_bus3: BusId | None = None
    efficiency3: Series = 1.0
    to_bus4: BusId | None = None
    efficiency4: Series = 1.0

    @property
    def outlets(self) -> list[tuple[str, Any]]:
        """Each bus that it delivers to, with the efficiency."""
        ports = ("", *_MORE_PORTS)
        pairs = ((getattr(self, f"to_bus{k}"), getattr(self, f"efficiency{k}")) for k in ports)
        return [(bus, efficiency) for bus, efficiency in pairs if bus is not None]

    @property
    def buses(self) -> list[str]:
        return [self.from_bus, *(bus for bus, _ in self.outlets)]


class OwnedStore(Asset):
    """A `cyclic` store ends where it began, at a level of its own choice if `initial` is blank.

    Any other starts at `initial`, or empty. `cost_quadratic` is on the discharge, `level_cost` on
    each MWh held for an hour, and `emissions` on each MWh by which the level falls in all.
    """

    node: Annotated[BusId, Alias("bus")]
    capacity: EnergySeries | None
    min_level: Annotated[EnergySeries | None, AtMost("capacity")] = 0.0
    max_charge: PowerSeries | None = None
    max_discharge: PowerSeries | None = None
    charge_efficiency: Series = 1.0
    discharge_efficiency: Series = 1.0
    standing_loss: Series = 0.0
    inflow: PowerSeries = 0.0
    charge_cost: PriceSeries = 0.0
    discharge_cost: PriceSeries = 0.0
    level_cost: PriceSeries = 0.0
    spill_cost: PriceSeries = 0.0
    initial: Energy | None = None
    cyclic: bool = True
    emissions: Annotated[float, Unit(power=-1, names=("t/MWh",))] = 0.0

    @property
    def most_sold(self) -> float:
        return self._standing(self.max_discharge)


class SetPoint(Row):
    """Holds one quantity of one device at a value in one period. A store's `output` is net."""

    table: Literal["generators", "links", "stores"]
    device: str
    period: int = Field(ge=1)
    quantity: Literal["output", "charge", "discharge", "level"] = "output"
    value: Power


class OwnerRule(Row):
    """Devices without an owner whose id fits `pattern`, with * and ?, belong to `owner`."""

    pattern: Annotated[str, Alias("name"), Alias("device"), Alias("generator")]
    owner: str


class ZoneRule(Row):
    """Buses whose id fits `pattern` lie in `zone`."""

    pattern: Annotated[str, Alias("bus"), Alias("node")]
    zone: str


class Contract(Row):
    """The owner has sold `quantity` forward at `price`, against the spot price at `node`.

    Blanks mean the reference price, the mean price of all demand, and every period.
    """

    owner: str
    quantity: PowerSeries
    price: PriceSeries | None = None
    node: Annotated[str | None, Alias("bus")] = None
    period: int | None = Field(None, ge=1)


class Conjecture(Row):
    id: Annotated[str, Alias("owner")]
    conjecture: float = Field(ge=0, le=1)


class TransferLimit(Row):
    """It holds both ways, unless the way back has a row of its own."""

    from_zone: str
    to_zone: str
    limit: Power = Field(ge=0)


class ObservedPrice(Row):
    node: Annotated[str, Alias("bus")]
    period: int = Field(ge=1)
    price: Price


# They describe the market and not the system, so they may lie beside another tool's file.
MARKET_TABLES: dict[str, type[Row]] = {
    "owners": OwnerRule,
    "zones": ZoneRule,
    "contracts": Contract,
    "conjectures": Conjecture,
    "transfer_limits": TransferLimit,
    "observed_prices": ObservedPrice,
}
