"""The rows of the paper's tables: who is strategic, on which network, and what comes of it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import pyomo.environ as pyo

import eqlib as eq
from eqlib import progress
from eqlib.cases import Case
from eqlib.study import Request
from eqmodels.networks.pressures import check_pressures
from eqmodels.studies.hub_rivalry.day import CERTAIN, Day
from eqmodels.studies.hub_rivalry.model import build_model, links_of
from eqmodels.studies.hub_rivalry.tables import players_of

if TYPE_CHECKING:
    import pandas as pd

EQUILIBRIUM, NONE_EXISTS, UNDECIDED = "equilibrium", "none exists", "undecided"
# Diagonalization makes this many unasked, and only where an equilibrium may exist.
_USUAL_RESTARTS = 2


class Regime(NamedTuple):
    """`label` has an S for each strategic player, and an N for each that offers at cost."""

    network: str
    label: str
    strategic: tuple[str, ...]

    @property
    def congested(self) -> bool:
        return self.network == "congested"

    def __str__(self) -> str:
        return f"{self.label}, {self.network}"


@dataclass(frozen=True)
class Solved:
    """`tables` are tidy. Where a market has no certified point, they hold the nearest one found."""

    row: Regime
    result: eq.Result
    tables: dict[str, "pd.DataFrame"]


def rows_of(case: Case) -> list[Regime]:
    players, settings = tuple(players_of(case)), case.settings
    counts = {"none": 0, "first": 1, "all": len(players)}
    chosen = [count for name, count in counts.items() if settings.strategic in (name, "compare")]
    return [
        Regime(network, "-".join("S" * count + "N" * (len(players) - count)), players[:count])
        for network in ("uncongested", "congested")
        if settings.network in (network, "compare")
        for count in dict.fromkeys(chosen)
    ]


def main_row(rows: list[Regime]) -> Regime:
    """The most strategic row on the first network."""
    return [row for row in rows if row.network == rows[0].network][-1]


def solve_rows(case: Case, day: Day, request: Request) -> Iterator[Solved]:
    rows, budget = rows_of(case), eq.TimeBudget(request.time_limit)
    least_cost: dict[str, dict[Any, float]] = {}
    with progress.task("Rows of the table", total=len(rows)) as task:
        for done, row in enumerate(rows):
            task.done, task.detail = done, str(row)
            if row.network not in least_cost:
                least_cost[row.network] = _planned_costs(case, day, row.congested)
            m = build_model(case, day, row.strategic, row.congested)
            seconds = budget.share(sum(bool(later.strategic) for later in rows[done:]))
            result = _solve(m, case, replace(request, time_limit=seconds))
            yield Solved(row, result, _tables(case, day, row, m, result, least_cost[row.network]))


def _solve(m: Any, case: Case, request: Request) -> eq.Result:
    if not len(m.player):
        return eq.solve(m, time_limit=request.time_limit)
    if request.method not in ("auto", "diagonalization"):
        return request.solve(m)
    options: dict[str, Any] = {}
    if case.settings.restarts > _USUAL_RESTARTS:
        options["restarts"] = case.settings.restarts
    # Also for one leader, because it gives each period a verdict of its own.
    return replace(request, method="diagonalization").solve(m, **options)


def _planned_costs(case: Case, day: Day, congested: bool) -> dict[Any, float]:
    """The planner's expected cost in each (carrier, scenario, period)."""
    m = build_model(case, day, (), congested)
    planned = eq.solve(m, method="centralized")
    return {
        (*key, t): pyo.value(market.true_cost[t]) if planned.solved else math.nan
        for key, market in m.operator.market.items()
        for t in day.periods
    }


def _endings(m: Any, day: Day, result: eq.Result) -> dict[tuple[str, int, int], Any]:
    """For each (carrier, scenario, period), the part of the game that it is in, or the whole."""
    parts = {name: part for part in result.parts or () for name in part.variables}
    found = {}
    for (carrier, s), market in m.operator.market.items():
        for t in day.periods:
            own = [parts.get(market.sold[block, t].name, result) for block in market.blocks]
            unsolved = (part for part in own if part.status != "solved")
            found[carrier, s, t] = next(unsolved, own[0] if own else result)
    return found


def _outcome(ending: Any) -> str:
    if ending.status == "solved":
        return EQUILIBRIUM
    return NONE_EXISTS if getattr(ending, "exists", None) is False else UNDECIDED


def _has_point(ending: Any) -> bool:
    """An equilibrium, or else a clearing of the market at which every gain is known."""
    if ending.status == "solved":
        return True
    searched = ending.status in ("cycled", "limit", "stationary") or _outcome(ending) == NONE_EXISTS
    if not (searched and getattr(ending, "gain_shares", None)):
        return False
    return all(map(math.isfinite, ending.certificate.gains.values()))


