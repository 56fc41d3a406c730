"""Two markets side by side: before and after a merger, or nodal and zonal."""

from dataclasses import replace
from functools import partial
from typing import Any

from eqlib.cases import Case
from eqlib.study import Findings, amount
from eqmodels import plots
from eqmodels.studies.nodal_market import summaries
from eqmodels.studies.nodal_market.clearing import Clearing, difference
from eqmodels.studies.nodal_market.comparison import Comparison
from eqmodels.studies.nodal_market.figures import contrast_plots
from eqmodels.studies.nodal_market.indices import shares
from eqmodels.studies.nodal_market.network_case import varied
from eqmodels.studies.nodal_market.outcomes import Markets, Outcome, unmerged
from eqmodels.studies.nodal_market.owners import mergers


def merger(case: Case, markets: Markets, title: str) -> Findings:
    before = markets.outcome(unmerged(case), "market before the merger")
    after = markets.outcome(case, "market after the merger")
    merged = {part: name for part, name in mergers(case).items() if part != name}
    names, owners = list(dict.fromkeys(merged.values())), before.clearing.tables["owners"]
    profits = owners.groupby(owners.owner.replace(merged), sort=False).profit.sum().reset_index()
    regrouped = replace(before.clearing, tables=before.clearing.tables | {"owners": profits})
    both = Comparison(names, regrouped, after.clearing, ("before", "after"), "merging owners")
    old, new, held = (
        before.clearing.figures,
        after.clearing.figures,
        shares(case, before.clearing.supply),
    )
    joined = held.groupby(lambda owner: merged.get(owner, owner)).sum()
    figures = {
        "price_rise": difference(new["mean_price"], old["mean_price"]),
        "hhi_delta": difference((joined**2).sum(), old["hhi"]),
        "merger_gain": both.gains().get("merging owners", 0.0),
    }
    remarks = [
        f"The merger of {' and of '.join(names)} takes the mean price from "
        f"{amount(old['mean_price'])} to {amount(new['mean_price'])} per MWh. At the shares before "
        f"it, the HHI rises by {amount(figures['hhi_delta'])} from {amount(old['hhi'])}."
    ]
    if not case.settings.strategic:
        remarks.append("Nobody is strategic, so no merger can move prices. Set strategic.")
    elif case.settings.design == "nodal":
        least = markets.outcome(case, "competitive market", ()).clearing.figures["total_cost"]
        for one in (old, new):
            one["deadweight_loss"] = difference(one["total_cost"], least)
    headlines = ("mean_price", "price_rise", "hhi_delta", "merger_gain", "welfare_change")
    return _findings(case, title, both, (before, after), figures, remarks, headlines)


def design(case: Case, markets: Markets, title: str) -> Findings:
    nodal = markets.outcome(varied(case, design="nodal"), "nodal market")
    zonal = markets.zonal(case, "zonal market", nodal)
    both = Comparison([], nodal.clearing, zonal.clearing, ("nodal", "zonal"))
    old, new = nodal.clearing.figures, zonal.clearing.figures
    remark = (
        f"The mean price is {amount(new['mean_price'])} per MWh with zones, and "
        f"{amount(old['mean_price'])} with nodal prices. The grid operator then has "
        f"{amount(new['redispatched'])} MWh turned up, and pays {amount(new['redispatch_cost'])} "
        "for the redispatch, which consumers would bear through grid fees."
    )
    headlines = ("mean_price", "nodal_mean_price", "redispatched", "redispatch_cost")
    found = _findings(case, title, both, (nodal, zonal), {}, [remark], headlines)
    return replace(found, plots={**found.plots, **_redispatch_plot(case, zonal.clearing)})


def _redispatch_plot(case: Case, clearing: Clearing) -> dict[str, Any]:
    change = clearing.tables["redispatch"].groupby("node").change.sum() / len(case.periods)
    return {"Redispatch": partial(plots.bars, change, "mean MW turned up")} if len(change) else {}


def _findings(
    case: Case,
    title: str,
    both: Comparison,
    outcomes: tuple[Outcome, Outcome],
    figures: dict[str, float],
    remarks: list[str],
    headlines: tuple[str, ...],
) -> Findings:
    (before, after), label = outcomes, both.labels[0]
    old, new = before.clearing.figures, after.clearing.figures
    figures = new | figures | {f"{label}_{name}": value for name, value in old.items()}
    figures["welfare_change"] = difference(old["total_cost"], new["total_cost"])
    earlier, later = (summaries.indices(one.result.model.case, one.clearing) for one in outcomes)
    tables = {
        f"{label}_{name}": table for name, table in (before.clearing.tables | earlier).items()
    }
    return Findings.of(
        title,
        after.result,
        {name: float(value) for name, value in figures.items()},
        summary=summaries.side_by_side(case, both)
        | summaries.index_summary(earlier, f", {label}")
        | summaries.index_summary(later, f", {both.labels[1]}"),
        tables=after.clearing.tables | later | tables | {"profits": both.profits()},
        plots=contrast_plots(case, both),
        remarks=[*remarks, *before.remarks, *after.remarks],
        headlines=headlines,
    )
