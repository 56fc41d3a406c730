"""A vector of functions of x, with the algebra that every problem form is built from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    Matrix,
    diagonal,
    entry_rows,
    finite_or,
    first_columns,
    floats,
    group_sums,
    ints,
    selection,
    sparse,
    with_entries,
)
from eqsolvers.algebra.nonlinear import Nonlinear, casadi_matrix, pick
from eqsolvers.algebra.products import Products
from eqsolvers.algebra.tape import term_degrees


@dataclass(frozen=True, eq=False)
class Expressions:
    """Row i is `constant[i] + linear[i] @ x` plus its products and its nonlinear terms.

    Instances never change, and they pickle.
    """

    constant: Floats
    linear: Matrix
    products: Products = field(default_factory=Products)
    nonlinear: Nonlinear = field(default_factory=Nonlinear)

    @staticmethod
    def affine(matrix: Any, constant: ArrayLike = 0.0) -> "Expressions":
        matrix = sp.csr_array(matrix, dtype=float)
        return Expressions(np.zeros(matrix.shape[0]) + floats(constant), matrix)

    @staticmethod
    def zeros(size: int, width: int) -> "Expressions":
        return Expressions.affine(sp.csr_array((size, width)))

    @staticmethod
    def variables(columns: Ints, width: int) -> "Expressions":
        return Expressions.affine(selection(columns, width))

    @staticmethod
    def stack(parts: Sequence["Expressions"]) -> "Expressions":
        """One part below another, as wide as the widest."""
        width = max(part.width for part in parts)
        offsets = np.cumsum([0, *(len(part) for part in parts[:-1])]).tolist()
        return Expressions(
            np.concatenate([part.constant for part in parts]),
            sp.vstack([part.widened(width).linear for part in parts], format="csr"),
            Products.join([part.products for part in parts], offsets),
            Nonlinear.join([part.nonlinear for part in parts], offsets),
        )

    # What the rows are

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def width(self) -> int:
        return self.linear.shape[1]

    @property
    def is_affine(self) -> bool:
        return not self.products and not self.nonlinear

    @property
    def affine_rows(self) -> Mask:
        affine = np.ones(len(self), dtype=bool)
        affine[self.products.rows] = affine[self.nonlinear.rows] = False
        return affine

    @cached_property
    def pattern(self) -> Matrix:
        """A matrix of ones, marking the columns on which each row depends."""
        products, stored = self.products, self.linear.data != 0
        terms, term_columns = self.nonlinear.incidence
        rows = [entry_rows(self.linear)[stored], products.rows, products.rows]
        columns = [self.linear.indices[stored], products.left, products.right, term_columns]
        rows.append(self.nonlinear.rows[terms])
        pattern = sparse(np.concatenate(rows), np.concatenate(columns), 1.0, self.linear.shape)
        pattern.data[:] = 1.0
        return pattern

    def holds(self, columns: Mask) -> Mask:
        """Which rows depend on any of the marked columns."""
        return self.pattern @ floats(columns) > 0

    # Their values

    def __call__(self, x: Floats) -> Floats:
        values = self.constant + self.linear @ x
        for terms in (self.products, self.nonlinear):
            if terms:
                values += group_sums(terms.rows, terms(x), len(self))
        return values

    def magnitude(self, x: Floats, floor: float | Floats = 0.0) -> Floats:
        """The sum of the sizes of each row's terms: the scale on which to judge its value.

        Each variable counts as `floor` larger than it is. Undefined terms count for nothing.
        """
        size = abs(x) + floor
        total = abs(self.constant) + self._linear_sizes @ size
        total += group_sums(self.products.rows, abs(self.products(size)), len(self))
        if self.nonlinear:
            # A term that vanishes here, such as (x - 2)**4, has its size a little way off.
            here, nearby = (finite_or(abs(self.nonlinear(y))) for y in (x, 1.01 * x + floor))
            total += group_sums(self.nonlinear.rows, np.maximum(here, nearby), len(self))
        return total

    @cached_property
    def _linear_sizes(self) -> Matrix:
        self.linear.sum_duplicates()
        return with_entries(self.linear, abs(self.linear.data))

    def jacobian(self, x: Floats) -> Matrix:
        """The Jacobian at x. Its stored entries are the same ones at every point."""
        if self.is_affine:
            return self.linear
        template, positions = self._jacobian_layout
        values = group_sums(positions, self.derivatives[2](x), template.nnz)
        return with_entries(template, values)

    @cached_property
    def _jacobian_layout(self) -> tuple[Matrix, Ints]:
        rows, columns, _ = self.derivatives
        keys, positions = np.unique(rows * self.width + columns, return_inverse=True)
        return sparse(keys // self.width, keys % self.width, 1.0, self.linear.shape), positions

    def hessian(self) -> Matrix:
        """The symmetric Hessian of the sum of all rows' quadratic terms."""
        terms = self.products
        half = sparse(terms.left, terms.right, terms.weights, (self.width, self.width))
        return sp.csr_array(half + half.T)

    def linearized(self, x: Floats) -> "Expressions":
        jacobian = self.jacobian(x)
        return Expressions(self(x) - jacobian @ x, jacobian)

    def symbolic(self, x: Any) -> Any:
        """The rows as a CasADi column in the SX or MX vector x."""
        values = ca.DM(self.constant) + ca.mtimes(casadi_matrix(self.linear), x)
        if self.products:
            terms = self.products
            products = ca.DM(terms.weights) * pick(x, terms.left) * pick(x, terms.right)
            values += ca.mtimes(casadi_matrix(selection(terms.rows, len(self)).T), products)
        if self.nonlinear:
            remainder = self.nonlinear.function(pick(x, self.nonlinear.columns))
            gather = selection(self.nonlinear.rows, len(self)).T
            values += ca.mtimes(casadi_matrix(gather), remainder)
        return ca.densify(values)

    # New rows from old

    def __add__(self, other: "Expressions") -> "Expressions":
        width = max(self.width, other.width)
        return Expressions(
            self.constant + other.constant,
            self.widened(width).linear + other.widened(width).linear,
            Products.join([self.products, other.products], [0, 0]).merged(),
            Nonlinear.join([self.nonlinear, other.nonlinear], [0, 0]),
        )

    def __neg__(self) -> "Expressions":
        return self.scaled(-1.0)

    def __sub__(self, other: "Expressions") -> "Expressions":
        return self + -other

    def shifted(self, amounts: ArrayLike) -> "Expressions":
        return replace(self, constant=self.constant + floats(amounts))

    def scaled(self, factors: ArrayLike) -> "Expressions":
        """Each row times its factor."""
        return self.combine(diagonal(np.ones(len(self)) * floats(factors)))

    def take(self, rows: Ints | Mask) -> "Expressions":
        chosen = np.flatnonzero(rows) if rows.dtype == bool else ints(rows)
        return self.combine(selection(chosen, len(self)))

    def summed(self, groups: Ints | None = None, count: int = 1) -> "Expressions":
        """Row k of the result adds the rows of group k; with no groups, all of them."""
        groups = np.zeros(len(self), dtype=np.int64) if groups is None else groups
        return self.combine(selection(groups, count).T)

    def combine(self, matrix: Matrix) -> "Expressions":
        """The rows of `matrix @ self`."""
        matrix = sp.csr_array(matrix)
        products, nonlinear = self.products, self.nonlinear
        if products:
            spread = (matrix @ selection(products.rows, len(self)).T).tocoo()
            chosen = products.take(spread.col)
            weights = chosen.weights * spread.data
            products = Products(ints(spread.row), chosen.left, chosen.right, weights).merged()
        if nonlinear:
            spread = (matrix @ selection(nonlinear.rows, len(self)).T).tocoo()
            nonlinear = nonlinear.rearranged(ints(spread.col), ints(spread.row), spread.data)
        return Expressions(matrix @ self.constant, matrix @ self.linear, products, nonlinear)

    def regrouped(self, column_groups: Ints, count: int) -> "Expressions":
        """All terms that hold a variable, each sent to the row of its first column's group."""
        columns = self.linear.indices
        linear = sparse(column_groups[columns], columns, self.linear.data, (count, self.width))
        products = replace(self.products, rows=column_groups[self.products.left])
        first = first_columns(self.nonlinear.pattern(self.width))
        varying = np.flatnonzero(first >= 0)
        nonlinear = self.nonlinear.rearranged(varying, column_groups[first[varying]])
        return Expressions(np.zeros(count), linear, products, nonlinear)

    @cached_property
    def derivatives(self) -> tuple[Ints, Ints, "Expressions"]:
        """(rows, columns, slopes): row k of `slopes` adds to d row[rows[k]] / d x[columns[k]]."""
        products, linear = self.products, self.linear
        terms, term_columns, remainder = self.nonlinear.derivatives
        rows = [entry_rows(linear), products.rows, products.rows, self.nonlinear.rows[terms]]
        columns = [linear.indices, products.left, products.right, term_columns]
        polynomial = linear.nnz + 2 * len(products)
        size = polynomial + len(terms)
        slopes = Expressions(
            np.concatenate([linear.data, np.zeros(size - linear.nnz)]),
            sparse(
                np.arange(linear.nnz, polynomial),
                np.concatenate([products.right, products.left]),
                np.tile(products.weights, 2),
                (size, self.width),
            ),
            nonlinear=Nonlinear.join([remainder], [polynomial]),
        )
        return np.concatenate(rows), ints(np.concatenate(columns)), slopes

    def times_variables(self, factors: Ints) -> "Expressions":
        """Row i times x[factors[i]]."""
        rows, filled = entry_rows(self.linear), np.flatnonzero(self.constant)
        higher = Nonlinear.join([self.products.as_nonlinear(), self.nonlinear], [0, 0])
        return Expressions(
            np.zeros(len(self)),
            sparse(filled, factors[filled], self.constant[filled], self.linear.shape),
            Products(rows, ints(self.linear.indices), factors[rows], self.linear.data).merged(),
            higher.times_variables(factors[higher.rows]),
        )

    # The same rows in other variables

    def widened(self, width: int) -> "Expressions":
        """With unused columns added on the right."""
        if width == self.width:
            return self
        old = self.linear
        linear = sp.csr_array((old.data, old.indices, old.indptr), shape=(len(self), width))
        return replace(self, linear=linear)

    def substitute(self, matrix: Matrix, offset: Floats | None = None) -> "Expressions":
        """The rows as functions of z, where x = matrix @ z + offset."""
        matrix = sp.csr_array(matrix)
        offset = np.zeros(self.width) if offset is None else offset
        terms, linear = self.products, self.linear
        constant = self.constant + linear @ offset
        if terms:
            constant += group_sums(terms.rows, terms(offset), len(self))
            for one, other in ((terms.left, terms.right), (terms.right, terms.left)):
                linear = linear + sparse(
                    terms.rows, one, terms.weights * offset[other], linear.shape
                )
        nonlinear = self.nonlinear.substitute(matrix, offset)
        return Expressions(constant, linear @ matrix, terms.expanded(matrix), nonlinear)

    def restricted(self, columns: Ints, x: Floats) -> "Expressions":
        """As functions of the given columns alone, with every other held at x."""
        offset = x.copy()
        offset[columns] = 0.0
        return self.substitute(selection(columns, self.width).T, offset)

    def separated(self, row_groups: Ints) -> tuple["Expressions", Ints, Ints]:
        """Give each group of rows its own copy of every column that it uses.

        Returns the rows in the copies, then each copy's group and its original column.
        """
        terms, term_columns = self.nonlinear.incidence
        products, linear, width = self.products, self.linear, max(self.width, 1)
        uses = [
            (entry_rows(linear), linear.indices),
            (products.rows, products.left),
            (products.rows, products.right),
            (self.nonlinear.rows[terms], term_columns),
        ]
        keys = [row_groups[rows] * width + columns for rows, columns in uses]
        copies, places = np.unique(np.concatenate(keys), return_inverse=True)
        straight, left, right, curved = np.split(places, np.cumsum([len(k) for k in keys[:-1]]))
        rows = Expressions(
            self.constant,
            sparse(uses[0][0], straight, linear.data, (len(self), len(copies))),
            replace(products, left=left, right=right),
            self.nonlinear.with_columns(row_groups[self.nonlinear.rows], curved),
        )
        return rows, copies // width, copies % width

    def simplified(self) -> "Expressions":
        """With the nonlinear terms that substitution left constant, linear or quadratic as such."""
        terms = self.nonlinear
        plain = term_degrees(terms) <= 2
        if not plain.any():
            return self
        origin = np.zeros(self.width)
        chosen = terms.rearranged(np.flatnonzero(plain), terms.rows[plain])
        part = replace(Expressions.zeros(len(self), self.width), nonlinear=chosen)
        rows, columns, slopes = part.derivatives
        second = slopes.jacobian(origin).tocoo()
        products = Products(
            rows[second.row], columns[second.row], ints(second.col), second.data / 2
        )
        rest = terms.rearranged(np.flatnonzero(~plain), terms.rows[~plain])
        return replace(self, nonlinear=rest) + replace(part.linearized(origin), products=products)
