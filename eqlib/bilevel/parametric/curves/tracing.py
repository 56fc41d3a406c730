"""Replaces each block of followers by its exact curve of price against the leader's quantity.

A binary `on[k]` picks one segment, and `along[k]` a point of it. A block of hundreds of pairs thus
becomes a handful of binaries, and its full solution is read off the curve afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.pairs import as_pairs
from eqlib.bilevel.parametric.curves.blocks import Block
from eqlib.bilevel.parametric.curves.dominance import undominated
from eqlib.bilevel.parametric.curves.segments import Segments, as_segments, simplified
from eqlib.bilevel.problem import MPEC
from eqsolvers.algebra.arrays import Floats, Ints, Matrix, selection, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.parametric import Parametric, Piece, trace
from eqsolvers.analysis.propagation import interval, propagated


@dataclass(frozen=True, eq=False)
class Curves:
    """The smaller MPEC. Its first columns are the original's `kept`, then each block's price.

    `sales[b]` is block b's quantity. Segments are numbered through, and `owner` is their block.
    They are those of the `reachable` ones that an optimum may need.
    """

    mpec: MPEC
    kept: Ints
    sales: Matrix
    blocks: Sequence[Block]
    segments: Sequence[Segments]
    reachable: Sequence[Segments]
    traced: Sequence[tuple[Segments, Sequence[Piece]]]
    on: Ints
    along: Ints

    @property
    def price(self) -> Ints:
        return len(self.kept) + np.arange(len(self.blocks))

    @cached_property
    def owner(self) -> Ints:
        return np.repeat(np.arange(len(self.blocks)), [len(own) for own in self.segments])

    @cached_property
    def all(self) -> Segments:
        starts, steps, rays = (
            np.concatenate([getattr(own, name) for own in self.segments])
            for name in ("starts", "steps", "rays")
        )
        return Segments(starts, steps, rays, np.ones(2))

    def coordinate(self, axis: int) -> Expressions:
        """By segment, its quantity (axis 0) or price (axis 1) if it is on, and zero otherwise."""
        on, along = (
            Expressions.variables(k, self.mpec.program.width) for k in (self.on, self.along)
        )
        return on.scaled(self.all.starts[:, axis]) + along.scaled(self.all.steps[:, axis])

    def revenue(self) -> Expressions:
        """By segment, price times quantity if it is on. This is concave, as the curve falls."""
        on, along = (
            Expressions.variables(k, self.mpec.program.width) for k in (self.on, self.along)
        )
        (quantity, price), (more, rise) = self.all.starts.T, self.all.steps.T
        straight = on.scaled(quantity * price) + along.scaled(quantity * rise + price * more)
        return straight + along.times_variables(self.along).scaled(more * rise)

    def restore(self, y: Floats) -> Floats:
        """The original MPEC's point."""
        z = np.empty(len(self.kept) + sum(len(block.columns) for block in self.blocks))
        z[self.kept] = y[: len(self.kept)]
        points = np.column_stack([self.sales @ y[: self.sales.shape[1]], y[self.price]])
        for block, (segments, pieces), point in zip(self.blocks, self.traced, points, strict=True):
            k, t = segments.nearest(point)
            z[block.columns] = (pieces[k].start + t * pieces[k].step)[:-1]
        return z

    def reduce(self, z: Floats) -> Floats:
        y = np.zeros(self.mpec.program.width)
        y[: len(self.kept)] = z[self.kept]
        y[self.price] = [block.port @ z[block.columns] for block in self.blocks]
        points, first = np.column_stack([self.sales @ y[: self.sales.shape[1]], y[self.price]]), 0
        for segments, point in zip(self.segments, points, strict=True):
            k, t = segments.nearest(point)
            y[self.on[first + k]], y[self.along[first + k]] = 1.0, t
            first += len(segments)
        return y


