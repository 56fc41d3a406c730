"""Solves (J + diag(d)) x = b, the one linear system that every method here needs."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from eqsolvers.algebra.arrays import Floats, Matrix, finite_or
from eqsolvers.algebra.problems import Deadline
from eqsolvers.factorization.choice import Factors, Pattern

_REFINEMENTS = 6
_ALWAYS_PIVOTED = 150
_STABLE = 1e-4


class SingularError(ArithmeticError):
    """The matrix could not be factorised."""


class NewtonSystem:
    """One kind of factorisation, with iterative refinement."""

    def __init__(self, factors: Factors, deadline: Deadline) -> None:
        self._factors, self._deadline = factors, deadline

    def factorize(self, jacobian: Matrix, diagonal: Floats) -> None:
        if not np.isfinite(jacobian.data).all():
            # An infinite slope, as of sqrt at 0, becomes a steep one.
            jacobian = jacobian.copy()
            jacobian.data = np.nan_to_num(jacobian.data, posinf=1e8, neginf=-1e8)
        self._jacobian, self._diagonal = jacobian, diagonal
        # A row with a huge diagonal has a huge right side, which would hide the others' errors.
        self._weights = 1 / np.sqrt(np.maximum(abs(diagonal), 1.0))
        try:
            self._factors.factorize(np.concatenate([jacobian.data, diagonal]), self._deadline)
        except (RuntimeError, ValueError, ZeroDivisionError) as error:
            raise SingularError(str(error)) from None

    def determinant_sign(self) -> float:
        return self._factors.determinant_sign()

    def solve(self, rhs: Floats, accuracy: float = 1e-8) -> tuple[Floats, float]:
        """The solution, refined towards the relative accuracy, and the accuracy reached."""
        x, size = self._factors.solve(rhs), self._norm(rhs) or 1.0
        residual = rhs - self._times(x)
        error = self._norm(residual) / size
        earlier: list[tuple[Floats, Floats]] = []
        # Generalised conjugate residuals. A few tiny pivots spoil the factors in few directions.
        for _ in range(_REFINEMENTS):
            if not error > accuracy:
                break
            step = self._factors.solve(residual)
            effect = self._weights * self._times(step)
            for other, its_effect in earlier:
                overlap = effect @ its_effect
                step, effect = step - overlap * other, effect - overlap * its_effect
            length = np.linalg.norm(effect)
            earlier.append((step / length, effect / length))
            better = x + (effect @ (self._weights * residual)) / length**2 * step
            left = rhs - self._times(better)
            if not np.linalg.norm(self._weights * left) < np.linalg.norm(self._weights * residual):
                break
            x, residual, error = better, left, self._norm(left) / size
        return finite_or(x), error if np.isfinite(error) else np.inf

    def _times(self, x: Floats) -> Floats:
        return self._jacobian @ x + self._diagonal * x

    def _norm(self, values: Floats) -> float:
        return float(abs(self._weights * values).max(initial=0.0))


class IndefiniteSystem:
    """For any matrix. A large one first goes without pivoting."""

    def __init__(self, pattern: Pattern, deadline: Deadline) -> None:
        self._pattern, self._deadline = pattern, deadline
        large = pattern.size > _ALWAYS_PIVOTED
        self._ordered = NewtonSystem(pattern.ordered, deadline) if large else None

    @cached_property
    def _pivoted(self) -> NewtonSystem:
        return NewtonSystem(self._pattern.pivoted, self._deadline)

    def factorize(self, jacobian: Matrix, diagonal: Floats) -> None:
        self._jacobian, self._diagonal = jacobian, diagonal
        if self._ordered:
            with suppress(SingularError):
                self._ordered.factorize(jacobian, diagonal)
                self._current = self._ordered
                return
        self._pivoted.factorize(jacobian, diagonal)
        self._current = self._pivoted

    def solve(self, rhs: Floats, accuracy: float = 1e-8) -> tuple[Floats, float]:
        x, error = self._current.solve(rhs, accuracy)
        if self._current is not self._ordered or (error < 0.1 and self._is_stable(x, rhs)):
            return x, error
        x, error = self._current.solve(rhs, 0.0)
        if not (error < 0.1 and self._is_stable(x, rhs)):
            with suppress(SingularError):
                self._pivoted.factorize(self._jacobian, self._diagonal)
                self._current = self._pivoted
                return self._pivoted.solve(rhs, accuracy)
        return x, error

    def determinant_sign(self) -> float:
        return self._current.determinant_sign()

    def _is_stable(self, x: Floats, rhs: Floats) -> bool:
        """Rows differ in size by many decades, so each is judged by its own terms."""
        own = self._diagonal * x
        terms = abs(self._jacobian) @ (abs(x) + 1e-6 * abs(x).max()) + abs(own) + abs(rhs)
        return bool((abs(rhs - self._jacobian @ x - own) <= _STABLE * terms).all())
