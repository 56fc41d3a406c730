"""The faults in what a case says of demand, conduct, contracts and zones."""

from collections.abc import Iterator
from typing import Any

from eqlib.cases import Case, Fault, match, note, quoted, suggestion
from eqmodels.studies.nodal_market.owners import (
    matcher,
    merged_name,
    owner_faults,
    owner_names,
    strategic_owners,
)
from eqmodels.studies.nodal_market.zones import zones_of


def market_faults(case: Case) -> Iterator[Fault]:
    yield from owner_faults(case)
    for problem in _setting_problems(case):
        yield case.fault("settings", None, None, problem)
    yield from _reference_faults(case)
    if case.settings.design == "zonal" or case.settings.calibrate in ("demand", "both"):
        yield from _zone_faults(case)


def _setting_problems(case: Case) -> Iterator[str]:
    given, is_cournot = case.settings, case.settings.conduct == "cournot"
    if given.elasticity < 0:
        yield (
            "elasticity is the percentage by which demand falls as the price rises by 1%, so it "
            f"has no sign. Set elasticity={-given.elasticity:g}."
        )
    if given.reference_price and min(given.reference_price.values()) <= 0:
        yield "reference_price must be above 0. Leave it out to take the competitive prices."
    if is_cournot and not given.elasticity:
        yield (
            "conduct=cournot needs elastic demand, or prices would have no limit. Set elasticity, "
            "as in elasticity=0.2."
        )
    if is_cournot and not given.strategic:
        example = ",".join(owner_names(case)[:3])
        yield f"conduct=cournot needs strategic owners. Name them, as in strategic={example}."
    if not is_cournot and given.strategic and (given.conjecture != 1 or case["conjectures"]):
        note("conjectures count only under conduct=cournot. The strategic owners are leaders.")
    strategic = strategic_owners(case) if is_cournot else []
    for row in (
        k for k in case["conjectures"] if strategic and not merged_name(case, k.id, strategic)
    ):
        note(f"{quoted(row.id)} is not strategic, so its conjecture is not used. Set strategic.")
    if given.reference_price and not given.elasticity and not case["contracts"]:
        note("reference_price has no effect, as demand is fixed. Set elasticity.")
    if given.redispatch == "market" and given.design == "zonal":
        if given.elasticity or given.strategic:
            yield (
                "redispatch=market is solved for price takers and fixed demand. Leave out "
                "strategic and elasticity, or set redispatch=cost."
            )
    elif given.redispatch == "market":
        note("redispatch has no effect, as a nodal market needs none. Set design=zonal.")
    if given.overlap >= (given.horizon or 1):
        yield f"overlap={given.overlap} needs a longer horizon, as in horizon={2 * given.overlap}."
    if given.horizon and (
        given.strategic or given.merge or given.design == "zonal" or given.calibrate
    ):
        yield "horizon is for a competitive nodal market. Leave out strategic, merge and design."
    if given.calibrate:
        if not case["observed_prices"]:
            yield "calibrate needs the table observed_prices, with node, period and price."
        if given.calibrate != "demand" and not is_cournot:
            yield f"calibrate={given.calibrate} needs conjectures to fit. Set conduct=cournot."
        elif not given.elasticity or (given.strategic and not is_cournot):
            yield "calibrate needs elastic demand and no leader. Set elasticity and conduct."


def _reference_faults(case: Case) -> Iterator[Fault]:
    names, buses, count = owner_names(case), case.ids("buses"), len(case.periods)
    for table, column in (("contracts", "owner"), ("conjectures", "id")):
        for row in case[table]:
            if merged_name(case, name := getattr(row, column), names) is None:
                problem = f"{quoted(name)} owns nothing. {suggestion(name, names)}"
                yield case.fault(table, row, column, problem)
    for table in ("contracts", "observed_prices"):
        known = set(buses) | {None}
        for row in (k for k in case[table] if k.node not in known and not match(k.node, buses)):
            problem = f"{quoted(row.node)} is not a bus. {suggestion(row.node, buses)}"
            yield case.fault(table, row, "node", problem)
            break
        late = (row for row in case[table] if (row.period or 0) > count)
        if not case.settings.periods and (row := next(late, None)):
            yield case.fault(table, row, "period", f"the periods count from 1 to {count}.")


def _zone_faults(case: Case) -> Iterator[Fault]:
    zones: dict[str, Any] = zones_of(case)
    for rule in (rule for rule in case["zones"] if not any(map(matcher(rule.pattern), zones))):
        problem = f"{quoted(rule.pattern)} fits no bus. {suggestion(rule.pattern, zones)}"
        yield case.fault("zones", rule, "pattern", problem)
    if loose := [bus for bus, zone in zones.items() if zone is None]:
        more = f" and {len(loose) - 1:,} more have" if len(loose) > 1 else " has"
        problem = (
            f"bus {quoted(loose[0])}{more} no zone. Fill in the column zone, or the table zones."
        )
        yield case.fault("settings", None, None, problem)
    names = list(dict.fromkeys(filter(None, zones.values())))
    for row in case["transfer_limits"]:
        ends = {column: getattr(row, column) for column in ("from_zone", "to_zone")}
        for column, name in ends.items():
            if match(name, names) is None:
                problem = f"no bus lies in {quoted(name)}. {suggestion(name, names)}"
                yield case.fault("transfer_limits", row, column, problem)
        if row.from_zone.casefold() == row.to_zone.casefold():
            yield case.fault("transfer_limits", row, "to_zone", "this must be another zone.")
