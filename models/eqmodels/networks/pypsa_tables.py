"""A PyPSA network as the tables of a nodal market, with the meaning of `n.optimize()`."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from eqlib import InputError
from eqlib.cases import Fault, Record, quoted, raise_faults
from eqmodels.networks.graph import islands
from eqmodels.networks.pypsa_components import (
    KINDS,
    WEIGHTINGS,
    active,
    note_unread_owners,
    owner_in,
    row_ids,
)
from eqmodels.networks.pypsa_coverage import network_faults
from eqmodels.networks.pypsa_files import quietly

# The attributes behind each column, so that a fault is told in PyPSA's words.
_ATTRIBUTES = {
    "node": "bus",
    "from_bus": "bus0",
    "to_bus": "bus1",
    "to_bus2": "bus2",
    "to_bus3": "bus3",
    "to_bus4": "bus4",
    "demand": "p_set",
    "reactance": "x, r or num_parallel",
    "limit": "s_nom or s_max_pu",
    "rating": "s_max_pu",
    "shift": "phase_shift",
    "angle_min": "v_ang_max",
    "angle_max": "v_ang_max",
    "p_min": "p_nom or p_min_pu",
    "p_max": "p_nom or p_max_pu",
    "cost": "marginal_cost",
    "cost_quadratic": "marginal_cost_quadratic",
    "ramp_up": "ramp_limit_up",
    "ramp_down": "ramp_limit_down",
    "emissions": "efficiency or its carrier's emissions",
    "energy_min": "e_sum_min",
    "energy_max": "e_sum_max",
    "capacity": "e_nom, e_max_pu or max_hours",
    "min_level": "e_min_pu",
    "max_charge": "p_nom or p_min_pu",
    "max_discharge": "p_nom or p_max_pu",
    "charge_efficiency": "efficiency_store",
    "discharge_efficiency": "efficiency_dispatch",
    "charge_cost": "marginal_cost",
    "discharge_cost": "marginal_cost",
    "level_cost": "marginal_cost_storage",
    "initial": "e_initial or state_of_charge_initial",
}


def network_tables(network: Any, label: str, base_power: float) -> dict[str, list[Record]]:
    """PyPSA fills in derived columns, such as the impedances of line types, so pass a copy."""
    with quietly(label):
        # This also registers the ports that were added as columns.
        network.calculate_dependent_values()
        if faults := list(network_faults(network, label)):
            advice = "tables cannot hold this. The network runs as it is, if no table is edited."
            raise_faults([*faults, Fault(label, advice)])
        note_unread_owners(network)
        return Tables(network, label, base_power).made()


class _Component(dict[str, Any]):
    """One component's attributes: each a number, or an array over the snapshots."""

    def __init__(self, kind: str, name: str, attributes: dict[str, Any]) -> None:
        super().__init__(attributes)
        self.kind, self.name = kind, name

    def times_size(self, per_unit: Any) -> Any:
        """In MW or MWh; for one unit of its size if it is extendable. Zero times infinity is 0."""
        letter = KINDS[self.kind][1]
        size = 1.0 if self[f"{letter}_nom_extendable"] else self[f"{letter}_nom"]
        return np.where(np.equal(per_unit, 0), 0.0, np.multiply(per_unit, size))


