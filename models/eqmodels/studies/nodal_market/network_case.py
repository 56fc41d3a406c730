"""A case whose system is a PyPSA network, and the choice between that and tables."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eqlib import InputError
from eqlib.cases import Case, beside, cell_text, match, raise_faults
from eqlib.study import Request
from eqmodels.networks import pypsa_components as components
from eqmodels.networks.pypsa_equations import Equations
from eqmodels.networks.pypsa_files import is_network, load_function, open_network, quietly
from eqmodels.studies.nodal_market import rows
from eqmodels.studies.nodal_market.market_checks import market_faults
from eqmodels.studies.nodal_market.tables import SCHEMA

MARKET_ALONE = replace(SCHEMA, tables=rows.MARKET_TABLES, checks=(), imports=None)


class Device(NamedTuple):
    """What the reports need of a generator, store, link or line.

    It can sell `availability` times its `size` in each period, in MW.
    """

    id: str
    buses: tuple[str, ...]
    owner: str | None
    carrier: str | None
    size: float
    availability: Any

    @property
    def most_sold(self) -> float:
        return self.size * share if (share := float(self.availability.max())) else 0.0

    @property
    def node(self) -> str:
        return self.buses[0]

    @property
    def from_bus(self) -> str:
        return self.node

    @property
    def to_bus(self) -> str:
        return self.buses[min(1, len(self.buses) - 1)]


class Demand(NamedTuple):
    id: str
    node: str
    series: Any

    def wants(self, period: int) -> float:
        return float(self.series[period - 1])


@dataclass(frozen=True)
class NetworkCase(Case):
    """Its tables only say what stands where, and whose it is. The rest is in PyPSA's `equations`.

    The periods count the `snapshots` from 1, and run through them once for each scenario.
    """

    network: Any = field(kw_only=True)
    snapshots: Any = field(kw_only=True)
    label: str = field(kw_only=True)
    extra_functionality: Callable[[Any, Any], None] | None = field(kw_only=True)

    @cached_property
    def equations(self) -> Equations:
        options = {name: getattr(self.settings, name) for name in rows.PYPSA_OPTIONS}
        return Equations(
            self.network, self.snapshots, self.label, self.extra_functionality, options
        )

    def __deepcopy__(self, memo: Any) -> "NetworkCase":
        return self

    def period_labels(self) -> dict[str, Any]:
        """Each period's scenario and investment period, if the network has any."""
        scenarios, snapshots = self.network.scenarios, self.snapshots
        labels = {"scenario": np.repeat(scenarios, len(snapshots))} if len(scenarios) else {}
        if len(self.network.investment_periods):
            years = snapshots.get_level_values(0)
            labels["investment_period"] = np.tile(years, max(len(scenarios), 1))
        return labels

    def most_output(self) -> Any:
        """The MW that all generators can make in each period."""
        static = components.active(components.static_of(self.network, "Generator"))
        shares = components.by_period(self.network, self.snapshots, "Generator", "p_max_pu")
        sizes = static.p_nom.mask(static.p_nom_extendable, np.inf) * static.sign.clip(lower=0)
        with np.errstate(invalid="ignore"):
            return np.nansum(shares * sizes.to_numpy(), axis=1)


def varied(case: Case, tables: Any = (), profiles: Any = (), **settings: Any) -> Case:
    """Another market on the same system. PyPSA's equations are not built again."""
    shared = {"equations": case.equations} if isinstance(case, NetworkCase) else {}
    vars(other := copy.copy(case)).update(
        shared,
        tables={**case.tables, **dict(tables)},
        profiles={**case.profiles, **dict(profiles)},
        settings=case.settings.model_copy(update=settings),
    )
    return other


def read_case(request: Request) -> Case:
    """A network keeps its own equations, unless the case adds rows to it or edits its cells."""
    folder, settings, tables = SCHEMA.preview(request)
    path = beside(folder, str(settings["grid"])) if settings.get("grid") else None
    if path is None or not is_network(path) or tables - rows.MARKET_TABLES.keys():
        return SCHEMA.read(request)
    case, function = MARKET_ALONE.read(request), None
    if name := case.settings.extra_functionality:
        if match("extra_functionality", list(request.settings)) is None:
            raise InputError(
                f"A case is data, and never runs code by itself. To run {name}, move that setting "
                "from the case to --set extra_functionality=FILE."
            )
        function = load_function(folder, name)
    return network_case(case, open_network(path), path.name, function)


