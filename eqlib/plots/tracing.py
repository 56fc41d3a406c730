"""Samples a costly function most densely where it bends or jumps."""

import heapq
import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from eqlib.api import solve
from eqlib.errors import InputError
from eqlib.game.reader import read_model
from eqlib.result import Result
from eqsolvers.algebra.arrays import Floats

_FIRST, _MOST = 9, 150
# As shares of the picture: the narrowest interval, and the error that a straight line may have.
_NARROWEST, _VISIBLE = 1 / 600, 0.002


def checked_span(span: Any, name: str) -> tuple[float, float]:
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"{name} must be two finite numbers in rising order, not {span!r}.")
    return low, high


def trace(
    function: Callable[[float], Any], low: float, high: float, through: Iterable[float] = ()
) -> tuple[Floats, Floats]:
    """The points, and a row of values at each. The function gives NaN where it has none."""
    first = sorted(
        {*np.linspace(low, high, _FIRST).tolist(), *(k for k in through if low < k < high)}
    )
    found = {point: np.atleast_1d(function(point)) for point in first}
    known = np.array([*found.values()])
    known = known[np.isfinite(known)]
    height = max(np.ptp(known), 1e-3 * abs(known).max(), 1e-9) if known.size else 1.0
    waiting = [(left - right, left, right) for left, right in pairwise(first)]
    heapq.heapify(waiting)
    while waiting and len(found) < _MOST:
        _, left, right = heapq.heappop(waiting)
        # Off centre, so that two equal steps do not pass for a straight line.
        middle = 0.53 * left + 0.47 * right
        found[middle] = np.atleast_1d(function(middle))
        error = abs(found[middle] - 0.53 * found[left] - 0.47 * found[right])
        missing = {bool(np.isnan(found[point]).any()) for point in (left, middle, right)}
        if len(missing) > 1 or (error > _VISIBLE * height).any():
            for a, b in ((left, middle), (middle, right)):
                if b - a > _NARROWEST * (high - low):
                    heapq.heappush(waiting, (a - b, a, b))
    points = sorted(found)
    return np.array(points), np.array([found[point] for point in points])


def broken_at_jumps(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """With NaN in each jump, so that no line is drawn across it."""
    height = max(np.nanmax(values) - np.nanmin(values), 1e-3 * np.nanmax(abs(values)), 1e-9)
    narrow = np.diff(points) <= 1.01 * _NARROWEST * np.ptp(points)
    jumps = np.flatnonzero(narrow & (abs(np.diff(values)) > 0.03 * height)) + 1
    return np.insert(points, jumps, np.nan), np.insert(values, jumps, np.nan)


def axes_or_new(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def solve_unloaded(model: Any, **options: Any) -> Result:
    """`eq.solve`, after which the model has the values that it had."""
    variables = [(one, one.value) for one in read_model(model).variables]
    try:
        return solve(model, **options)
    finally:
        for variable, value in variables:
            variable.set_value(value, skip_validation=True)
