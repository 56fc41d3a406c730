"""The certificate of a game in stages: the subgame's own, and no gain in the first stage."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqlib import progress
from eqlib.game.game import Game
from eqlib.game.names import ByName
from eqlib.game.sizes import small_amounts
from eqlib.methods.stages.replies import Reply, best_reply, gain_of
from eqlib.methods.stages.skipped import cost_range
from eqlib.methods.stages.trials import FirstStage, OutOfTime, Solve, Trial
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate, named_moves
from eqlib.verify.violations import find_violations
from eqlib.workers.pool import Workers
from eqsolvers.algebra.arrays import Floats

# A decision that moves only with the square root of a gain may be off by this many tolerances.
_NEAR_MISS = 100


@dataclass(frozen=True, eq=False)
class _StagesCertificate(Certificate):
    _verdict: str = ""

    def __str__(self) -> str:
        return f"Certified ({self.scope}): {self._verdict}" if self.ok else super().__str__()


def certify_stages(
    game: Game, x: Floats, later: Certificate, settings: Settings, solve: Solve
) -> Certificate:
    """`later` certifies the subgame at x."""
    with Workers() as workers, progress.task("The first stage") as task:
        stage = FirstStage(game, settings, solve, workers, task)
        values, places = x[stage.decisions.columns], range(len(stage.decisions.movers))
        try:
            replies = [best_reply(stage, place, values) for place in places]
        except OutOfTime:
            replies = [Reply(None, [], False, "the time limit ended its search") for _ in places]
    return with_first_stage(stage, x, later, replies)


def with_first_stage(
    stage: FirstStage, x: Floats, later: Certificate, replies: list[Reply]
) -> Certificate:
    """`later` certifies the subgame at x, and `replies` answer the first stage's decisions in x."""
    game, tolerance = stage.game, stage.settings.tolerance
    violations = find_violations(game, x, tolerance, small_amounts(game, x))
    faults = list(
        dict.fromkeys([*(violation.description for violation in violations), *later.faults])
    )
    gains = ByName((name, later.gains.get(name, 0.0)) for name in game.agents.names)
    moves, caveats, verdicts = ByName(later.better_moves), [], []
    for place, (mover, reply) in enumerate(zip(stage.decisions.movers, replies, strict=True)):
        name, (gain, allowed) = game.agents.names[mover], gain_of(stage, place, x, reply)
        gains[name] = gain
        skipped = _skipped(stage, place, x, reply)
        if gain > allowed and reply.best is not None and reply.best.x is not None:
            faults.append(f"'{name}' can gain {gain:.6g}")
            moves.update(
                named_moves(game, np.flatnonzero(game.variables.owner == mover), reply.best.x)
            )
        elif reply.doubt or reply.best is None or skipped.doubt:
            cause = (
                reply.doubt
                or skipped.doubt
                or "none of its decisions led to a certified equilibrium"
            )
            faults.append(f"'{name}' is not shown to be at its best: {cause}")
            gains[name] = np.nan
        verdicts.append(_verdict(name, reply))
        reasons = _why_local(reply, place, skipped.tempting)
        caveats += [f"The move of '{name}' is only local: {why}." for why in reasons]
    scope = "local" if caveats else later.scope
    selection = (
        "If they have several equilibria, the one found from the model's starting values counts."
        if game.is_staged
        else "The reading is optimistic: of several equilibria, the best for the leader counts."
    )
    verdict = f"{'; '.join(verdicts)}. The later stages are certified after each. {selection}"
    return _StagesCertificate(
        gains,
        scope,
        tuple(faults),
        moves,
        tolerance,
        later.solvers,
        not violations,
        _verdict=" ".join([verdict, *caveats, *later.caveats]),
        caveats=(*caveats, *later.caveats),
    )


class _Skipped(NamedTuple):
    """The skipped decisions that may pay more, and the `doubt` if one does whatever follows."""

    tempting: list[Trial]
    doubt: str = ""


def _skipped(stage: FirstStage, place: int, x: Floats, reply: Reply) -> _Skipped:
    game, decisions, deadline = stage.game, stage.decisions, stage.settings.deadline
    mover, tempting = int(decisions.movers[place]), []
    cost = game.agents.costs(x)[mover]
    room = stage.settings.tolerance * game.agents.costs.magnitude(x, small_amounts(game, x))[mover]
    for trial in (trial for trial in reply.trials if trial.is_skipped):
        least, most = cost_range(game, mover, decisions.columns, trial.values, deadline)
        if least < cost - room:
            tempting.append(trial)
        if least <= most < cost - _NEAR_MISS * room and trial.later.details.get("exists") is False:
            names = (game.variables.names[column] for column in decisions.columns)
            choice = ", ".join(f"{k} = {v:g}" for k, v in zip(names, trial.values, strict=True))
            return _Skipped(
                tempting,
                f"no pure equilibrium follows {choice}, but every outcome of that pays it at least "
                f"{cost - most:.6g} more",
            )
    return _Skipped(tempting)


def _verdict(name: str, reply: Reply) -> str:
    count, skipped = len(reply.trials), sum(trial.is_skipped for trial in reply.trials)
    among = f"the {count} decisions searched" if reply.searched else f"its {count} choices"
    void = sum(trial.x is None for trial in reply.trials) - skipped
    left_out = [f"{void} after which the rest is infeasible or unbounded"] if void else []
    left_out += [f"{skipped} after which no equilibrium was found"] if skipped else []
    return f"'{name}' gains by none of {among}" + ", leaving out ".join(
        ["", " and ".join(left_out)] if left_out else []
    )


def _why_local(reply: Reply, place: int, tempting: list[Trial]) -> list[str]:
    reasons = []
    if reply.searched:
        reasons.append("its continuous decisions were searched, not bounded")
    if lacking := sum(trial.later.details.get("exists") is False for trial in tempting):
        reasons.append(
            f"no pure equilibrium follows {lacking} of its decisions, and a mixed one may pay more"
        )
    if undecided := [one for one in tempting if one.later.details.get("exists") is not False]:
        reasons.append(
            f"after {len(undecided)} of its decisions the rest of the game was not solved "
            f"({undecided[0].later.status})"
        )
    if ties := sum(trial.has_open_ties for trial in reply.trials):
        reasons.append(f"after {ties} of its decisions, the followers' ties may fall better for it")
    if not reasons and not all(trial.is_global for trial in reply.trials):
        reasons.append("after some of its choices the rest is certified only locally")
    if not reasons and reply.best is not None:
        least = reply.best.costs[place]
        better = (trial for trial in reply.trials if trial.costs[place] < least)
        if any((trial.excess[place] <= _NEAR_MISS * trial.room).all() for trial in better):
            reasons.append("a better choice misses its constraints by what may be rounding")
    return reasons
