"""Let leaders, or the agents of a Nash game, answer each other in turn until nobody moves."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from eqlib import progress, stats
from eqlib.bilevel.options import LeaderOptions
from eqlib.errors import InputError
from eqlib.game.game import SHARED, Game
from eqlib.game.names import listing
from eqlib.game.parts import Part
from eqlib.methods.epec.by_parts import solve_by_parts
from eqlib.methods.epec.ending import searched, seed
from eqlib.methods.epec.history import History
from eqlib.methods.epec.joining import in_words
from eqlib.methods.epec.leaders import leader_options
from eqlib.methods.epec.nash import NashPlayers
from eqlib.methods.epec.price_setters import leaders_of, search_of
from eqlib.methods.epec.rounds import End, Play, Rules
from eqlib.methods.epec.starts import other_starts
from eqlib.methods.outcome import Outcome, Status
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate
from eqlib.verify.diagnosis import diagnose
from eqlib.verify.leaders import nonconvex_followers
from eqlib.workers.pool import Where, Workers
from eqsolvers.algebra.problems import Stop

SCHEMES = ("gauss-seidel", "jacobi")
# After a cycle, play starts afresh from the lower bounds, in both orders.
_FRESH_STARTS = 2


def solve_by_diagonalization(
    game: Game,
    settings: Settings,
    *,
    scheme: str = "gauss-seidel",
    order: Iterable[Any] = (),
    damping: float = 0.0,
    max_rounds: int = 200,
    restarts: int = 0,
    reformulation: str = "auto",
    executor: Where = None,
    gap: float = 0.0,
    search: bool = True,
    skip: str | Iterable[str] = (),
) -> Outcome:
    """Play rounds of best responses from the variables' present values.

    Under "gauss-seidel" each mover answers the latest decisions, and under "jacobi" all answer
    those of the round before. The agents in `order` go first. `damping` is the share of its old
    decision that a mover keeps, and `reformulation` and `skip` are for each leader's MPEC. Where
    play cycles it starts afresh from other values, up to `restarts` times. `executor` runs the
    independent parts, or if it has only one, the best responses of a Jacobi round. A leader may
    gain up to `gap` of its objective. With `search`, play that does not rest is followed by other
    starts, the stacked conditions, and the search for the point of least gain.
    """
    _check_options(scheme, damping, max_rounds, restarts)
    leads, simultaneous = bool(len(game.leaders)), scheme == "jacobi"
    # Where turns fail in a convex game without leaders, method="mcp" is the better search.
    search &= leads or (
        not game.markets.slope_columns.nnz
        and bool(game.variables.integer.any() or nonconvex_followers(game, game.variables.start))
    )
    ranking = _ranking(game, order)
    rules = Rules(ranking, simultaneous, float(damping), max_rounds, restarts, search)
    if (reformulation != "auto" or gap or skip) and not leads:
        raise InputError(
            "reformulation, gap and skip are for leaders' problems, and this game has no leader."
        )
    options = leader_options(reformulation, gap, skip) if leads else None
    return solve_by_parts(game, settings, partial(_play, rules, options), executor, gap)


def _check_options(scheme: str, damping: float, max_rounds: int, restarts: int) -> None:
    if scheme not in SCHEMES:
        raise InputError(f"scheme must be {' or '.join(map(repr, SCHEMES))}, not {scheme!r}.")
    if not (isinstance(damping, Real) and 0 <= damping < 1):
        raise InputError(
            "damping is the share of its old decision that a mover keeps. It must be at least 0 "
            f"and below 1, not {damping!r}."
        )
    if not (isinstance(max_rounds, Integral) and max_rounds >= 1):
        raise InputError(f"max_rounds must be a whole number above zero, not {max_rounds!r}.")
    if not (isinstance(restarts, Integral) and restarts >= 0):
        raise InputError(f"restarts must be a whole number from 0 up, not {restarts!r}.")


def _ranking(game: Game, order: Iterable[Any]) -> tuple[int, ...]:
    """All agents' numbers: those in `order` first, and the rest as declared."""
    if isinstance(order, str) or not isinstance(order, Iterable) or hasattr(order, "ctype"):
        raise InputError(f"order must be a list of agents or of their names, not '{order}'.")
    able = game.leaders if len(game.leaders) else np.arange(len(game.agents))
    numbers = {game.agents.names[agent]: agent for agent in able.tolist()}
    names = [str(getattr(agent, "name", agent)) for agent in order]
    for name, count in Counter(names).items():
        if name not in numbers:
            raise InputError(
                f"order names '{name}', which is not one of {listing(game.agents.names, able)}."
            )
        if count > 1:
            raise InputError(f"order names '{name}' more than once.")
    return tuple(dict.fromkeys([*map(numbers.__getitem__, names), *range(len(game.agents))]))


