"""From a case to a market's outcome: its reference prices, its calibration, and any redispatch."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

import eqlib as eq
from eqlib import progress
from eqlib.cases import Case, match
from eqlib.study import Request
from eqmodels.studies.nodal_market import demand, rows
from eqmodels.studies.nodal_market.assets import weights
from eqmodels.studies.nodal_market.clearing import Clearing, difference
from eqmodels.studies.nodal_market.indices import mwh_per_mw
from eqmodels.studies.nodal_market.model import build_model, firms
from eqmodels.studies.nodal_market.network_case import NetworkCase, varied
from eqmodels.studies.nodal_market.network_reading import NetworkReading
from eqmodels.studies.nodal_market.owners import mergers
from eqmodels.studies.nodal_market.table_reading import TableReading
from eqmodels.studies.nodal_market.uniqueness import loose_price_remarks

# Among dispatches of one cost, the least redispatch is found by a charge on each MWh turned up,
# of this share of the mean price.
_RELUCTANCE = 1e-5


class UnsolvedError(eq.InputError):
    """A market on which the rest depends was not solved."""

    def __init__(self, words: str, result: eq.Result) -> None:
        super().__init__(f"{words} {result.message}")
        self.words, self.result = words, result


class Outcome(NamedTuple):
    """`result` is that of the market in which prices form."""

    result: eq.Result
    clearing: Clearing
    remarks: list[str]


def clearing_of(result: eq.Result) -> Clearing:
    if isinstance(result.model.case, NetworkCase):
        return NetworkReading(result.model, result).clearing()
    return TableReading(result).clearing()


class Markets:
    """Solves the markets of one request, within its one time limit."""

    def __init__(self, request: Request | None = None) -> None:
        self._request = request or Request()
        self._budget = eq.TimeBudget(self._request.time_limit)
        self.fit: eq.Calibration | None = None

    @property
    def request(self) -> Request:
        return replace(self._request, time_limit=self._budget.left)

    def solved(self, m: Any, which: str, advice: str = "") -> eq.Result:
        request = self.request
        is_benchmark = m.case.settings.strategic and not m.strategic
        result = (replace(request, method="auto", solver=None) if is_benchmark else request).solve(
            m
        )
        if not result.solved:
            raise UnsolvedError(f"The {which} is not solved.{advice}", result)
        return result

    def prepared(self, case: Case) -> Case:
        """With the competitive prices that it refers to, and what is fitted before any merger."""
        if demand.needs_competitive_prices(case):
            plain = varied(case, {"contracts": ()}, elasticity=0.0, design="nodal")
            advice = " Its prices are the reference, unless you set reference_price."
            self.solved(m := build_model(plain, ()), "competitive market with fixed demand", advice)
            prices: dict[str, dict[int, float]] = {}
            for (bus, t), price in m.market.price.items():
                prices.setdefault(demand.REFERENCE.format(bus), {})[t] = price.value or 0.0
            case = varied(case, profiles=prices)
        return self._calibrated(case) if case.settings.calibrate else case

    def _calibrated(self, case: Case) -> Case:
        m, wanted, buses = build_model(unmerged(case)), case.settings.calibrate, case.ids("buses")
        ids = {node: match(node, buses) for node in {row.node for row in case["observed_prices"]}}
        seen = {(ids[k.node], k.period): k.price for k in case["observed_prices"]}
        seen = {at: price for at, price in seen.items() if at[1] <= len(case.periods)}
        fitted: list[Any] = [(m.conjecture, (0, 1))] if wanted != "demand" else []
        fitted += [(m.grid.demand.shift, (None, None))] if wanted != "conjectures" else []
        for bus, t in (at for at in seen if at not in m.market.price):
            raise eq.InputError(f"Nothing is traded at bus {bus} in period {t}. Drop its price.")
        parameters, bounds = map(list, zip(*fitted, strict=True))
        with progress.task("Fitting to the observed prices"):
            share = self._budget.share(2)
            self.fit = eq.calibrate(
                m, parameters, {m.market: seen}, bounds=bounds, time_limit=share
            )
        tables, shifts = {}, dict[str, dict[int, float]]()
        if wanted != "demand":
            found = m.conjecture.extract_values().items()
            tables["conjectures"] = (
                *case["conjectures"],
                *(rows.Conjecture(id=k, conjecture=v) for k, v in found),
            )
        for (zone, t), shift in m.grid.demand.shift.items() if wanted != "conjectures" else ():
            shifts.setdefault(demand.SHIFT.format(zone), {})[t] = shift.value
        return varied(case, tables, shifts)

    def model(self, case: Case) -> Any:
        """The market in which prices form."""
        case = self.prepared(case)
        m = build_model(case)
        if (case.settings.design, case.settings.redispatch) == ("zonal", "market"):
            nodal = build_model(varied(case, design="nodal"))
            _foresee(m, self.solved(nodal, "redispatch market").model)
        return m

    def outcome(self, case: Case, which: str, strategic: Collection[str] | None = None) -> Outcome:
        """Of a prepared case, after any redispatch."""
        if case.settings.design == "zonal":
            is_foreseen = case.settings.redispatch == "market"
            nodal = (
                self.outcome(varied(case, design="nodal"), "redispatch") if is_foreseen else None
            )
            return self.zonal(case, which, nodal)
        result = self.solved(build_model(case, strategic), which)
        return Outcome(
            result, clearing_of(result), [*loose_price_remarks(result, f" in the {which}")]
        )

    def zonal(self, case: Case, which: str, nodal: Outcome | None) -> Outcome:
        """A redispatch market ends at the `nodal` outcome, and so needs it."""
        m, is_foreseen = build_model(case), case.settings.redispatch == "market"
        if is_foreseen and nodal:
            _foresee(m, nodal.result.model)
        result = self.solved(m, which)
        spot, remarks = clearing_of(result), [*loose_price_remarks(result, f" in the {which}")]
        charge = _RELUCTANCE * (spot.tables["prices"].price.abs().mean() or 1.0)
        profits = spot.tables["owners"].set_index("owner").profit
        if is_foreseen and nodal:
            final, gains = nodal.clearing, {k: result.objective(a) for k, a in firms(m).items()}
            profits = final.tables["owners"].set_index("owner").profit + profits.index.map(gains)
            _stay_near(m, nodal.result.model, charge)
            spot = replace(spot, supply=clearing_of(self.solved(m, which)).supply)
        else:
            real = build_model(varied(case, design="nodal"), ())
            for at, less in real.grid.demand.reduction.items() if case.settings.elasticity else ():
                less.fix(m.grid.demand.reduction[at].value)
            _stay_near(real, m, charge)
            advice = " The grid cannot serve what the zones have bought, unless load may be shed."
            final = clearing_of(self.solved(real, "redispatch", advice))
        permits = (final if is_foreseen else spot).figures.get("permit_payment")
        return Outcome(result, _redispatched(case, spot, final, profits, permits), remarks)


def unmerged(case: Case) -> Case:
    """The parts of a strategic merged owner are strategic."""
    if not case.settings.merge:
        return case
    merged, given = set(mergers(case).values()), case.settings.strategic
    parts = (name.split("+") if match(name, merged) else [name] for name in given)
    return varied(case, merge=(), strategic=tuple(part.strip() for k in parts for part in k))


def _foresee(m: Any, nodal: Any) -> None:
    """An owner can buy back whatever it sells at its nodal price, so that price is its only cost.

    Shared limits and lost load are matters of the final dispatch.
    """
    later = {id(price): nodal.market.price[at].value or 0.0 for at, price in m.market.price.items()}
    for firm in firms(m).values():
        revenue = replace_expressions(firm.profit.expr, {id(firm.cost): 0.0})
        firm.profit.expr = revenue - replace_expressions(revenue, later)
    for shared in list(m.component_objects(pyo.Constraint, descend_into=False)):
        m.del_component(shared)
    for at, lost in m.grid.loads.unserved.items() if hasattr(m.grid, "loads") else ():
        lost.fix(nodal.grid.loads.unserved[at].value)


def _stay_near(m: Any, other: Any, charge: float) -> None:
    """Charges each owner for whatever it does more of than in the other model."""
    hours, others = weights(m.case)[0], firms(other)
    for name, firm in firms(m).items():
        sure, open_rises = [], []
        for family in filter(
            None, map(firm.component, ("output", "discharge", "charge", "intake"))
        ):
            for at, now in family.items():
                before = others[name].component(family.local_name)[at].value
                if now.has_lb() and before <= now.lb + 1e-9:
                    sure.append(hours[at[1]] * (now - before))
                elif not now.has_ub() or before < now.ub - 1e-9:
                    open_rises.append((hours[at[1]], now - before))
        if open_rises:
            block = firm.turned_up = pyo.Block()
            block.rise = pyo.Var(range(len(open_rises)), bounds=(0, None), initialize=0)
            rises = {k: block.rise[k] >= rise for k, (_, rise) in enumerate(open_rises)}
            block.at_least = pyo.Constraint(list(rises), rule=rises)
            sure += [length * block.rise[k] for k, (length, _) in enumerate(open_rises)]
        demand.add_to_objective(firm, -charge * sum(sure))


def _redispatched(
    case: Case, spot: Clearing, final: Clearing, profits: Any, permits: float | None
) -> Clearing:
    """The spot market's prices and payments, with the final dispatch and its costs."""
    moves = spot.supply[["device", "owner", "node", "period"]].assign(
        scheduled=spot.supply.output, final=final.supply.output
    )
    moves["change"] = moves.final - moves.scheduled
    moves = moves[abs(moves.change) > 1e-7 * abs(moves.scheduled).max()].reset_index(drop=True)
    owners = final.tables["owners"].set_index("owner").assign(profit=profits).reset_index()
    owners = owners.assign(strategic=spot.tables["owners"].strategic)
    owners = owners.drop(columns=["price_received", "markup"])
    real = ("total_cost", "owners_cost", "emissions")
    figures = spot.figures | {name: final.figures[name] for name in real if name in final.figures}
    figures["owners_profit"] = float(owners.profit.sum())
    figures |= {} if permits is None else {"permit_payment": permits}
    parts = ("total_cost", "owners_profit", "permit_payment")
    after, before = (sum(one.get(name, 0.0) for name in parts) for one in (figures, spot.figures))
    figures["redispatch_cost"] = float(difference(after, before))
    figures["redispatched"] = float(moves.change.clip(lower=0) @ moves.period.map(mwh_per_mw(case)))
    kept = {name: spot.tables[name] for name in ("prices", "exchanges") if name in spot.tables}
    tables = final.tables | kept | {"owners": owners, "redispatch": moves}
    return Clearing(tables, figures, spot.supply)
