"""Solve one leader's problem over the followers' conditions, and certify the answer."""

import math
from collections.abc import Iterable

import numpy as np

from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.pipeline import stages_to_skip
from eqlib.bilevel.response import Response
from eqlib.errors import ModelError
from eqlib.forms.kkt import derive_kkt
from eqlib.game.game import Game
from eqlib.game.names import listing
from eqlib.methods.outcome import Outcome, Status
from eqlib.settings import Settings
from eqlib.verify.certificate import certify_followers
from eqlib.verify.diagnosis import crossed_bounds, diagnose
from eqlib.verify.leaders import leader_response, nonconvex_followers, with_leaders
from eqlib.workers.pool import Where, inside_call
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Proof, Stop
from eqsolvers.backends import Role
from eqsolvers.backends.programs import solver_with


def solve_as_mpec(
    game: Game,
    settings: Settings,
    *,
    reformulation: str = "auto",
    big_m: float | None = None,
    bits: int | None = None,
    gap: float = 0.0,
    executor: Where = None,
    skip: str | Iterable[str] = (),
) -> Outcome:
    options = LeaderOptions(
        reformulation, big_m, bits, gap, executor=executor, skip=stages_to_skip(skip)
    )
    if len(game.leaders) != 1:
        raise ModelError(
            f"method='mpec' needs exactly one eq.Leader, and the model has {len(game.leaders)}. "
            "Use method='auto'."
        )
    kkt, leader = derive_kkt(game), int(game.leaders[0])
    if crossed := crossed_bounds(game):
        return Outcome.diagnosed(crossed, solver_with(Role.MINLP, settings.solver))
    found = leader_response(kkt, leader, game.variables.start, settings, options, not inside_call())
    details = {
        "reformulation": found.reformulation,
        "bound": float(game.agents.sense[leader] * found.bound) + 0.0,
        "gap": _gap(found),
        "curves": found.curves,
        "caveat": found.caveat,
    }
    if bits:
        details["grid_objective"] = float(game.agents.sense[leader] * found.grid_cost)
    if found.x is None or found.stop is Stop.UNBOUNDED:
        if found.stop in (Stop.INFEASIBLE, Stop.FAILED) and (
            cause := diagnose(game, settings.deadline)
        ):
            return Outcome.diagnosed(cause, found.solver)
        status, message = _without_answer(game, leader, found)
        point = game.variables.start if found.x is None else found.x
        message = " ".join([message, *_warnings(game, point), found.route])
        return Outcome(status, message, found.solver, found.x, details=details)

    deadline = settings.deadline.with_grace()
    followers = certify_followers(
        game,
        found.x,
        tolerance=settings.tolerance,
        finder=found.solver,
        deadline=deadline,
        duals=found.duals,
    )
    certificate = with_leaders(game, found.x, followers, {leader: found})
    status = "solved" if certificate.ok else "limit" if found.stop is Stop.LIMIT else "failed"
    sentences = [str(certificate)]
    if status == "limit":
        proved = f"a gap of {_gap(found):.3%}" if math.isfinite(found.bound) else "no bound"
        sentences.insert(0, f"{'Interrupted' if found.interrupted else 'Stopped'} with {proved}.")
    elif followers.better_moves and followers.feasible:
        status = "stationary"
    message = " ".join(
        [*sentences, *_warnings(game, found.x), *_advice(found, settings), found.route]
    )
    return Outcome(status, message, found.solver, found.x, found.duals, certificate, details)


def _warnings(game: Game, x: Floats) -> list[str]:
    with np.errstate(all="ignore"):
        bent = nonconvex_followers(game, x)
    sentence = (
        f"The follower {listing(bent)} is not convex, or not provably so: its conditions may hold "
        "where it is not at its best."
    )
    return [sentence] if bent else []


def _gap(found: Response) -> float:
    """The distance to the bound as a share of the objective, or itself if that is zero."""
    if found.x is None or math.isinf(found.bound):
        return math.inf
    return (found.cost - found.bound) / (abs(found.cost) or 1.0)


def _advice(found: Response, settings: Settings) -> list[str]:
    """What to try next, if there is no global proof."""
    if found.proof is Proof.GLOBAL:
        return []
    if math.isinf(found.bound):
        return [
            "For a bound, give each variable and price bounds of its natural size, and leave "
            "reformulation, solver and bits at their defaults."
        ]
    longer = "time_limit=math.inf" if settings.deadline.seconds is None else "a longer time_limit"
    return [f"The gap is {_gap(found):.2%}. Accept it with gap=, or search on with {longer}."]


def _without_answer(game: Game, leader: int, found: Response) -> tuple[Status, str]:
    name, variables = game.agents.names[leader], game.variables
    if found.ray is not None:
        moving = abs(found.ray) > 1e-9 * abs(found.ray).max()
        paying = moving & (game.agents.costs.pattern[[leader]].toarray().ravel() > 0)
        return "unbounded", (
            f"Leader '{name}' can gain without limit through "
            f"{listing(variables.names, np.flatnonzero(paying if paying.any() else moving))}. If "
            "the market cannot do without it, it needs a price cap: bound its offers, and give the "
            "market price_bounds or a costly source of last resort. Otherwise bound its decisions."
        )
    if found.stop is Stop.INFEASIBLE:
        return "infeasible", (
            f"No decision of leader '{name}' has an answer from the followers that keeps its "
            "constraints. A follower may be infeasible or unbounded at every decision."
        )
    if found.stop is Stop.LIMIT:
        return (
            "limit",
            "The search ended before any feasible point was found. "
            "Give it a longer time_limit, or a feasible start.",
        )
    cause = f", but {found.caveat}" if found.caveat else ""
    return (
        "failed",
        f"{found.solver} found no feasible point{cause}. "
        "Try other starting values, or bound the leader's decisions.",
    )
