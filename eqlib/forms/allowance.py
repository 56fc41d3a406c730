"""The one rule that says whether a gain counts, for agents, followers and leaders alike.

Let f be a cost, x the point, y = x + d a move, p what is taken as given, and e the error that
each value may have. The gain f(x) - f(y) counts if it exceeds what those errors explain:

    sum_j |df/dp_j(y) - df/dp_j(x)| e_j  +  sum_i |df/dx_i(x)| min(|d_i|, e_i)

The second sum is over the variables that move downhill. Only derivatives and differences enter,
so the verdict does not depend on how f is written.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, Mask, finite_or, group_sums, ints
from eqsolvers.algebra.expressions import Expressions

# The floating-point error of a short sum, relative to the sizes of its terms.
NOISE = 4e-15
# A move that changes an integer is no rounding error, however large the values that move with it.
WHOLE_STEP_SHARE = 1e-3
# What is left of the slope that binding rows hold back, for ties within a solver's own tolerance.
_HELD_BACK_SHARE = 1e-3
_SECANT = 1e-2


def errors(x: Floats, floor: Floats, tolerance: float, integer: Mask | Ints) -> Floats:
    """How far each value may be off: by `tolerance` of itself, or of its `floor` if near zero."""
    error = tolerance * np.where(abs(x) <= tolerance * floor, floor, abs(x))
    error[integer] = NOISE * abs(x[integer])
    return error


def changes(rows: Expressions, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """rows(y) - rows(x), in a form in which large values do not cancel; and its rounding error."""
    move, terms, count = y - x, rows.products, len(rows)
    change, size = rows.linear @ move, abs(rows.linear) @ abs(move)
    for part in (move[terms.left] * y[terms.right], x[terms.left] * move[terms.right]):
        change += group_sums(terms.rows, terms.weights * part, count)
        size += group_sums(terms.rows, abs(terms.weights * part), count)
    if curved := rows.nonlinear:
        before, after = curved(x), curved(y)
        change += group_sums(curved.rows, after - before, count)
        sizes = np.where(before == after, 0.0, abs(finite_or(before)) + abs(finite_or(after)))
        size += group_sums(curved.rows, sizes, count)
    return change, NOISE * size


@dataclass(frozen=True, eq=False)
class Allowance:
    """Judges moves from `x`, for several costs at once. Column i is chosen for cost `part[i]`.

    `error` is by column. Each row of `exposure` is the slope of cost `exposed[row]` in one given
    value, times that value's error.
    """

    costs: Expressions
    x: Floats
    part: Ints
    error: Floats
    integer: Ints
    exposure: Expressions
    exposed: Ints

    @staticmethod
    def at(
        cost: Expressions, x: Floats, given: Mask, integer: Mask, floor: Floats, tolerance: float
    ) -> "Allowance":
        """For the sum of `cost`'s rows, whose columns include the `given` ones, which never move.

        `floor` is by column, as from `small_amounts`.
        """
        cost, error = cost.summed(), errors(x, floor, tolerance, integer)
        _, columns, slopes = cost.derivatives
        exposure = slopes.summed(columns, len(x)).take(given).scaled(error[given])
        part, exposed = ints(np.zeros(len(x))), ints(np.zeros(len(exposure)))
        return Allowance(cost, x, part, error, np.flatnonzero(integer), exposure, exposed)

    @cached_property
    def slopes(self) -> Floats:
        """By column, at x."""
        return slopes_at(self.costs, self.x)

    @cached_property
    def slope_errors(self) -> Floats:
        """By column, how far the errors in the given values can change its slope."""
        jacobian = self.exposure.jacobian(self.x)
        return group_sums(jacobian.indices, abs(finite_or(jacobian.data)), len(self.x))

    def counts(self, y: Floats) -> Mask:
        """By cost, whether the move to y gains more than errors explain."""
        return self.gain(y) > self.allowed(y)

    def gain(self, y: Floats) -> Floats:
        """By cost, f(x) - f(y)."""
        return -changes(self.costs, self.x, y)[0]

    def allowed(self, y: Floats) -> Floats:
        """By cost, the largest gain at y that does not count."""
        return self.from_given(y) + self._from_own(y, self.slopes)

    def allowed_along(self, y: Floats, rows: Expressions, row_part: Ints, duals: Floats) -> Floats:
        """As `allowed`, but stricter for a move along binding rows, at any multipliers of theirs.

        The slope that a row holds back explains only as much as the move changes that row.
        """
        jacobian, duals = rows.jacobian(self.x).copy(), finite_or(duals)
        jacobian.data = finite_or(jacobian.data)
        crossed = np.fmin(abs(changes(rows, self.x, y)[0]), abs(jacobian) @ self.error)
        along = self._from_own(y, self.slopes - jacobian.T @ duals)
        along += group_sums(row_part, abs(duals) * crossed, len(self.costs))
        plain = self._from_own(y, self.slopes)
        return self.from_given(y) + np.minimum(plain, along + _HELD_BACK_SHARE * plain)

    def from_given(self, y: Floats) -> Floats:
        """What errors in the given values and in arithmetic explain. It grows with the move."""
        shifts = abs(finite_or(changes(self.exposure, self.x, y)[0]))
        return group_sums(self.exposed, shifts, len(self.costs)) + changes(self.costs, self.x, y)[1]

    def _from_own(self, y: Floats, slopes: Floats) -> Floats:
        move, count = y - self.x, len(self.costs)
        downhill = np.maximum(-np.sign(move) * finite_or(slopes), 0.0) + self.flatness
        stepped = group_sums(self.part[self.integer], abs(move[self.integer]) > 1e-6, count) > 0
        error = self.error * np.where(stepped, WHOLE_STEP_SHARE, 1.0)[self.part]
        return group_sums(self.part, downhill * np.minimum(abs(move), error), count)

    @cached_property
    def flatness(self) -> Floats:
        """At the bottom of (x - 2)**4 every derivative vanishes, so a secant stands in for them."""
        if not self.costs.nonlinear:
            return np.zeros(len(self.x))
        curved = Expressions.zeros(len(self.costs), len(self.x))
        curved = replace(curved, nonlinear=self.costs.nonlinear)
        step = _SECANT * np.maximum(abs(self.x), self.error)
        with np.errstate(all="ignore"):
            bend = abs(slopes_at(curved, self.x + step) - slopes_at(curved, self.x))
        return finite_or(bend) * self.error / np.where(step > 0, step, 1.0)


def most_allowed(
    cost: Expressions, x: Floats, box: tuple[Floats, Floats], integer: Ints, tolerance: float
) -> float:
    """The most that the second sum explains of any move within the box, with arithmetic's errors.

    A bound that comes this near to the cost at x proves that no gain counts.
    """
    slopes = finite_or(slopes_at(cost, x))
    room = np.where(slopes > 0, x - box[0], box[1] - x).clip(min=0)
    error = np.minimum(errors(x, 0 * x, tolerance, integer), room)
    return float(abs(slopes) @ error + 4 * NOISE * cost.magnitude(x).sum())


def slopes_at(costs: Expressions, x: Floats, sizes: bool = False) -> Floats:
    """The gradient of the sum of the rows; with `sizes`, the sum of the sizes of its terms."""
    terms, (_, columns, curved) = costs.products, costs.nonlinear.derivatives
    pieces = (
        (costs.linear.indices, costs.linear.data),
        (terms.left, terms.weights * x[terms.right]),
        (terms.right, terms.weights * x[terms.left]),
        (columns, curved(x)),
    )
    values = np.concatenate([values for _, values in pieces])
    places = np.concatenate([places for places, _ in pieces])
    return group_sums(places, abs(values) if sizes else values, len(x))


def curvatures(costs: Expressions, x: Floats, units: Floats) -> Floats:
    """By column, the most that moves of one unit change its slope, to first order."""
    terms, (_, columns, slopes) = costs.products, costs.nonlinear.derivatives
    slope, others, seconds = slopes.derivatives
    places = np.r_[terms.left, terms.right, columns[slope]]
    sizes = abs(np.r_[terms.weights, terms.weights, finite_or(seconds(x))])
    return group_sums(places, sizes * units[np.r_[terms.right, terms.left, others]], len(x))
