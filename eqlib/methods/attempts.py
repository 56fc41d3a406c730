"""Runs a method first without the limits that stand for "no limit", and with them if need be."""

from dataclasses import replace
from typing import Any

from eqlib import progress, stats
from eqlib.game.game import Game
from eqlib.game.remote_limits import INFINITE, without_remote_limits
from eqlib.methods.outcome import Outcome
from eqlib.methods.routes import run_method
from eqlib.settings import Settings


def solve_game(game: Game, method: str, settings: Settings, options: dict[str, Any]) -> Outcome:
    """Every method takes the options `verbose` and `progress`."""
    own = dict(options)
    verbose, shown = own.pop("verbose", False), own.pop("progress", True)
    with stats.recording(verbose) as records, progress.shown(shown):
        outcome = replace(_attempted(game, method, settings, own), stats=tuple(records))
    if outcome.x is not None:
        outcome = replace(outcome, x=game.tightened(outcome.x))
    if outcome.status == "solved" or not game.assumptions:
        return outcome
    return replace(
        outcome,
        status="limit" if outcome.status == "limit" else "failed",
        message=f"To remove a kink, it was assumed that {game.assumptions[0]}. Under that "
        f"assumption: {outcome.message}",
        details={**outcome.details, "exists": None},
    )


def _attempted(game: Game, method: str, settings: Settings, options: dict[str, Any]) -> Outcome:
    relaxed = without_remote_limits(game)
    if relaxed is None:
        return run_method(game, method, settings, options)
    first = run_method(relaxed.game, method, settings, options)
    proved_none = first.status in ("infeasible", "unbounded")
    if first.status != "solved" and relaxed.nearest >= INFINITE:
        return first
    clear = first.x is None or relaxed.is_clear(first.x)
    if clear and not proved_none and first.status != "failed":
        if not len(game.leaders):
            return first
        # A leader might gain by driving a follower that far, and no such move was considered.
        reading = f"Limits from {relaxed.nearest:g} up were taken for no limit."
        return replace(first, message=f"{first.message} {reading}")
    second = run_method(game, method, settings, options)
    if proved_none and second.status not in ("infeasible", "unbounded"):
        limits = f"Without the limits from {relaxed.nearest:g} up, as on '{relaxed.name}'"
        return replace(second, message=f"{second.message} {limits}: {first.message}")
    return second
