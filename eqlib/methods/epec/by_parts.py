"""Solves each independent part of a game with several players, and joins the outcomes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from eqlib import progress, stats
from eqlib.game.game import Game, Variables
from eqlib.game.names import ByName, Names
from eqlib.game.parts import Part, independent_parts
from eqlib.methods.epec.history import History
from eqlib.methods.epec.joining import joined
from eqlib.methods.epec.shares import gain_shares
from eqlib.methods.outcome import Outcome, Status
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate
from eqlib.verify.diagnosis import crossed_bounds
from eqlib.workers.pool import Lost, Where, Workers
from eqsolvers.algebra.problems import SolverError
from eqsolvers.mcp.complementarity import BUILTIN
from eqsolvers.search.budget import Budget

TIE_RULE = (
    "Ties: the leaders share this one outcome, and none gains by a move even if every tie then "
    "falls its way."
)
_APPROXIMATE = (
    "This is an approximate equilibrium: a gain of up to {gap:.3g} of a leader's objective was "
    "accepted, so an exact one need not exist."
)
Solver = Callable[[Part, Settings, Workers], Outcome]


@dataclass(frozen=True, eq=False)
class PartResult:
    """How one independent part of the game ended. `variables` has the names of its variables."""

    status: Status
    rounds: int
    message: str = field(repr=False)
    variables: Sequence[str] = field(repr=False)
    certificate: Certificate | None = field(repr=False)
    cycle: History = field(repr=False)
    exists: bool | None = None
    least_gain: float = field(default=0.0, repr=False)
    gain_shares: Mapping[Any, float] = field(default_factory=dict, repr=False)


def solve_by_parts(
    game: Game, settings: Settings, solve: Solver, executor: Where, gap: float
) -> Outcome:
    with Workers(executor) as workers:
        if crossed := crossed_bounds(game):
            return Outcome.diagnosed(crossed, settings.solver or BUILTIN)
        whole = Part(
            game, *(np.arange(len(k)) for k in (game.variables, game.agents, game.constraints))
        )
        parts = independent_parts(game) if len(game.leaders) else [whole]
        outcomes = (
            _each(parts, settings, solve, workers)
            if parts[1:]
            else [solve(parts[0], settings, workers)]
        )
    outcome = joined(game, parts, outcomes) if parts[1:] else outcomes[0]
    summaries = tuple(
        PartResult(
            one.status,
            one.details["rounds"],
            one.message,
            _declared(part.game.variables),
            one.certificate,
            one.details["cycle"],
            _exists(one),
            one.details.get("least_gain", 0.0),
            _gain_shares(part.game, one),
        )
        for part, one in zip(parts, outcomes, strict=True)
    )
    sentences = [outcome.message]
    if outcome.status == "solved" and len(game.leaders):
        sentences += [_APPROXIMATE.format(gap=gap), TIE_RULE] if gap else [TIE_RULE]
    lacking = any(part.exists is False for part in summaries)
    details = {
        **outcome.details,
        "parts": summaries,
        "iterations": outcome.details["rounds"],
        "exists": False if lacking else _exists(outcome),
        "least_gain": max(part.least_gain for part in summaries),
        "gain_shares": _gain_shares(game, outcome),
    }
    return replace(outcome, message=" ".join(sentences), details=details)


def _declared(variables: Variables) -> Sequence[str]:
    return Names(np.flatnonzero(~variables.auxiliary).tolist(), variables.names.__getitem__)


def _exists(outcome: Outcome) -> bool | None:
    return {"solved": True, "infeasible": False}.get(outcome.status, outcome.details.get("exists"))


def _gain_shares(game: Game, outcome: Outcome) -> Mapping[Any, float]:
    """Each agent's gain as a share of its objective. Empty unless the point keeps every row."""
    if outcome.certificate is None or outcome.x is None or not outcome.certificate.feasible:
        return ByName()
    return gain_shares(game, outcome.x, outcome.certificate.gains)


@stats.stage("independent_parts")
def _each(parts: list[Part], settings: Settings, solve: Solver, workers: Workers) -> list[Outcome]:
    one, outcomes = partial(_within_share, solve, settings), dict[int, Outcome]()

    def is_open(k: int) -> bool:
        return outcomes[k].status == "limit" and _exists(outcomes[k]) is None

    with progress.task("Independent parts", total=len(parts)) as task:
        for waiting, share in Budget(settings.deadline).shares(
            len(parts), is_open, workers.batches
        ):
            for k, outcome in workers.as_finished([(one, (parts[k], share)) for k in waiting]):
                if isinstance(outcome, Lost):
                    raise SolverError(f"A worker was lost: {outcome.reason}")
                if waiting[k] not in outcomes or outcome.certificate is not None:
                    outcomes[waiting[k]] = outcome
                task.done = len(outcomes)
    return [outcomes[k] for k in range(len(parts))]


def _within_share(solve: Solver, settings: Settings, task: tuple[Part, float]) -> Outcome:
    own = replace(settings, deadline=settings.deadline.within(task[1]))
    return solve(task[0], own, Workers("serial"))
