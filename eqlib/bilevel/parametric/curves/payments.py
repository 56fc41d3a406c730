"""Tight bounds on pay-as-bid payments, segment by segment of a curve.

Offer times cleared quantity cannot be removed where the leader also limits the quantity, so SCIP
branches on it. Each segment gets its own copy of the factors, with its own narrow envelope, and
no cleared offer earns more than the curve's price. These rows cut off no feasible point.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.parametric.curves.tracing import Curves
from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Matrix,
    entry_rows,
    group_maxima,
    group_sums,
    ints,
    sparse,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.algebra.products import Products
from eqsolvers.analysis.propagation import interval, propagated


def with_payment_bounds(program: Program, curves: Curves) -> Program:
    cost, (lower, upper) = program.objective.summed(), propagated(program)
    sales = Expressions.affine(curves.sales).widened(program.width).linear
    terms, count, bounded = cost.products, len(curves.blocks), np.isfinite(upper - lower)
    buyer = np.full(program.width, -1)
    buyer[sales.indices] = entry_rows(sales)
    block = np.maximum(buyer[terms.left], buyer[terms.right])
    chosen = (block >= 0) & (terms.left != terms.right) & bounded[terms.left] & bounded[terms.right]
    chosen &= (group_sums(entry_rows(sales), ~bounded[sales.indices], count) == 0)[block]
    if not chosen.any():
        return program
    paid = replace(terms.take(chosen), rows=block[chosen])
    payments = replace(Expressions.zeros(count, program.width), products=paid)
    segment, term = _matches(curves.owner, paid.rows)
    copies = _Copies(curves, payments + Expressions.affine(sales), np.unique(segment), sales)
    program = copies.added_to(program, lower, upper)

    # Share k stands for one product on one segment. It lies above both of McCormick's planes.
    start = program.start[curves.on[segment]] * paid(program.start)[term]
    program, share = program.with_columns(-np.inf, np.inf, start)
    shares, on = (Expressions.variables(k, program.width) for k in (share, curves.on[segment]))
    left, right = (copies.of(segment, factor[term]) for factor in (paid.left, paid.right))
    first, second = (Expressions.variables(copies.columns[k], program.width) for k in (left, right))
    weight = paid.weights[term]
    for near, far in ((copies.low, copies.high), (copies.high, copies.low)):
        a, b = near[left], np.where(weight > 0, near[right], far[right])
        plane = second.scaled(a) + first.scaled(b) - on.scaled(a * b)
        program = program.subject_to(shares - plane.scaled(weight), lower=0.0)

    rates, fixed = _revenue_rates(curves, payments, sales, lower, upper)
    rate = rates[curves.owner]
    capped = shares.summed(segment, len(rate)) + curves.revenue().scaled(rate) - copies.sums(fixed)
    program = program.subject_to(capped.take(rate > 0), lower=0.0)

    each = replace(paid, rows=np.arange(len(paid)))
    exact = replace(Expressions.zeros(len(paid), program.width), products=each)
    program = program.subject_to(shares.summed(term, len(paid)) - exact, lower=0.0)
    return replace(program, objective=replace(cost, products=terms.take(~chosen)) + shares.summed())


class _Copies:
    """For each used segment, a copy of every column that its block's row of `holders` holds.

    A copy equals its original while the segment is on, and is zero otherwise.
    """

    def __init__(self, curves: Curves, holders: Expressions, used: Ints, sales: Matrix) -> None:
        self.curves, self.used, self.sales, self.width = curves, used, sales, holders.width
        held = holders.pattern[curves.owner[used]].tocoo()
        self.keys = np.sort(used[held.row] * self.width + held.col)
        self.segment, self.original = np.divmod(self.keys, self.width)
        self.block = curves.owner[self.segment]

    def of(self, segments: Ints, originals: Ints) -> Ints:
        return np.searchsorted(self.keys, segments * self.width + originals)

    def sums(self, matrix: Matrix) -> Expressions:
        """By segment, its block's row of the matrix, in that segment's copies."""
        copies = Expressions.variables(self.columns, int(self.columns[-1]) + 1)
        weights = matrix[self.block, self.original]
        return copies.scaled(weights).summed(self.segment, len(self.curves.on))

    def added_to(self, program: Program, lower: Floats, upper: Floats) -> Program:
        switch = self.curves.on[self.segment]
        self.low, self.high = low, high = self.narrowed(lower[self.original], upper[self.original])
        start = program.start[switch] * program.start[self.original]
        program, self.columns = program.with_columns(low.clip(max=0), high.clip(min=0), start)
        copies, on = (Expressions.variables(k, program.width) for k in (self.columns, switch))
        program = program.subject_to(copies - on.scaled(low), lower=0.0)
        program = program.subject_to(copies - on.scaled(high), upper=0.0)
        wholes, place = np.unique(self.block * self.width + self.original, return_inverse=True)
        originals = Expressions.variables(wholes % self.width, program.width)
        program = program.subject_to(copies.summed(place, len(wholes)) - originals, 0.0, 0.0)
        quantity = self.sums(self.sales) - self.curves.coordinate(0)
        return program.subject_to(quantity.take(self.used), 0.0, 0.0)

    def narrowed(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The bounds that remain, given that the copies' sales are a quantity of their segment."""
        segments, weight = self.curves.all, self.sales[self.block, self.original]
        start, step = segments.starts[self.segment, 0], segments.steps[self.segment, 0]
        end = start + np.where(segments.rays[self.segment] & (step != 0), step * np.inf, step)
        own = np.sort([weight * low, weight * high], axis=0)
        others = [group_sums(self.segment, k, len(segments))[self.segment] - k for k in own]
        ends = np.array([np.minimum(start, end) - others[1], np.maximum(start, end) - others[0]])
        ends = np.sort(ends / np.where(weight == 0, 1.0, weight), axis=0).clip(low, high)
        return np.where(weight == 0, low, ends[0]), np.where(weight == 0, high, ends[1])


