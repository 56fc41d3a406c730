"""PyPSA's own equations of a network, as arrays under the names of a nodal market's model."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eqlib import InputError
from eqlib.decentralization import Axis, Family, read_linopy, write_linopy
from eqmodels.networks.pypsa_components import (
    KINDS,
    clear_outputs,
    move_outputs,
    period_hours,
    row_ids,
    static_of,
)
from eqmodels.networks.pypsa_files import ONE_AT_A_TIME, quietly

_NAMES = {
    "Generator-p": "output",
    "Link-p": "intake",
    "Process-p": "intake",
    "Line-s": "network.flow",
    "Transformer-s": "network.flow",
    "StorageUnit-p_store": "charge",
    "StorageUnit-p_dispatch": "discharge",
    "StorageUnit-state_of_charge": "level",
    "StorageUnit-spill": "spill",
    "Store-p": "discharge",
    "Store-e": "level",
} | {f"{kind}-{letter}_nom": "built" for kind, (_, letter) in KINDS.items()}
_TAKEN = {*_NAMES.values(), "network", "reserve", "market", "split", "paid_rows", "strategic"}
_TAKEN |= {"demand", "zonal", "settlement", "conjecture", "turned_up", "loads"}
_BALANCE = re.compile(r"Bus(-meshed-\d+)?-nodal_balance")
_LIMIT = re.compile(r"(Line|Transformer|Link|Process)-(fix|ext|com|v_ang)-.*(lower|upper).*")
# What n.optimize() refuses.
_STRICT = ["unknown_buses", "maintenance", "phase_shift_bounds"]


class Equations:
    """The model that `n.optimize()` would solve. It takes over `network`, so pass a copy.

    Attributes:
        arrays: Indexed by id and period. The nodal balances are called `market`.
        devices: The table and id of each component, and `device` its number for each column, or -1.
        is_constant: Marks the columns that stand for the objective's constant.
        weights: For each row, what a MW counts for in the objective if it is a balance, or else 0.
        is_emission_limit, is_flow_limit: Mark those rows.
    """

    def __init__(
        self,
        network: Any,
        snapshots: Any,
        label: str,
        extra_functionality: Callable[[Any, Any], None] | None,
        options: Mapping[str, Any],
    ) -> None:
        self.network, self._snapshots = network, snapshots
        model = self._create_model(label, extra_functionality, options)
        arrays = read_linopy(model)
        self._ids = {kind: row_ids(network, kind) for kind in (*KINDS, "Bus")}
        self._periods = list(range(1, len(snapshots) * max(len(network.scenarios), 1) + 1))
        self._positions = {k: t for t, k in enumerate(model.parameters.snapshots.to_index())}
        self.devices = [(KINDS[k][0], one) for k in KINDS for one in self._ids[k].values()]
        self.device, self._signs = self._devices_and_signs(arrays.variables)
        self.is_constant = _marked(arrays.variables, "objective_constant".__eq__)
        limits = static_of(network, "GlobalConstraint")
        caps = {f"GlobalConstraint-{k}" for k in limits.index[limits.type == "primary_energy"]}
        self.is_emission_limit = _marked(arrays.constraints, caps.__contains__)
        self._row_names = [family.name for family in arrays.constraints]
        self.is_flow_limit = _marked(arrays.constraints, _LIMIT.fullmatch)
        self.arrays = replace(
            arrays.rescaled(self._signs),
            variables=list(map(self._renamed, arrays.variables)),
            constraints=list(map(self._renamed, arrays.constraints)),
        )
        self.weights, hours = np.zeros(len(arrays.row_lower)), period_hours(network, snapshots)[0]
        for family in (one for one in self.arrays.constraints if one.name == "market"):
            self.weights[family.span] = hours[family.axes["period"].codes]

    def _create_model(
        self, label: str, extra_functionality: Any, options: Mapping[str, Any]
    ) -> Any:
        import linopy

        network, has_periods = self.network, bool(len(self.network.investment_periods))
        create = partial(
            network.optimize.create_model,
            self._snapshots,
            has_periods,
            consistency_check=False,
            include_objective_constant=True,
            **options,
        )
        with quietly(label):
            network._multi_invest, model = int(has_periods), None
            network.consistency_check(strict=_STRICT)
            if extra_functionality is None:
                # Quicker, and never dense in loops times lines. A user's code may not expect it.
                with suppress(ValueError, TypeError, LookupError), linopy.options as chosen:
                    chosen["semantics"] = "v1"
                    model = create(sparse=True)
            model = create() if model is None else model
        if extra_functionality is not None:
            with ONE_AT_A_TIME:
                extra_functionality(network, model.parameters.snapshots.to_index())
        with quietly(label):
            if len(model.variables.sos):
                model.apply_sos_reformulation()
            # PyPSA needs the model to assign a solution. Without padding it takes little memory.
            for name, rows in list(model.constraints.items()):
                if all(index.nlevels == 1 for index in rows.indexes.values()):  # linopy needs it.
                    model.constraints.data[name] = rows.freeze()
        return model

    def __deepcopy__(self, memo: Any) -> "Equations":
        return self

    def _devices_and_signs(self, variables: Any) -> tuple[Any, Any]:
        """A generator's `output` is PyPSA's p times its sign: the MW that the bus sees."""
        width = sum(one.size for one in variables)
        numbers = {device: number for number, device in enumerate(self.devices)}
        device, signs = np.full(width, -1), np.ones(width)
        for family in variables:
            kind, names = family.name.partition("-")[0], family.axes.get("name")
            if kind not in KINDS or names is None:
                continue
            ids, table = self._ids[kind], KINDS[kind][0]
            found = [numbers.get((table, ids.get(name, "")), -1) for name in names.labels]
            device[family.span] = np.array(found, int)[names.codes]
            if family.name == "Generator-p":
                sign = static_of(self.network, kind).sign[names.labels].to_numpy(float)
                signs[family.span] = np.where(sign == 0, 1.0, sign)[names.codes]
        return device, signs

    def _renamed(self, family: Family) -> Family:
        kind, axes = family.name.partition("-")[0], dict(family.axes)
        name = "market" if _BALANCE.fullmatch(family.name) else _NAMES.get(family.name)
        if name is None:
            name = re.sub(r"\W", "_", family.name)
            name += "_" * (name in _TAKEN)
        if kind in self._ids and "name" in axes:
            labels = [self._ids[kind].get(one, one) for one in axes["name"].labels]
            axes["name"] = Axis(labels, axes["name"].codes)
        if name == "built":
            axes = {"table": Axis([KINDS[kind][0]], np.zeros(family.size, int))} | axes
        if "snapshot" in axes and self._positions.keys() >= set(axes["snapshot"].labels):
            periods = _numbered(axes.pop("snapshot"), self._positions)
            if "scenario" in axes and len(scenarios := self.network.scenarios):
                order = {scenario: number for number, scenario in enumerate(scenarios)}
                periods += len(self._positions) * _numbered(axes.pop("scenario"), order)
            axes["period"] = Axis(self._periods, periods)
        return replace(family, name=name, axes=axes)

    def emissions(self, row: int, x: Any) -> float:
        """Under one limit. PyPSA has moved the stores' initial levels to the right-hand side."""
        arrays, limits = self.arrays, self.network.components["GlobalConstraint"].static
        family = next(one for one in arrays.constraints if row < one.start + one.size)
        scenario = family.keys([row - family.start])[0]
        name = self._row_names[arrays.constraints.index(family)].partition("-")[2]
        stated = limits.constant[name if scenario is None else (scenario, name)]
        limit = next(filter(np.isfinite, (arrays.row_upper[row], arrays.row_lower[row])))
        return float((arrays.matrix[[row]] @ x)[0] + stated - limit)

    def write(self, x: Any, duals: Any, cost: float, network: Any, all_duals: bool) -> None:
        """Lets PyPSA assign a solution of `arrays`, and gives `network` the outputs."""
        own = self.network
        for kind in ("Bus", "Load", *KINDS):
            names, given = (static_of(one, kind).index for one in (own, network))
            for name in names.symmetric_difference(given)[:1]:
                raise InputError(f"The model was not made from this network: see {kind} '{name}'.")
        if not (
            own.snapshots.equals(network.snapshots) and own.scenarios.equals(network.scenarios)
        ):
            raise InputError("The model was not made from this network: its snapshots differ.")
        with quietly("the result"):
            write_linopy(own.model, x / self._signs, duals, cost)
            clear_outputs(own)
            own.optimize.assign_solution()
            own.optimize.assign_duals(all_duals)
            own.optimize.post_processing()
            move_outputs(own, network)


def _marked(families: Any, is_chosen: Callable[[str], Any]) -> Any:
    chosen = [bool(is_chosen(family.name)) for family in families]
    return np.repeat(chosen, [family.size for family in families])


def _numbered(axis: Axis, numbers: Mapping[Any, int]) -> Any:
    return np.array([numbers[label] for label in axis.labels], np.int32)[axis.codes]
