"""Solves a nodal market, and shows its prices, its flows and who is paid what."""

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib import progress
from eqlib.cases import Case
from eqlib.study import Findings, Request
from eqmodels.studies.nodal_market import contrasts, summaries
from eqmodels.studies.nodal_market.assumptions import assumptions, with_fit
from eqmodels.studies.nodal_market.clearing import existing_capital_cost
from eqmodels.studies.nodal_market.comparison import compare
from eqmodels.studies.nodal_market.figures import competitive_plots, strategic_plots
from eqmodels.studies.nodal_market.model import build_model, firms
from eqmodels.studies.nodal_market.network_case import NetworkCase, read_case
from eqmodels.studies.nodal_market.network_reading import NetworkReading
from eqmodels.studies.nodal_market.outcomes import Markets, UnsolvedError, clearing_of
from eqmodels.studies.nodal_market.uniqueness import has_loose_prices, loose_price_remarks

# Beyond so many rows times periods, the planner's problem takes longer than the equilibrium.
_LARGE = 50_000
_HEADLINES = (
    "total_cost",
    "consumer_payment",
    "owners_profit",
    "congestion_rent",
    "lowest_price",
    "highest_price",
)


def run(request: Request) -> Findings:
    return findings_of(read_case(request), request)


def findings_of(case: Case, request: Request) -> Findings:
    markets = Markets(request)
    try:
        case = markets.prepared(case)
        if case.settings.merge or case.settings.design == "zonal":
            contrast = contrasts.merger if case.settings.merge else contrasts.design
            found = contrast(case, markets, title_of(case))
        else:
            found = (_strategic if case.settings.strategic else _competitive)(case, markets.request)
    except UnsolvedError as error:
        return unsolved(case, error.result, f"{error.words} ")
    if found.figures:
        found = replace(found, remarks=[*found.remarks, assumptions(case)])
    return found if markets.fit is None else with_fit(found, markets.fit)


def title_of(case: Case) -> str:
    return case.title + (f": {case.scenario}" if case.scenario else "")


def unsolved(case: Case, result: eq.Result, which: str = "") -> Findings:
    message = which + summaries.shortage(case) + summaries.in_case_terms(result.message)
    return replace(Findings.of(title_of(case), result, {}), message=message)


def _wants_cross_check(case: Case) -> bool:
    size = sum(map(len, case.tables.values())) * len(case.periods)
    return size <= _LARGE if case.settings.cross_check is None else case.settings.cross_check


def _competitive(case: Case, request: Request) -> Findings:
    budget = eq.TimeBudget(request.time_limit)
    m, horizon = build_model(case), case.settings.horizon
    result = _rolled(m, request) if horizon else request.solve(m)
    if not result.solved:
        is_lumpy = isinstance(case, NetworkCase) and case.equations.arrays.integer.any()
        if is_lumpy and result.status == "stationary":
            return _priced(case, result, budget)
        return unsolved(case, result)
    clearing, check = clearing_of(result), None
    # A certified competitive equilibrium has the planner's cost, by the first welfare theorem.
    planner_cost, remarks = clearing.figures["total_cost"], [summaries.competitive_remark(clearing)]
    remarks += loose_price_remarks(result, "")
    if not horizon and _wants_cross_check(case):
        with progress.task("Comparing with a central planner"):
            check = eq.cross_check(result, time_limit=request.time_limit)
        utility = pyo.value(m.grid.loads.utility) if hasattr(m.grid, "loads") else 0.0
        planner_cost = utility - check.planner_welfare - existing_capital_cost(case)
    indices = summaries.indices(case, clearing)
    return Findings.of(
        title_of(case),
        result,
        clearing.figures | ({} if horizon else {"planner_total_cost": planner_cost}),
        cross_check=check,
        summary=summaries.competitive_summary(case, clearing) | summaries.index_summary(indices),
        tables=clearing.tables | indices,
        plots=competitive_plots(case, clearing),
        remarks=remarks,
        headlines=_HEADLINES,
    )


def _rolled(m: Any, request: Request) -> eq.Result:
    if request.method != "auto":
        raise eq.InputError("With a horizon, each window picks its own method. Leave --method out.")
    window = m.case.periods, m.case.settings.horizon, m.case.settings.overlap
    with progress.task("Solving window by window"):
        return eq.solve_rolling(
            m,
            *window,
            solver=request.solver,
            time_limit=request.time_limit,
            executor=request.executor,
        )


def _priced(case: Case, result: eq.Result, budget: eq.TimeBudget) -> Findings:
    """With integers and no equilibrium: the efficient dispatch, convex hull prices, and uplift."""
    m = result.model
    with progress.task("Pricing the efficient dispatch"):
        pricing = eq.pricing(m, time_limit=budget)
    clearing = NetworkReading(m, pricing).clearing()
    owed = pricing.to_frame().drop(columns="profit").fillna(0.0)
    names = {agent.name: name for name, agent in firms(m).items()} | {"grid": "(grid operator)"}
    owed = owed.rename(index=names).rename_axis("owner").reset_index()
    totals = {name: float(owed[name].sum()) for name in ("uplift", "make_whole")}
    verdict = "No competitive equilibrium " + ("exists" if result.exists is False else "was found")
    remarks = [summaries.competitive_remark(clearing), summaries.uplift_remark(pricing)]
    return Findings(
        title_of(case),
        result.status if pricing.converged else "limit",
        False,
        "",
        clearing.figures | totals,
        summary=summaries.competitive_summary(case, clearing)
        | summaries.top("Uplift", owed[(owed.uplift > 0) | (owed.make_whole > 0)], "uplift"),
        tables=clearing.tables | {"uplift": owed},
        plots=competitive_plots(case, clearing),
        remarks=remarks,
        verdict=f"{verdict}. This is the least-cost dispatch, with convex hull prices and uplift.",
        headlines=("uplift", *_HEADLINES),
        banner="Priced, with uplift",
    )


def _strategic(case: Case, request: Request) -> Findings:
    result, comparison = compare(case, request)
    if comparison is None:
        return unsolved(case, result)
    figures, check = comparison.figures(), None
    remarks = [summaries.strategic_remark(comparison)]
    remarks += summaries.price_cap_remarks(case, comparison) if case.settings.has_leaders else ()
    remarks += comparison.loose_prices
    if not case.settings.has_leaders:
        remarks += loose_price_remarks(result, " in the strategic market")
        del figures["gain_bound"]
    elif result.solved and has_loose_prices(result):
        remarks.append(
            "Some strategic prices are not unique. There a strategic owner gets the best one, as "
            "it would by a slight change of output."
        )
    if result.solved and _wants_cross_check(case):
        check = eq.cross_check(result, time_limit=request.time_limit)
    before, after = (one.tables | summaries.indices(case, one) for one in comparison.both)
    competitive = {f"competitive_{name}": table for name, table in before.items()}
    findings = Findings.of(
        title_of(case),
        result,
        figures | {"planner_total_cost": figures["competitive_total_cost"]},
        cross_check=check,
        summary=summaries.strategic_summary(case, comparison)
        | summaries.index_summary(after, ", strategic"),
        tables=after | competitive | {"profits": comparison.profits()},
        plots=strategic_plots(case, comparison),
        remarks=remarks,
        headlines=(
            *(() if case.settings.has_leaders else ("mean_price", "competitive_mean_price")),
            "strategic_gain",
            "withheld",
            "markup",
            "consumer_payment",
            "congestion_rent",
            "welfare_lost",
        ),
    )
    return (
        findings
        if result.solved
        else replace(findings, message=summaries.in_case_terms(result.message))
    )
