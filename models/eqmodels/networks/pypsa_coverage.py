"""What of a PyPSA network has no place in the tables. It is refused by name, never dropped."""

from collections.abc import Iterator
from typing import Any

from eqlib.cases import Fault, note, quoted
from eqmodels.networks.pypsa_components import active

_INVESTMENT = "capital_cost overnight_cost discount_rate fom_cost lifetime"
_SIZE = "{0}_nom {0}_nom_extendable {0}_nom_min {0}_nom_max {0}_nom_set " + _INVESTMENT
_COSTS = "marginal_cost marginal_cost_quadratic"
_DISPATCH = f"{_SIZE.format('p')} {_COSTS} p_min_pu p_max_pu p_set"
_RAMPS = "ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down"
_BRANCH = f"{_SIZE.format('s')} bus0 bus1 x r s_max_pu v_ang_max num_parallel"
_PORTS = " ".join(f"bus{k} efficiency{k}" for k in (2, 3, 4))
# The inputs that the tables carry, directly or through what PyPSA derives from them.
COVERED = {
    "Bus": "v_nom x y",
    "Carrier": "co2_emissions",
    "Load": "bus p_set sign",
    "Generator": f"{_DISPATCH} {_RAMPS} bus efficiency sign e_sum_min e_sum_max",
    "Link": f"{_DISPATCH} {_RAMPS} bus0 bus1 efficiency {_PORTS}",
    "Line": _BRANCH,
    "Transformer": f"{_BRANCH} tap_ratio tap_side tap_position phase_shift",
    "StorageUnit": f"{_DISPATCH} bus max_hours efficiency_store efficiency_dispatch inflow "
    "standing_loss spill_cost marginal_cost_storage state_of_charge_initial state_of_charge_set "
    "cyclic_state_of_charge p_dispatch_set p_store_set",
    "Store": f"{_SIZE.format('e')} {_COSTS} bus e_min_pu e_max_pu e_initial e_cyclic e_set p_set "
    "standing_loss marginal_cost_storage",
    "GlobalConstraint": "carrier_attribute sense constant",
}
# Labels, inputs of the AC power flow, and inputs that count only with something that is refused.
_WITHOUT_EFFECT = (
    "name type carrier active unit location color nice_name length terrain_factor weight "
    "control q_set g b model v_mag_pu_set v_mag_pu_min v_mag_pu_max v_ang_min "
    "start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time up_time_before "
    "down_time_before maintenance_duration maintenance_pu maintenance_events "
    "build_year max_growth max_relative_growth e_initial_per_period e_cyclic_per_period "
    "state_of_charge_initial_per_period cyclic_state_of_charge_per_period "
    "cyclic_delay cyclic_delay2 cyclic_delay3 cyclic_delay4"
)
_NOT_OPTIMISED = ("LineType", "TransformerType", "SubNetwork", "Shape", "ShuntImpedance")
_ALWAYS_CONSTANT = ("marginal_cost_quadratic", "phase_shift")


def network_faults(network: Any, label: str) -> Iterator[Fault]:
    if getattr(network, "has_scenarios", False):
        yield Fault(label, "scenarios are not covered. Pass one, from n.get_scenario(NAME).")
    elif len(network.investment_periods):
        yield Fault(label, "investment periods are not covered. Pass the network of one period.")
    else:
        for component in network.components.values():
            if len(component.static):
                yield from (Fault(label, problem) for problem in _problems(component))
        yield from (Fault(label, problem) for problem in _limit_problems(network))


def _problems(component: Any) -> Iterator[str]:
    kind, static = component.name, active(component.static)
    if kind == "ShuntImpedance":
        note("the shunt impedances are left out, as they are by PyPSA's own optimisation.")
    if kind in _NOT_OPTIMISED or static.empty:
        return
    if kind not in COVERED:
        yield f"{_listed(kind, static.index)}: this kind of component is not covered."
        return
    known = {*COVERED[kind].split(), *_WITHOUT_EFFECT.split()}
    defaults = component.defaults
    for name in defaults.index[defaults.status.str.startswith("Input")]:
        varying = component.dynamic.get(name)
        in_time = (
            static.index[:0] if varying is None else static.index.intersection(varying.columns)
        )
        if name in _ALWAYS_CONSTANT and len(in_time):
            yield f"{_listed(kind, in_time)}: a {name} that changes over time is not covered."
        if name in known or name not in static:
            continue
        changed = static[name].notna() & (static[name] != defaults.default[name])
        if name.endswith("_nom_mod"):
            changed &= static[name.replace("_mod", "_extendable")]
        elif name.startswith("efficiency"):  # Of a port that is refused by its bus.
            continue
        if len(names := static.index[changed].union(in_time)):
            yield f"{_listed(kind, names)}: {name} is not covered. Reset it to its default."
    for name, curves in getattr(component, "piecewise", {}).items():
        if not curves.empty:
            yield f"{_listed(kind, curves.columns.unique(0))}: a piecewise {name} is not covered."
    if "x_pu_eff" in static and len(
        names := static.query("num_parallel == 0 and type != ''").index
    ):
        yield f"{_listed(kind, names)}: a num_parallel of 0 is not covered. Set active=False."
    if kind == "Bus":
        for name in (name for name in static if name.startswith(("nom_min_", "nom_max_"))):
            yield f"the buses' limit {name} is not covered."
    if kind == "StorageUnit" and len(names := static.index[static.p_nom == float("inf")]):
        yield f"{_listed(kind, names)}: an infinite p_nom is not covered. Use a Store."


def _limit_problems(network: Any) -> Iterator[str]:
    limits = network.components["GlobalConstraint"].static
    for name, kind in limits.type[limits.type != "primary_energy"].items():
        yield f"GlobalConstraint {quoted(name)}: the type {kind} is not covered."
    limits = limits[limits.type == "primary_energy"]
    if limits.carrier_attribute.nunique() > 1:
        yield f"{_listed('GlobalConstraint', limits.index)}: only one kind of emission is covered."
    carriers = network.components["Carrier"].static
    for name, attribute in limits.carrier_attribute.items():
        if attribute not in carriers:
            yield f"GlobalConstraint {quoted(name)}: the carriers have no {quoted(attribute)}."


def _listed(kind: str, names: Any) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return f"{kind} {', '.join(map(quoted, names[:3]))}{more}"
