"""Solve all leaders' stationarity conditions together, and certify each candidate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eqlib import progress
from eqlib.bilevel.options import LeaderOptions
from eqlib.errors import ModelError
from eqlib.forms.aims import aim_of
from eqlib.game.game import Game
from eqlib.game.names import ByName
from eqlib.game.parts import Part
from eqlib.methods.epec.by_parts import solve_by_parts
from eqlib.methods.epec.ending import concluded
from eqlib.methods.epec.history import History
from eqlib.methods.epec.leaders import Leaders, leader_options
from eqlib.methods.epec.nikaido_isoda import NikaidoIsodaSearch
from eqlib.methods.mcp import solve_as_mcp
from eqlib.methods.outcome import Outcome, Status
from eqlib.settings import Settings
from eqlib.verify.diagnosis import diagnose
from eqlib.workers.pool import Where, Workers
from eqsolvers.algebra.expressions import Expressions

SELECTIONS = ("welfare", "profit")


class StationaryPoint(NamedTuple):
    """`gain` is the most that a leader can gain there. `values` has the variables by name."""

    certified: bool
    gain: float
    values: Mapping[Any, float]


def solve_stacked(
    game: Game,
    settings: Settings,
    *,
    select: Any = "welfare",
    gap: float = 0.0,
    executor: Where = None,
) -> Outcome:
    """Stationary points are tried from the best down, by welfare or by the leaders' profit."""
    if not len(game.leaders):
        raise ModelError("method='stacked' is for games with an eq.Leader. Use method='auto'.")
    aim_of(game, select)
    return solve_by_parts(
        game, settings, partial(_stack, select, leader_options("auto", gap)), executor, gap
    )


@np.errstate(all="ignore")
def _stack(
    select: Any, options: LeaderOptions, part: Part, settings: Settings, _: Workers
) -> Outcome:
    game = part.game
    details: dict[str, Any] = {"history": History(), "cycle": History(), "rounds": 0}
    if not len(game.leaders):
        outcome = solve_as_mcp(game, replace(settings, solver=None, solver_options={}))
        point = game.variables.start if outcome.x is None else outcome.x
        return replace(outcome, x=point, details={**outcome.details, **details})
    with progress.task("Stacked conditions") as task:
        search = NikaidoIsodaSearch(Leaders(game, settings, options))
        if isinstance(select, Expressions):
            select = select.restricted(part.columns, np.zeros(select.width))
        search.stack(None if select == "profit" else aim_of(game, select))
        order = select if isinstance(select, str) else "the expression"
        how = (
            f"It is candidate {len(search.tried)} of the stacked conditions, in order of {order}. "
            "That no better equilibrium exists is not proved."
        )
        if not search.found:
            how = "No stationary point passed, and the search for the least gain found this one."
        found = search.found
        search.least_gain(task)
    details["candidates"] = tuple(
        StationaryPoint(
            bool(found and found[0] is state),
            gain,
            ByName(zip(game.variables.names, state.x.tolist(), strict=True)),
        )
        for state, gain in ((one.state, one.gain) for one in search.tried)
    )
    solver, start = search.players.solver, game.variables.start
    if search.nearest is None and (cause := diagnose(game, settings.deadline)):
        diagnosed = Outcome.diagnosed(cause, solver, start)
        return replace(diagnosed, details={**diagnosed.details, **details})
    status: Status = (
        "limit" if settings.deadline.passed else "stationary" if search.tried else "failed"
    )
    message = (
        f"The certificate rejected {len(search.tried)} stationary points."
        if search.tried
        else "No stationary point was found."
    )
    return concluded(search, Outcome(status, message, solver, start, details=details), how)
