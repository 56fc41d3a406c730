"""Bounds that follow from a program's rows."""

from dataclasses import replace

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, entry_rows, finite_or, group_sums
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.backends.programs import open_session

_ROUNDS = 50


def _times(a: Floats, b: Floats) -> Floats:
    """A product in which zero times infinity is zero."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def interval(rows: Expressions, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """A least and a greatest value of each row over the box."""
    linear, terms, ends = rows.linear, rows.products, (lower, upper)
    straight = np.array([_times(linear.data, end[linear.indices]) for end in ends])
    corners = np.array([_times(a[terms.left], b[terms.right]) for a in ends for b in ends])
    corners = _times(terms.weights, np.where(terms.left == terms.right, corners.clip(0), corners))
    least, most = (
        rows.constant
        + group_sums(entry_rows(linear), pick(straight, axis=0), len(rows))
        + group_sums(terms.rows, pick(corners, axis=0), len(rows))
        for pick in (np.min, np.max)
    )
    least[rows.nonlinear.rows], most[rows.nonlinear.rows] = -np.inf, np.inf
    return least, most


def propagated(program: Program) -> tuple[Floats, Floats]:
    """The bounds, tightened by what each linear row leaves to each of its columns."""
    program = program.with_rows(program.constraints.affine_rows)
    matrix = program.constraints.linear.copy()
    matrix.eliminate_zeros()
    rows, columns, weights = entry_rows(matrix), matrix.indices, matrix.data
    lower, upper, count = program.lower.copy(), program.upper.copy(), matrix.shape[0]
    for _ in range(_ROUNDS):
        before = np.r_[lower, upper]
        for sign, limit in ((1.0, program.row_upper), (-1.0, program.row_lower)):
            slopes, allowed = sign * weights, sign * (limit - program.constraints.constant)
            least = slopes * np.where(slopes > 0, lower[columns], upper[columns])
            endless, finite = np.isinf(least), finite_or(least)
            others = group_sums(rows, finite, count)[rows] - finite
            others[group_sums(rows, endless, count)[rows] > endless] = -np.inf
            reach = (allowed[rows] - others) / slopes
            np.minimum.at(upper, columns[slopes > 0], reach[slopes > 0])
            np.maximum.at(lower, columns[slopes < 0], reach[slopes < 0])
        # Rounding must not cross two bounds, or the crossing would grow with each round.
        crossed = lower > upper
        lower[crossed], upper[crossed] = (end[crossed] for end in np.split(before, 2))
        if np.allclose(before, np.r_[lower, upper], rtol=1e-6, atol=0.0):
            break
    return lower, upper


def largest_values(program: Program, columns: Ints, deadline: Deadline) -> Floats:
    """Each column's maximum over the linear rows, or infinity if none is proved."""
    aimless = replace(program, objective=Expressions.zeros(1, program.width), sos1=())
    relaxed = replace(aimless, integer=program.integer[:0]).with_rows(
        program.constraints.affine_rows
    )
    session, largest = open_session(relaxed), np.full(len(columns), np.inf)
    for k, column in enumerate(columns.tolist()):
        if deadline.passed:
            break
        slope = np.zeros(program.width)
        slope[column] = -1.0
        found = session.solve(slope, program.lower, program.upper, deadline)
        if found.converged and found.x is not None:
            largest[k] = found.x[column]
    return largest
