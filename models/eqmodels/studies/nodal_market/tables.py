"""The tables of a nodal market, where they are imported from, and the checks that span rows."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from eqlib import InputError
from eqlib.cases import Alias, Case, Fault, Record, Schema, beside, note, quoted, suggestion
from eqmodels.devices.load import Load, giving_and_taking
from eqmodels.networks.graph import loop_faults, unsupplied_faults
from eqmodels.networks.matpower import import_grid
from eqmodels.networks.pypsa_files import is_network, open_network
from eqmodels.networks.pypsa_tables import network_tables
from eqmodels.studies.nodal_market import rows
from eqmodels.studies.nodal_market.market_checks import market_faults
from eqmodels.studies.nodal_market.owners import ASSET_TABLES

WEIGHTS = ("cost_weight", "store_weight", "energy_weight")
_STORE_RANGES = {
    "charge_efficiency": (lambda v: 0 <= v <= 1, "from 0 to 1. Write 90% as 0.9"),
    "discharge_efficiency": (lambda v: 0 < v <= 1, "above 0 and at most 1. Write 90% as 0.9"),
    "standing_loss": (lambda v: 0 <= v <= 1, "from 0 to 1"),
}


class NodalLoad(Load):
    node: Annotated[rows.BusId, Alias("bus")]


def _network_faults(case: Case) -> Iterator[Fault]:
    yield from loop_faults(case, "lines", "from_bus", "to_bus")
    giving, taking = giving_and_taking(case["power_loads"], case.periods)
    supplied = giving | {row.node for row in (*case["generators"], *case["stores"])}
    joined = [(line.from_bus, line.to_bus) for line in case["lines"]]
    joined += [(link.from_bus, bus) for link in case["links"] for bus, _ in link.outlets]
    yield from unsupplied_faults(case, "buses", joined, supplied, taking)
    buying = (g.p_min is None or min(g.p_min.values()) < 0 for g in case["generators"])
    if not taking and not any(buying):
        note(
            "nobody demands anything, so there is no market. The demand belongs in the table "
            "power_loads, with the columns id, node and demand."
        )


def _values(series: Any) -> Any:
    return series.values() if series else ()


def _range_faults(case: Case) -> Iterator[Fault]:
    for name in WEIGHTS:
        lowest = min(_values(getattr(case.settings, name)), default=1)
        if lowest < 0 or (lowest == 0 and name == "cost_weight"):
            yield case.fault("settings", None, None, f"{name} must be above 0 in every period.")
    ramps = ("ramp", "ramp_up", "ramp_down")
    never_negative = {"generators": ramps, "links": ramps, "lines": ("rating",)}
    for table, columns in (never_negative | {"stores": ("max_charge", "max_discharge")}).items():
        for row, column in ((row, column) for row in case[table] for column in columns):
            if (lowest := min(_values(getattr(row, column)), default=0)) < 0:
                yield case.fault(table, row, column, f"{lowest:g} must be at least 0.")
    for store in case["stores"]:
        for column, (allowed, words) in _STORE_RANGES.items():
            if not all(map(allowed, getattr(store, column).values())):
                yield case.fault("stores", store, column, f"this must be {words}.")
        held = store.cyclic and store.initial is not None and store.capital_cost is None
        if held and store.capacity and store.initial > store.capacity[case.periods[-1]]:
            yield case.fault("stores", store, "initial", "this is above the capacity. Lower it.")


def _building_faults(case: Case) -> Iterator[Fault]:
    for table in ("lines", *ASSET_TABLES):
        for row in (row for row in case[table] if row.capital_cost is None):
            if row.build_min or row.build_max is not None or row.existing:
                problem = "only a row with a capital cost can be built. Fill it in, with 0 if free."
                yield case.fault(table, row, "capital_cost", problem)


def _set_point_faults(case: Case) -> Iterator[Fault]:
    ids = {table: set(case.ids(table)) for table in ASSET_TABLES}
    for point in case["set_points"]:
        if point.device not in ids[point.table]:
            problem = f"{quoted(point.device)} is not an id in {point.table}. "
            problem += suggestion(point.device, case.ids(point.table))
            yield case.fault("set_points", point, "device", problem)
            return
        if point.quantity != "output" and point.table != "stores":
            yield case.fault("set_points", point, "quantity", "only a store has this quantity.")


def import_system(folder: Path, settings: rows.NodalSettings) -> Mapping[str, list[Record]]:
    """The rows of the MATPOWER file or PyPSA network that `grid` names."""
    for name in (k for k in ("extra_functionality", *rows.PYPSA_OPTIONS) if getattr(settings, k)):
        raise InputError(f"{name} needs a PyPSA network as it is, with no device added or edited.")
    if settings.grid and is_network(path := beside(folder, settings.grid)):
        return network_tables(open_network(path), path.name, settings.base_power)
    return import_grid(folder, settings, with_zones=True)


SCHEMA = Schema(
    "nodal-market",
    Path(__file__).parent / "case",
    rows.NodalSettings,
    {
        "buses": rows.PlacedBus,
        "lines": rows.NodalLine,
        "generators": rows.OwnedGenerator,
        "power_loads": NodalLoad,
        "stores": rows.OwnedStore,
        "links": rows.Link,
        "set_points": rows.SetPoint,
        **rows.MARKET_TABLES,
    },
    optional=("lines", "power_loads", "stores", "links", "set_points", *rows.MARKET_TABLES),
    checks=(_network_faults, _range_faults, _building_faults, _set_point_faults, market_faults),
    imports=import_system,
)
