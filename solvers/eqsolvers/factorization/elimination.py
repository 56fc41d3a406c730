"""The fill that Gaussian elimination will cause, found without any arithmetic."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, Matrix, entry_rows, group_sums, ints, sparse
from eqsolvers.algebra.forests import ancestor_tables, path_sums, subtree_sums

# A column is long from this many times the mean.
_LONG = 8


@dataclass(frozen=True, eq=False)
class Elimination:
    """A fill-reducing order of J + J', and its elimination tree in postorder.

    Step k eliminates the unknown `order[k]`, and its column of L has `counts[k]` entries below the
    diagonal. The first of them is in row `parent[k]`; a root has the parent `len(order)`. `lower`
    is the pattern of the lower triangle in this order.
    """

    order: Ints
    parent: Ints
    counts: Floats
    lower: Matrix

    @property
    def operations(self) -> float:
        """Of an LDL factorisation. LU takes twice as many."""
        return float(self.counts @ self.counts)


def by_minimum_degree(matrix: Matrix) -> Elimination:
    """In the approximate minimum degree order (Amestoy, Davis and Duff, 1996)."""
    pattern = _symmetric_pattern(matrix)
    return _in_order(pattern, ints(_for_casadi(pattern).amd()))


def with_linking_columns_last(matrix: Matrix) -> Elimination | None:
    """As `by_minimum_degree`, apart from the long columns. None if there are none.

    A capacity stands in every hour. Minimum degree takes such columns too early unless they are
    very long, and then joins all the hours: it can take ten times the operations.
    """
    pattern = _symmetric_pattern(matrix)
    lengths = np.diff(pattern.indptr)
    is_long = lengths > _LONG * lengths.mean()
    if not is_long.any():
        return None
    rest = np.flatnonzero(~is_long)
    first = rest[ints(_for_casadi(pattern[rest][:, rest]).amd())]
    return _in_order(pattern, np.r_[first, np.flatnonzero(is_long)])


def _symmetric_pattern(matrix: Matrix) -> Matrix:
    every = np.arange(matrix.shape[0])
    rows, columns = entry_rows(matrix), matrix.indices
    return sparse(np.r_[rows, columns, every], np.r_[columns, rows, every], 1.0, matrix.shape)


def _in_order(pattern: Matrix, order: Ints) -> Elimination:
    size = len(order)
    parent = ints(_for_casadi(pattern[order][:, order]).etree())
    parent[parent < 0] = size
    place, first = _postorder(parent)
    moved = np.argsort(place)
    order, parent = order[moved], np.append(place, size)[parent[moved]]
    lower = sp.tril(pattern[order][:, order], format="csr")
    lower.sort_indices()
    return Elimination(order, parent, _column_counts(lower, parent, first[moved]), lower)


def _for_casadi(pattern: Matrix) -> ca.Sparsity:
    pattern.sort_indices()
    return ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())


def _postorder(parent: Ints) -> tuple[Ints, Ints]:
    """Each node's place in a postorder, and that of its first descendant."""
    sizes = subtree_sums(parent, np.ones(len(parent)))
    by_parent = np.argsort(parent, kind="stable")
    before, parents = np.cumsum(sizes[by_parent]) - sizes[by_parent], parent[by_parent]
    offsets = np.empty(len(parent))
    offsets[by_parent] = before - before[np.searchsorted(parents, parents)]
    first = path_sums(parent, offsets)
    return ints(first + sizes - 1), ints(first)


def _column_counts(lower: Matrix, parent: Ints, first: Ints) -> Floats:
    """After Gilbert, Ng and Peyton (1994).

    Row i of L is the union of the tree's paths from the row's entries up to i. Two successive
    entries' paths meet at their lowest common ancestor, from where they must count once.
    """
    size, columns = len(parent), ints(lower.indices)
    off_diagonal = np.flatnonzero(columns < entry_rows(lower))
    here, following = columns[off_diagonal], columns[off_diagonal + 1]
    # Where the next entry is an ancestor, the paths meet there.
    meeting, apart = following.copy(), np.flatnonzero(first[following] > here)
    here, following = here[apart], following[apart]
    for ancestors in reversed(list(ancestor_tables(parent))):
        higher = ancestors[here]
        here = np.where(higher < following, higher, here)
    meeting[apart] = parent[here]
    changes = np.bincount(columns, minlength=size) - np.bincount(meeting, minlength=size)
    totals = np.r_[0.0, np.cumsum(changes - group_sums(parent, np.ones(size), size + 1)[:size])]
    return totals[1:] - totals[first] - 1
