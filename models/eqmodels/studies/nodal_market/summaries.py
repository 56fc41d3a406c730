"""The short tables and the sentences by which a nodal market is shown."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import amount
from eqmodels.studies.nodal_market.clearing import Clearing, difference
from eqmodels.studies.nodal_market.comparison import Comparison
from eqmodels.studies.nodal_market.indices import hourly_indices, owner_indices
from eqmodels.studies.nodal_market.network_case import NetworkCase

if TYPE_CHECKING:
    import pandas as pd

_MOST_LISTED = 10
_MARKET = {
    "total_cost": "total cost",
    "forgone_utility": "of it: the worth of the demand given up",
    "existing_capital_cost": "left out of it: capital cost of existing plant",
    "lowest_price": "lowest price",
    "mean_price": "mean price",
    "highest_price": "highest price",
    "hhi": "HHI of the energy sold",
    "demand_reduction": "MWh of demand given up",
    "consumer_surplus": "consumer surplus",
    "deadweight_loss": "deadweight loss",
    "redispatched": "MWh turned up in redispatch",
    "redispatch_cost": "cost of redispatch",
    "energy_at_price_cap": "MWh bought at the price cap",
    "emissions": "emissions",
    "emissions_price": "price of emissions",
}
_PAYMENTS = {
    "owners_cost": "owners' costs",
    "owners_profit": "owners' profits",
    "congestion_rent": "congestion rent",
    "permit_payment": "permits for shared limits",
    "reserve_payment": "reserve at the price cap",
    "redispatch_cost": "less: what redispatch pays the owners",
    "consumer_payment": "in all: what consumers pay",
}
_INDICES = {
    "share": "share in %",
    "lowest_rsi": "lowest RSI",
    "pivotal_hours": "hours pivotal",
    "lerner": "Lerner index",
}
_CONDUCT = {
    "energy": "MWh sold",
    "price_received": "price received",
    "markup": "mark-up over marginal cost",
    "profit": "profit",
}


def competitive_summary(case: Case, clearing: Clearing) -> dict[str, "pd.DataFrame"]:
    prices, figures = clearing.tables["prices"], {"value": clearing.figures}
    by_bus = prices.groupby("node", sort=False).price.agg(["min", "max"])
    by_bus.insert(1, "mean", clearing.mean_prices(case))
    if len(case.periods) == 1:
        by_bus = by_bus[["mean"]].rename(columns={"mean": "price"})
    owners = clearing.tables["owners"][["owner", "energy", "cost", "profit"]]
    return {
        "Market": _figure_table(_MARKET, figures),
        "Where consumers' money goes": _figure_table(_PAYMENTS, figures),
        **top("Prices per MWh", by_bus.reset_index(), "mean" if "mean" in by_bus else "price"),
        **top("Owners", owners, "profit"),
        **top("Congested lines", clearing.congested(), "periods"),
    }


def strategic_summary(case: Case, comparison: Comparison) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    conduct = [
        (row["owner"], words, row[f"{name}_competitive"], row[name])
        for row in comparison.conduct().to_dict("records")
        for name, words in _CONDUCT.items()
    ]
    owners = pd.DataFrame(conduct, columns=["owner", "figure", *comparison.labels])
    owners = owners.dropna(subset=list(comparison.labels), how="all").reset_index(drop=True)
    gains, *rest = side_by_side(case, comparison).items()
    return dict([gains, ("The strategic owners", _with_change(owners)), *rest])


def side_by_side(case: Case, comparison: Comparison) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    both = dict(zip(comparison.labels, comparison.both, strict=True))
    figures, gains = {label: one.figures for label, one in both.items()}, comparison.gains()
    gains["in all: the change in welfare"] = sum(gains.values())
    prices = pd.DataFrame({label: one.mean_prices(case) for label, one in both.items()})
    congested = f"Congested lines, {comparison.labels[1]}"
    return {
        "Who gains and who loses": pd.DataFrame({"party": list(gains), "gain": gains.values()}),
        "Market": _with_change(_figure_table(_MARKET, figures)),
        "Where consumers' money goes": _with_change(_figure_table(_PAYMENTS, figures)),
        **top("Mean prices per MWh", _with_change(prices.reset_index()), "change"),
        **top("Each owner's profit", comparison.profits(), None),
        **top(congested, comparison.after.congested(), "periods"),
    }


def indices(case: Case, clearing: Clearing) -> dict[str, "pd.DataFrame"]:
    hourly = hourly_indices(case, clearing.supply)
    return {"indices": hourly, "owner_indices": owner_indices(case, hourly)}


def index_summary(tables: Mapping[str, Any], which: str = "") -> dict[str, "pd.DataFrame"]:
    return top(
        f"Indices of market power{which}", tables["owner_indices"].rename(columns=_INDICES), None
    )


def _figure_table(labels: Mapping[str, str], columns: Mapping[str, Mapping[str, float]]) -> Any:
    """Of the labelled figures, those that are not zero throughout, and the first and last."""
    import pandas as pd

    always = ("total_cost", "lowest_price", "highest_price", "consumer_payment")
    names = [
        name
        for name in labels
        if name in always or any(abs(one.get(name, 0)) > 1e-7 for one in columns.values())
    ]
    values = {title: [one.get(name, 0.0) for name in names] for title, one in columns.items()}
    return pd.DataFrame({"figure": [labels[name] for name in names], **values})


def _with_change(frame: "pd.DataFrame") -> "pd.DataFrame":
    return frame.assign(change=difference(frame.iloc[:, -1], frame.iloc[:, -2]))


def top(title: str, frame: "pd.DataFrame", key: str | None) -> dict[str, "pd.DataFrame"]:
    """A long table's rows with the largest `key`, or its first ones."""
    if len(frame) > _MOST_LISTED:
        title += f": the top {_MOST_LISTED} of {len(frame):,}"
        frame = frame.head(_MOST_LISTED) if key is None else frame.nlargest(_MOST_LISTED, key)
    return {title: frame} if len(frame) else {}


