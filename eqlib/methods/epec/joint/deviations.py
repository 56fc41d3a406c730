"""A better move, extended from one point to a whole region of the others' decisions.

On its active set, a leader's best response moves in a straight line with its rivals' decisions:
"match the rival's offer", say. Wherever that line is feasible the leader can have what it yields,
so its gain is at least its cost less that. This is a cut that no equilibrium breaks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from eqlib.forms.allowance import slopes_at
from eqlib.game.game import SHARED
from eqlib.methods.epec.joint.problem import Joint
from eqsolvers.algebra.arrays import Floats, Ints, finite_or, linked_columns, selection, sparse
from eqsolvers.algebra.domains import extended
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.propagation import interval
from eqsolvers.backends.programs import solve_program

# In fitted units: a limit this near is met, and a point this far beyond one has left the region.
_MET, OUTSIDE = 1e-8, 1e-5
_MOST_DENSE_COLUMNS = 2500


class Deviation(NamedTuple):
    """Player number `place` can have `cost`, unless some row of `outside` is positive."""

    place: int
    cost: Expressions
    outside: Expressions


def deviation(joint: Joint, place: int, y: Floats, deadline: Deadline) -> Deviation:
    """`y` is the point after the player's move."""
    program, player = joint.program, joint.players[place]
    own = np.r_[
        joint.row_owner == player,
        np.full(len(program.constraints) - len(joint.row_owner), joint.lead),
    ]
    rows = joint.pairs.piece(y).with_rows(own)
    if joint.lead:
        rows, slope = _policy(joint, place, rows, y, deadline)
    else:
        rows, slope = _unilateral(joint, player, rows)
    view = slope, y - slope @ y
    moved = np.flatnonzero(
        np.isin(joint.owner, (player, -1)) if joint.lead else joint.owner == player
    )
    bodies = Expressions.stack([rows.constraints, Expressions.variables(moved, program.width)])
    bodies = bodies.substitute(*view).simplified()
    bodies.linear.data[abs(bodies.linear.data) < 1e-10] = 0.0
    bodies.linear.eliminate_zeros()
    lower, upper = (
        np.r_[rows.row_lower, rows.lower[moved]],
        np.r_[rows.row_upper, rows.upper[moved]],
    )
    excess = Expressions.stack([bodies, -bodies]).shifted(finite_or(np.r_[-upper, lower]))
    excess = excess.take(np.isfinite(np.r_[upper, lower]))
    excess = excess.take(interval(excess, *joint.box)[1] > _MET * 10)
    cost = program.objective.take(np.array([place])).substitute(*view).simplified()
    # Nor is a move open where its cost or its rows are undefined.
    total, undefined = extended(Expressions.stack([cost, _distinct(excess)]), joint.box, y, OUTSIDE)
    outside = Expressions.stack([total.take(np.arange(1, len(total))), undefined])
    return Deviation(place, total.take(np.array([0])), outside)


def _unilateral(joint: Joint, player: int, rows: Program) -> tuple[Program, sp.csr_array]:
    """All else stays as it is, but for the prices that the player expects to move."""
    game, size, units = joint.kkt.game, joint.program.width, joint.units.columns
    shared, own = game.constraints.owner == SHARED, joint.owner == player
    shared &= game.constraints.bodies.holds(own[: game.width])
    limits = game.constraints.lower[shared], game.constraints.upper[shared]
    rows = rows.subject_to(joint.scaled(game.constraints.bodies.take(shared)), *limits)
    response = game.price_response().tocoo()
    weights = -response.data * units[response.col] / units[response.row] * own[response.col]
    return rows, sp.diags_array(1.0 * ~own, format="csr") + sparse(
        response.row, response.col, weights, (size, size)
    )


