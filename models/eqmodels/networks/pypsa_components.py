"""The components of a PyPSA network: their ids, their data by period, and their outputs."""

from typing import Any

import numpy as np

from eqlib import InputError
from eqlib.cases import cell_text, note, quoted

# Each kind of component: its table, and the letter of its nominal size.
KINDS = {
    "Generator": ("generators", "p"),
    "Link": ("links", "p"),
    "Process": ("links", "p"),
    "StorageUnit": ("stores", "p"),
    "Store": ("stores", "e"),
    "Line": ("lines", "s"),
    "Transformer": ("lines", "s"),
}
WEIGHTINGS = {"objective": "cost_weight", "stores": "store_weight", "generators": "energy_weight"}
_SHARES_A_TABLE = {"Store": "StorageUnit", "Process": "Link"}


def copy_of(network: Any) -> Any:
    """PyPSA refuses to copy a network that it has optimised, for the sake of the solver's model."""
    model, network._model = getattr(network, "_model", None), None
    try:
        return network.copy()
    finally:
        network._model = model


def static_of(network: Any, kind: str) -> Any:
    """By name. Of a network with scenarios, that of the first."""
    static = network.components[kind].static
    if static.index.nlevels == 1:
        return static
    return static.xs(network.scenarios[0]) if len(static) else static.droplevel(0)


def active(static: Any) -> Any:
    return static[static.active.astype(bool)] if "active" in static else static


def row_ids(network: Any, kind: str) -> dict[str, str]:
    """By name. Transformers share a table with lines, stores with storage units, and so on."""
    names = static_of(network, kind).index
    taken = set(static_of(network, _SHARES_A_TABLE[kind]).index if kind in _SHARES_A_TABLE else ())
    ids: dict[str, str] = {}
    for name in names.tolist():
        prefix = f"{kind.lower()} " if kind == "Transformer" or name in taken else ""
        if (other := ids.setdefault(prefix + cell_text(name), name)) != name:
            raise InputError(f"{kind} {quoted(other)} and {quoted(name)} differ only in spaces.")
    return {name: row for row, name in ids.items()}


def owner_in(cell: Any) -> str | None:
    return None if cell is None or cell_text(cell) in ("", "nan", "<NA>") else cell_text(cell)


def note_unread_owners(network: Any) -> None:
    for kind in ("Line", "Transformer", "Load"):
        if any(map(owner_in, static_of(network, kind).get("owner", ()))):
            name = network.components[kind].list_name
            note(f"the owners of {name} are not read: the grid operator stands for them.")


def by_period(network: Any, snapshots: Any, kind: str, attribute: str) -> Any:
    """An array with a row for each period and a column for each active component.

    The periods are the snapshots, repeated for each scenario.
    """
    names = active(static_of(network, kind)).index
    if names.empty:
        return np.zeros((len(snapshots) * max(len(network.scenarios), 1), 0))
    dense = network.get_switchable_as_dense(kind, attribute, snapshots)
    frames = [dense[scenario] for scenario in network.scenarios] or [dense]
    return np.vstack([frame[names].to_numpy(float) for frame in frames])


def period_hours(network: Any, snapshots: Any) -> tuple[Any, Any]:
    """What each period counts for in the objective, and its expected hours without discounting.

    One that does not count has its prices quoted for an hour.
    """
    money = energy = network.snapshot_weightings.objective.loc[snapshots].to_numpy(float)
    if len(network.investment_periods):
        weights = network.investment_period_weightings.loc[snapshots.get_level_values(0)]
        money, energy = money * weights.objective.to_numpy(), energy * weights.years.to_numpy()
    chances = network.scenario_weightings.weight.to_numpy() if len(network.scenarios) else [1.0]
    money, energy = (np.outer(chances, hours).ravel() for hours in (money, energy))
    return np.where(money > 0, money, 1.0), energy


def clear_outputs(network: Any) -> None:
    """The series and the optimal sizes of an earlier optimisation."""
    for component in network.components.values():
        status = component.defaults.status
        for name, frame in list(component.dynamic.items()):
            if status.get(name) == "Output" or (name.startswith("mu_") and name not in status):
                component.dynamic[name] = frame.iloc[:, :0]
        for name in _static_outputs(component):
            component.static[name] = float(component.defaults.default.get(name, 0.0))


def _static_outputs(component: Any) -> list[str]:
    outputs = component.defaults.index[component.defaults.status == "Output"]
    return [k for k in outputs if k in component.static and (k == "mu" or k.endswith("_opt"))]


def move_outputs(source: Any, target: Any) -> None:
    """Between two copies of a network. Series that PyPSA does not know are the user's own."""
    clear_outputs(target)
    for given in source.components.values():
        component = target.components[given.name]
        for name, frame in given.dynamic.items():
            is_new = name.startswith("mu_") or name not in component.dynamic
            if given.defaults.status.get(name, "Output" if is_new else "") == "Output":
                component.dynamic[name] = frame
        for name in _static_outputs(given):
            component.static[name] = given.static[name].reindex(component.static.index)
    for name in ("_objective", "_objective_constant", "_multi_invest"):
        setattr(target, name, getattr(source, name))
    clear_outputs(source)
