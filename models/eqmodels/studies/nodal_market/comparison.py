"""One market beside another, such as one with strategic owners beside one with none."""

import gc
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Request
from eqmodels.studies.nodal_market.clearing import Clearing, difference
from eqmodels.studies.nodal_market.model import build_model, start_from
from eqmodels.studies.nodal_market.outcomes import clearing_of
from eqmodels.studies.nodal_market.owners import strategic_owners
from eqmodels.studies.nodal_market.uniqueness import loose_price_remarks

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Comparison:
    """`owners` are those in question, and `party` is what they are called.

    `bound` is on a lone leader's profit, and `loose_prices` remarks on any competitive prices that
    are not unique.
    """

    owners: list[str]
    before: Clearing
    after: Clearing
    labels: tuple[str, str] = ("competitive", "strategic")
    party: str = "strategic owners"
    bound: float = math.inf
    loose_prices: Sequence[str] = ()

    def profits(self) -> "pd.DataFrame":
        """Each owner's profit in both markets, those in question first."""
        import pandas as pd

        before, after = (c.tables["owners"].set_index("owner").profit for c in self.both)
        frame = pd.DataFrame(dict(zip(self.labels, (before, after), strict=True)))
        frame["change"] = difference(after, before.reindex(after.index))
        rest = frame.drop(self.owners).sort_values(
            "change", key=abs, ascending=False, kind="stable"
        )
        return pd.concat([frame.loc[self.owners], rest]).rename_axis("owner").reset_index()

    @property
    def both(self) -> tuple[Clearing, Clearing]:
        return self.before, self.after

    def conduct(self) -> "pd.DataFrame":
        """What the strategic owners sell, and at what price and mark-up, in both markets."""
        before, after = (c.tables["owners"].set_index("owner").loc[self.owners] for c in self.both)
        columns = ["energy", "price_received", "markup", "profit"]
        frame = before[columns].join(after[columns], lsuffix="_competitive")
        return frame.assign(withheld=difference(before.energy, after.energy)).reset_index()

    def gains(self) -> dict[str, float]:
        """What each party gains by the change. The sum is the change in welfare."""
        before, after = (clearing.figures for clearing in self.both)
        change = defaultdict(float, {name: after[name] - before.get(name, 0.0) for name in after})
        profits = self.profits()
        own = float(profits.change[profits.owner.isin(self.owners)].sum())
        gains = {
            self.party: own,
            "other owners" if self.owners else "owners": change["owners_profit"] - own,
            "grid operator": change["congestion_rent"]
            - change["grid_cost"]
            - change["redispatch_cost"],
            "seller of permits": change["permit_payment"],
            "consumers": -change["consumer_payment"]
            - change["lost_load_cost"]
            - change["forgone_utility"],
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
        shown: tuple[str, ...] = (
            "total_cost",
            "consumer_payment",
            "congestion_rent",
            "highest_price",
        )
        shown += ("mean_price", "hhi", "consumer_surplus")
        figures |= {f"competitive_{name}": before[name] for name in shown if name in before}
        figures["deadweight_loss"] = figures["welfare_lost"]
        return after | {name: float(value) for name, value in figures.items()}


def compare(case: Case, request: Request, **options: Any) -> tuple[eq.Result, Comparison | None]:
    """The strategic result, or the competitive one if that already fails.

    Under leaders both have the reserve at the price cap, so that only the behaviour differs. There
    is a comparison wherever the followers' answer is certified, also at a time limit. `options` go
    to the strategic solve.
    """
    budget, owners = eq.TimeBudget(request.time_limit), strategic_owners(case)
    usual = replace(request, method="auto", solver=None).solve(build_model(case, ()))
    if not usual.solved:
        return usual, None
    competitive, m = clearing_of(usual), build_model(case)
    if is_lone_leader := len(m.leader) == 1:
        start_from(m, usual)
    loose = list(loose_price_remarks(usual, " in the competitive market"))
    del usual
    gc.collect()  # A Pyomo model is full of cycles, and the search that follows needs the memory.
    result = replace(request, time_limit=budget.left).solve(m, **options)
    if not (result.solved or (is_lone_leader and result.followers_certified)):
        return result, None
    bound = result.bound if is_lone_leader and result.bound is not None else math.inf
    return result, Comparison(
        owners, competitive, clearing_of(result), bound=bound, loose_prices=loose
    )
