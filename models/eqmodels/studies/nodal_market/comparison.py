"""A market with strategic owners, set beside the same market with none."""

import gc
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Request
from eqmodels.studies.nodal_market.clearing import Clearing, difference
from eqmodels.studies.nodal_market.model import build_model, start_from
from eqmodels.studies.nodal_market.network_case import NetworkCase
from eqmodels.studies.nodal_market.network_reading import NetworkReading
from eqmodels.studies.nodal_market.owners import strategic_owners
from eqmodels.studies.nodal_market.table_reading import TableReading
from eqmodels.studies.nodal_market.uniqueness import loose_price_remarks

if TYPE_CHECKING:
    import pandas as pd


def clearing_of(result: eq.Result) -> Clearing:
    if isinstance(result.model.case, NetworkCase):
        return NetworkReading(result.model, result).clearing()
    return TableReading(result).clearing()


@dataclass(frozen=True)
class Comparison:
    """Both markets have the reserve at the price cap, so that only the behaviour differs.

    `bound` is on a lone strategic owner's profit, and `loose_prices` remarks on any competitive
    prices that are not unique.
    """

    owners: list[str]
    competitive: Clearing
    strategic: Clearing
    bound: float
    loose_prices: list[str]

    def profits(self) -> "pd.DataFrame":
        """Each owner's profit in both markets, the strategic ones first."""
        import pandas as pd

        before, after = (c.tables["owners"].set_index("owner") for c in self.both)
        frame = pd.DataFrame({"competitive": before.profit, "strategic": after.profit})
        frame["change"] = difference(frame.strategic, frame.competitive)
        rest = frame.drop(self.owners).sort_values(
            "change", key=abs, ascending=False, kind="stable"
        )
        return pd.concat([frame.loc[self.owners], rest]).rename_axis("owner").reset_index()

    @property
    def both(self) -> tuple[Clearing, Clearing]:
        return self.competitive, self.strategic

    def conduct(self) -> "pd.DataFrame":
        """What the strategic owners sell, and at what price and mark-up, in both markets."""
        before, after = (c.tables["owners"].set_index("owner").loc[self.owners] for c in self.both)
        columns = ["energy", "price_received", "markup", "profit"]
        frame = before[columns].join(after[columns], lsuffix="_competitive")
        return frame.assign(withheld=difference(before.energy, after.energy)).reset_index()

    def gains(self) -> dict[str, float]:
        """What each party gains by the strategic behaviour. The sum is minus the welfare lost."""
        before, after = (clearing.figures for clearing in self.both)
        change = {name: after[name] - before[name] for name in after}
        profits = self.profits()
        own = float(profits.change[profits.owner.isin(self.owners)].sum())
        gains = {
            "strategic owners": own,
            "other owners": change["owners_profit"] - own,
            "grid operator": change["congestion_rent"] - change["grid_cost"],
            "seller of permits": change.get("permit_payment", 0.0),
            "consumers": -change["consumer_payment"] - change["lost_load_cost"],
        }
        noise = 1e-9 * max(abs(before["consumer_payment"]), abs(before["total_cost"]))
        return {party: gain for party, gain in gains.items() if abs(gain) > noise}

    def figures(self) -> dict[str, float]:
        before, after = (clearing.figures for clearing in self.both)
        conduct = self.conduct()
        selling = conduct.dropna(subset="markup")
        usual, sold = conduct.profit_competitive.sum(), selling.energy.sum()
        figures = {
            "strategic_profit": conduct.profit.sum(),
            "competitive_profit": usual,
            "strategic_gain": difference(conduct.profit.sum(), usual),
            "gain_bound": max(self.bound, conduct.profit.sum()) - usual,
            "withheld": conduct.withheld.sum(),
            "markup": (selling.markup * selling.energy).sum() / sold if sold else math.nan,
            "welfare_lost": difference(after["total_cost"], before["total_cost"]),
        }
        shown = ("total_cost", "consumer_payment", "congestion_rent", "highest_price")
        figures |= {f"competitive_{name}": before[name] for name in shown}
        return after | {name: float(value) for name, value in figures.items()}


def compare(case: Case, request: Request, **options: Any) -> tuple[eq.Result, Comparison | None]:
    """The strategic result, or the competitive one if that already fails.

    There is a comparison wherever the followers' answer is certified, also at a time limit.
    `options` go to the strategic solve.
    """
    budget, owners = eq.TimeBudget(request.time_limit), strategic_owners(case)
    usual = replace(request, method="auto", solver=None).solve(build_model(case, leaders=()))
    if not usual.solved:
        return usual, None
    competitive, m = clearing_of(usual), build_model(case)
    if len(owners) == 1:
        start_from(m, usual)
    loose = list(loose_price_remarks(usual, " in the competitive market"))
    del usual
    gc.collect()  # A Pyomo model is full of cycles, and the search that follows needs the memory.
    result = replace(request, time_limit=budget.left).solve(m, **options)
    if not (result.solved or (len(owners) == 1 and result.followers_certified)):
        return result, None
    bound = result.bound if len(owners) == 1 and result.bound is not None else math.inf
    return result, Comparison(owners, competitive, clearing_of(result), bound, loose)
