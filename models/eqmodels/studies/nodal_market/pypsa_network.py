"""From a live PyPSA network to a market, and its results back."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from eqlib import InputError, Pricing, Result
from eqlib.cases import Case, Record, column_names
from eqlib.decentralization import solved_model
from eqlib.study import Findings, Request
from eqmodels.networks.pypsa_components import copy_of
from eqmodels.networks.pypsa_tables import network_tables
from eqmodels.studies.nodal_market.findings import findings_of
from eqmodels.studies.nodal_market.network_case import MARKET_ALONE, network_case
from eqmodels.studies.nodal_market.network_writing import write_network
from eqmodels.studies.nodal_market.outcomes import Markets
from eqmodels.studies.nodal_market.rows import MARKET_TABLES, PYPSA_OPTIONS
from eqmodels.studies.nodal_market.tables import SCHEMA


def from_pypsa(
    network: Any,
    owners: Mapping[str, str] | None = None,
    extra_functionality: Callable[[Any, Any], None] | None = None,
    **settings: Any,
) -> Any:
    """Turn a PyPSA network into a nodal market, by splitting PyPSA's own model among the owners.

    Args:
        network: A `pypsa.Network`. It is not changed.
        owners: {pattern of names: owner}, for components with nothing in a column `owner`.
        extra_functionality: A function `(n, snapshots)` that adds to `n.model`, as in
            `n.optimize`. It gets a copy of the network.
        **settings: Those of `nodal-market`, such as `strategic` and `conduct`. Also the tables
            `contracts`, `conjectures`, `zones`, `transfer_limits` and `observed_prices`, each as
            a DataFrame or a dict.

    Returns:
        A Pyomo model, for `eq.solve`. Print it to see who owns what. It is the market after any
        merger, and before any redispatch; `run_pypsa` gives those comparisons.
    """
    return Markets().model(_case(network, owners, extra_functionality, settings))


def run_pypsa(
    network: Any,
    owners: Mapping[str, str] | None = None,
    extra_functionality: Callable[[Any, Any], None] | None = None,
    *,
    time_limit: float | None = None,
    **settings: Any,
) -> Findings:
    """Do what `eqlib run` does, on a network in memory: solve and compare as the settings ask.

    Args:
        network: As in `from_pypsa`.
        owners: As in `from_pypsa`.
        extra_functionality: As in `from_pypsa`.
        time_limit: In seconds, for all the solves together.
        **settings: As in `from_pypsa`.

    Returns:
        The `status`, `figures`, `tables`, `remarks` and `plots` of the run.
    """
    case = _case(network, owners, extra_functionality, settings)
    return findings_of(case, Request(time_limit=time_limit))


def _case(network: Any, owners: Any, extra_functionality: Any, settings: dict[str, Any]) -> Case:
    if not hasattr(network, "calculate_dependent_values"):
        raise InputError(f"from_pypsa takes a pypsa.Network, not a {type(network).__name__}.")
    if callable(owners):
        raise InputError("Pass the function by name, as extra_functionality=...")
    if not (extra_functionality is None or callable(extra_functionality)):
        raise InputError("extra_functionality must be a function of a network and its snapshots.")
    title, given = network.name or "PyPSA network", settings | {"owners": owners}
    tables = {name: list(_records(name, given.pop(name, None))) for name in MARKET_TABLES}
    if not {key.partition(".")[0] for key in given} & (SCHEMA.tables.keys() - tables.keys()):
        case = MARKET_ALONE.of_records(title, tables, given)
        return network_case(case, copy_of(network), title, extra_functionality)
    if extra_functionality or any(map(given.get, PYPSA_OPTIONS)):
        raise InputError("Edit the network itself: a cell of a table cannot be set with these.")
    tables |= network_tables(copy_of(network), title, given.get("base_power", 100.0))
    return SCHEMA.of_records(title, tables, given)


def _records(table: str, given: Any) -> Iterator[Record]:
    """From a DataFrame or a list of rows. A dict or a Series fills the needed columns in order."""
    import pandas as pd

    row, headings = MARKET_TABLES[table], column_names(MARKET_TABLES[table])
    needed = [name for name, field in row.model_fields.items() if field.is_required()]
    advice = f"{table} must be a DataFrame, a list of rows or a dict, with {', '.join(needed)}."
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    elif hasattr(given, "items"):
        flat = [(*k, v) if isinstance(k, tuple) else (k, v) for k, v in given.items()]
        if any(len(cells) != len(needed) for cells in flat):
            raise InputError(advice)
        given = [dict(zip(needed, cells, strict=True)) for cells in flat]
    if not (given is None or isinstance(given, list | tuple)):
        raise InputError(advice)
    for number, cells in enumerate(given or (), 1):
        if not isinstance(cells, Mapping) or cells.keys() - headings.keys():
            raise InputError(f"{advice} Its columns can be {', '.join(row.model_fields)}.")
        filled = {headings[k]: v for k, v in cells.items() if pd.isna(v) is not True}
        yield Record(table, number, filled)


def to_pypsa(result: Result | Pricing, network: Any, assign_all_duals: bool = False) -> None:
    """Write a result into a PyPSA network, by PyPSA's own assignment, as `n.optimize()` would.

    The outputs of an earlier optimisation are replaced, and no input changes.

    Args:
        result: A solved result, or a `Pricing`, of a model that `from_pypsa` made.
        network: The network that the model came from.
        assign_all_duals: As in `n.optimize`: also write series such as `mu_upper`.
    """
    m = solved_model(result)
    if not hasattr(m, "case"):
        raise InputError("to_pypsa takes the result of a model that from_pypsa made.")
    write_network(m, result, network, assign_all_duals)