def _gains(m: Any, endings: dict[tuple[str, int, int], Any]) -> "pd.DataFrame":
    """What each player can gain at each nearest point. Scenario 0 stands for all together."""
    import pandas as pd

    markets = defaultdict(list)
    for place, ending in endings.items():
        if ending.status != "solved" and _has_point(ending):
            markets[id(ending)].append(place)
    rows = []
    for (carrier, s, t), *others in markets.values():
        ending = endings[carrier, s, t]
        carriers = " and ".join(dict.fromkeys([carrier, *(other[0] for other in others)]))
        at = (carriers, CERTAIN if others else s, t, _outcome(ending), ending.least_gain)
        rows += [
            (*at, name, ending.certificate.gains[player], ending.gain_shares[player])
            for name, player in m.player.items()
            if player.name in ending.gain_shares
        ]
    columns = ["carrier", "scenario", "period", "outcome", "least_gain", "player", "gain", "share"]
    return pd.DataFrame(rows, columns=columns)


def _tables(
    case: Case, day: Day, row: Regime, m: Any, result: eq.Result, least_cost: dict[Any, float]
) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    endings = _endings(m, day, result)
    if any(map(_has_point, endings.values())):
        result.load()
    hubs, blocks = {h.id: h for h in case["hubs"]}, {b.id: b for b in case["blocks"]}
    place = ["carrier", "scenario", "period", "probability", "outcome"]
    columns = {
        "markets": ["status", "welfare_loss"],
        "sales": ["player", "hub", "block", "offer", "sold", "price", "profit"],
        "schedules": ["player", "hub", "extra_draw", "extra_bill"],
        "prices": ["node", "price"],
        "flows": ["link", "flow"],
        "pressures": ["node", "pressure"],
        "pressure_violations": ["violation"],
    }
    found: dict[str, list[tuple[Any, ...]]] = {name: [] for name in columns}
    for (carrier, s, t), ending in endings.items():
        market, probability = m.operator.market[carrier, s], day.markets[carrier, s]
        at = (carrier, s, t, probability, _outcome(ending))
        if not _has_point(ending):
            found["markets"].append((*at, ending.status, math.nan))
            continue
        loss = (pyo.value(market.true_cost[t]) - least_cost[carrier, s, t]) / probability
        found["markets"].append((*at, ending.status, round(loss, 6) + 0.0))
        # Where nothing is traded, any low enough price clears.
        traded = any(market.sold[name, t].value > 1e-7 for name in market.blocks)
        prices = {n: pyo.value(market.price[n, t]) if traded else math.nan for n in market.nodes}
        for name in market.blocks:
            block, hub = blocks[name], hubs[blocks[name].hub]
            sold, price = market.sold[name, t].value, prices[hub.node(carrier)]
            profit = case.settings.period_hours * (price - block.cost) * sold if traded else 0.0
            offer = pyo.value(m.offer[name, t, s])
            found["sales"].append((*at, hub.owner, hub.id, name, offer, sold, price, profit))
        for hub in hubs.values():
            if (key := (hub.id, carrier, t)) in m.extra:
                change = pyo.value(m.extra[key]), pyo.value(m.extra_bill[key])
                found["schedules"].append((*at, hub.owner, hub.id, *change))
        found["prices"] += [(*at, *priced) for priced in prices.items()]
        for link, flow in _flows(case, market, t).items():
            found["flows"].append((*at, link, flow))
        if (carrier, s) == ("gas", CERTAIN) and ending.status == "solved":
            pipes = links_of(case, "pipes", row.congested)
            flows = {pipe.id: market.network.flow[pipe.id, t].value for pipe in pipes}
            check = check_pressures(case["gas_nodes"], pipes, case["compressors"], flows)
            found["pressures"] += [(*at, *node) for node in check.pressures.items()]
            found["pressure_violations"] += [(*at, words) for words in check.violations]
    tables = {name: pd.DataFrame(found[name], columns=place + columns[name]) for name in columns}
    return tables | {"gains": _gains(m, endings)}


def _flows(case: Case, market: Any, t: int) -> dict[str, float]:
    network, carrier = market.network, market.index()[0]
    if carrier == "power":
        return {line: network.flow[line, t].value for line in case.ids("lines")}
    flows = {pipe: network.flow[pipe, t].value for pipe in case.ids("pipes")}
    return flows | {name: network.intake[name, t].value for name in case.ids("compressors")}
