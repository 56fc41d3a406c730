"""The quadratic terms of an expression, as a list of weighted products."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, floats, ints
from eqsolvers.algebra.nonlinear import Nonlinear, pick


@dataclass(frozen=True, eq=False)
class Products:
    """Term k, `weights[k] * x[left[k]] * x[right[k]]`, adds to row `rows[k]`."""

    rows: Ints = field(default_factory=ints)
    left: Ints = field(default_factory=ints)
    right: Ints = field(default_factory=ints)
    weights: Floats = field(default_factory=floats)

    @staticmethod
    def join(parts: Sequence["Products"], row_offsets: Sequence[int]) -> "Products":
        return Products(
            np.concatenate([p.rows + k for p, k in zip(parts, row_offsets, strict=True)]),
            np.concatenate([p.left for p in parts]),
            np.concatenate([p.right for p in parts]),
            np.concatenate([p.weights for p in parts]),
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __call__(self, x: Floats) -> Floats:
        return self.weights * x[self.left] * x[self.right]

    def take(self, terms: Ints | Mask) -> "Products":
        return Products(self.rows[terms], self.left[terms], self.right[terms], self.weights[terms])

    def merged(self) -> "Products":
        """Sorted by row, with left <= right, like terms added and cancelled ones dropped."""
        if not self:
            return self
        left, right = np.minimum(self.left, self.right), np.maximum(self.left, self.right)
        order = np.lexsort((ints(left) * (right.max() + 1) + right, self.rows))
        rows, left, right = self.rows[order], left[order], right[order]
        weights = self.weights[order]
        changes = (np.diff(rows) != 0) | (np.diff(left) != 0) | (np.diff(right) != 0)
        starts = np.flatnonzero(np.r_[True, changes])
        total, gross = np.add.reduceat(weights, starts), np.add.reduceat(abs(weights), starts)
        sums = Products(rows[starts], left[starts], right[starts], total)
        return sums.take(~(abs(total) <= 1e-15 * gross) | np.isinf(total))

    def expanded(self, matrix: Matrix) -> "Products":
        """The products in z of x = matrix @ z."""
        lengths = np.diff(matrix.indptr).astype(np.int64)
        across = lengths[self.right]
        counts = lengths[self.left] * across
        term = np.repeat(np.arange(len(self)), counts)
        place = np.arange(len(term)) - np.repeat(np.cumsum(counts) - counts, counts)
        first = matrix.indptr[self.left[term]] + place // across[term]
        second = matrix.indptr[self.right[term]] + place % across[term]
        weights = self.weights[term] * matrix.data[first] * matrix.data[second]
        left, right = ints(matrix.indices[first]), ints(matrix.indices[second])
        return Products(self.rows[term], left, right, weights).merged()

    def as_nonlinear(self) -> Nonlinear:
        if not self:
            return Nonlinear()
        columns = np.union1d(self.left, self.right)
        symbols = ca.SX.sym("x", len(columns))
        left, right = (pick(symbols, np.searchsorted(columns, k)) for k in (self.left, self.right))
        return Nonlinear.of(self.rows, ca.DM(self.weights) * left * right, columns, symbols)