def competitive_remark(clearing: Clearing) -> str:
    figures, congested = clearing.figures, len(clearing.congested())
    low, high = amount(figures["lowest_price"]), amount(figures["highest_price"])
    prices = f"The price is {low}" if low == high else f"Prices run from {low} to {high}"
    lines = {0: "", 1: " One line is congested."}.get(
        congested, f" {congested} lines are congested."
    )
    if existing := figures.get("existing_capital_cost"):
        lines += f" The total cost leaves out {amount(existing)} for capacity that already stands."
    return (
        f"{prices} per MWh. Consumers pay {amount(figures['consumer_payment'])}, and the owners "
        f"keep {amount(figures['owners_profit'])} as profit.{lines}"
    )


def uplift_remark(pricing: eq.Pricing) -> str:
    words = (
        f"At these prices, the owners would gain {amount(sum(pricing.uplift.values()))} in all by "
        "leaving this dispatch. That uplift is in neither their profits nor what consumers pay."
    )
    if pricing.dispatch_gap > 1e-6 * abs(pricing.welfare):
        words += f" The best dispatch may cost up to {amount(pricing.dispatch_gap)} less."
    return words


def strategic_remark(comparison: Comparison) -> str:
    figures, names = comparison.figures(), " and ".join(comparison.owners)
    gain, withheld = figures["strategic_gain"], figures["withheld"]
    if len(comparison.owners) == 1 and is_negligible(gain, figures):
        if is_negligible(figures["gain_bound"], figures):
            return f"{names} has no market power: it can gain nothing by acting strategically."
        return f"No way was found for {names} to gain by acting strategically."
    output = f"It holds back {amount(withheld)} MWh."
    if abs(withheld) < 1e-6 * max(comparison.conduct().energy_competitive.sum(), 1e-3):
        output = "Its total output hardly changes."
    elif withheld < 0:
        output = f"It sells {amount(-withheld)} MWh more."
    if len(comparison.owners) > 1:
        output = (
            f"Together they sell {amount(abs(withheld))} MWh {'less' if withheld >= 0 else 'more'}."
        )
    extra = difference(figures["consumer_payment"], figures["competitive_consumer_payment"])
    lost = figures["welfare_lost"]
    welfare = (
        "No welfare is lost."
        if is_negligible(lost, figures)
        else f"The welfare lost is {amount(lost)}."
    )
    return (
        f"Acting strategically, {names} would {'gain' if gain >= 0 else 'lose'} "
        f"{amount(abs(gain))} against the competitive market. {output} Consumers pay "
        f"{amount(abs(extra))} {'more' if extra >= 0 else 'less'}. {welfare}"
    )


