"""The study's settings and tables, and the checks that span them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from eqlib.cases import Case, Fault, Ref, Row, Schema, Series
from eqmodels.devices.generator import Generator
from eqmodels.devices.load import Load, giving_and_taking
from eqmodels.devices.rows import ConverterRow, StoreRow, converter_faults
from eqmodels.networks.gas import Compressor, GasFlow, GasNode, Pipe
from eqmodels.networks.graph import loop_faults, unsupplied_faults
from eqmodels.networks.heat import HeatNode, HeatPipe, junctions, mass_balance_faults
from eqmodels.networks.matpower import GridSettings, import_grid
from eqmodels.networks.power import Bus, Line


class Carrier(NamedTuple):
    """The names of one carrier's tables, and of a converter's column for its node."""

    nodes: str
    links: tuple[str, ...]
    generators: str
    loads: str
    stores: str
    port: str


CARRIERS = {
    "power": Carrier("buses", ("lines",), "generators", "power_loads", "power_stores", "bus"),
    "gas": Carrier(
        "gas_nodes", ("pipes", "compressors"), "gas_sources", "gas_loads", "gas_stores", "gas_node"
    ),
    "heat": Carrier(
        "heat_nodes", ("heat_pipes",), "heat_sources", "heat_loads", "heat_stores", "heat_node"
    ),
}


class MultiEnergySettings(GridSettings):
    gas_flow: GasFlow = "exact"
    linking: Literal["markets", "shared"] = "markets"
    ambient_temperature: Series = 10.0
    specific_heat: float = Field(4200.0, gt=0)
    starts: int = Field(0, ge=0)
    seed: int = Field(0, ge=0)


class SitedConverter(ConverterRow):
    """By default it belongs to the operator of its product, which for a CHP is heat."""

    owner: Literal["power", "gas", "heat"] | None = None
    bus: Annotated[str | None, Ref("buses")] = None
    gas_node: Annotated[str | None, Ref("gas_nodes")] = None
    heat_node: Annotated[str | None, Ref("heat_nodes")] = None

    @property
    def operator(self) -> str:
        return self.owner or [*self.yields()][-1]

    def node(self, carrier: str) -> str:
        return getattr(self, CARRIERS[carrier].port)


class PowerStore(StoreRow):
    node: Annotated[str, Ref("buses")]


class GasSource(Generator):
    node: Annotated[str, Ref("gas_nodes")]


class GasLoad(Load):
    node: Annotated[str, Ref("gas_nodes")]


class GasStore(StoreRow):
    node: Annotated[str, Ref("gas_nodes")]


class HeatSource(Generator):
    node: Annotated[str, Ref("heat_nodes")]


class HeatLoad(Load):
    node: Annotated[str, Ref("heat_nodes")]


class HeatStore(StoreRow):
    node: Annotated[str, Ref("heat_nodes")]


def carriers_of(case: Case) -> list[str]:
    return [carrier for carrier, tables in CARRIERS.items() if case[tables.nodes]]


def ends(link: Line | Pipe | Compressor | HeatPipe) -> tuple[str, str]:
    return (
        (link.from_bus, link.to_bus) if isinstance(link, Line) else (link.from_node, link.to_node)
    )


def _converter_faults(case: Case) -> Iterator[Fault]:
    yield from converter_faults(case, "converters", CARRIERS, CARRIERS)
    for row in case["converters"]:
        if row.problem() or not row.yields():
            continue
        for carrier, tables in CARRIERS.items():
            if carrier in row.device().carriers and row.node(carrier) is None:
                problem = (
                    f"a {row.kind or 'converter'} needs a place in {tables.nodes}. Fill it in."
                )
                yield case.fault("converters", row, tables.port, problem)
        if row.operator not in carriers_of(case):
            problem = f"the case has no {row.operator} network, and so no such operator."
            yield case.fault("converters", row, "owner", problem)


def _carrier_faults(case: Case) -> Iterator[Fault]:
    if not carriers_of(case):
        problem = "a case needs at least one of buses, gas_nodes and heat_nodes."
        yield case.fault("buses", None, None, problem)


def _network_faults(carrier: str, case: Case) -> Iterator[Fault]:
    tables, end = CARRIERS[carrier], "bus" if carrier == "power" else "node"
    for table in tables.links:
        yield from loop_faults(case, table, f"from_{end}", f"to_{end}")
    supplied = [row.node for row in case[tables.generators]]
    supplied += [c.node(carrier) for c in case["converters"] if carrier in c.yields()]
    links = [ends(link) for table in tables.links for link in case[table]]
    giving, taking = giving_and_taking(case[tables.loads], case.periods)
    yield from unsupplied_faults(case, tables.nodes, links, [*supplied, *giving], taking)


def _junction_faults(case: Case) -> Iterator[Fault]:
    closed = junctions(case["heat_nodes"], case["heat_pipes"])
    columns = dict.fromkeys(("heat_sources", "heat_loads", "heat_stores"), "node")
    for table, column in (columns | {"converters": "heat_node"}).items():
        for row in case[table]:
            if (node := getattr(row, column)) in closed:
                problem = f"'{node}' is a junction, where no heat passes. Use a source or a load."
                yield case.fault(table, row, column, problem)


_TABLES: dict[str, type[Row]] = {
    "buses": Bus,
    "lines": Line,
    "generators": Generator,
    "power_loads": Load,
    "power_stores": PowerStore,
    "gas_nodes": GasNode,
    "pipes": Pipe,
    "compressors": Compressor,
    "gas_sources": GasSource,
    "gas_loads": GasLoad,
    "gas_stores": GasStore,
    "heat_nodes": HeatNode,
    "heat_pipes": HeatPipe,
    "heat_sources": HeatSource,
    "heat_loads": HeatLoad,
    "heat_stores": HeatStore,
    "converters": SitedConverter,
}

SCHEMA = Schema(
    "multi-energy",
    Path(__file__).parent / "case",
    MultiEnergySettings,
    _TABLES,
    optional=tuple(_TABLES),
    checks=(
        _carrier_faults,
        _converter_faults,
        *(partial(_network_faults, carrier) for carrier in CARRIERS),
        _junction_faults,
        mass_balance_faults,
    ),
    imports=import_grid,
)
