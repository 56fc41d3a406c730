"""The distribution of a mixed strategy."""

from typing import Any

import numpy as np

from eqlib.errors import InputError
from eqlib.plots.tracing import axes_or_new
from eqlib.result import Result
from eqsolvers.algebra.arrays import Floats


def mixed_strategies(result: Result, *decisions: Any, ax: Any = None) -> Any:
    """Draw the cumulative distribution of some decisions in a mixed equilibrium.

    Args:
        result: From `eq.solve(m, mixed=True)`.
        *decisions: Single Vars. By default, the first that varies of each agent that mixes.
        ax: The matplotlib axes. By default a new figure's.
    """
    if not (isinstance(result, Result) and result._lottery):
        raise InputError("mixed_strategies takes a result in which some agent mixes its moves.")
    game, varying = result._binding.game, []
    drawn: dict[str, tuple[Floats, Floats]] = {}
    for columns, moves, chances in result._lottery.strategies.values():
        names = [game.variables.names[column] for column in columns]
        drawn |= {name: (values, chances) for name, values in zip(names, moves.T, strict=True)}
        varying += [name for name in names if np.ptp(drawn[name][0]) > 0][:1]
    chosen = [str(getattr(one, "name", one)) for one in decisions] or varying
    for name in (name for name in chosen if name not in drawn):
        raise InputError(f"'{name}' is not one variable of an agent that draws its move.")
    low, high = (pick([pick(drawn[name][0]) for name in chosen]) for pick in (min, max))
    margin, ax = 0.05 * (high - low or 1.0), axes_or_new(ax)
    for k, name in enumerate(chosen):
        values, chances = (one[np.argsort(drawn[name][0])] for one in drawn[name])
        steps = np.r_[low - margin, values, high + margin], np.r_[0.0, np.cumsum(chances), 1.0]
        ax.step(*steps, where="post", label=name, linestyle=("-", "--", "-.", ":")[k % 4])
    ax.set(xlabel="decision", ylabel="probability of this or less", ylim=(-0.02, 1.02))
    ax.legend(frameon=False, loc="lower right")
    return ax
