"""A result as a short table, for a terminal or a notebook."""

import textwrap
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from eqlib.errors import ModelError, SolverError
from eqlib.explain.ranges import SupportingPrices
from eqlib.game.game import DUAL, PRICE, Game
from eqlib.game.names import listing
from eqlib.game.reader import Binding
from eqlib.methods.outcome import Outcome
from eqlib.verify.certificate import Certificate
from eqsolvers.algebra.arrays import Floats

_MOST_ROWS = 10
_CHEAP = 50_000


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def number(value: float) -> str:
    if abs(value) >= 1e5 and np.isfinite(value) and abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:.6g}"


def _shortened(rows: list[list[str]], total: int) -> list[list[str]]:
    if total <= len(rows):
        return rows
    return [*rows, [f"... {total - len(rows)} more", *[""] * (len(rows[0]) - 1)]]


def agent_table(
    game: Game, x: Floats, certificate: Certificate | None, most: int = _MOST_ROWS
) -> Table:
    """What an agent could gain is shown only where it is more than rounding."""
    objectives, rows = game.objectives(x), []
    shows_gains = certificate is not None and not certificate.ok
    for agent in range(min(len(game.agents), most)):
        name = game.agents.names[agent]
        aim = "min" if game.agents.sense[agent] > 0 else "max"
        rows.append([name, aim, number(objectives[agent])])
        if shows_gains and certificate is not None:
            rows[-1].append(f"{certificate.gains[name]:.3g}".replace("nan", "unknown"))
    header = ["agent", "aim", "objective", "could gain"][: 4 if shows_gains else 3]
    return Table(header, _shortened(rows, len(game.agents)))


def value_table(
    binding: Binding, x: Floats, most: int = _MOST_ROWS, prices_only: bool = False
) -> Table:
    """Prices first. An indexed family shows its range, unless the whole model is small."""
    is_price = np.isin(binding.game.variables.owner, (PRICE, DUAL))
    order = np.argsort(~is_price, kind="stable")
    order = order[((is_price | (not prices_only)) & ~binding.game.variables.auxiliary)[order]]
    if len(order) <= most:
        rows = [[binding.game.variables.names[j], number(x[j])] for j in order]
        return Table(["variable", "value"], rows)
    families: dict[int, list[int]] = {}
    for column in order.tolist():
        families.setdefault(id(binding.variables[column].parent_component()), []).append(column)
    rows = []
    for columns in list(families.values())[:most]:
        low, high = number(x[columns].min()), number(x[columns].max())
        name = binding.variables[columns[0]].parent_component().name
        name = (
            f"{name} ({len(columns)})" if len(columns) > 1 else binding.variables[columns[0]].name
        )
        rows.append([name, low if low == high else f"{low} to {high}"])
    return Table(["variable", "value"], _shortened(rows, len(families)))


class Summary(NamedTuple):
    headline: str
    message: str
    tables: list[Table]
    remark: str


def tables_of(binding: Binding, outcome: Outcome) -> list[Table]:
    if (x := outcome.shown_point) is None:
        return []
    tables = agent_table(binding.game, x, outcome.certificate), value_table(binding, x)
    return [table for table in tables if table.rows]


def price_warning(game: Game, supports: Callable[[], SupportingPrices]) -> str:
    """Names the prices that are not unique, where that is cheap to establish."""
    prices = np.flatnonzero(np.isin(game.variables.owner, (PRICE, DUAL)))
    if not len(prices) or game.width + len(game.constraints) > _CHEAP:
        return ""
    try:
        loose = prices[supports().not_unique(prices)]
        if not len(loose):
            return ""
        low, high = map(number, supports().range_of(int(loose[0])))
    except (ModelError, SolverError):
        return ""
    more = listing(game.variables.names, loose[1:], 3)
    others = f" So can {more}, within their own ranges." if more else ""
    name = game.variables.names[loose[0]]
    return f"Not unique: '{name}' can be anywhere in [{low}, {high}] at this dispatch.{others}"


def table_text(table: Table) -> str:
    lines = [table.header, *table.rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(table.header))]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, 100, break_on_hyphens=False) for line in text.splitlines())


def summary_text(summary: Summary) -> str:
    verdict = wrapped(f"{summary.headline}\n{summary.message}")
    parts = [verdict, *map(table_text, summary.tables), wrapped(summary.remark)]
    return "\n\n".join(filter(None, parts))


def summary_html(summary: Summary) -> str:
    parts = [f"<p><b>{escape(summary.headline)}</b><br>{escape(summary.message)}</p>"]
    for table in summary.tables:
        lines = [("th", table.header), *(("td", row) for row in table.rows)]
        cells = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line) for tag, line in lines)
        parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in cells) + "</table>")
    if summary.remark:
        parts.append(f"<p>{escape(summary.remark)}</p>")
    return "\n".join(parts)