def _play(
    rules: Rules, options: LeaderOptions | None, part: Part, settings: Settings, workers: Workers
) -> Outcome:
    """With `options` for leaders' problems, only leaders move, though a part may have none."""
    game, place = part.game, {agent: k for k, agent in enumerate(part.agents.tolist())}
    players = leaders_of(game, settings, options) if options else NashPlayers(game, settings)
    order = tuple(place[k] for k in rules.order if k in place and players.moving[place[k]])
    with np.errstate(all="ignore"), progress.task("Best responses in turn") as task:
        play = Play(players, replace(rules, order=order), workers)
        outcome = _played(play, task)
        restless = outcome.status in ("cycled", "limit") and play.end not in ("time", "rounds")
        if rules.search and outcome.status == "failed" and play.stuck:
            # A rival's move left somebody without a feasible one, which the search never does.
            return searched(search_of(players), outcome, task)
        if not (rules.search and restless):
            return outcome
        first, search, visited = outcome, search_of(players), play.visited()
        if search.is_cheap:
            seed(search, visited, task)
        starts = islice(
            other_starts(game, players.decisions, order, seed=0), rules.restarts, _FRESH_STARTS
        )
        while options and not (search.proves_none or players.joint.is_finite or play.end == "time"):
            # The certificate has already paid for the best responses to these.
            for state in play.ties():
                search.judge(state)
            if not play.restart(starts):
                break
            if (outcome := _played(play, task)).status == "solved":
                return replace(outcome, message=f"{outcome.message} It began afresh after a cycle.")
        if not search.is_cheap:
            seed(search, visited, task)
        return searched(search, first, task)


@stats.stage("best_responses")
def _played(play: Play, task: progress.Task) -> Outcome:
    players = play.players
    while True:
        end = play.end = play.run(task)
        certificate = None if end in ("time", "diverged") else players.certify(play.state.x)
        if end != "rest" or certificate is None or certificate.ok or not play.take_up(certificate):
            break
    status, message = _verdict(play, end, certificate)
    cycle = History(play.cycle if status == "cycled" else ())
    details = {"history": History(play.turns), "cycle": cycle, "rounds": play.round}
    if status == "failed" and (found := diagnose(players.game, players.settings.deadline)):
        diagnosed = Outcome.diagnosed(found, players.solver, play.state.x)
        return replace(diagnosed, details={**diagnosed.details, **details})
    state = play.state
    return Outcome(status, message, players.solver, state.x, state.duals, certificate, details)


def _verdict(play: Play, end: End, certificate: Certificate | None) -> tuple[Status, str]:
    game, rounds = play.players.game, in_words(play.round)
    if certificate is not None and certificate.ok:
        return "solved", f"{certificate} Play took {rounds}."
    if play.cycle:
        movers = list(dict.fromkeys(turn.agent for turn in play.cycle))
        return "cycled", (
            f"After {rounds}, {listing(movers)} repeat the {len(play.cycle)} moves in .cycle. "
            f"{certificate}"
        )
    if end == "time" or play.players.settings.deadline.passed:
        return "limit", f"The time limit ended play after {rounds}."
    if end == "stalled":
        return "limit", f"After {rounds}, gains had stopped falling. {certificate}"
    if end == "rounds":
        return "limit", f"Play had not come to rest after {rounds}. {certificate} Try max_rounds."
    if end == "diverged":
        return "failed", f"Decisions grew without limit in {rounds}. Try damping, or add bounds."
    for agent, reply in play.stuck.items():
        who = f"At the others' last decisions, '{game.agents.names[agent]}'"
        if reply.stop is Stop.UNBOUNDED:
            return "unbounded", f"{who} can gain without limit. Add a bound or a price cap."
        lacks = "feasible move" if reply.stop is Stop.INFEASIBLE else "best response"
        return "failed", f"{who} has no {lacks} ({reply.message}). Try other starting values."
    advice = ""
    if not len(game.leaders) and (game.constraints.owner == SHARED).any():
        advice = " Turns give a shared constraint no common multiplier; method='mcp' does."
    return "failed", f"Play came to rest after {rounds}. {certificate}{advice}"
