"""From a live PyPSA network to a market, and its results back."""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo

from eqlib import InputError, Pricing, Result
from eqlib.cases import Record
from eqlib.decentralization import solved_model
from eqmodels.networks.pypsa_components import copy_of
from eqmodels.networks.pypsa_tables import network_tables
from eqmodels.studies.nodal_market.model import build_model, firms
from eqmodels.studies.nodal_market.network_case import OWNERS_ALONE, NetworkCase, network_case
from eqmodels.studies.nodal_market.rows import PYPSA_OPTIONS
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
        **settings: Those of `nodal-market`, such as `strategic` and `price_cap`.

    Returns:
        A Pyomo model, for `eq.solve`. Print it to see who owns what.
    """
    if not hasattr(network, "calculate_dependent_values"):
        raise InputError(f"from_pypsa takes a pypsa.Network, not a {type(network).__name__}.")
    if callable(owners):
        raise InputError("Pass the function by name, as extra_functionality=...")
    if not (extra_functionality is None or callable(extra_functionality)):
        raise InputError("extra_functionality must be a function of a network and its snapshots.")
    title = network.name or "PyPSA network"
    rules = ({"pattern": pattern, "owner": owner} for pattern, owner in (owners or {}).items())
    tables = {"owners": [Record("owners", None, cells) for cells in rules]}
    if not any("." in key or key in SCHEMA.tables for key in settings):
        case = OWNERS_ALONE.of_records(title, tables, settings)
        return build_model(network_case(case, copy_of(network), title, extra_functionality))
    if extra_functionality or any(map(settings.get, PYPSA_OPTIONS)):
        raise InputError("Edit the network itself: a cell of a table cannot be set with these.")
    tables |= network_tables(copy_of(network), title, settings.get("base_power", 100.0))
    return build_model(SCHEMA.of_records(title, tables, settings))


def to_pypsa(result: Result | Pricing, network: Any, assign_all_duals: bool = False) -> None:
    """Write a result into a PyPSA network, by PyPSA's own assignment, as `n.optimize()` would.

    The outputs of an earlier optimisation are replaced, and no input changes.

    Args:
        result: A solved result, or a `Pricing`, of a model that `from_pypsa` made.
        network: The network that the model came from.
        assign_all_duals: As in `n.optimize`: also write series such as `mu_upper`.
    """
    m = solved_model(result)
    if not isinstance(getattr(m, "case", None), NetworkCase):
        raise InputError(
            "to_pypsa takes the result of a model that from_pypsa made, with no table edited."
        )
    x, duals = m.split.solution(result)
    equations = m.case.equations
    cost = equations.arrays.costs(x)[equations.is_constant].sum()
    cost += sum(pyo.value(block.cost) for block in (m.grid, *firms(m).values()))
    equations.write(x, duals, cost, network, assign_all_duals)
