"""A block's curve as straight segments, and the block's full solution at any point of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eqlib.declare.curve import Curve
from eqsolvers.algebra.arrays import Floats, Mask
from eqsolvers.analysis.parametric import Parametric, Piece
from eqsolvers.tolerances import (
    ZERO,
)


@dataclass(frozen=True, eq=False)
class Segments:
    """Segment k is (quantity, price) = starts[k] + t * steps[k], for t up to 1 unless a ray.

    `scale` has a typical quantity and a typical price.
    """

    starts: Floats
    steps: Floats
    rays: Mask
    scale: Floats

    def __len__(self) -> int:
        return len(self.rays)

    def nearest(self, point: Floats) -> tuple[int, float]:
        """The segment nearest to a (quantity, price), and t there."""
        steps, offsets = self.steps / self.scale, (point - self.starts) / self.scale
        t = (steps * offsets).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-300)
        t = np.clip(t, 0.0, np.where(self.rays, np.inf, 1.0))
        best = int(((offsets - t[:, None] * steps) ** 2).sum(axis=1).argmin())
        return best, float(t[best])

    def as_curve(self, units: Floats) -> Curve:
        """The corners, times a unit of quantity and one of price. A ray is cut short."""
        points = np.vstack([self.starts, self.starts + self.steps])
        unit = points / self.scale
        order = np.argsort(unit[:, 0] - unit[:, 1])
        distinct = np.r_[True, abs(np.diff(unit[order], axis=0)).sum(axis=1) > 10 * ZERO]
        quantities, prices = (points[order][distinct] * units).T
        return Curve(np.maximum.accumulate(quantities), np.minimum.accumulate(prices))


def as_segments(problem: Parametric, pieces: Sequence[Piece]) -> Segments:
    """One segment for each piece."""
    starts, steps = (
        np.array([(z[-1], problem.port @ z[:-1]) for z in vectors])
        for vectors in ([piece.start for piece in pieces], [piece.step for piece in pieces])
    )
    scale = np.maximum(abs(starts), abs(starts + steps)).max(axis=0)
    scale[scale < 1e-300] = 1.0
    return Segments(starts, steps, np.array([piece.ray for piece in pieces]), scale)


def simplified(segments: Segments, least: float, most: float) -> Segments:
    """The segments between two quantities, with those that continue one straight line joined."""
    scale, kept = segments.scale, []
    # Each line is a point, a unit direction of rising position, and the range along it.
    lines: list[list] = []
    for start, step, ray in zip(
        segments.starts / scale, segments.steps / scale, segments.rays, strict=True
    ):
        length = step[0] - step[1]
        if abs(length) <= ZERO and not ray:
            continue
        direction = np.where(abs(step) <= ZERO * abs(length), 0.0, step / length)
        span = sorted([0.0, np.sign(length) * np.inf if ray else length])
        offset = start - lines[-1][0] if lines else start
        distance = offset[0] - offset[1]
        if (
            lines
            and abs(np.r_[direction - lines[-1][1], offset - distance * direction]).max() <= ZERO
        ):
            lines[-1][3] = distance + span[1]
        else:
            lines.append([start, direction, *span])
    low, high = least / scale[0], most / scale[0]
    for start, direction, first, last in lines:
        if direction[0] > 0:
            first = max(first, (low - start[0]) / direction[0])
            last = min(last, (high - start[0]) / direction[0])
            if first > last + ZERO:
                continue
        elif not low - ZERO <= start[0] <= high + ZERO:
            continue
        if np.isfinite(last - first):
            kept.append((start + first * direction, max(last - first, 0.0) * direction, False))
            continue
        origin = (
            start + (first if np.isfinite(first) else last if np.isfinite(last) else 0) * direction
        )
        kept += [(origin, np.sign(end) * direction, True) for end in (first, last) if np.isinf(end)]
    if not kept:  # The leader cannot reach the curve; the solver will say so.
        return segments
    starts, steps, rays = map(np.array, zip(*kept, strict=True))
    return Segments(starts * scale, steps * scale, rays, scale)
