"""A convex program that is solved many times, under other bounds and other linear costs."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    finite_or,
    first_columns,
    linked_columns,
    selection,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, Stop
from eqsolvers.analysis.rays import endless_descent
from eqsolvers.backends import Controls, Role
from eqsolvers.backends.programs import open_session, solve_program
from eqsolvers.backends.record import Session
from eqsolvers.search.dualized import DualSession, slack_columns
from eqsolvers.tolerances import (
    ARITHMETIC_ERROR,
    CANCELLATION_ERROR,
    FACTORIZATION_ERROR,
    FEASIBILITY,
    LARGE_COLUMNS,
)

_MOST_ACTIVE_SET_COLUMNS = 500
# A reduced cost is zero if it is this small beside its terms, or is tiny in a costless column.
_CANCELLED = 1e-7
_USUAL_ITERATIONS, _MOST_ITERATIONS = 40, 100


class Relaxed(NamedTuple):
    """No point costs less than `bound`, which is infinite if none exists. The solver's is `x`."""

    bound: float
    x: Floats | None = None


class Relaxation:
    """Linear rows and a convex quadratic cost, whose linear part is `slope` unless one is given.

    A named `solver` solves the LPs if it can. Its bounds are checked like any other's.
    """

    def __init__(self, program: Program, solver: str | None = None) -> None:
        cost, self.solver = program.objective.summed(), solver
        self.program = replace(program, objective=cost, integer=program.integer[:0], sos1=())
        self.slope, self.constant = cost.linear.toarray().ravel(), float(cost.constant[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return Relaxation, (self.program, self.solver)

    @cached_property
    def _parts(self) -> list[tuple[Ints, "_Part"]]:
        """The two largest independent parts, which for a linear market are its primal and dual."""
        program, terms = self.program, self.program.objective.products
        program = replace(program, objective=program.objective.shifted(-self.constant))
        everything = [(np.arange(program.width), program)]
        if program.width >= LARGE_COLUMNS:
            pattern = program.constraints.pattern
            pairs = selection(terms.left, program.width) + selection(terms.right, program.width)
            _, part = linked_columns(sp.vstack([pattern, pairs], format="csr"))
            apart = part == np.bincount(part).argmax()
            rows, origin = apart[first_columns(pattern)], np.zeros(program.width)
            if (~apart).sum() >= LARGE_COLUMNS / 10:
                everything = [
                    (columns, program.with_rows(rows == side).restricted(columns, origin))
                    for side in (True, False)
                    for columns in [np.flatnonzero(apart == side)]
                ]
        return [(columns, _Part(own, self.solver)) for columns, own in everything]

    def cost(self, x: Floats, slope: Floats | None = None) -> float:
        curved = self.program.objective.products(x).sum()
        return float(self.constant + (self.slope if slope is None else slope) @ x + curved)

    def solve(
        self, lower: Floats, upper: Floats, deadline: Deadline, slope: Floats | None = None
    ) -> Relaxed:
        if (lower > upper).any():
            return Relaxed(math.inf)
        slope, x = self.slope if slope is None else slope, np.zeros(len(lower))
        bound, complete = self.constant, True
        for columns, part in self._parts:
            found = part.solve(slope[columns], lower[columns], upper[columns], deadline)
            if found.bound == math.inf:
                return found
            bound, complete = bound + found.bound, complete and found.x is not None
            if found.x is not None:
                x[columns] = found.x
        return Relaxed(bound, x if complete else None)


def interior_bound(program: Program, deadline: Deadline) -> float:
    """A checked bound on a convex QP that is too degenerate for the simplex method.

    The solver has no clock, so a first step is timed to see how many there is time for.
    """
    if not program.is_convex():
        return -math.inf
    program, iterations = replace(program, objective=program.objective.summed()), _MOST_ITERATIONS
    if math.isfinite(deadline.remaining):
        began = time.perf_counter()
        solve_program(program, Role.QP, deadline, Controls(iterations=1))
        # That step took two factorisations.
        affordable = 2 * deadline.remaining / max(time.perf_counter() - began, 1e-6)
        iterations = int(min(iterations, affordable))
    if iterations < _USUAL_ITERATIONS:
        return -math.inf
    controls = Controls(accuracy=1e-9, iterations=iterations)
    found = solve_program(program, Role.QP, deadline, controls)
    if not found.converged or found.x is None or found.duals is None:
        return -math.inf
    slope, limits = program.objective.linear.toarray().ravel(), (program.lower, program.upper)
    _, bound = _Part(program).weak_duality(slope, found.x, found.duals, *limits)
    return bound + float(program.objective.constant[0])


class _Part:
    """Where the cost falls without limit, its point lies some way along such a direction."""

    def __init__(self, program: Program, solver: str | None = None) -> None:
        self.program, self.matrix, self.solver = program, program.constraints.linear, solver
        self.transposed = sp.csr_array(self.matrix.T)
        self.sizes = abs(self.transposed)
        self.hessian = program.objective.hessian() if program.objective.products else None
        self.low = program.row_lower - program.constraints.constant
        self.high = program.row_upper - program.constraints.constant
        self._asked: tuple[Floats, ...] = ()
        self._answer = Relaxed(-math.inf)

    @cached_property
    def _simplex(self) -> Session:
        aimless = replace(self.program, objective=Expressions.zeros(1, self.program.width))
        return open_session(aimless, self.solver)

    @cached_property
    def _first_choice(self) -> Session | DualSession | None:
        program = self.program
        if self.hessian is not None:
            return (
                open_session(program, self.solver)
                if program.width <= _MOST_ACTIVE_SET_COLUMNS
                else None
            )
        slacks = slack_columns(program) if program.width >= LARGE_COLUMNS / 3 else None
        return self._simplex if slacks is None else DualSession(program, slacks, self.solver)

    def solve(self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> Relaxed:
        asked = slope, lower, upper
        if not (self._asked and all(map(np.array_equal, asked, self._asked))):
            self._answer = self._solve(slope, lower, upper, deadline)
            self._asked = () if deadline.passed else asked
        return self._answer

    def _solve(self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> Relaxed:
        best = Relaxed(-math.inf)
        for found in self._attempts(slope, lower, upper, deadline):
            if found.stop is Stop.INFEASIBLE and self._is_refuted(found.duals, lower, upper):
                return Relaxed(math.inf)
            if found.converged and found.x is not None and found.duals is not None:
                x = np.clip(found.x, lower, upper)
                cost, bound = self.weak_duality(slope, x, found.duals, lower, upper)
                best = Relaxed(bound, x) if bound >= best.bound else best
                if abs(cost - bound) <= CANCELLATION_ERROR * (abs(slope) @ abs(x) + 1):
                    break
        if best.bound > -math.inf or deadline.passed:
            return best
        found = self._simplex.solve(0 * slope, lower, upper, deadline)
        if found.x is None:
            return Relaxed(math.inf) if self._is_refuted(found.duals, lower, upper) else best
        x = np.clip(found.x, lower, upper)
        ray = endless_descent(self._program(slope, lower, upper), x, deadline)
        if ray is not None:
            return Relaxed(-math.inf, x + ray * max(abs(x).max(), 1.0))
        return best if best.x is not None else Relaxed(-math.inf, x)

    def _attempts(
        self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline
    ) -> Iterator[Solution]:
        if (session := self._first_choice) is not None:
            yield session.solve(slope, lower, upper, deadline)
        if self.hessian is not None:
            program = self._program(slope, lower, upper)
            yield solve_program(program, Role.QP, deadline, Controls(accuracy=1e-11))

    def _program(self, slope: Floats, lower: Floats, upper: Floats) -> Program:
        cost = replace(self.program.objective, linear=sp.csr_array(slope[None, :]))
        return replace(self.program, objective=cost, lower=lower, upper=upper)

    def weak_duality(
        self, slope: Floats, x: Floats, duals: Floats, lower: Floats, upper: Floats
    ) -> tuple[float, float]:
        """The cost at x, and the least of the Lagrangian's tangent there, whatever the duals."""
        gradient, size, curved = slope, abs(slope), 0.0
        if self.hessian is not None:
            bend = self.hessian @ x
            gradient, size, curved = slope + bend, size + abs(self.hessian) @ abs(x), x @ bend / 2
        limit = np.where(duals > 0, self.low, self.high)
        duals = np.where(np.isfinite(limit), duals, 0.0)
        reduced = gradient - self.transposed @ duals
        end = np.where(reduced > 0, lower, upper)
        tiny = min(FEASIBILITY, 1e-12 * abs(duals).max(initial=1.0))
        noise = _CANCELLED * (size + self.sizes @ abs(duals)) + np.where(slope == 0, tiny, 0.0)
        end = np.where(np.isinf(end) & (abs(reduced) <= noise), x, end)
        return float(slope @ x + curved), float(duals @ finite_or(limit) + reduced @ end - curved)

    def _is_refuted(self, ray: Floats | None, lower: Floats, upper: Floats) -> bool:
        """Farkas: this sum of the rows cannot hold within the bounds."""
        if ray is None:
            empty = np.diff(self.matrix.indptr) == 0
            return bool((np.maximum(self.low, -self.high)[empty] > FEASIBILITY).any())
        ray = ray / max(abs(ray).max(initial=0.0), 1e-300)
        limit = np.where(ray > 0, self.low, self.high)
        ray = np.where(np.isfinite(limit) & (abs(ray) > ARITHMETIC_ERROR), ray, 0.0)
        reduced = -(self.transposed @ ray)
        reduced[abs(reduced) <= CANCELLATION_ERROR * (self.sizes @ abs(ray)) + ARITHMETIC_ERROR] = (
            0.0
        )
        end = np.where(reduced > 0, lower, np.where(reduced < 0, upper, 0.0))
        terms = np.r_[ray * finite_or(limit), reduced * end]
        return bool(terms.sum() > FACTORIZATION_ERROR * abs(finite_or(terms)).sum())