def network_case(case: Case, network: Any, label: str, extra_functionality: Any) -> NetworkCase:
    """`case` has the settings and the market's tables. It takes the network over: pass a copy."""
    settings, snapshots = case.settings, network.snapshots[: case.settings.periods]
    if (settings.periods or 0) > len(snapshots):
        raise InputError(f"{label} has only {len(snapshots)} snapshots. Lower periods.")
    with quietly(label):
        _set_weights(network, settings)
        _set_emission_limits(network, settings)
        components.note_unread_owners(network)
        money, energy = components.period_hours(network, snapshots)
        tables = _outline(network, snapshots)
    periods = tuple(range(1, len(money) + 1))
    hours = {
        name: dict(zip(periods, values.tolist(), strict=True))
        for name, values in (("cost_weight", money), ("energy_weight", energy))
    }
    given: dict[str, Any] = vars(case) | {
        "periods": periods,
        "settings": settings.model_copy(update=hours),
    }
    given["tables"] = tables | dict(case.tables)
    whole = NetworkCase(
        **given,
        network=network,
        snapshots=snapshots,
        label=label,
        extra_functionality=extra_functionality,
    )
    raise_faults(list(market_faults(whole)))
    return whole


def _set_weights(network: Any, settings: Any) -> None:
    """`period_hours` stands for the weightings that are 1 throughout, and ramps are per hour."""
    weightings, hours = network.snapshot_weightings, settings.period_hours
    for column, name in components.WEIGHTINGS.items():
        if (given := getattr(settings, name)) is not None:
            if (least := min(given.values())) < 0 or (least == 0 and name == "cost_weight"):
                raise InputError(f"{name} must be above 0 in every period.")
            weightings[column] = least
        elif hours != 1 and (weightings[column] == 1).all():
            weightings[column] = hours
    for kind in ("Generator", "Link", "Process") if hours != 1 else ():
        for data in (network.components[kind].static, network.components[kind].dynamic):
            for ramp in ("ramp_limit_up", "ramp_limit_down"):
                data[ramp] = data[ramp] * hours


def _set_emission_limits(network: Any, settings: Any) -> None:
    """Each setting replaces the network's limits on that side."""
    for name, sense, other in (("emissions_cap", "<=", ">="), ("emissions_floor", ">=", "<=")):
        if (limit := getattr(settings, name)) is None:
            continue
        limits = network.components["GlobalConstraint"].static
        emitted = limits.type == "primary_energy"
        attribute = next(iter(limits.carrier_attribute[emitted]), "co2_emissions")
        emitted &= limits.carrier_attribute == attribute
        limits.loc[emitted & (limits.sense == "=="), "sense"] = other
        if (replaced := emitted & (limits.sense == sense)).any():
            limits.loc[replaced, "constant"] = limit
        else:
            stated = {"sense": sense, "constant": limit, "carrier_attribute": attribute}
            network.add("GlobalConstraint", name, type="primary_energy", **stated)


def _outline(network: Any, snapshots: Any) -> dict[str, tuple[Any, ...]]:
    tables: dict[str, tuple[Any, ...]] = {"buses": tuple(_buses(network))}
    for kind, (table, _) in components.KINDS.items():
        tables[table] = (*tables.get(table, ()), *_devices(network, snapshots, kind))
    loads = components.active(components.static_of(network, "Load"))
    wanted = components.by_period(network, snapshots, "Load", "p_set") * -loads.sign.to_numpy()
    names, nodes = map(cell_text, loads.index), map(cell_text, loads.bus)
    return tables | {"power_loads": tuple(map(Demand, names, nodes, np.nan_to_num(wanted).T))}


def _buses(network: Any) -> Iterator[rows.PlacedBus]:
    static, ids = components.static_of(network, "Bus"), components.row_ids(network, "Bus")
    columns = static.reindex(columns=["carrier", "zone", "x", "y"])
    for name, carrier, zone, x, y in columns.itertuples():
        x, y = (x, y) if np.hypot(x, y) > 0 else (None, None)
        yield rows.PlacedBus.model_construct(
            id=ids[name], carrier=carrier or "AC", zone=components.owner_in(zone), x=x, y=y
        )


def _devices(network: Any, snapshots: Any, kind: str) -> Iterator[Device]:
    static, ids = components.static_of(network, kind), components.row_ids(network, kind)
    if (static := components.active(static)).empty:
        return
    sizes = static["p_nom"].tolist() if "p_nom" in static else [0.0] * len(static)
    shares = np.zeros((len(snapshots) * max(len(network.scenarios), 1), len(static)))
    if "p_nom" in static:
        signs = np.maximum(np.asarray(static.get("sign", 1.0)), 0)
        shares = np.nan_to_num(components.by_period(network, snapshots, kind, "p_max_pu")) * signs
    ports = static.filter(regex=r"^bus\d*$").sort_index(axis=1).to_numpy().tolist()
    owners = static["owner"].tolist() if "owner" in static else [None] * len(static)
    carriers = static["carrier"].tolist() if "carrier" in static else [None] * len(static)
    columns = static.index.tolist(), ports, owners, carriers, sizes, shares.T
    for name, ends, owner, carrier, size, share in zip(*columns, strict=True):
        buses = tuple(cell_text(bus) for bus in ends if isinstance(bus, str) and bus)
        if not buses:
            raise InputError(f"{kind} '{name}' has no bus.")
        yield Device(ids[name], buses, components.owner_in(owner), carrier or None, size, share)
