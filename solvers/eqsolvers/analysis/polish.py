"""Makes a point exact: branch and bound keeps rows only to about a millionth."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline, Program, SolverError
from eqsolvers.backends import Controls, Feature, Role
from eqsolvers.backends.programs import solve_program
from eqsolvers.tolerances import (
    FEASIBILITY,
    LARGE_COLUMNS,
)

_ACCURATE = Controls(accuracy=1e-10, iterations=200, warm_start=True)


def is_feasible(program: Program, y: Floats, tolerance: float = FEASIBILITY) -> bool:
    if (np.maximum(program.lower - y, y - program.upper) > tolerance).any():
        return False
    excess, sizes = _misses(program, y)
    return bool((excess <= tolerance * sizes + 1e-12).all())


def _misses(program: Program, y: Floats) -> tuple[Floats, Floats]:
    """By row, how far y lies outside, and the scale on which to judge that."""
    values = program.constraints(y)
    excess = np.maximum(program.row_lower - values, values - program.row_upper)
    # A variable that is fixed at zero lends no scale, or a big M would excuse anything.
    sizes = program.constraints.magnitude(y, np.where(program.lower < program.upper, 0.1, 0.0))
    return excess, sizes


def polished(program: Program, deadline: Deadline) -> Floats | None:
    """A local optimum of a continuous program near its start, or None if no point is feasible."""
    free = np.flatnonzero(program.lower < program.upper)
    inner = program.restricted(free, program.start)
    inner = inner.with_rows(np.diff(inner.constraints.pattern.indptr) > 0)
    convex = inner.is_quadratic and inner.is_convex()
    best, lowest = None, np.inf
    for attempt, (found, optimal) in enumerate(_attempts(inner, convex, deadline)):
        if found is None:
            continue
        y = program.start.copy()
        y[free] = np.clip(found, inner.lower, inner.upper)
        cost = program.cost(y)
        # Earlier attempts give cleaner points, so a later one must be better by more than rounding,
        # and by more than it may have gained by missing rows.
        excess, sizes = _misses(program, y)
        share = np.max(excess / (sizes + 1e-4), initial=1e-12)
        margin = 100 * share * program.objective.magnitude(y).sum() if attempt else 0.0
        if cost + margin < lowest and is_feasible(program, y):
            best, lowest = y, cost
            if optimal:
                break
    return best


def _attempts(
    program: Program, convex: bool, deadline: Deadline
) -> Iterator[tuple[Floats | None, bool]]:
    """Points, each with whether it is known to be optimal."""

    def solved(problem: Program, solver: Feature) -> Floats | None:
        try:
            found = solve_program(problem, solver, deadline, _ACCURATE)
        except SolverError:
            return None
        return found.x if found.converged or solver is Role.NLP else None

    if program.is_linear or (convex and program.width <= LARGE_COLUMNS):
        yield solved(program, Role.LP), True
    if convex:
        yield solved(program, Role.QP), True
    y, flat = program.start, program.linearized()
    smooth = np.isfinite(np.r_[flat.objective.constant, flat.constraints.constant]).all()
    if smooth and program.constraints.is_affine:
        yield solved(flat, Role.LP), False
    if not program.is_linear:
        yield solved(program, Role.NLP), False
    if smooth:
        reach = 1e-5 * np.maximum(abs(y), 1.0)
        lower, upper = np.maximum(flat.lower, y - reach), np.minimum(flat.upper, y + reach)
        yield solved(replace(flat, lower=lower, upper=upper), Role.LP), False
    yield y, False
