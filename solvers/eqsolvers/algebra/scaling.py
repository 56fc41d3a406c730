"""Chooses units in which a problem's numbers are near 1, whatever units it was written in.

Every factor is a power of two, so no digit is lost either way.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import (
    Floats,
    Matrix,
    diagonal,
    entry_rows,
    finite_or,
    group_maxima,
    group_sums,
    ints,
    selection,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import MCP, Program, Solution
from eqsolvers.algebra.products import Products
from eqsolvers.algebra.symmetry import is_monotone, is_monotone_but_for_weights, row_weights

_FIT_STEPS = 40
_BALANCING_PASSES = 3
_MOST_DOUBLINGS = 20
# No factor is beyond 2 to this power, so that a product of three stays finite.
_WIDEST = 300
_NOISE, _OUTLIER, _TRIMMINGS = 1e-11, 1e3, 3
# Beyond this a bound is a stand-in for infinity, and says nothing about a variable's size.
_HUGE = 1e15


def scaled_mcp(problem: MCP, fitted: bool = True) -> tuple[MCP, Floats, Floats]:
    """The problem in y, where z = units * y; then the units, and the rows' factors.

    Row j is multiplied by units[j] and one common factor, which keeps symmetry and monotonicity.
    Unless `fitted`, the user's units are trusted, and rows and columns are only balanced.
    """
    functions, lower, upper = problem.functions, problem.lower, problem.upper
    z = _typical_point(problem.start, lower, upper)
    units, common = _units(functions.jacobian(z), _offsets(functions, z), lower, upper, fitted)
    # Where exp(-z) has all but vanished, its slope says nothing about the size of z.
    curved = functions.nonlinear.columns
    most = np.exp2(np.round(np.log2(np.maximum(abs(z[curved]), 1.0))) + _MOST_DOUBLINGS)
    units[curved] = np.minimum(units[curved], most)
    return _in_units(problem, units, common)


def unweighted(problem: MCP) -> MCP:
    """With its rows weighted, if that makes it monotone or as nearly so as weights can."""
    functions = problem.functions
    jacobian = functions.jacobian(_typical_point(problem.start, problem.lower, problem.upper))
    weights = row_weights(jacobian)
    if (weights == 1).all():
        return problem
    helps = is_monotone(diagonal(weights) @ jacobian) or (
        not (functions.products or is_monotone(jacobian)) and is_monotone_but_for_weights(jacobian)
    )
    return replace(problem, functions=functions.scaled(weights)) if helps else problem


def scaled_by_terms(problem: MCP) -> tuple[MCP, Floats, Floats]:
    """As `scaled_mcp`, but each product counts with the units of both of its factors.

    Slopes at a start of zero say little about a bilinear problem. This fit needs no start.
    """
    functions, size = problem.functions, len(problem)
    z = _typical_point(problem.start, problem.lower, problem.upper)
    slopes, terms = replace(functions, products=Products()).jacobian(z), functions.products
    every, common = sp.eye_array(size + 1, format="csr")[:size], np.full(size, size)
    rows = every + selection(common, size + 1)
    sizes = abs(np.r_[slopes.data, terms.weights, functions.constant])
    reach = _reach(problem.lower, problem.upper)
    design = sp.vstack(
        [
            rows[entry_rows(slopes)] + every[slopes.indices],
            rows[terms.rows] + every[terms.left] + every[terms.right],
            rows,
            -every,
        ],
        format="csr",
    )
    logs = np.log2(np.r_[sizes, reach])
    design, logs = design[np.isfinite(logs)], logs[np.isfinite(logs)]
    normal = design.T @ design + 1e-6 * sp.eye_array(size + 1)
    scale = diagonal(1 / normal.diagonal())
    fit, _ = sp.linalg.cg(normal, -design.T @ logs, rtol=1e-6, maxiter=500, M=scale)
    factors = np.exp2(np.clip(np.round(fit), -_WIDEST, _WIDEST))
    return _in_units(problem, factors[:-1], float(factors[-1]))


def _in_units(problem: MCP, units: Floats, common: float) -> tuple[MCP, Floats, Floats]:
    functions = problem.functions.substitute(diagonal(units)).scaled(units * common)
    lower, upper, start = (z / units for z in (problem.lower, problem.upper, problem.start))
    return MCP(functions, lower, upper, start), units, units * common


def scaled_program(program: Program) -> tuple[Program, Callable[[Solution], Solution]]:
    """The program in the units that suit its optimality conditions, and the way back."""
    x, width = _typical_point(program.start, program.lower, program.upper), program.width
    cost, rows = program.objective.summed(), program.constraints
    _, columns, slopes = cost.derivatives
    gradient, jacobian = slopes.summed(columns, width), rows.jacobian(x)
    conditions = sp.block_array(
        [[gradient.jacobian(x), jacobian.T], [jacobian, None]], format="csr"
    )
    limits = _reach(program.row_lower - rows.constant, program.row_upper - rows.constant)
    offsets = np.r_[_offsets(gradient, x), limits + _offsets(rows, x) - abs(rows.constant)]
    free = np.full(len(rows), np.inf)
    fitted, common = _units(
        conditions, offsets, np.r_[program.lower, -free], np.r_[program.upper, free]
    )
    units, dual_units = fitted[:width], fitted[width:]
    units[program.integer] = 1.0
    stretch, row_factors = diagonal(units), dual_units * common
    in_units = replace(
        program,
        objective=program.objective.substitute(stretch).scaled(common),
        constraints=rows.substitute(stretch).scaled(row_factors),
        row_lower=program.row_lower * row_factors,
        row_upper=program.row_upper * row_factors,
        lower=program.lower / units,
        upper=program.upper / units,
        start=program.start / units,
    )

    def back(solution: Solution) -> Solution:
        return replace(
            solution,
            x=None if solution.x is None else solution.x * units,
            duals=None if solution.duals is None else solution.duals * dual_units,
            bound=solution.bound / common,
        )

    return in_units, back


def _typical_point(start: Floats, lower: Floats, upper: Floats) -> Floats:
    """The start, moved off zeros and bounds, where slopes are often zero or infinite."""
    room = np.minimum(1.0, (upper - lower) / 2)
    z = np.where(start == 0, 1.0, start)
    return np.where((z <= lower) | (z >= upper), np.clip(z, lower + room, upper - room), z)


def _offsets(rows: Expressions, z: Floats) -> Floats:
    """The size of what each row holds besides its polynomial terms in z."""
    curved = abs(finite_or(rows.nonlinear(z)))
    return abs(rows.constant) + group_sums(rows.nonlinear.rows, curved, len(rows))


def _reach(lower: Floats, upper: Floats) -> Floats:
    return np.maximum(*(np.where(abs(bound) < _HUGE, abs(bound), 0.0) for bound in (lower, upper)))


def _units(
    matrix: Matrix, offsets: Floats, lower: Floats, upper: Floats, fitted: bool = True
) -> tuple[Floats, float]:
    sizes, rows, columns = abs(finite_or(matrix.data)), entry_rows(matrix), ints(matrix.indices)
    by_row, by_column = (group_maxima(k, sizes, len(offsets))[k] for k in (rows, columns))
    # Rounding noise, as in a computed PTDF matrix, would dominate a fit of logarithms.
    real = sizes > _NOISE * np.minimum(by_row, by_column)
    rows, columns, entries = rows[real], columns[real], np.log2(sizes[real])
    units, common = np.zeros(len(offsets)), 0.0
    if fitted:
        units, common = _trimmed_fit(rows, columns, entries, offsets, _reach(lower, upper))
    for _ in range(_BALANCING_PASSES):
        current = np.exp2(entries + units[rows] + units[columns] + common)
        by_row, by_column = (group_maxima(k, current, len(units)) for k in (rows, columns))
        largest = np.maximum(by_row, by_column)
        units -= np.log2(np.where(largest > 0, largest, 1.0)) / 2
    units, common = (np.clip(np.round(logs), -_WIDEST, _WIDEST) for logs in (units, common))
    return np.exp2(units), float(2.0**common)


def _trimmed_fit(
    rows: np.ndarray, columns: np.ndarray, entries: Floats, offsets: Floats, reach: Floats
) -> tuple[Floats, float]:
    """Fits again without the tiny constants and huge bounds that say nothing about size."""
    links = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(offsets),) * 2)
    links = sp.csr_array(links + links.T)
    for _ in range(_TRIMMINGS):
        units, common = _fit(links, rows, columns, entries, offsets, reach)
        tiny = (offsets > 0) & (offsets * np.exp2(units + common) < 1 / _OUTLIER)
        huge = reach * np.exp2(-units) > _OUTLIER
        if not (tiny.any() or huge.any()):
            break
        offsets, reach = np.where(tiny, 0.0, offsets), np.where(huge, 0.0, reach)
    return units, common


def _fit(
    links: Matrix,
    rows: np.ndarray,
    columns: np.ndarray,
    entries: Floats,
    offsets: Floats,
    reach: Floats,
) -> tuple[Floats, float]:
    """Least squares on the logarithms of all entries, constants and bounds (Curtis and Reid).

    Constants and bounds settle what the matrix alone cannot: quantities against prices.
    """
    size = len(offsets)
    offset_rows, bounded = np.flatnonzero(offsets > 0), np.flatnonzero(reach)
    offset_logs, reach_logs = np.log2(offsets[offset_rows]), np.log2(reach[bounded])

    def tally(indices: np.ndarray, values: Floats | float) -> Floats:
        return group_sums(indices, np.broadcast_to(values, indices.shape), size)

    shared = tally(rows, 1.0) + tally(columns, 1.0) + tally(offset_rows, 1.0)
    own = shared + tally(bounded, 1.0) + 1e-6
    total = len(rows) + len(offset_rows) + 1e-6
    logs = tally(rows, entries) + tally(columns, entries) + tally(offset_rows, offset_logs)
    target = np.append(tally(bounded, reach_logs) - logs, -entries.sum() - offset_logs.sum())

    def normal(v: Floats) -> Floats:
        top = own * v[:-1] + links @ v[:-1] + shared * v[-1]
        return np.append(top, shared @ v[:-1] + total * v[-1])

    solution, _ = sp.linalg.cg(
        sp.linalg.LinearOperator((size + 1, size + 1), normal, dtype=float),
        target,
        rtol=1e-4,
        maxiter=_FIT_STEPS,
        M=diagonal(1 / np.append(own, total)),
    )
    return solution[:-1], float(solution[-1])