def _matches(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Every (i, j) with first[i] == second[j]."""
    count = max(first.max(), second.max()) + 1
    one, other = (sparse(np.arange(len(k)), k, 1.0, (len(k), count)) for k in (first, second))
    both = (one @ other.T).tocoo()
    return ints(both.row), ints(both.col)


def _revenue_rates(
    curves: Curves, payments: Expressions, sales: Matrix, lower: Floats, upper: Floats
) -> tuple[Floats, Matrix]:
    """By block, r and f for which payments + r * price * quantity >= f @ z is proved; else r = 0.

    A cleared quantity that may be zero has quantity * condition <= 0. Adding these to the revenue
    cancels the price. It leaves the payments, fixed prices f, and terms whose sign is known.
    """
    mpec, count = curves.mpec, len(curves.blocks)
    row = np.full(mpec.program.width, -1)
    may_be_zero = (mpec.floor <= 0) & (mpec.cap >= 0)
    row[mpec.paired[may_be_zero]] = np.flatnonzero(may_be_zero)
    cleared = row[sales.indices] >= 0
    block, column = entry_rows(sales)[cleared], ints(sales.indices[cleared])
    rates = np.zeros(count)
    if not cleared.any():
        return rates, sales
    multiple = -sales.data[cleared] / mpec.functions.linear[row[column], curves.price[block]]
    multiple = np.where(np.isfinite(multiple), np.maximum(multiple, 0.0), 0.0)
    conditions = mpec.functions.take(row[column]).times_variables(column).scaled(multiple)
    bids = Expressions.affine(sales).times_variables(curves.price) + conditions.summed(block, count)

    own = payments.products
    known = dict(zip(_keys(bids.products), bids.products.weights.tolist(), strict=True))
    rates[own.rows] = (-own.weights / [known.get(key, np.inf) for key in _keys(own)]).clip(min=0)
    left = payments + bids.scaled(rates)
    size = group_maxima(own.rows, abs(own.weights), count)
    real = left.products.take(abs(left.products.weights) > 1e-12 * size[left.products.rows])
    fixed = sp.csr_array(left.linear.multiply(sales != 0))
    least, _ = interval(replace(left, linear=left.linear - fixed, products=real), lower, upper)
    return np.where(least >= 0, rates, 0.0), fixed


def _keys(terms: Products) -> list[tuple[int, int, int]]:
    return list(zip(terms.rows.tolist(), terms.left.tolist(), terms.right.tolist(), strict=True))
