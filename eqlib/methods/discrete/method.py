"""The method "cuts": branch and cut on the agents' best responses."""

from numbers import Real
from typing import Any

from eqlib.errors import InputError, ModelError
from eqlib.game.game import Game
from eqlib.methods.discrete.followers import lead
from eqlib.methods.discrete.selection import select_equilibrium
from eqlib.methods.outcome import Outcome
from eqlib.settings import Settings
from eqlib.workers.pool import Where


def solve_by_cuts(
    game: Game,
    settings: Settings,
    *,
    select: Any = None,
    gap: float = 0.0,
    reformulation: str = "auto",
    executor: Where = None,
) -> Outcome:
    """One tree, so an `executor` stays idle."""
    check_gap(gap)
    if reformulation != "auto":
        game.require_smooth(~game.agents.is_leader)
        raise InputError(f"Method 'cuts' needs no reformulation. Leave out {reformulation!r}.")
    if len(game.leaders) != 1:
        return select_equilibrium(game, settings, "welfare" if select is None else select, gap)
    if select is not None:
        raise ModelError(
            "select is for games with several equilibria, and one leader picks its own. "
            "Use eq.Leader(pessimistic=True) for the followers' worst one."
        )
    return lead(game, settings, gap)


def check_gap(gap: Any) -> None:
    if not (isinstance(gap, Real) and 0 <= float(gap) < 1):
        raise InputError(f"gap must be a share from 0 to below 1, not {gap!r}.")
