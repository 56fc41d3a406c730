"""Groups the columns with heavy fill into supernodes, which dense arithmetic eliminates at once."""

from dataclasses import dataclass

import numpy as np

from eqsolvers.algebra.arrays import Ints, Mask
from eqsolvers.algebra.forests import heights, subtree_sums
from eqsolvers.factorization.elimination import Elimination

# Rough seconds, for a factorisation and the solves that follow it. They are fixed, so that the same
# matrix always takes the same route.
_PER_FRONT, _PER_LEVEL = 2.5e-4, 1.5e-4
_PER_INDEXED_ENTRY, _PER_SOLVED_ENTRY = 3e-9, 3e-9
_PER_DENSE_OPERATION, _PER_SPARSE_OPERATION = 2.5e-11, 3e-10
# Columns shorter than one of these stay single.
_THRESHOLDS = 12, 24, 48


@dataclass(frozen=True, eq=False)
class Supernodes:
    """Column j is eliminated together with its ancestor `head[j]`.

    The `single` columns are short, and below all the others in the tree. Those of one `level` do
    not depend on each other.
    """

    single: Mask
    level: Ints
    head: Ints
    seconds: float


def column_seconds(elimination: Elimination) -> float:
    """The predicted time of an LDL factorisation column by column, and of its solves."""
    entries = float(elimination.counts.sum())
    return _PER_SPARSE_OPERATION * elimination.operations + 4 * _PER_SOLVED_ENTRY * entries


def find_supernodes(elimination: Elimination) -> Supernodes:
    """The grouping with the least predicted time."""
    parent, counts = elimination.parent, elimination.counts
    level, groupings = heights(parent), []
    for threshold in _THRESHOLDS:
        single = subtree_sums(parent, (counts >= threshold).astype(float)) == 0
        head, seconds = _amalgamated(elimination, np.flatnonzero(~single))
        short = counts[single]
        seconds += _PER_LEVEL * level[single].max(initial=0)
        seconds += 3 * _PER_INDEXED_ENTRY * (short @ short) + 10 * _PER_SOLVED_ENTRY * short.sum()
        groupings.append(Supernodes(single, level, head, float(seconds)))
    return min(groupings, key=lambda grouping: grouping.seconds)


def _amalgamated(elimination: Elimination, columns: Ints) -> tuple[Ints, float]:
    """A child joins its parent where the zeros that this stores cost less than another front."""
    head, size = np.arange(len(elimination.parent)), len(elimination.parent)
    parents = dict(zip(columns.tolist(), elimination.parent[columns].tolist(), strict=True))
    borders = dict(zip(parents, elimination.counts[columns].tolist(), strict=True))
    widths, joined, total = dict.fromkeys(parents, 1), [], 0.0
    for child, parent in parents.items():
        own = _front_seconds(widths[child], borders[child])
        if parent < size:
            apart = own + _front_seconds(widths[parent], borders[parent])
            together = _front_seconds(widths[child] + widths[parent], borders[parent])
            if together <= apart:
                widths[parent] += widths[child]
                joined.append(child)
                continue
        total += own
    for child in reversed(joined):
        head[child] = head[parents[child]]
    return head, total


def _front_seconds(width: int, border: float) -> float:
    operations = 2 * width * (width * width / 3 + width * border + border * border)
    return (
        _PER_FRONT
        + _PER_DENSE_OPERATION * operations
        + _PER_INDEXED_ENTRY * border * border
        + _PER_SOLVED_ENTRY * width * (width + 2 * border)
    )
