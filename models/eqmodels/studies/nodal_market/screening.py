"""Makes each owner strategic in turn, and ranks the owners by what they gain."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from eqlib import InputError, progress
from eqlib.cases import Case, match, note, quoted, suggestion
from eqlib.study import Findings, Request, Screening, amount
from eqmodels import plots
from eqmodels.studies.nodal_market import summaries
from eqmodels.studies.nodal_market.assumptions import assumptions
from eqmodels.studies.nodal_market.clearing import difference
from eqmodels.studies.nodal_market.comparison import compare
from eqmodels.studies.nodal_market.figures import network_map
from eqmodels.studies.nodal_market.findings import title_of, unsolved
from eqmodels.studies.nodal_market.model import build_model
from eqmodels.studies.nodal_market.network_case import read_case
from eqmodels.studies.nodal_market.outcomes import Markets, UnsolvedError, clearing_of
from eqmodels.studies.nodal_market.owners import fleets, owner_names
from eqmodels.studies.nodal_market.tables import SCHEMA

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = {
    "owner": "owner",
    "gain": "gain",
    "gain_bound": "at most",
    "withheld": "MWh withheld",
    "consumers_extra": "consumers pay more",
    "welfare_lost": "welfare lost",
    "proof": "best possible?",
}
_LEADERS_ON_NODES = {"conduct": "leader", "design": "nodal", "calibrate": None}
_KEPT = ("competitive_profit", "strategic_profit", "withheld", "markup", "welfare_lost")


def _read(request: Request, *strategic: str) -> Case:
    settings = {**request.settings, "strategic": strategic, **_LEADERS_ON_NODES}
    return read_case(replace(request, settings=settings))


def _overview(request: Request) -> Findings | None:
    """The indices of the competitive market. They need no game."""
    markets = Markets(request)
    try:
        case = markets.prepared(_read(request))
        clearing = clearing_of(markets.solved(build_model(case), "competitive market"))
    except UnsolvedError:
        return None  # Each owner's own run then says why.
    tables, hhi = summaries.indices(case, clearing), clearing.figures["hhi"]
    summary = summaries.index_summary(tables, f" under competition (HHI {hhi:,.0f})")
    return Findings("", "solved", True, "", {"hhi": hhi}, summary=summary, tables=tables)


def _owners(request: Request, asked: Sequence[str]) -> list[str]:
    """Where the case names owners, its other devices are a competitive fringe."""
    if "strategic" in request.settings:
        raise InputError("Screening makes each owner strategic in turn. Pick some with --owner.")
    given = SCHEMA.preview(request)[1]
    for name in (k for k, usual in _LEADERS_ON_NODES.items() if given.get(k, usual) != usual):
        note(f"each owner is screened as a leader on the nodal market, so {name} is not used.")
    case = _read(request)
    names, owned = owner_names(case), fleets(case)
    for name in (name for name in asked if match(name, names) is None):
        raise InputError(f"--owner {quoted(name)} owns nothing. {suggestion(name, names)}")
    chosen = {match(name, names) for name in asked} or {k for k in names if owned[k].named}
    candidates = [name for name in names if name in chosen] or names
    return sorted(candidates, key=lambda name: -owned[name].capacity())


def _assess(request: Request, owner: str) -> Findings:
    case, markets = _read(request, owner), Markets(request)
    try:
        case = markets.prepared(case)
    except UnsolvedError as error:
        return unsolved(case, error.result, f"{error.words} ")
    # The owners are what runs in parallel.
    result, comparison = compare(
        case, markets.request, progress=progress.on_terminal(), executor="serial"
    )
    if comparison is None:
        return unsolved(case, result)
    figures = comparison.figures()
    for market, clearing in zip(("competitive", "strategic"), comparison.both, strict=True):
        figures |= {f"{market}_price[{bus}]": v for bus, v in clearing.mean_prices(case).items()}
        figures |= {f"{market}_congested[{line}]": 1 for line in clearing.congested().link}
    figures["has_loose_prices"] = bool(comparison.loose_prices)
    return Findings.of(owner, result, figures)


def _row(owner: str, found: Findings, capacity: float) -> dict[str, Any]:
    row = {"owner": owner, "status": found.status, "capacity": capacity}
    if not (figures := found.figures):
        return row | {"proof": f"not solved: {found.status}", "message": found.message}
    gain, bound = figures["strategic_gain"], figures["gain_bound"]
    open_gap = bound - gain - 1e-6 * abs(figures["strategic_profit"])
    gain = 0.0 if summaries.is_negligible(abs(gain), figures) else gain
    is_proved = found.certified and summaries.is_negligible(open_gap, figures)
    extra = difference(figures["consumer_payment"], figures["competitive_consumer_payment"])
    return row | {
        "gain": gain,
        "gain_bound": gain if is_proved else bound,
        "proof": "proved" if is_proved else "not proved",
        "consumers_extra": extra,
        **{name: figures[name] for name in _KEPT},
        "highest_price": figures["highest_price"],
        "message": found.message,
    }


def _rank(request: Request, found: Mapping[str, Findings]) -> Findings:
    import pandas as pd

    case = _read(request)
    owned = fleets(case)
    rows = pd.DataFrame([_row(name, one, owned[name].capacity()) for name, one in found.items()])
    rows = rows.reindex(columns=list(dict.fromkeys([*_SHOWN, *rows.columns])))
    rows = rows.sort_values("gain", ascending=False, kind="stable").reset_index(drop=True)
    ranked, missing = rows.dropna(subset="gain"), rows[rows.gain.isna()]
    status = "solved" if missing.empty else missing.status.iloc[0]
    figures = {
        f"{name}[{row['owner']}]": row[name]
        for row in ranked.to_dict("records")
        for name in ("gain", "gain_bound")
    }
    verdict = (
        "Screened: each gain is reached in a market outcome that was checked, and no strategy of "
        "that owner alone gains more than its bound."
    )
    if len(missing):
        verdict = f"Not solved for {len(missing)} of the {len(rows)} owners."
    remarks = _remarks(case, ranked, missing.empty)
    if any(one.figures.get("has_loose_prices") for one in found.values()):
        remarks.append(
            "Some competitive prices are not unique, and the gains are measured from one choice of "
            "them. `eqlib run` gives their ranges."
        )
    remarks.append(
        assumptions(case, "One owner at a time leads, and all others take prices as given.")
    )
    late = missing.status == "limit"
    reasons = [f"{row.owner}: {row.message}" for row in missing[~late].head(3).itertuples()]
    if late.any():
        reasons.append(
            f"The time ran out for {', '.join(missing.owner[late])}. Raise --time-limit."
        )
    return Findings(
        f"Who has market power? {title_of(case) if request.scenario else case.title}",
        status,
        missing.empty,
        " ".join(reasons),
        figures,
        summary={
            "Each owner acting strategically alone": rows[list(_SHOWN)].rename(columns=_SHOWN)
        },
        tables={"screening": rows},
        plots=_plots(case, ranked, found),
        remarks=remarks,
        verdict=verdict,
        headlines=(),
    )


def _remarks(case: Case, ranked: "pd.DataFrame", is_complete: bool) -> list[str]:
    if ranked.empty:
        return []
    first, unproved = ranked.iloc[0], ranked[ranked.proof != "proved"]
    remarks = ["No owner was found to gain anything by acting strategically."]
    if first.gain > 0:
        way = "more" if first.consumers_extra >= 0 else "less"
        remarks = [
            f"{first.owner} gains the most by acting strategically: {amount(first.gain)}, while "
            f"consumers pay {amount(abs(first.consumers_extra))} {way}."
        ]
    if len(unproved):
        rivals = ranked.owner[1:][ranked.gain_bound[1:] > first.gain]
        order = (
            "the first place stands" if is_complete and not len(rivals) else "the order may change"
        )
        remarks.append(
            f"For {len(unproved)} of {len(ranked)} owners a larger gain is not ruled out; "
            f"{order}. A longer --time-limit may narrow the bounds."
        )
    cap = case.settings.price_cap
    if len(pivotal := ranked.owner[(ranked.highest_price >= cap * (1 - 1e-6)) & (ranked.gain > 0)]):
        remarks.append(
            f"Prices reach the cap of {amount(cap)} under {', '.join(pivotal)}, so the setting "
            "price_cap bears on the ranking."
        )
    return remarks


def _indexed(figures: Mapping[str, float], name: str) -> dict[str, float]:
    head = f"{name}["
    return {key[len(head) : -1]: value for key, value in figures.items() if key.startswith(head)}


def _plots(case: Case, ranked: "pd.DataFrame", found: Mapping[str, Findings]) -> dict[str, Any]:
    if ranked.empty:
        return {}
    first = ranked.owner.iloc[0]
    figures, drawings = found[first].figures, {}
    ends = {row.id: (row.from_bus, row.to_bus) for row in (*case["lines"], *case["links"])}
    usual, strategic = (_indexed(figures, f"{k}_price") for k in ("competitive", "strategic"))
    full = {
        market: [ends[line] for line in _indexed(figures, f"{market}_congested")]
        for market in ("competitive", "strategic")
    }
    if ranked.gain.iloc[0] > 0:
        rise = {bus: strategic[bus] - usual.get(bus, math.nan) for bus in strategic}
        drawings[f"Where {first} raises prices"] = partial(
            network_map, case, rise, full["strategic"], "rise of the mean price per MWh", [first]
        )
        drawings["Each owner's gain"] = partial(_gain_chart, ranked.head(20))
    drawings["Competitive prices"] = partial(
        network_map, case, usual, full["competitive"], "mean price per MWh"
    )
    return drawings


def _gain_chart(ranked: "pd.DataFrame") -> Any:
    """A bar for the gain found, and behind it a pale one out to the bound."""
    figure = plots.bars(ranked.set_index("owner").gain, "gain over the competitive profit")
    axes, edge = figure.axes[0], 1.6 * ranked.gain.max()
    if (ranked.proof != "proved").any():
        reach = ranked.gain_bound.clip(upper=edge)
        pale = axes.barh(range(len(ranked)), reach, 0.8, color="#cfdbe8", zorder=0.6)
        for position, bound in enumerate(ranked.gain_bound):
            if bound > edge:
                words = f"to {amount(bound)} " if math.isfinite(bound) else "no bound "
                axes.text(edge, position, words, ha="right", va="center", size=8)
        plots.legend(figure, {"found": axes.containers[0], "not ruled out": pale})
    return figure


SCREENING = Screening(_owners, _assess, _rank, _overview)
