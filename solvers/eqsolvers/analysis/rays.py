"""Directions in which a program's cost falls without limit. A solver only proposes them."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, finite_or
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.balance import balancing_factors
from eqsolvers.analysis.growth import limits_along
from eqsolvers.analysis.propagation import propagated
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program
from eqsolvers.tolerances import (
    ZERO,
)

_MOST_AXES = 30


def is_endless(program: Program, y: Floats, step: Floats) -> bool:
    """Whether, far along the ray from the feasible point y, all holds and the cost has no floor."""
    if (np.isfinite(np.where(step > 0, program.upper, program.lower)) & (step != 0)).any():
        return False
    rows, cost = program.constraints, program.objective.summed()
    # A solver's dust in y, times a column that moves, is no slope.
    clean = np.where(abs(y) <= ZERO * max(abs(y).max(initial=0.0), 1.0), 0.0, y)
    with np.errstate(all="ignore"):
        ends = limits_along(rows, y, step)
        falls = all(limits_along(cost, base, step)[0] == -np.inf for base in (y, clean))
    bending = np.zeros(len(rows), dtype=bool)
    terms, columns = rows.nonlinear.incidence
    bending[rows.nonlinear.rows[terms[step[columns] != 0]]] = True
    above = (ends > program.row_lower) | np.isinf(program.row_lower)
    below = (ends < program.row_upper) | np.isinf(program.row_upper)
    kept = (above & below & ~np.isnan(ends)) | (np.isfinite(ends) & ~bending)
    return bool(kept.all() and falls)


def endless_descent(program: Program, y: Floats, deadline: Deadline) -> Floats | None:
    """A checked ray from the feasible point y that moves no column of a curved row, if found."""
    rows, cost = program.constraints, program.objective.summed()
    held = np.r_[rows.products.left, rows.products.right, rows.nonlinear.columns]
    slope = finite_or(cost.jacobian(y).toarray()[0])
    hessian, curved = cost.hessian(), cost.nonlinear.columns
    for still in (np.r_[held, curved], held) if len(curved) else (held,):
        for level in (None, hessian) if hessian.nnz else (None,):
            step = _steepest(program, slope, still, deadline, level)
            if step is None or not step.any():
                break
            if is_endless(program, y, step):
                return step
    return None


def ray_through(program: Program, x: Floats, y: Floats, deadline: Deadline) -> Floats | None:
    """A checked ray from the feasible point y, which a move from x has reached, if one is found."""
    if np.isfinite(program.upper - program.lower).all():
        return None
    found = (step for step in _guesses(program, y - x) if is_endless(program, y, step))
    step = next(found, None)
    return endless_descent(program, y, deadline) if step is None else step


def _guesses(program: Program, move: Floats) -> Iterator[Floats]:
    move = np.where(np.isinf(np.where(move > 0, program.upper, program.lower)), move, 0.0)
    if np.count_nonzero(move) > 1:
        yield move
    for column in np.argsort(-abs(move))[: min(_MOST_AXES, np.count_nonzero(move))]:
        yield np.where(np.arange(len(move)) == column, move, 0.0)


def may_be_unbounded(program: Program, deadline: Deadline) -> bool:
    """False only if the cost has a floor even without integrality, sets and curved rows."""
    cost, (lower, upper) = program.objective.summed(), propagated(program)
    terms = cost.products
    rising = (terms.left == terms.right) & (terms.weights > 0)
    bent = np.r_[terms.left[~rising], terms.right[~rising], cost.nonlinear.columns]
    if np.isinf(upper - lower)[bent].any():
        return True
    linear = program.with_rows(program.constraints.affine_rows)
    step = _steepest(linear, cost.linear.toarray()[0], terms.left[rising], deadline)
    return step is None or bool(step.any())


def _steepest(
    program: Program, slope: Floats, held: Ints, deadline: Deadline, level: sp.csr_array = None
) -> Floats | None:
    """The step that lowers `slope @ step` most, among those that can be repeated for ever and keep
    `level @ step` at zero. It is zero if none lowers it, and None if the solver failed.
    """
    lower = np.where(np.isfinite(program.lower), 0.0, -1.0)
    upper = np.where(np.isfinite(program.upper), 0.0, 1.0)
    lower[held] = upper[held] = 0.0
    step, free = np.zeros(program.width), np.flatnonzero(lower < upper)
    if not slope[free].any():
        return step
    matrix = sp.vstack([program.constraints.linear, *([] if level is None else [level])], "csr")
    matrix, zeros = matrix[:, free], np.zeros(matrix.shape[0] - len(program.constraints))
    factors, units = balancing_factors(sp.vstack([matrix, sp.csr_array(slope[None, free])], "csr"))
    costs = slope[free] * units
    # The slopes that could lead anywhere set the scale, and a penalty does not.
    leading = abs(costs[np.where(costs > 0, lower[free], upper[free]) != 0])
    if not leading.any():
        return step
    cone = Program(
        Expressions.affine((costs / leading.max()).clip(-1e12, 1e12)[None, :]),
        Expressions.affine(sp.diags_array(factors[:-1]) @ matrix @ sp.diags_array(units)),
        np.r_[np.where(np.isfinite(program.row_lower), 0.0, -np.inf), zeros],
        np.r_[np.where(np.isfinite(program.row_upper), 0.0, np.inf), zeros],
        lower[free],
        upper[free],
        np.zeros(len(free)),
    )
    solution = solve_program(cone, None, deadline, Controls(accuracy=1e-9))
    if not solution.converged or solution.x is None:
        return None
    step[free] = units * np.where(abs(solution.x) > 1e-13, solution.x, 0.0)
    return step if slope @ step < -1e-10 * (abs(slope) @ abs(step)) else 0 * step
