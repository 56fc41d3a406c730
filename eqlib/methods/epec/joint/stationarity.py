"""Every leader's optimality conditions, over the followers' conditions that they all share.

A leader minimises its cost plus PENALTY times the sum of the pairs' products, which is zero. The
KKT conditions of that problem are those of strong stationarity. They are linear if the costs are
quadratic and the rows linear (Ruiz, Conejo and Smeers, 2012).
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.methods.epec.joint.problem import Joint, nearest
from eqsolvers.algebra.arrays import Floats, finite_or
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program

# In fitted units. A point that needs more than this is missed.
PENALTY = 2.0**13


def with_stationarity(joint: Joint, program: Program) -> Program:
    """`program` begins as the joint one does. Each new pair is one of its SOS1 sets."""
    for k, player in enumerate(joint.players.tolist()):
        program = _with_one(joint, program, k, player)
    return program


def _with_one(joint: Joint, program: Program, place: int, player: int) -> Program:
    base, pairs = joint.program, joint.pairs
    own = np.r_[
        joint.row_owner == player, np.ones(len(base.constraints) - len(joint.row_owner), bool)
    ]
    moves = np.isin(joint.owner, (player, -1)) & (base.lower < base.upper)
    moves[base.integer] = False
    rows = base.with_rows(own)
    rows = rows.with_rows(rows.constraints.holds(moves))
    equations = rows.with_rows(rows.row_lower == rows.row_upper).constraints
    # The upper bound of a slack or a follower's column only repeats what the pairs say.
    limited = moves & (joint.owner == player)
    bounds = Expressions.variables(np.flatnonzero(limited), base.width)
    ranged = rows.with_rows(rows.row_lower != rows.row_upper)
    bodies = Expressions.stack([ranged.constraints, bounds])
    low, high = (
        np.r_[ranged.row_lower, base.lower[limited]],
        np.r_[ranged.row_upper, base.upper[limited]],
    )
    slacks = Expressions.stack(
        [
            bodies.shifted(-finite_or(low)).take(np.isfinite(low)),
            (-bodies).shifted(finite_or(high)).take(np.isfinite(high)),
        ]
    )
    members = np.r_[pairs.slack, pairs.multiplier]

    program, slack = program.with_columns(0.0, np.inf, np.zeros(len(slacks)))
    program = program.subject_to(slacks - Expressions.variables(slack, program.width), 0.0, 0.0)
    program, free = program.with_columns(-np.inf, np.inf, np.zeros(len(equations)))
    program, signed = program.with_columns(0.0, np.inf, np.zeros(len(slacks) + len(members)))
    width, multipliers = program.width, np.r_[free, signed]
    products = Expressions.variables(pairs.slack, width).times_variables(pairs.multiplier)
    cost = base.objective.take(np.array([place])) + products.summed().scaled(PENALTY)
    _, columns, slopes = cost.derivatives
    gradient = slopes.summed(columns, width)
    held, columns, slopes = Expressions.stack(
        [equations, slacks, Expressions.variables(members, width)]
    ).derivatives
    gradient -= slopes.times_variables(multipliers[held]).summed(columns, width)
    program = program.subject_to(gradient.take(np.flatnonzero(moves)), 0.0, 0.0)
    return replace(program, sos1=(*program.sos1, *np.column_stack([np.r_[slack, members], signed])))


def stationary_near(joint: Joint, y: Floats, deadline: Deadline) -> Floats | None:
    """The nearest point at which all leaders are stationary, on the active set of y."""
    piece = joint.pairs.piece(y)
    program = with_stationarity(joint, piece)
    if not program.sos1:
        return nearest(program, y, deadline)
    # What the rows say of each new slack at y shows which limits bind.
    slack, multiplier = np.array(program.sos1).T
    values, defining = program.start.copy(), sp.csc_array(program.constraints.linear)
    added = slack[slack >= len(y)]
    values[added] = program.constraints(program.start)[defining.indices[defining.indptr[added]]]
    upper = program.upper.copy()
    upper[np.where(values[slack] <= 1e-9, slack, multiplier)] = 0.0
    return nearest(
        replace(program, upper=upper, start=values.clip(program.lower, upper), sos1=()), y, deadline
    )