def _policy(
    joint: Joint, place: int, rows: Program, y: Floats, deadline: Deadline
) -> tuple[Program, sp.csr_array]:
    """The active set that the move keeps, and how each column follows the rivals' decisions."""
    program, pairs, size = joint.program, joint.pairs, joint.program.width
    rivals = joint.decisions[joint.owner[joint.decisions] != joint.players[place]]
    stay = sparse(rivals, rivals, 1.0, (size, size))
    degenerate = np.maximum(y[pairs.slack], y[pairs.multiplier]) <= _MET
    part = linked_columns(program.constraints.pattern)[1]
    first = part[pairs.slack] <= part[pairs.multiplier]
    middle = finite_or((joint.box[0] + joint.box[1]) / 2, y)[rivals] - y[rivals]
    inward = middle / max(abs(middle).max(initial=0.0), 1e-9) + np.random.default_rng(0).uniform(
        -0.3, 0.3, len(rivals)
    )
    # Of a degenerate pair, keep the quantity where that is possible, and otherwise the price.
    for direction in (inward, -inward):
        for kept in (first, ~first):
            upper = rows.upper.copy()
            for members, rests in ((pairs.slack, kept), (pairs.multiplier, ~kept)):
                upper[members[degenerate]] = np.where(rests, 0.0, program.upper[members])[
                    degenerate
                ]
            face = replace(rows, upper=upper, start=y)
            if (slope := _followed(joint, place, face, rivals, direction, deadline)) is not None:
                return face, stay + slope
    return rows, stay


def _followed(
    joint: Joint, place: int, face: Program, rivals: Ints, direction: Floats, deadline: Deadline
) -> sp.csr_array | None:
    """The limits that stay met as the rivals move in one direction fix the slopes in all."""
    y, jacobian = face.start, face.constraints.jacobian(face.start)
    free = np.isin(joint.owner, (joint.players[place], -1)) & (face.lower < face.upper)
    if free.sum() > _MOST_DENSE_COLUMNS or not np.isfinite(jacobian.data).all():
        return None
    values, columns = face.constraints(y), np.flatnonzero(free)
    cone = [
        np.where(abs(at - limit) <= _MET * (1 + abs(at)), 0.0, side * np.inf)
        for at, limit, side in (
            (values, face.row_lower, -1),
            (values, face.row_upper, 1),
            (y[free], face.lower[free], -1),
            (y[free], face.upper[free], 1),
        )
    ]
    slopes = finite_or(slopes_at(joint.program.objective.take(np.array([place])), y))[free]
    matrix, push = jacobian[:, columns], jacobian[:, rivals]
    step = Program(
        Expressions.affine(slopes[None]),
        Expressions.affine(matrix, push @ direction),
        cone[0],
        cone[1],
        np.maximum(cone[2], -1e3),
        np.minimum(cone[3], 1e3),
        np.zeros(len(columns)),
    )
    # Of equally good steps the shortest, so that what need not move stays.
    count = len(columns)
    step, length = step.with_columns(0.0, np.inf, np.zeros(count))
    moves, lengths = (Expressions.variables(k, 2 * count) for k in (np.arange(count), length))
    step = step.subject_to(Expressions.stack([lengths - moves, lengths + moves]), lower=0.0)
    charge = 1e-5 * abs(slopes).max(initial=1e-3)
    found = solve_program(
        replace(step, objective=step.objective + lengths.summed().scaled(charge)), None, deadline
    )
    if not found.converged or found.x is None:
        return None
    moving = abs(found.x[:count]) > 1e-9
    tight = (np.isfinite(cone[0]) | np.isfinite(cone[1])) & (
        abs(matrix @ found.x[:count] + push @ direction) <= 1e-8
    )
    dense, wanted = matrix[np.flatnonzero(tight)].toarray(), -push[np.flatnonzero(tight)].toarray()
    unlimited = np.isinf(cone[2]) & np.isinf(cone[3])
    for used in (moving, moving | unlimited):
        slope = np.linalg.lstsq(dense[:, used], wanted)[0]
        if abs(dense[:, used] @ slope - wanted).max(initial=0.0) <= 1e-9:
            break
    slope[abs(slope) < 1e-11] = 0.0
    return selection(columns[used], len(y)).T @ sp.csr_array(slope) @ selection(rivals, len(y))


def _distinct(rows: Expressions) -> Expressions:
    """Each linear row once, and with a largest coefficient of 1."""
    if not (rows.is_affine and len(rows)):
        return rows
    columns = np.unique(rows.linear.indices)
    dense = rows.linear[:, columns].toarray()
    sizes = abs(dense).max(axis=1, initial=1e-9)
    rows, order = rows.scaled(1 / sizes), np.argsort(-rows.constant / sizes)
    _, first = np.unique(
        np.round(dense / sizes[:, None], 9)[order] + 0.0, axis=0, return_index=True
    )
    return rows.take(order[first])