def is_negligible(money: float, figures: Mapping[str, float]) -> bool:
    """Within the certificate's tolerance of what the market turns over."""
    turnover = (figures[f"competitive_{name}"] for name in ("consumer_payment", "total_cost"))
    return money <= 1e-7 * max(map(abs, turnover))


def price_cap_remarks(case: Case, comparison: Comparison) -> Iterator[str]:
    before, after = (c.figures["highest_price"] for c in comparison.both)
    cap = case.settings.price_cap
    if before >= cap * (1 - 1e-6):
        yield (
            f"Even the competitive market reaches the price cap of {amount(cap)}. Raise the "
            "setting price_cap if that is not meant."
        )
    elif after >= cap * (1 - 1e-6):
        yield (
            f"Prices reach the cap of {amount(cap)}: somewhere the market cannot do without a "
            "strategic owner, so the gain depends on the setting price_cap."
        )


def shortage(case: Case) -> str:
    """The commonest reason for an infeasible grid, in plain words."""
    if case.settings.strategic or case.settings.elasticity or case["stores"] or case["links"]:
        return ""
    for t, capacity in zip(case.periods, _most_output(case), strict=True):
        loads = [(x.wants(t), getattr(x, "lost_load_cost", None)) for x in case["power_loads"]]
        firm = sum(wanted for wanted, penalty in loads if penalty is None)
        capacity -= sum(min(0, wanted) for wanted, penalty in loads if penalty is not None)
        if firm > capacity:
            return f"In period {t}, {firm:g} MW must be served and {capacity:g} MW can be made. "
    return ""


def _most_output(case: Case) -> Sequence[float]:
    if isinstance(case, NetworkCase):
        return case.most_output()
    if any(g.p_max is None or g.capital_cost is not None for g in case["generators"]):
        return [math.inf] * len(case.periods)
    return [sum(generator.p_max[t] for generator in case["generators"]) for t in case.periods]


_PART = re.compile(
    r"(?:market )?'(?:[\w.]+(?:\[[^\]]*\])?\.)*?(\w+)(?:\.price)?\[([^\]]*),(\d+)\]'"
)
_PARTS = {
    "market": "the balance of bus {}",
    "flow": "the flow on line {}",
    "loop_law": "the flows around the loop of line {}",
    "output": "the output of {}",
    "intake": "the intake of {}",
    "level": "the level of {}",
    "level_balance": "the energy balance of {}",
    "Kirchhoff_Voltage_Law": "the flows around loop {}",
}


def in_case_terms(message: str) -> str:
    """A message of the toolkit, with the model's rows and variables named as in the tables."""

    def named(found: re.Match[str]) -> str:
        words = _PARTS.get(found[1], f"the {found[1].replace('_', ' ')} of {{}}")
        return f"{words.format(found[2].strip(chr(39)))} in period {found[3]}"

    message = re.sub(r" of agent '(?:grid|firm\[[^\]]*\])'", "", _PART.sub(named, message))
    return re.sub(r"'(?:firm|leader)\['?([^\]]*?)'?\]'", r"\1", message)
