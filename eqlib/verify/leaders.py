"""The certificate of a game with leaders.

The followers are re-solved from their declared problems at the one common point. Each leader is
then compared with its global best response, in which ties among the followers fall its way.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from eqlib import stats
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.pipeline import best_response
from eqlib.bilevel.response import Response
from eqlib.caveats import Caveat
from eqlib.forms.allowance import Allowance
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.forms.responses import best_responses
from eqlib.game.game import SHARED, Game
from eqlib.game.names import ByName
from eqlib.game.sizes import small_amounts
from eqlib.settings import TOLERANCE, Settings
from eqlib.verify.certificate import Certificate, certify_followers, named_moves
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.problems import NEVER, Deadline, Proof, Stop


@dataclass(frozen=True, eq=False)
class _LeadersCertificate(Certificate):
    _verdict: str = ""

    def __str__(self) -> str:
        return f"Certified ({self.scope}): {self._verdict}" if self.ok else super().__str__()


@stats.stage("certificate")
def certify_point(
    game: Game,
    x: Floats,
    *,
    tolerance: float = TOLERANCE,
    finder: str | None = None,
    deadline: Deadline = NEVER,
    duals: Floats | None = None,
) -> Certificate:
    """Certify x, with solvers other than the `finder` that produced it."""
    kkt = derive_kkt(game) if len(game.leaders) else None
    followers = certify_followers(
        game, x, tolerance=tolerance, finder=finder, deadline=deadline, duals=duals
    )
    if kkt is None:
        return followers
    settings, responses = Settings(deadline=deadline, tolerance=tolerance), {}
    for leader in game.leaders.tolist():
        found = leader_response(kkt, leader, x, settings, LeaderOptions())
        if gain_counts(game, leader, x, found, tolerance) and not _is_followed(
            game, found, settings
        ):
            caveat = Caveat.FOLLOWER_NOT_OPTIMAL
            found = replace(found, x=None, cost=np.inf, proof=Proof.NONE, caveat=caveat)
        responses[leader] = found
    return with_leaders(game, x, followers, responses)


def leader_response(
    kkt: KKT,
    leader: int,
    x: Floats,
    settings: Settings,
    options: LeaderOptions,
    keep_interrupted: bool = False,
) -> Response:
    """The leader's best response. A point without multipliers counts if the followers pass."""
    game, deadline, rows = kkt.game, settings.deadline, kkt.game.constraints

    def is_followed(point: Floats) -> bool:
        check = certify_followers(game, point, tolerance=settings.tolerance, deadline=deadline)
        # An infinite slope also defeats the followers' proof. Then it is enough that none gains.
        priced = (rows.dual_column >= 0).any() or (rows.owner == SHARED).any()
        unrefuted = check.feasible and not (check.better_moves or priced or deadline.passed)
        return check.ok or unrefuted

    found = best_response(kkt, leader, x, settings, options, is_followed)
    if found.interrupted and not keep_interrupted:
        raise KeyboardInterrupt
    if found.ray is not None and found.x is not None and not is_followed(found.x):
        caveat = Caveat.FOLLOWER_NOT_OPTIMAL
        nothing = replace(found, x=None, duals=None, ray=None, cost=math.inf)
        return replace(nothing, stop=Stop.FAILED, proof=Proof.NONE, caveat=caveat)
    return found


def gain_counts(game: Game, leader: int, x: Floats, found: Response, tolerance: float) -> bool:
    """Whether the response is better than x by more than errors explain, and the accepted gap."""
    if found.x is None:
        return False
    owner, cost = game.variables.owner, game.agents.costs.take(np.array([leader]))
    rivals = game.owned_by(game.agents.is_leader) & (owner != leader)
    allowance = Allowance.at(
        cost, x, rivals, game.variables.integer, small_amounts(game, x), tolerance
    )
    return bool(allowance.gain(found.x)[0] > max(allowance.allowed(found.x)[0], found.accepted))


def with_leaders(
    game: Game, x: Floats, followers: Certificate, responses: Mapping[int, Response]
) -> Certificate:
    """The followers' certificate at x, completed by each leader's best response to x."""
    costs, faults, moved = (
        game.agents.costs(x),
        list(followers.faults),
        followers.after_moves.copy(),
    )
    gains, moves = ByName(followers.gains), ByName(followers.better_moves)
    unbounded, scope, verdicts = list(followers.unbounded), followers.scope, []
    caveats = []
    for leader, found in responses.items():
        name, endless = game.agents.names[leader], found.stop is Stop.UNBOUNDED
        gains[name] = gain = np.inf if endless else float(np.fmax(costs[leader] - found.cost, 0.0))
        most = max(costs[leader] - found.bound, 0.0)
        reach = f" up to {most:.6g}" if most < np.inf else ""
        if found.x is not None and (
            endless or gain_counts(game, leader, x, found, followers.tolerance)
        ):
            faults.append(f"'{name}' can gain " + ("without limit" if endless else f"{gain:.6g}"))
            own = np.flatnonzero(game.variables.owner == leader)
            moved[own] = found.x[own]
            moves.update(named_moves(game, own, moved))
            if endless:
                unbounded.append(name)
        elif found.proof is Proof.GLOBAL and costs[leader] >= found.bound - 2 * found.allowed:
            verdicts.append(f"'{name}' is within {most:.2g} of its proved bound")
        elif found.proof is Proof.LOCAL:
            scope = "local"
            caveats.append(f"The move of '{name}' is proved only locally: {found.caveat}.")
            verdicts.append(
                f"'{name}' {found.local}, but may gain{reach} further off, because {found.caveat}"
            )
        else:
            gains[name] = np.nan
            if followers.ok:
                scope = "local"
                reach = f", and may gain{reach}" if reach and most else ""
                cause = f" ({found.caveat})" if found.caveat else ""
                faults.append(f"'{name}' is not proved to be at its best{reach}{cause}")
    if len(verdicts) > 3:
        verdicts[3:] = [f"so are {len(verdicts) - 3} more leaders"]
    means = f"re-solved by {' and '.join(followers.solvers)}" if followers.solvers else "by duality"
    checked = f"{means}, no follower gains"
    reading = "optimistic: where followers are indifferent, a leader's choice stands"
    if game.agents.is_pessimistic.any():
        reading = "pessimistic: where followers are indifferent, the worst for the leader counts"
    verdict = f"{'; '.join([checked, *verdicts])}. The reading is {reading}."
    return _LeadersCertificate(
        gains,
        scope,
        tuple(faults),
        moves,
        followers.tolerance,
        tuple(sorted({*followers.solvers, *(found.solver for found in responses.values())})),
        followers.feasible,
        tuple(unbounded),
        moved,
        " ".join([verdict, *followers.caveats]),
        caveats=(*caveats, *followers.caveats),
    )


def nonconvex_followers(game: Game, x: Floats) -> list[str]:
    """The followers whose problems are not proved convex at the leaders' decisions in x."""
    responses = best_responses(game, x, ~game.agents.is_leader)
    program = responses.program
    convex, _ = convex_rows(program.objective, program.lower, program.upper)
    convex[responses.row_part[~program.convex_constraints()]] = False
    owners = np.unique(game.variables.owner[responses.columns[~convex[responses.part]]])
    return [game.agents.names[owner] for owner in owners]


def _is_followed(game: Game, found: Response, settings: Settings) -> bool:
    """Whether the followers are at their best after the move, as convex ones always are."""
    assert found.x is not None
    if not nonconvex_followers(game, found.x):
        return True
    check = certify_followers(
        game, found.x, tolerance=settings.tolerance, deadline=settings.deadline
    )
    return not check.better_moves
