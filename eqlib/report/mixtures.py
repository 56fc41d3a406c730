"""A mixed equilibrium as short tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from eqlib.game.game import Game
from eqlib.report.summary import Table, number
from eqsolvers.algebra.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

_MOST_MOVES, _MOST_VARIABLES, _MOST_AGENTS = 10, 5, 6


def mixture_tables(
    game: Game, objectives: Floats, strategies: Mapping[str, "pd.DataFrame"]
) -> list[Table]:
    aims = ["min" if sense > 0 else "max" for sense in game.agents.sense]
    rows = list(zip(game.agents.names, aims, map(number, objectives), strict=True))
    shown = list(strategies.items())[:_MOST_AGENTS]
    first = Table(["agent", "aim", "expected objective"], rows[: 2 * _MOST_AGENTS])
    return [first, *(_moves(name, frame) for name, frame in shown)]


def _moves(name: str, frame: "pd.DataFrame") -> Table:
    """The likeliest moves, in the variables that vary from one to another."""
    values, chances = frame.iloc[:, :-1], frame.iloc[:, -1]
    if values.shape[1] > _MOST_VARIABLES and len(frame) > 1:
        values = values.loc[:, values.nunique() > 1]
    header = [*values.columns[:_MOST_VARIABLES], *["..."] * (values.shape[1] > _MOST_VARIABLES)]
    likeliest, rows = chances.nlargest(_MOST_MOVES).sort_index(), []
    for k, chance in likeliest.items():
        cells = [*map(number, values.loc[k].iloc[:_MOST_VARIABLES]), "..."][: len(header)]
        rows.append([f"move {k}", *cells, f"{chance:.4g}"])
    if more := len(frame) - len(rows):
        rows.append([f"... {more} more", *[""] * len(header), f"{1 - likeliest.sum():.4g}"])
    return Table([name, *header, "probability"], rows)
