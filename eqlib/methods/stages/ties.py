"""Of the followers' equilibria after one decision, the one that is best for the leaders.

A master problem proposes the leaders' best outcome that no known move of a follower refutes. The
certificate accepts it, or finds a better move, which becomes a cut.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqlib.errors import ModelError
from eqlib.forms.kkt import derive_kkt
from eqlib.game.game import SHARED, Game
from eqlib.game.parts import Part
from eqlib.methods.epec.joint.deviations import deviation
from eqlib.methods.epec.joint.problem import Joint
from eqlib.methods.epec.joint.profiles import master_of
from eqlib.methods.mcp import solve_as_mcp
from eqlib.methods.outcome import Outcome
from eqlib.settings import Settings
from eqlib.verify.certificate import certify_followers
from eqlib.verify.leaders import nonconvex_followers
from eqsolvers.algebra.arrays import Floats, Ints, Mask
from eqsolvers.algebra.problems import Stop

_MOST_CUTS = 200
# In fitted units, an outcome must be this much better for the leaders to count as another.
_BETTER = 1e-5


class Favoured(NamedTuple):
    """`outcome` is None if none beats the known one. Unless `proved`, another may be better."""

    outcome: Outcome | None
    proved: bool


def favoured(
    game: Game,
    leaders: Ints,
    held: Ints,
    rest: Part,
    x: Floats,
    keeps_rows: bool,
    settings: Settings,
) -> Favoured:
    """At x the `held` columns are decided, and the `rest` is in an equilibrium.

    That need only be beaten if it `keeps_rows` of the `leaders`.
    """
    later = np.isin(np.arange(game.width), rest.columns)
    own_rows = game.constraints.bodies.take(np.isin(game.constraints.owner, [*leaders, SHARED]))
    if not (game.agents.costs.take(leaders).holds(later).any() or own_rows.holds(later).any()):
        return Favoured(None, True)
    try:
        joint = _joint(game, leaders, held, rest, x)
    except ModelError:
        return Favoured(None, False)
    master, deadline = master_of(joint, settings.deadline), settings.deadline
    places, unknown = (
        np.searchsorted(joint.players, leaders),
        np.full(len(game.constraints), np.nan),
    )

    def cut(movers: Ints, before: Floats, after: Floats) -> None:
        for agent in np.intersect1d(movers, joint.players).tolist():
            y = joint.reduce(np.where(game.variables.owner == agent, after, before), unknown)
            master.cut(deviation(joint, int(np.searchsorted(joint.players, agent)), y, deadline))

    cut(rest.agents, x, x)
    known = joint.program.objective(joint.reduce(x, unknown))[places].sum()
    cutoff, seen = known - _BETTER * (1 + abs(known)) if keeps_rows else None, set[bytes]()
    for _ in range(_MOST_CUTS):
        best = master.best_for(places, cutoff)
        if best.x is None or (key := np.round(best.x, 5).tobytes()) in seen:
            return Favoured(None, best.stop is Stop.INFEASIBLE)
        seen.add(key)
        point, duals = joint.restore(best.x)
        point = np.where(game.variables.integer, np.round(point), point)
        outcome = certified_exactly(rest.game, point[rest.columns], duals[rest.rows], settings)
        if outcome.status == "solved":
            return Favoured(outcome, best.converged)
        assert outcome.certificate is not None
        moved, moves = point.copy(), outcome.certificate.better_moves
        moved[rest.columns] = outcome.certificate.after_moves
        cut(rest.agents[[name in moves for name in rest.game.agents.names]], point, moved)
    return Favoured(None, False)


def _joint(game: Game, leaders: Ints, held: Ints, rest: Part, x: Floats) -> Joint:
    """The leaders play beside the followers that no optimality conditions describe."""
    lower, upper = game.variables.lower.copy(), game.variables.upper.copy()
    lower[held] = upper[held] = x[held]
    variables = replace(game.variables, lower=lower, upper=upper, values=x)
    rough = rest.agents[_without_conditions(rest.game, x[rest.columns])]
    chooses = game.agents.is_leader | np.isin(np.arange(len(game.agents)), rough)
    game = replace(game, variables=variables, agents=replace(game.agents, is_leader=chooses))
    return Joint.of(derive_kkt(game), np.union1d(leaders, rough), lead=False)


def _without_conditions(game: Game, x: Floats) -> Mask:
    owners = [*game.variables.owner[game.variables.integer], *(agent for agent, _ in game.kinks)]
    bent = set(nonconvex_followers(game, x))
    return np.array([k in owners or name in bent for k, name in enumerate(game.agents.names)], bool)


def certified_exactly(game: Game, x: Floats, duals: Floats, settings: Settings) -> Outcome:
    """Branch and bound leaves a curved optimum rough, so a point that fails is made exact."""

    def certified(x: Floats) -> Outcome:
        check = certify_followers(game, x, tolerance=settings.tolerance, deadline=settings.deadline)
        return Outcome("solved" if check.ok else "failed", str(check), "scip", x, duals, check)

    outcome, variables = certified(x), game.variables
    if outcome.status == "solved" or variables.integer.all() or game.kinks:
        return outcome
    lower, upper = (
        np.where(variables.integer, x, end) for end in (variables.lower, variables.upper)
    )
    held = replace(variables, lower=lower, upper=upper, values=x, integer=variables.integer & False)
    near = solve_as_mcp(
        replace(game, variables=held), replace(settings, solver=None, solver_options={})
    )
    if near.status == "solved" and near.x is not None and np.allclose(near.x, x, 1e-2, 1e-2):
        return exact if (exact := certified(near.x)).status == "solved" else outcome
    return outcome
