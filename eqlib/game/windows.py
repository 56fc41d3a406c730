"""A game over many periods, cut into the overlapping windows of a rolling horizon."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from eqlib.errors import ModelError
from eqlib.game.game import DUAL, Game
from eqlib.game.parts import Cut, Held, Part, costs_by_part, links_of
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, entry_rows, selection

UNDATED = -1


@dataclass(frozen=True, eq=False)
class Window:
    """`part` holds its periods, and the `past` columns that their rows look back on.

    Only the `kept` columns and rows are final. The next window decides the others again.
    """

    part: Part
    periods: range
    past: Mask
    kept: Mask
    kept_rows: Mask

    def game(self, past: Floats | None) -> tuple[Game, Ints]:
        """Its game and which rows that has. With no past given, rows that look back are dropped."""
        game, x = self.part.game, self.part.game.variables.start
        rows = np.arange(len(game.constraints))
        if past is None:
            rows = rows[~game.constraints.bodies.holds(self.past)]
        else:
            x[self.past] = past
        held = Held(game, np.flatnonzero(~self.past), self.part.agents, x)
        others = np.arange(len(game.markets)), np.arange(len(game.conditions))
        return held.game(game.agents.costs, rows, *others), rows


def cut_into_windows(game: Game, period: Ints, count: int, horizon: int, step: int) -> list[Window]:
    """`period` numbers each column's from 0, or is UNDATED. A row lies in its latest period."""
    links, everyone = links_of(game), np.arange(len(game.agents))
    period = _all_dated(game, period, links[0])
    _refuse_joined_terms(game, period)
    names = game.constraints.names, game.markets.names, game.conditions.names
    dates = [_row_periods(k, period, horizon, name) for k, name in zip(links, names, strict=True)]
    costs, windows = costs_by_part(game, period, count), []
    for first in range(0, count, step):
        end = min(first + horizon, count)
        final = count if end == count else first + step
        rows = [np.flatnonzero((first <= date) & (date < end)) for date in dates]
        held = [pattern[chosen].indices for pattern, chosen in zip(links, rows, strict=True)]
        own = np.flatnonzero((first <= period) & (period < end))
        columns = np.unique(np.concatenate([own, *held]))
        terms = costs.take(np.arange(first * len(everyone), end * len(everyone)))
        terms = terms.summed(np.tile(everyone, end - first), len(everyone))
        part = Part(Cut(game, columns, everyone).game(terms, *rows), columns, everyone, rows[0])
        past = period[columns] < first
        kept = ~past & (period[columns] < final)
        windows.append(Window(part, range(first, end), past, kept, dates[0][rows[0]] < final))
        if end == count:
            break
    return windows


def _latest(pattern: Matrix, values: Ints) -> Ints:
    latest = np.full(pattern.shape[0], np.iinfo(np.int64).min)
    np.maximum.at(latest, entry_rows(pattern), values[pattern.indices])
    return latest


def _all_dated(game: Game, period: Ints, rows: Matrix) -> Ints:
    """A dual, or a variable that stands for a kink, takes the period of its rows."""
    follows = game.variables.auxiliary | (game.variables.owner == DUAL)
    period, by_column = np.where(follows, UNDATED, period), sp.csr_array(rows.T)
    while (waiting := follows & (period == UNDATED)).any():
        found = _latest(by_column, _latest(rows, period))
        if not (waiting := waiting & (found > UNDATED)).any():
            break
        period[waiting] = found[waiting]
    for column in np.flatnonzero(period == UNDATED)[:1]:
        raise ModelError(
            f"'{game.variables.names[column]}' belongs to no period, so no window can decide it. "
            "Fix it, as for a capacity, or end its index with one of the periods."
        )
    return period


def _refuse_joined_terms(game: Game, period: Ints) -> None:
    costs, width = game.agents.costs, game.width
    pairs = selection(costs.products.left, width) + selection(costs.products.right, width)
    terms = sp.vstack([pairs, costs.nonlinear.pattern(width)], format="csr")
    for term in np.flatnonzero(_spans(terms, period) > 0)[:1]:
        columns = terms[[term]].indices
        one, other = (columns[pick(period[columns])] for pick in (np.argmin, np.argmax))
        raise ModelError(
            f"A term of an objective joins '{game.variables.names[one]}' with "
            f"'{game.variables.names[other]}', of a later period. Give the change between them a "
            "variable of its own, and define that by a constraint."
        )


def _spans(pattern: Matrix, period: Ints) -> Ints:
    filled = np.diff(pattern.indptr) > 0
    return filled * (_latest(pattern, period) + _latest(pattern, -period))


def _row_periods(pattern: Matrix, period: Ints, horizon: int, names: Sequence[str]) -> Ints:
    spans = _spans(pattern, period)
    for row in np.flatnonzero(spans > horizon)[:1]:
        raise ModelError(
            f"'{names[row]}' joins periods that are {spans[row]} apart, which no window of "
            f"{horizon} sees together. Give a cyclic store an initial level instead, and replace "
            "a limit over all periods by a price."
        )
    return np.maximum(_latest(pattern, period), 0)