def with_curves(mpec: MPEC, blocks: Sequence[Block], deadline: Deadline) -> Curves:
    """Raises `UntracedError` if some block's curve cannot be followed."""
    small, kept, sales = _without(mpec, blocks)
    lower, upper = (end[: small.program.width] for end in propagated(as_pairs(small).program))
    least, most = interval(Expressions.affine(sales), lower, upper)
    floor, cap = mpec.program.lower, mpec.program.upper
    problems = [
        Parametric(b.matrix, b.constant, floor[b.columns], cap[b.columns], b.port, low, high)
        for b, low, high in zip(blocks, least, most, strict=True)
    ]
    paths = zip(problems, trace(problems, deadline), strict=True)
    traced = [(as_segments(problem, pieces), pieces) for problem, pieces in paths]
    reachable = [
        simplified(own, *ends) for (own, _), *ends in zip(traced, least, most, strict=True)
    ]
    segments = list(undominated(small, sales, reachable, (lower, upper)))

    rays = np.concatenate([own.rays for own in segments])
    program, on = small.program.with_columns(0, 1, np.zeros(len(rays)), integer=True)
    program, along = program.with_columns(0, np.where(rays, np.inf, 1.0), np.zeros(len(rays)))
    curves = Curves(
        replace(small, program=program), kept, sales, blocks, segments, reachable, traced, on, along
    )
    return replace(curves, mpec=_on_the_curves(curves))


def _without(mpec: MPEC, blocks: Sequence[Block]) -> tuple[MPEC, Ints, Matrix]:
    """The MPEC with one free price in place of each block, its old columns, and the quantities."""
    program, inside = mpec.program, np.concatenate([block.columns for block in blocks])
    kept = np.setdiff1d(np.arange(program.width), inside)
    owner = np.repeat(np.arange(len(blocks)), [len(block.columns) for block in blocks])
    shares = np.concatenate(
        [block.port / np.maximum(block.port @ block.port, 1.0) for block in blocks]
    )
    prices = sparse(inside, owner, shares, (program.width, len(blocks)))
    back = sp.hstack([selection(kept, program.width).T, prices], format="csr")
    back.eliminate_zeros()
    free, outer = np.full(len(blocks), np.inf), np.isin(mpec.paired, kept)
    smaller = Program(
        program.objective.substitute(back),
        program.constraints.substitute(back),
        program.row_lower,
        program.row_upper,
        np.r_[program.lower[kept], -free],
        np.r_[program.upper[kept], free],
        np.r_[program.start[kept], np.zeros(len(blocks))],
        np.searchsorted(kept, program.integer),
    )
    small = MPEC(
        smaller,
        mpec.functions.take(outer).substitute(back),
        np.searchsorted(kept, mpec.paired[outer]),
        mpec.floor[outer],
        mpec.cap[outer],
        Expressions.zeros(0, smaller.width),
    )
    return small, kept, sp.csr_array(sp.vstack([block.sales for block in blocks]) @ back)


def _on_the_curves(curves: Curves) -> MPEC:
    mpec, rays, count = curves.mpec, curves.all.rays, len(curves.blocks)
    program, width = mpec.program, mpec.program.width
    on, along = (Expressions.variables(k, width) for k in (curves.on, curves.along))
    quantity = Expressions.affine(curves.sales).widened(width)
    program = program.subject_to(on.summed(curves.owner, count), 1.0, 1.0)
    program = program.subject_to((along - on).take(~rays), upper=0.0)
    for axis, total in enumerate((quantity, Expressions.variables(curves.price, width))):
        program = program.subject_to(
            total - curves.coordinate(axis).summed(curves.owner, count), 0, 0
        )
    # A ray has no length to multiply its binary by, so it is complementary to being off.
    return MPEC(
        program,
        Expressions.stack([mpec.functions, (-on).shifted(1.0).take(rays)]),
        np.r_[mpec.paired, curves.along[rays]],
        np.r_[mpec.floor, np.zeros(rays.sum())],
        np.r_[mpec.cap, np.full(rays.sum(), np.inf)],
        quantity.times_variables(curves.price) - curves.revenue().summed(curves.owner, count),
    )
