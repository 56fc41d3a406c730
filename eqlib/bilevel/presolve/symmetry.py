"""Merges followers' unknowns that nothing tells apart, such as those of identical units.

Colour refinement finds the classes. If the conditions are monotone, a solution stays one when it
is averaged over each class, and the leader, whose columns are classes of their own, sees no
difference. One pair then stands for a whole class.
"""

from dataclasses import dataclass, replace

import numpy as np

from eqlib.bilevel.problem import MPEC
from eqsolvers.algebra.arrays import Floats, Ints, Matrix, diagonal, group_sums, ints, selection
from eqsolvers.algebra.symmetry import is_monotone, row_weights


@dataclass(frozen=True, eq=False)
class Merged:
    """Column k of the smaller `mpec` is the original's `kept[k]`, and all in `member` k."""

    mpec: MPEC
    kept: Ints
    member: Ints

    def restore(self, y: Floats) -> Floats:
        return y[self.member]

    def reduce(self, z: Floats) -> Floats:
        return group_sums(self.member, z, len(self.kept)) / np.bincount(self.member)


def merged(mpec: MPEC) -> Merged | None:
    program, paired = mpec.program, mpec.paired
    if not (len(paired) and mpec.functions.is_affine):
        return None
    inner = mpec.functions.linear[:, paired]
    weights = row_weights(inner)
    rows = mpec.functions.scaled(weights).summed(paired, program.width)
    is_seen = ~mpec.following
    is_seen[program.functions.pattern.indices] = True
    marks = (
        np.where(is_seen, np.arange(program.width), -1),
        program.lower,
        program.upper,
        rows.constant,
    )
    kept, member = _refined(rows.linear, np.column_stack(marks))
    if len(kept) == program.width or not is_monotone(diagonal(weights) @ inner):
        return None
    spread, own = selection(member, len(kept)), np.isin(paired, kept)
    smaller = replace(
        program.with_functions(program.functions.substitute(spread)),
        lower=program.lower[kept],
        upper=program.upper[kept],
        start=program.start[kept],
        integer=member[program.integer],
    )
    # A row counts as often as it stood, which keeps the symmetry that strong duality rests on.
    functions = mpec.functions.substitute(spread).scaled(np.bincount(member)[member[paired]])
    limits, identities = (mpec.floor[own], mpec.cap[own]), mpec.identities.substitute(spread)
    return Merged(
        MPEC(smaller, functions.take(own), member[paired[own]], *limits, identities), kept, member
    )


def _refined(matrix: Matrix, marks: Floats) -> tuple[Ints, Ints]:
    """Each class's first column, and each column's class.

    In the end, all of a class have the same entries with each other class, by row and by column.
    """
    entries, random = matrix.tocoo(), np.random.default_rng(0)
    colour, values = (
        np.unique(marks, axis=0, return_inverse=True)[1].ravel(),
        np.unique(entries.data, return_inverse=True)[1],
    )
    while True:
        # Sums of random 64-bit words stand for the sets of (entry, neighbour's class).
        signature = np.zeros(len(colour), np.uint64)
        for here, there in (
            (entries.row, entries.col),
            (entries.col, entries.row),
            (np.arange(len(colour)),) * 2,
        ):
            kinds = colour[there] + (values * len(colour) if there is not here else 0)
            kind = np.unique(kinds, return_inverse=True)[1]
            np.add.at(signature, here, random.integers(0, 2**64, len(kind), np.uint64)[kind])
        _, first, finer = np.unique(signature, return_index=True, return_inverse=True)
        if len(first) in (colour.max() + 1, len(colour)):
            return np.sort(first), ints(np.searchsorted(np.sort(first), first[finer]))
        colour = finer
