"""What a run assumes, in words, and what a calibration leaves unexplained."""

from collections.abc import Iterator
from dataclasses import replace

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Findings, amount
from eqmodels.studies.nodal_market.demand import LOWEST_REFERENCE, conjectures
from eqmodels.studies.nodal_market.owners import strategic_owners
from eqmodels.studies.nodal_market.zones import zones_of


def assumptions(case: Case, conduct: str = "") -> str:
    sentences = conduct or _conduct(case), _demand(case), _contracts(case), *_design(case)
    return "Assumed: " + " ".join(filter(None, sentences))


def _conduct(case: Case) -> str:
    if not (owners := strategic_owners(case)):
        return "All owners take prices as given."
    if case.settings.conduct == "leader":
        return (
            f"The leaders ({', '.join(owners)}) foresee how every price answers to their output, "
            f"up to a cap of {amount(case.settings.price_cap)}. All others take prices as given."
        )
    stated = ", ".join(f"{name} {value:.3g}" for name, value in conjectures(case, owners).items())
    return (
        "The strategic owners choose quantities at once, and take all others' output and the "
        "price differences between buses as given. "
        f"Their conjectures, from 0 (price taker) to 1 (Cournot), are {stated}. "
        "All others take prices as given."
    )


def _reference(case: Case) -> str:
    if (given := case.settings.reference_price) is None:
        return "the competitive nodal price"
    low, high = amount(min(given.values())), amount(max(given.values()))
    return f"a price of {low}" if low == high else f"prices from {low} to {high}"


def _demand(case: Case) -> str:
    if not case.settings.elasticity:
        return "Demand is fixed."
    words = (
        f"Each electric load is linear through its given level at {_reference(case)}, with an "
        f"elasticity of {case.settings.elasticity:.3g} there"
    )
    if case.settings.reference_price is None:
        words += f" (the slope is taken at no less than {LOWEST_REFERENCE:.0%} of the mean price)"
    return words + (", and then shifted." if case.settings.calibrate in ("demand", "both") else ".")


def _contracts(case: Case) -> str:
    if not case["contracts"]:
        return "Nobody has sold forward." if case.settings.strategic else ""
    owners = ", ".join(dict.fromkeys(row.owner for row in case["contracts"]))
    words = f"Profits and consumers' payments include the contracts of {owners}"
    is_open = any(row.price is None for row in case["contracts"])
    return words + (f", struck at {_reference(case)} where no price is given." if is_open else ".")


def _design(case: Case) -> Iterator[str]:
    if case.settings.merge:
        yield "The merger saves no cost, and nobody enters."
    if case.settings.design == "nodal":
        return
    if (count := len(set(zones_of(case).values()))) == 1:
        yield "All buses are one zone."
    else:
        other = "the table transfer_limits, or else " if case["transfer_limits"] else ""
        yield f"{count} zones trade up to {other}the sum of the limits of the lines between them."
    if case.settings.redispatch == "market":
        yield "Redispatch is a market at nodal prices, which all owners foresee in their offers."
    else:
        yield (
            "Redispatch moves to the cheapest dispatch that the grid allows, and pays costs, so it "
            "changes no profit and no offer. Its volume depends on which of equally dear plants "
            "the zones run."
        )


def with_fit(findings: Findings, fit: eq.Calibration) -> Findings:
    import pandas as pd

    values = {name.removeprefix("grid.demand."): value for name, value in fit.values.items()}
    fitted = pd.DataFrame({"parameter": list(values), "value": list(values.values())})
    fitted["determined"] = [name not in fit.undetermined for name in fit.values]
    misses = fit.residuals.rename(lambda name: name.removeprefix("market.price[")[:-1])
    misses = misses.rename_axis("bus,period").reset_index()
    worst = misses.loc[misses.unexplained.abs().sort_values(ascending=False).index[:5]]
    remark = (
        f"The fit to {len(misses):,} observed prices leaves {amount(round(fit.error, 6))} per MWh "
        f"unexplained (root mean square), from {amount(fit.initial_error)} at the start."
    )
    if not fit.converged:
        remark += " It was stopped early, so a better fit may exist."
    if loose := list(fitted.parameter[~fitted.determined]):
        remark += (
            f" The prices do not determine {', '.join(loose[:5])}{' and more' * (len(loose) > 5)}: "
            "other values fit as well."
        )
    shown = {"Fitted values": fitted.head(20), "The largest misses": worst}
    return replace(
        findings,
        figures={**findings.figures, "unexplained": fit.error, **values},
        summary={**shown, **findings.summary},
        tables={**findings.tables, "calibration": fitted, "residuals": misses},
        remarks=[remark, *findings.remarks],
    )
