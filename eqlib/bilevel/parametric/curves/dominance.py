"""Drops the vertical segments of a curve that no optimum needs.

On such a segment only the price moves. If no follower outside the block sees it, and the leader's
cost and rows all prefer the same end, that end is as good as any point, and the next segment has
it too. A curve of steps is left with one binary for each step, as in a model derived by hand.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from eqlib.bilevel.parametric.curves.segments import Segments
from eqlib.bilevel.problem import MPEC
from eqsolvers.algebra.arrays import Floats, Matrix, members
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.analysis.propagation import interval
from eqsolvers.tolerances import CANCELLATION_ERROR, ZERO


def undominated(
    mpec: MPEC, sales: Matrix, curves: Sequence[Segments], box: tuple[Floats, Floats]
) -> Iterator[Segments]:
    """The MPEC's last columns are the blocks' prices, and `sales` are their quantities."""
    program, count = mpec.program, len(curves)
    first = program.width - count
    row, column, slopes = program.functions.derivatives
    priced = column >= first
    keys, place = np.unique(row[priced] * count + column[priced] - first, return_inverse=True)
    (row, block), slopes = np.divmod(keys, count), slopes.take(priced).summed(place, len(keys))
    # A row's slope in a price is a multiple of that block's quantity, and a rest within a range.
    own = sales[block]
    share = slopes.linear.multiply(own).sum(axis=1) / np.maximum(own.power(2).sum(axis=1), 1e-300)
    rest = slopes - Expressions.affine(own).scaled(share)
    rest.linear.data[
        abs(rest.linear.data) <= CANCELLATION_ERROR * abs(slopes.linear.data).max(initial=0)
    ] = 0.0
    least, most = interval(rest, *box)
    capped = np.r_[True, np.isfinite(program.row_upper)][row]
    floored = np.r_[False, np.isfinite(program.row_lower)][row]
    seen = np.isin(np.arange(first, program.width), mpec.functions.pattern.indices)
    for segments, k, is_seen in zip(curves, members(block, count), seen, strict=True):
        slope = np.outer(segments.starts[:, 0], share[k])
        rises, falls = slope + most[k] > 0, slope + least[k] < 0
        up_hurts = (rises & capped[k] | falls & floored[k]).any(axis=1)
        down_hurts = (falls & capped[k] | rises & floored[k]).any(axis=1)
        yield segments if is_seen else _without_dominated(segments, up_hurts, down_hurts)


def _without_dominated(
    segments: Segments, up_hurts: np.ndarray, down_hurts: np.ndarray
) -> Segments:
    starts, (more, rise), rays = segments.starts, segments.steps.T, segments.rays
    vertical, ends = (more == 0) & (rise != 0), starts + segments.steps
    corners = np.r_[starts[~vertical], ends[~vertical & ~rays]]

    def is_corner(points: Floats) -> np.ndarray:
        return (abs(points[:, None] - corners) <= ZERO * segments.scale).all(axis=2).any(axis=1)

    start_will_do = ~np.where(rise > 0, down_hurts, up_hurts) & is_corner(starts)
    end_will_do = ~np.where(rise > 0, up_hurts, down_hurts) & is_corner(ends) & ~rays
    kept = ~(vertical & (start_will_do | end_will_do))
    return Segments(starts[kept], segments.steps[kept], rays[kept], segments.scale)
