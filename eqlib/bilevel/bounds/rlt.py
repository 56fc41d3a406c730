"""A bound from products of the conditions: reformulation-linearisation (Sherali and Adams, 1990).

The product of two inequalities holds too, and that of a complementary pair is zero. With a new
column for each product of two columns, these are linear rows. They tie prices to quantities,
which the convex relaxation leaves unrelated. Only products near those in the pairs are formed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.incumbent import Incumbent
from eqlib.bilevel.pairs import Pairs
from eqsolvers.algebra.arrays import Ints, Matrix, selection, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.algebra.products import Products
from eqsolvers.search.relaxation import interior_bound

# In fitted units. A limit this far away never binds, and its products would swamp the others.
_FAR = 1e4
# Beyond these the lifted problem takes too long to factorise, or too much memory to form.
_MOST_COLUMNS, _MOST_ENTRIES, _MOST_WORK = 30_000, 600_000, 2e7


class _TooLarge(Exception):
    pass


def bound_by_products(state: Incumbent, deadline: Deadline) -> None:
    state.raise_bound(lifted_bound(state.route.pairs, deadline) / state.route.units.cost)


def lifted_bound(pairs: Pairs, deadline: Deadline) -> float:
    """No point of the pairs costs less. Their rows must be linear, and their cost convex."""
    conditions = _as_conditions(pairs)
    if conditions.width > _MOST_COLUMNS:
        return -math.inf
    try:
        products = _own_products(conditions)
        for ties in _ties(conditions):
            products = _symmetric(products + _times(ties.T, ties, products))
        program = _lifted(conditions, products)
    except _TooLarge:
        return -math.inf
    return interior_bound(program, deadline)


@dataclass(frozen=True, eq=False)
class _Conditions:
    """Affine functions of the columns.

    `signed` are at least zero, and `equations` are zero. So is the product of `signed[k]` and
    `signed[pairs + k]`. Equation k is the condition of column `owners[k]`, if k is that small.
    """

    cost: Expressions
    signed: Expressions
    pairs: int
    equations: Expressions
    owners: Ints

    @property
    def width(self) -> int:
        return self.cost.width


def _as_conditions(pairs: Pairs) -> _Conditions:
    """Without the slacks, and without one multiplier of each function, which that defines."""
    mpec, own, count = pairs.mpec, pairs.mpec.program, len(pairs)
    size = own.width
    defined = np.zeros(count, dtype=bool)
    defined[np.unique(pairs.source, return_index=True)[1]] = True
    width = size + int((~defined).sum())
    functions, spare = mpec.functions.widened(width), np.arange(size, width)
    caps = sparse(pairs.source[~defined], spare, 1.0, (len(functions), width))
    given = (functions + Expressions.affine(caps)).take(pairs.source).scaled(pairs.side * defined)
    multipliers = given + Expressions.affine(
        sparse(np.flatnonzero(~defined), spare, 1.0, (count, width))
    )
    slacks = Expressions.variables(mpec.paired[pairs.source], width)
    slacks = slacks.shifted(-pairs.limit).scaled(pairs.side)
    columns = Expressions.variables(np.arange(size), width)
    whole = Expressions.stack([columns, slacks, multipliers])
    cost = pairs.program.objective.summed().substitute(whole.linear, whole.constant)
    rewritten = pairs.program.constraints.take(np.arange(len(own.constraints)))
    rewritten = rewritten.substitute(whole.linear, whole.constant)

    led = np.flatnonzero(~mpec.following)
    rows = Expressions.stack([rewritten, columns.take(led)])
    low, high = np.r_[own.row_lower, own.lower[led]], np.r_[own.row_upper, own.upper[led]]
    floors, tops = (np.isfinite(end) & (low < high) for end in (low, high))
    limits = [rows.take(floors).shifted(-low[floors]), (-rows.take(tops)).shifted(high[tops])]
    free = np.flatnonzero(np.isinf(mpec.floor) & np.isinf(mpec.cap))
    equations = [functions.take(free), rows.take(low == high).shifted(-low[low == high])]
    signed = Expressions.stack([slacks, multipliers, *limits])
    return _Conditions(cost, signed, count, Expressions.stack(equations), mpec.paired[free])


def _symmetric(counts: Matrix) -> Matrix:
    return sp.csr_array(counts + counts.T != 0, dtype=float)


def _times(left: Matrix, *others: Matrix) -> Matrix:
    """The product of patterns, unless it is too dense to be of use."""
    for right in others:
        left = sp.csr_array(left)
        if np.diff(sp.csr_array(right).indptr)[left.indices].sum() > _MOST_WORK:
            raise _TooLarge
        left = left @ right
    return left


def _own_products(conditions: _Conditions) -> Matrix:
    """The two columns of each product that occurs in a pair, or in a column times its equation."""
    signed, count = conditions.signed.pattern, conditions.pairs
    owners = selection(conditions.owners, conditions.width)
    equations = conditions.equations.pattern[: len(conditions.owners)]
    paired = _times(signed[:count].T, signed[count : 2 * count])
    return _symmetric(paired + _times(owners.T, equations))


def _ties(conditions: _Conditions) -> tuple[Matrix, Matrix]:
    """Short rows, such as ramps, whose columns share their partners in products.

    These are equations in up to three bounded columns, and inequalities in two columns.
    """
    signed, equations = conditions.signed.pattern, conditions.equations.pattern
    terms, lengths = np.diff(signed.indptr), np.diff(equations.indptr)
    bounded = signed[np.flatnonzero(terms == 1)].sum(axis=0) > 0
    short = (lengths <= 3) & (equations @ bounded == lengths)
    return equations[np.flatnonzero(short)], signed[np.flatnonzero(terms == 2)]


def _lifted(conditions: _Conditions, products: Matrix) -> Program:
    """The conditions, and every product of two of them that needs no other `products`."""
    signed, equations, width = conditions.signed, conditions.equations, conditions.width
    near = abs(signed.constant) < _FAR
    i, j = _covered(signed.pattern, signed.pattern, products)
    wanted = (i <= j) & near[i] & near[j]
    i, j = i[wanted], j[wanted]
    columns = Expressions.variables(np.arange(width), width)
    k, column = _covered(equations.pattern, columns.pattern, products)
    plain = Expressions.stack([signed, equations])
    left, right = np.r_[i, len(signed) + k], np.r_[j, len(plain) + column]
    lengths = np.diff(plain.pattern.indptr) + (plain.constant != 0)
    lengths = np.r_[lengths, np.ones(width)]
    if lengths[left] @ lengths[right] + lengths[: len(plain)].sum() > _MOST_ENTRIES:
        raise _TooLarge
    rows = Expressions.stack([_multiplied(Expressions.stack([plain, columns]), left, right), plain])
    complementary = (j == i + conditions.pairs) & (i < conditions.pairs)
    zero = np.r_[complementary, np.ones(len(k), dtype=bool), np.arange(len(plain)) >= len(signed)]
    endless = np.full(rows.width, np.inf)
    return Program(
        conditions.cost.widened(rows.width),
        rows,
        np.zeros(len(rows)),
        np.where(zero, 0.0, np.inf),
        -endless,
        endless,
        np.zeros(rows.width),
    )


def _covered(first: Matrix, second: Matrix, products: Matrix) -> tuple[Ints, Ints]:
    """The rows of two patterns whose product holds only the given `products` of columns."""
    held = _times(first, products, second.T).tocoo()
    whole = held.data == np.diff(first.indptr)[held.row] * np.diff(second.indptr)[held.col]
    return held.row[whole].astype(np.int64), held.col[whole].astype(np.int64)


def _multiplied(factors: Expressions, left: Ints, right: Ints) -> Expressions:
    """Factor `left[k]` times factor `right[k]`, with a new column for each product of columns."""
    count, width = len(left), factors.width
    wanted = Products(np.arange(count), left, right, np.ones(count))
    rows = replace(Expressions.zeros(count, len(factors)), products=wanted)
    rows = rows.substitute(factors.linear, factors.constant)
    terms = rows.products
    keys, column = np.unique(terms.left * width + terms.right, return_inverse=True)
    new = sparse(terms.rows, column, terms.weights, (count, len(keys)))
    return Expressions.affine(sp.hstack([rows.linear, new]), rows.constant)
