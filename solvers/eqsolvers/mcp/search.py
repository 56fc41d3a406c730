"""What the methods share while they work on one scaled problem."""

from functools import cached_property

import numpy as np

from eqsolvers.algebra.arrays import Floats, Mask, Matrix
from eqsolvers.algebra.problems import MCP, Deadline, OutOfTimeError
from eqsolvers.algebra.symmetry import is_monotone, is_monotone_but_for_weights
from eqsolvers.factorization.choice import Pattern
from eqsolvers.mcp.linear import IndefiniteSystem, NewtonSystem

# In scaled units: a variable or a term this small counts as this large.
_FLOOR = 1e-2


class Search:
    """Keeps the best point seen, the iteration count and the factorisations' analyses."""

    def __init__(self, problem: MCP, tolerance: float, deadline: Deadline, limit: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self._deadline, self._limit = deadline, limit
        self.iterations = 0
        self.best, self.best_error = problem.start, np.inf
        # A point whose only fault is that some rows underflow there.
        self.underflowed: Floats | None = None

    @property
    def solved(self) -> bool:
        return self.best_error <= self.tolerance

    def tick(self) -> None:
        if self._deadline.passed or self.iterations >= self._limit:
            raise OutOfTimeError
        self.iterations += 1

    def errors(self, z: Floats, values: Floats | None = None) -> Floats:
        """The natural residual, with each function relative to the size of its own terms."""
        problem = self.problem
        values = problem.functions(z) if values is None else values
        magnitude = problem.functions.magnitude(z, _FLOOR)
        relative = values / np.maximum(magnitude, 1e-300)
        size = abs(z) + _FLOOR
        errors = abs(np.clip(relative, (z - problem.upper) / size, (z - problem.lower) / size))
        # Far enough out, any residual is small beside its terms. That is no solution.
        errors = np.maximum(errors, 1e-5 * abs(problem.residual(z, values)))
        # Nor is it one where exp(-z) has underflowed to zero.
        vanished = (magnitude < 1e-290) & self._curved & (problem.lower < z) & (z < problem.upper)
        if vanished.any() and errors.max() <= self.tolerance:
            self.underflowed = z.copy()
        return np.where(np.isnan(errors), np.inf, np.where(vanished, 1.0, errors))

    @cached_property
    def _curved(self) -> Mask:
        terms, curved = self.problem.functions.nonlinear, np.zeros(len(self.problem), dtype=bool)
        curved[terms.rows[terms.incidence[0]]] = True
        return curved

    def offer(self, z: Floats, values: Floats | None = None) -> float:
        """Record a point within the bounds, and return its error."""
        error = float(self.errors(z, values).max(initial=0.0))
        if error < self.best_error:
            self.best, self.best_error = z.copy(), error
        return error

    def inside(self, z: Floats, margin: float | Floats) -> Floats:
        """z moved in from its bounds by the margin, or to the middle of a narrow range."""
        lower, upper = self.problem.lower, self.problem.upper
        room = np.minimum(margin, (upper - lower) / 2)
        return np.clip(z, lower + room, upper - room)

    def interior_start(self, start: Floats) -> Floats:
        """Well inside the bounds, or nearer the start if a function is undefined there."""
        for margin in (1.0, 1e-2, 1e-5):
            z = self.inside(start, margin * np.maximum(1.0, 1e-6 * abs(start)))
            if np.isfinite(self.problem.functions(z)).all():
                break
        return z

    @cached_property
    def monotone(self) -> bool:
        """Whether the Jacobian is monotone near the start; for an affine problem, everywhere."""
        return is_monotone(self._first_jacobian)

    @cached_property
    def nearly_monotone(self) -> bool:
        """No theorem covers weights that disagree, but the interior point method seldom minds."""
        bilinear = bool(self.problem.functions.products)
        return self.monotone or (not bilinear and is_monotone_but_for_weights(self._first_jacobian))

    @property
    def _first_jacobian(self) -> Matrix:
        return self.problem.functions.jacobian(self.inside(self.problem.start, 1e-3))

    @cached_property
    def _typical_jacobian(self) -> Matrix:
        """At a point with no accidental zeros or symmetries."""
        jitter = np.random.default_rng(0).uniform(0.01, 0.1, len(self.problem))
        return self.problem.functions.jacobian(self.inside(self.problem.start + jitter, 0.05))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self._typical_jacobian, self._deadline)

    @cached_property
    def indefinite_system(self) -> IndefiniteSystem:
        return IndefiniteSystem(self.pattern, self._deadline)

    @cached_property
    def system(self) -> NewtonSystem | IndefiniteSystem:
        if self.monotone or (self.nearly_monotone and not self.pattern.may_pivot):
            return NewtonSystem(self.pattern.ordered, self._deadline)
        return self.indefinite_system
