"""What a leader might get from a decision after which no equilibrium was found."""

import math
from dataclasses import replace

import numpy as np

from eqlib.errors import SolverError
from eqlib.game.game import SHARED, Game
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.problems import Deadline, Program, Stop
from eqsolvers.backends import Controls, Feature
from eqsolvers.backends.programs import solve_program

_BRIEF = Controls(nodes=500)


def cost_range(
    game: Game, mover: int, held: Ints, values: Floats, deadline: Deadline
) -> tuple[float, float]:
    """Bounds on the mover's cost over all that the others could feasibly do, however they mix.

    There is an upper one only if the mover has nothing left to choose or to keep.
    """
    variables, rows = game.variables, game.constraints
    x, free = variables.start, np.setdiff1d(np.arange(game.width), held)
    x[held] = values
    cost = game.agents.costs.take(np.array([mover]))
    limits = rows.lower, rows.upper, variables.lower, variables.upper
    whole = Program(cost, rows.bodies, *limits, x, np.flatnonzero(variables.integer))
    rivals = game.agents.is_leader & (game.agents.stage == game.agents.stage[mover])
    theirs = ~np.isin(rows.owner, np.flatnonzero(rivals))
    # Under mixed strategies, a row that ties two agents need not hold in every outcome.
    uses = rows.bodies.pattern[:, free].tocoo()
    ties = uses.row[variables.owner[free][uses.col] != rows.owner[uses.row]]
    alone = ~np.isin(np.arange(len(rows)), ties) | (len(game.agents) - rivals.sum() == 1)
    least = _minimum(
        whole.with_rows(theirs & alone | (rows.owner == mover)).restricted(free, x), deadline
    )
    open_rows = np.isin(rows.owner, (mover, SHARED)) & rows.bodies.holds(
        np.isin(np.arange(len(x)), free)
    )
    if open_rows.any() or (variables.owner[free] == mover).any():
        return least, math.inf
    worst = replace(whole.with_rows(theirs & alone), objective=-cost)
    return least, -_minimum(worst.restricted(free, x), deadline)


def _minimum(program: Program, deadline: Deadline) -> float:
    try:
        found = solve_program(program, Feature.GLOBAL, deadline, _BRIEF)
    except SolverError:
        return -math.inf
    if found.stop is Stop.INFEASIBLE:
        return math.inf
    return found.bound if found.stop in (Stop.CONVERGED, Stop.LIMIT) else -math.inf