class Tables:
    """Of a network whose dependent values were calculated."""

    def __init__(self, network: Any, label: str, base_power: float) -> None:
        self.network, self.label, self.base_power = network, label, base_power
        self.tables: dict[str, list[Record]] = defaultdict(list)
        self.profiles: dict[str, list[float]] = {}
        self.ids = {kind: row_ids(network, kind) for kind in ("Bus", "Load", *KINDS)}
        limits = network.components["GlobalConstraint"].static
        emitted = next(iter(limits.carrier_attribute), "co2_emissions")
        self.intensity = network.components["Carrier"].static[emitted].fillna(0).to_dict()

    def made(self) -> dict[str, list[Record]]:
        self._add_buses()
        self._add_branches()
        for load in self._components("Load"):
            self._add("power_loads", load, node=load["bus"], demand=-load["sign"] * load["p_set"])
        for kind, add in (
            ("Generator", self._add_generator),
            ("Link", self._add_link),
            ("StorageUnit", self._add_storage_unit),
            ("Store", self._add_store),
        ):
            for component in self._components(kind):
                add(component)
        self.tables["settings"] = [Record(self.label, None, self._settings())]
        for k in range(len(self.network.snapshots)):
            cells = {"period": k + 1} | {name: values[k] for name, values in self.profiles.items()}
            place = f"{self.label}, snapshot {self.network.snapshots[k]}"
            self.tables["profiles"].append(Record(place, None, cells))
        return dict(self.tables)

    def _components(self, kind: str) -> list[_Component]:
        component = self.network.components[kind]
        static = active(component.static)
        found = {n: _Component(kind, n, row) for n, row in static.to_dict("index").items()}
        inputs = component.defaults.index[component.defaults.status.str.startswith("Input")]
        for attribute in inputs.intersection(list(component.dynamic)):
            frame = component.dynamic[attribute].reindex(self.network.snapshots)
            for name, values in zip(frame.columns, frame.to_numpy(float).T, strict=True):
                if name in found:
                    found[name][attribute] = values
        if kind in KINDS and found:
            for name, cost in component.periodized_cost.to_series().items():
                if name in found:
                    found[name]["capital_cost"] = cost
        return list(found.values())

    def _cell(self, value: Any, profile: str) -> Any:
        """A number, or the name of a new profile."""
        if not isinstance(value, np.ndarray):
            return value
        if (value == value.flat[0]).all():
            return float(value.flat[0]) + 0.0
        self.profiles[profile] = value.tolist()
        return profile

    def _add(self, table: str, component: _Component, **values: Any) -> None:
        name = self.ids[component.kind][component.name]
        cells: dict[str, Any] = {"id": name}
        for column, value in values.items():
            if value is not None:
                cells[column] = self._cell(value, f"{table}.{name}.{column}")
        if table in ("generators", "links", "stores"):
            if owner := owner_in(component.get("owner")):
                cells["owner"] = owner
            if component["carrier"]:
                cells["carrier"] = component["carrier"]
        if component.kind in KINDS:
            cells |= _investment(component)
        place = f"{self.label}, {component.kind} {quoted(component.name)}"
        origins = {k: f"{place}, {_ATTRIBUTES[k]}" for k in cells if k in _ATTRIBUTES}
        self.tables[table].append(Record(place, None, cells, origins=origins))

    def _hold(self, component: _Component, quantity: str, values: Any) -> None:
        if isinstance(values, float) and math.isnan(values):
            return
        device = self.ids[component.kind][component.name]
        cells = {"table": KINDS[component.kind][0], "device": device, "quantity": quantity}
        values = np.broadcast_to(values, len(self.network.snapshots))
        for k in np.flatnonzero(~np.isnan(values)).tolist():
            point = cells | {"period": k + 1, "value": float(values[k])}
            self.tables["set_points"].append(Record(f"{self.label}, {device}", None, point))

    def _add_buses(self) -> None:
        for bus in self._components("Bus"):
            place = {k: bus[k] for k in "xy"} if math.hypot(bus["x"], bus["y"]) > 0 else {}
            self._add(
                "buses",
                bus,
                carrier=bus["carrier"] or None,
                zone=owner_in(bus.get("zone")),
                **place,
            )

    def _add_branches(self) -> None:
        """Flows follow reactances in an AC island, and resistances in any other."""
        branches = [*self._components("Line"), *self._components("Transformer")]
        carrier = self.network.components["Bus"].static.carrier.to_dict()
        ends = [
            (x["bus0"], x["bus1"]) for x in branches if {x["bus0"], x["bus1"]} <= carrier.keys()
        ]
        direct = {
            b for group in islands(list(carrier), ends) if carrier[group[0]] != "AC" for b in group
        }
        for branch in branches:
            is_direct, share = branch["bus0"] in direct, branch["s_max_pu"]
            is_constant = np.ndim(share) == 0
            impedance = branch["r_pu_eff" if is_direct else "x_pu_eff"]
            angle = _angle_limit(branch, impedance)
            self._add(
                "lines",
                branch,
                from_bus=branch["bus0"],
                to_bus=branch["bus1"],
                reactance=self.base_power * impedance,
                limit=branch.times_size(share if is_constant else 1.0),
                rating=None if is_constant else share,
                shift=branch.get("phase_shift") or None,
                angle_min=angle and -angle,
                angle_max=angle,
            )

    def _add_generator(self, generator: _Component) -> None:
        """Its output is counted as the bus sees it: PyPSA's p, times its sign."""
        sign = generator["sign"]
        if not sign:
            raise InputError(f"{self.label}, Generator {quoted(generator.name)}: its sign is 0.")
        energies = sorted(sign * generator[f"e_sum_{end}"] for end in ("min", "max"))
        least, most = (energy if math.isfinite(energy) else None for energy in energies)
        intensity = self.intensity.get(generator["carrier"], 0.0)
        self._add(
            "generators",
            generator,
            node=generator["bus"],
            **_dispatch(generator, sign),
            emissions=np.divide(intensity / sign, generator["efficiency"]) if intensity else None,
            energy_min=least,
            energy_max=most,
        )
        self._hold(generator, "output", sign * generator["p_set"])

    def _add_link(self, link: _Component) -> None:
        ports = {"from_bus": link["bus0"], "to_bus": link["bus1"], "efficiency": link["efficiency"]}
        for k in (2, 3, 4):
            if isinstance(bus := link.get(f"bus{k}"), str) and bus:
                ports |= {f"to_bus{k}": bus, f"efficiency{k}": link[f"efficiency{k}"]}
        self._add("links", link, **ports, **_dispatch(link, 1.0))
        self._hold(link, "output", link["p_set"])

    def _storage(self, store: _Component, cyclic: str, initial: str) -> dict[str, Any]:
        return {
            "node": store["bus"],
            "cyclic": bool(store[cyclic]),
            "initial": None if store[cyclic] else store[initial],
            "standing_loss": _unless_zero(store["standing_loss"]),
            "discharge_cost": _unless_zero(store["marginal_cost"]),
            "cost_quadratic": _unless_zero(store["marginal_cost_quadratic"]),
            "level_cost": _unless_zero(store["marginal_cost_storage"]),
            "emissions": _unless_zero(self.intensity.get(store["carrier"], 0.0)),
        }

    def _add_storage_unit(self, unit: _Component) -> None:
        self._add(
            "stores",
            unit,
            **self._storage(unit, "cyclic_state_of_charge", "state_of_charge_initial"),
            capacity=unit.times_size(unit["max_hours"]),
            max_charge=unit.times_size(-unit["p_min_pu"]),
            max_discharge=unit.times_size(unit["p_max_pu"]),
            charge_efficiency=unit["efficiency_store"],
            discharge_efficiency=unit["efficiency_dispatch"],
            inflow=_unless_zero(unit["inflow"]),
            spill_cost=_unless_zero(unit["spill_cost"]),
        )
        held = {
            "output": "p",
            "level": "state_of_charge",
            "charge": "p_store",
            "discharge": "p_dispatch",
        }
        for quantity, attribute in held.items():
            self._hold(unit, quantity, unit.get(f"{attribute}_set", math.nan))

    def _add_store(self, store: _Component) -> None:
        """Its marginal cost is on the net output, so charging earns it back."""
        self._add(
            "stores",
            store,
            **self._storage(store, "e_cyclic", "e_initial"),
            capacity=store.times_size(store["e_max_pu"]),
            min_level=_unless_zero(store.times_size(store["e_min_pu"])),
            charge_cost=_unless_zero(-store["marginal_cost"]),
        )
        self._hold(store, "output", store.get("p_set", math.nan))
        self._hold(store, "level", store.get("e_set", math.nan))

    def _settings(self) -> dict[str, Any]:
        settings = {}
        for column, name in WEIGHTINGS.items():
            hours = self.network.snapshot_weightings[column].to_numpy(float)
            if (hours != 1).any():
                settings[name] = self._cell(hours, name)
        limits = self.network.components["GlobalConstraint"].static
        if len(caps := limits.constant[limits.sense != ">="]):
            settings["emissions_cap"] = float(caps.min())
        if len(floors := limits.constant[limits.sense != "<="]):
            settings["emissions_floor"] = float(floors.max())
        return settings


