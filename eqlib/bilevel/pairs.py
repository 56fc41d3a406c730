"""Complementarity as pairs of non-negative columns: the record that every reformulation reads."""

from dataclasses import dataclass, replace

import numpy as np

from eqlib.bilevel.problem import MPEC
from eqsolvers.algebra.arrays import Floats, Ints, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program


@dataclass(frozen=True, eq=False)
class Pairs:
    """`program`, in which column `slack[k]` or column `multiplier[k]` must be zero.

    The slack is the distance of a paired column from one of its limits, and the multiplier is that
    limit's. (If the column is itself a row's multiplier, the two trade places.) Pair k comes
    from the MPEC's function `source[k]`, at its floor if `side[k]` is 1 and its cap if -1.
    """

    mpec: MPEC
    program: Program
    slack: Ints
    multiplier: Ints
    source: Ints
    side: Floats
    # By function, how many times its `gaps` were added to the cost to cancel products.
    multiples: Floats | None = None

    def __len__(self) -> int:
        return len(self.slack)

    @property
    def limit(self) -> Floats:
        return np.where(self.side > 0, self.mpec.floor[self.source], self.mpec.cap[self.source])

    def lifted(self, z: Floats) -> Floats:
        """The program's columns at a point of the MPEC."""
        slack = self.side * (z[self.mpec.paired[self.source]] - self.limit)
        multiplier = self.side * self.mpec.functions(z)[self.source]
        return np.r_[z, np.fmax(slack, 0.0), np.fmax(multiplier, 0.0)]

    def starting_at(self, y: Floats) -> "Pairs":
        return replace(self, program=replace(self.program, start=y))

    def piece(self, y: Floats) -> Program:
        """The smooth program around y: the smaller of each pair is zero, and integers are fixed."""
        upper = self.program.upper.copy()
        upper[np.where(y[self.slack] <= y[self.multiplier], self.slack, self.multiplier)] = 0.0
        return replace(self.program, upper=upper).with_integers_fixed(y)

    def within(self, lower: Floats, upper: Floats) -> "Pairs":
        return replace(self, program=self.program.within(lower, upper))

    def gaps(self) -> Expressions:
        """By function, the sum of slack * multiplier over its pairs, without that product.

        It is column times function, less limit times multiplier. Added over a follower, the terms
        in multiplier times variable cancel, which leaves its duality gap.
        """
        mpec, width = self.mpec, self.program.width
        limits = sparse(
            self.source, self.multiplier, self.side * self.limit, (len(mpec.paired), width)
        )
        products = mpec.functions.widened(width).times_variables(mpec.paired)
        return products - Expressions.affine(limits)


def as_pairs(mpec: MPEC) -> Pairs:
    floors, caps = np.flatnonzero(np.isfinite(mpec.floor)), np.flatnonzero(np.isfinite(mpec.cap))
    source, side = np.r_[floors, caps], np.r_[np.ones(len(floors)), -np.ones(len(caps))]
    program, slack = mpec.program.with_columns(0.0, (mpec.cap - mpec.floor)[source], 0 * side)
    program, multiplier = program.with_columns(0.0, np.inf, 0 * side)
    pairs, width = Pairs(mpec, program, slack, multiplier, source, side), program.width

    multipliers = sparse(source, multiplier, side, (len(mpec.paired), width))
    program = program.subject_to(mpec.functions - Expressions.affine(multipliers), 0.0, 0.0)
    places = Expressions.variables(mpec.paired[source], width)
    places -= Expressions.variables(slack, width).scaled(side)
    program = program.subject_to(places, pairs.limit, pairs.limit)
    with np.errstate(all="ignore"):
        return replace(pairs, program=replace(program, start=pairs.lifted(mpec.program.start)))


def with_own_pairs(mpec: MPEC) -> MPEC:
    """Each of the leader's rows a * b <= 0, in two columns from 0 up, as one more pair."""
    program, rows = mpec.program, mpec.program.constraints
    terms = rows.products
    alone = (np.bincount(terms.rows, minlength=len(rows)) == 1) & (np.diff(rows.linear.indptr) == 0)
    alone &= (program.row_upper == rows.constant) & (program.row_lower <= rows.constant)
    alone[rows.nonlinear.rows] = False
    signed = (program.lower[terms.left] == 0) & (program.lower[terms.right] == 0)
    own = terms.take(alone[terms.rows] & signed & (terms.weights > 0) & (terms.left != terms.right))
    if not own:
        return mpec
    return MPEC(
        program.with_rows(np.setdiff1d(np.arange(len(rows)), own.rows)),
        Expressions.stack([mpec.functions, Expressions.variables(own.right, program.width)]),
        np.r_[mpec.paired, own.left],
        np.r_[mpec.floor, np.zeros(len(own))],
        np.r_[mpec.cap, np.full(len(own), np.inf)],
        mpec.identities,
    )
