"""Finds a small set of constraints that cannot all hold, and checks the proof."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    finite_or,
    first_columns,
    group_sums,
    linked_columns,
)
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, SolverError, Stop
from eqsolvers.analysis.balance import balancing_factors
from eqsolvers.analysis.ranges import endless_columns
from eqsolvers.backends import Controls, Feature
from eqsolvers.backends.programs import solve_program
from eqsolvers.tolerances import (
    ARITHMETIC_ERROR,
)

_GLOBAL_SECONDS = 10.0
_MOST_DELETIONS = 300
# A sum this much smaller than its terms is zero, and one this much larger is not.
_CANCELLED, _CLEAR = 1e-10, 1e-9
_FEASIBLE = 1e-8
# On 10,000 buses an interior point method takes a fortieth of the time of the simplex method.
_INTERIOR = Feature.QUADRATIC | Feature.INTERIOR
_ACCURATE = Controls(accuracy=1e-9)


def find_conflict(program: Program, deadline: Deadline) -> Ints | None:
    """Rows that conflict, given the variables' bounds. None unless that is proved.

    The set is irreducible, unless it has hundreds of rows or time runs out.
    """
    program = replace(program, objective=Expressions.zeros(1, program.width))
    with np.errstate(all="ignore"):
        rows = _proved(program, deadline)
        if rows is None or len(rows) > _MOST_DELETIONS:
            return rows
        columns = np.unique(program.constraints.pattern[rows].indices).astype(np.int64)
        program = program.with_rows(rows).restricted(columns, program.start)
        kept, brief = np.arange(len(rows)), deadline.within(_GLOBAL_SECONDS)
        for row in range(len(rows)):
            if len(kept) > 1 and row in kept and not brief.passed:
                others = kept[kept != row]
                fewer = _proved(program.with_rows(others), brief)
                kept = kept if fewer is None else others[fewer]
    return rows[kept]


def _proved(program: Program, deadline: Deadline) -> Ints | None:
    """Some rows that are proved to conflict: by linear algebra if possible, else by a search."""
    affine = np.flatnonzero(program.constraints.affine_rows)
    if (rows := _by_multipliers(program.with_rows(affine), deadline)) is not None:
        return affine[rows]
    if not program.is_linear:
        relaxed = replace(program, integer=program.integer[:0], sos1=())
        nearest = solve_program(relaxed, Feature.NONLINEAR, deadline, Controls(iterations=300))
        if nearest.converged and program.is_continuous:
            return None
        if nearest.x is not None and not nearest.converged:
            rows = _by_multipliers(_tangents(relaxed, nearest.x), deadline)
            if rows is not None:
                return rows
    elif program.is_continuous:
        return None
    return np.arange(len(program.constraints)) if _by_search(program, deadline) else None


def _tangents(program: Program, x: Floats) -> Program:
    """A linear relaxation: each convex side of a row by its tangent at x, and no other side."""
    convex, concave = convex_rows(program.constraints, program.lower, program.upper)
    flat = program.constraints.linearized(np.clip(x, program.lower, program.upper))
    defined = np.isfinite(flat.constant)
    matrix = sp.csr_array(
        (finite_or(flat.linear.data), flat.linear.indices, flat.linear.indptr), flat.linear.shape
    )
    return replace(
        program,
        constraints=Expressions(finite_or(flat.constant), matrix),
        row_lower=np.where(concave & defined, program.row_lower, -np.inf),
        row_upper=np.where(convex & defined, program.row_upper, np.inf),
    )


def _by_search(program: Program, deadline: Deadline) -> bool:
    """Branch and bound counts only on a finite range, and if a second search agrees."""
    bent = program.constraints.take(~program.convex_constraints())
    columns = np.r_[bent.products.left, bent.products.right, bent.nonlinear.columns]
    if endless_columns(program)[columns].any():
        return False
    second = Feature.LINEAR | Feature.INTEGER if program.is_linear else Feature.GLOBAL
    for solver, presolve in ((Feature.GLOBAL, True), (second, False)):
        controls = Controls(nodes=2000, solutions=1, presolve=presolve)
        try:
            found = solve_program(program, solver, deadline.within(_GLOBAL_SECONDS), controls)
        except SolverError:
            return False
        if found.stop is not Stop.INFEASIBLE:
            return False
    return True


def _by_multipliers(program: Program, deadline: Deadline) -> Ints | None:
    """The rows of a checked Farkas proof: the duals when the sum of all violations is least."""
    rows, count = program.constraints, len(program.constraints)
    if not count:
        return None
    low, high = program.row_lower - rows.constant, program.row_upper - rows.constant
    factors, units = balancing_factors(rows.linear)
    limits = abs(np.r_[low * factors, high * factors, program.lower / units, program.upper / units])
    limits = limits[np.isfinite(limits) & (limits > 0)]
    size = np.exp2(np.round(np.log2(np.median(limits)))) if len(limits) else 1.0
    factors, units = factors / size, units * size
    matrix = sp.csr_array(sp.diags_array(factors) @ rows.linear @ sp.diags_array(units))
    balanced = Program(
        Expressions.zeros(1, program.width),
        Expressions.affine(matrix),
        low * factors,
        high * factors,
        program.lower / units,
        program.upper / units,
        np.zeros(program.width),
    )
    # Moving a constant to the other side of its row may have cancelled digits.
    elastic, constants = _elastic(balanced), abs(rows.constant) * factors
    attempts = [(_INTERIOR, replace(_ACCURATE, iterations=50))] if count > _MOST_DELETIONS else []
    for solver, controls in [*attempts, (Feature.ACTIVE_SET, _ACCURATE)]:
        found = solve_program(elastic, solver, deadline, controls)
        if found.x is None or found.duals is None:
            continue
        duals = finite_or(found.duals)
        for least in (1e-6, ARITHMETIC_ERROR):
            weights = np.where(abs(duals) > least * abs(duals).max(), duals, 0.0)
            if (refuted := _refuted_rows(balanced, weights, constants)) is not None:
                return refuted
        if found.converged and elastic.cost(found.x) <= _FEASIBLE:
            break
    return None


def _elastic(program: Program) -> Program:
    count, width = len(program.constraints), program.width
    relief, spare = sp.eye_array(count), np.zeros(2 * count)
    return Program(
        Expressions.affine(np.r_[np.zeros(width), spare + 1][None, :]),
        Expressions.affine(sp.hstack([program.constraints.linear, relief, -relief])),
        program.row_lower,
        program.row_upper,
        np.r_[program.lower, spare],
        np.r_[program.upper, spare + np.inf],
        np.r_[program.start, spare],
    )


def _refuted_rows(program: Program, duals: Floats, constants: Floats) -> Ints | None:
    """The fewest linked rows whose weighted sum asks for more than the bounds can give."""
    limit = np.where(duals > 0, program.row_lower, program.row_upper)
    rows = np.flatnonzero(np.isfinite(limit) & (duals != 0))
    matrix, weights = program.constraints.linear[rows], duals[rows]
    sums, sizes = matrix.T @ weights, abs(matrix).T @ abs(weights)
    cancelled = abs(sums) <= _CANCELLED * sizes + 10 * ARITHMETIC_ERROR * abs(duals).max()
    end = np.where(sums > 0, program.upper, program.lower)
    given = np.where(cancelled, 0.0, sums * end)
    count, group = linked_columns(matrix)
    first = first_columns(matrix)
    row_group = np.where(first >= 0, np.append(group, 0)[first], count + np.arange(len(rows)))
    count += len(rows)
    asked = weights * limit[rows]
    shortfall = group_sums(row_group, asked, count) - group_sums(group, given, count)
    scale = group_sums(row_group, abs(asked) + abs(weights) * constants[rows], count)
    scale += group_sums(group, abs(given), count)
    proved = np.flatnonzero(shortfall > _CLEAR * scale)
    if not len(proved):
        return None
    return rows[row_group == proved[np.bincount(row_group, minlength=count)[proved].argmin()]]