def _angle_limit(branch: _Component, impedance: float) -> float | None:
    """PyPSA limits reactance times flow on transformers and on lines whose own carrier is AC."""
    is_limited = branch.kind == "Transformer" or branch["carrier"] == "AC"
    if not (is_limited and math.isfinite(branch["v_ang_max"]) and branch["x_pu_eff"]):
        return None
    return branch["v_ang_max"] * impedance / branch["x_pu_eff"]


def _unless_zero(value: Any) -> Any:
    return value if np.any(value) else None


def _investment(component: _Component) -> dict[str, float]:
    nominal = f"{KINDS[component.kind][1]}_nom"
    if not component[f"{nominal}_extendable"]:
        return {}
    low, high = component[f"{nominal}_min"], component[f"{nominal}_max"]
    if not math.isnan(held := component.get(f"{nominal}_set", math.nan)):
        low, high = max(low, held), min(high, held)
    cells = {"capital_cost": component["capital_cost"], "existing": component[nominal]}
    return cells | {"build_min": low} | ({"build_max": high} if math.isfinite(high) else {})


def _dispatch(component: _Component, sign: float) -> dict[str, Any]:
    """The columns that generators and links share."""
    low, high = component["p_min_pu"], component["p_max_pu"]
    ramps = []
    for way, switch in (("up", "start_up"), ("down", "shut_down")):
        limit = component[f"ramp_limit_{way}"]
        if not math.isnan(component.get(f"ramp_limit_{switch}", math.nan)):
            limit = np.nan_to_num(limit, nan=1.0)  # As PyPSA does.
        # The whole range of output is no limit at all.
        filled = np.nan_to_num(limit, nan=np.max(high) - np.min(low))
        ramps.append(None if np.isnan(limit).all() else component.times_size(abs(sign) * filled))
    if sign < 0:
        low, high, ramps = high, low, ramps[::-1]
    return {
        "p_min": _unless_zero(component.times_size(sign * low)),
        "p_max": component.times_size(sign * high),
        "cost": component["marginal_cost"] / sign,
        "cost_quadratic": _unless_zero(component["marginal_cost_quadratic"] / sign**2),
        "ramp_up": ramps[0],
        "ramp_down": ramps[1],
    }
