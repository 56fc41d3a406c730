"""A multifrontal LU factorisation (Duff and Reid, 1983), whose arithmetic is LAPACK's.

In a large market nearly all operations fall on a few columns of the factor, which are nearly dense.
Those are eliminated as dense fronts, with pivoting inside each block of columns. The many short
columns go first, a level of the elimination tree at a time.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from eqsolvers.algebra.arrays import Floats, Ints, Matrix, entry_rows, floats, ints
from eqsolvers.algebra.problems import Deadline
from eqsolvers.factorization.elimination import Elimination
from eqsolvers.factorization.supernodes import Supernodes
from eqsolvers.factorization.threads import subtract_product

_BLOCK, _COLUMNS_AT_ONCE = 256, 64


@dataclass(eq=False)
class _Level:
    """Independent short columns. Their entries of L, and their mirror images in U, are slices."""

    pivots: slice
    below: slice
    beside: slice
    entry_pivots: Ints
    # The update is values[targets] -= values[left] * values[right].
    left: Ints
    right: Ints
    targets: Ints


@dataclass(eq=False)
class _Front:
    """The unknowns `own`, and the later ones on their `border`, as one dense matrix."""

    own: slice
    border: Ints
    # The stored entries that belong here, and their places in the flattened matrix.
    stored: Ints
    places: Ints
    # Each child, and the places of its border among this front's unknowns.
    children: list[tuple[int, Ints]] = field(default_factory=list)


@dataclass(eq=False)
class _Block:
    """Some of a front's unknowns, eliminated. `chosen` has their rows in the order of pivoting."""

    own: slice
    chosen: Ints
    border: Ints
    square: Floats
    below: Floats
    beside: Floats
    swaps: Ints


class MultifrontalLU:
    """For entries at `rows` and `columns`, which end with the diagonal. Repeats add up."""

    def __init__(self, rows: Ints, columns: Ints, plan: Elimination, groups: Supernodes) -> None:
        size = self._size = len(plan.order)
        self._rows, self._columns = rows, columns
        # Short columns by level, and then the fronts, children first.
        node = np.where(groups.single, groups.level, size + groups.head)
        steps = np.argsort(node, kind="stable")
        rank, self._order = np.argsort(steps), plan.order[steps]
        edges = np.r_[np.flatnonzero(np.diff(node[steps], prepend=-1)), size]
        short = self._short = int(groups.single.sum())

        heads, borders = (rank[k] for k in _borders(plan, groups.head))
        by_head = np.argsort(heads * size + borders)
        heads, borders = heads[by_head], borders[by_head]
        count = int(np.searchsorted(heads, short))
        position = np.argsort(self._order)
        given = position[rows], position[columns]
        stored = self._lay_out_levels(edges[edges <= short], heads[:count], borders[:count], given)
        self._lay_out_fronts(edges[edges >= short], heads[count:], borders[count:], stored)

    def _lay_out_levels(
        self, edges: Ints, columns: Ints, rows: Ints, given: tuple[Ints, Ints]
    ) -> tuple[Ints, Ints]:
        """The values are the short pivots, their L, their U, and what they leave for the fronts.

        Returns the row and column of each of the last.
        """
        size, short, count = self._size, self._short, len(rows)
        starts = np.searchsorted(columns, np.arange(short + 1))
        lengths = np.diff(starts)[columns]
        left = np.repeat(np.arange(count), lengths)
        first_pair = np.r_[0, np.cumsum(lengths)]
        right = np.arange(len(left)) - np.repeat(first_pair[:-1] - starts[columns], lengths)
        i, j = np.r_[given[0], rows[left]], np.r_[given[1], rows[right]]
        earlier, later = np.minimum(i, j), np.maximum(i, j)
        places, is_short = np.empty(len(i), dtype=np.int64), earlier < short
        entry = np.searchsorted(columns * size + rows, (earlier * size + later)[is_short])
        entry += np.where((i < j)[is_short], short + count, short)
        places[is_short] = np.where((i == j)[is_short], i[is_short], entry)
        keys, entry = np.unique((i * size + j)[~is_short], return_inverse=True)
        self._first_stored = short + 2 * count
        places[~is_short] = self._first_stored + entry
        self._length = self._first_stored + len(keys)
        self._places, targets = np.split(places, [len(given[0])])
        self._levels = []
        for low, high in pairwise(edges.tolist()):
            begin, end = starts[low], starts[high]
            pairs = slice(first_pair[begin], first_pair[end])
            below, beside = (slice(k + begin, k + end) for k in (short, short + count))
            factors = short + left[pairs], short + count + right[pairs]
            level = _Level(
                slice(low, high), below, beside, columns[begin:end], *factors, targets[pairs]
            )
            self._levels.append(level)
        numbers, bands = short + np.arange(count), [*(k.pivots for k in self._levels)]
        lower = sp.csr_array((numbers, (rows, columns)), shape=(size, size))
        upper = sp.csr_array((numbers + count, (columns, rows)), shape=(size, size))
        self._forward = [_Band(lower, band) for band in (*bands[1:], slice(short, size))]
        self._backward = [_Band(upper, band) for band in reversed(bands)]
        return keys // size, keys % size

    def _lay_out_fronts(
        self, edges: Ints, heads: Ints, borders: Ints, stored: tuple[Ints, Ints]
    ) -> None:
        earlier = np.minimum(*stored)
        by_front = np.argsort(earlier, kind="stable")
        entry_edges, border_edges = (np.searchsorted(k, edges) for k in (earlier[by_front], heads))
        self._fronts: list[_Front] = []
        children: list[list[int]] = [[] for _ in edges]
        local = np.zeros(self._size, dtype=np.int64)
        for k, (low, high) in enumerate(pairwise(edges.tolist())):
            border = borders[border_edges[k] : border_edges[k + 1]]
            width = high - low + len(border)
            local[np.r_[low:high, border]] = np.arange(width)
            own = by_front[entry_edges[k] : entry_edges[k + 1]]
            places = local[stored[0][own]] + width * local[stored[1][own]]
            joining = [(child, local[self._fronts[child].border]) for child in children[k]]
            front = _Front(slice(low, high), border, self._first_stored + own, places, joining)
            self._fronts.append(front)
            if len(border):
                children[np.searchsorted(edges, border[0], "right") - 1].append(k)

    def factorize(self, entries: Floats, deadline: Deadline) -> None:
        # A huge diagonal entry must not make its row the pivot of another column.
        self._scale = 1 / np.sqrt(np.maximum(abs(entries[-self._size :]), 1.0))
        scaled = entries * self._scale[self._rows] * self._scale[self._columns]
        values = floats(np.bincount(self._places, scaled, self._length))
        for level in self._levels:
            values[level.below] /= values[level.entry_pivots]
            np.subtract.at(values, level.targets, values[level.left] * values[level.right])
        self._pivots = values[: self._short].copy()
        if not self._pivots.all():
            raise ZeroDivisionError("a pivot is zero")
        for band in (*self._forward, *self._backward):
            band.matrix.data = values[band.entries]
        self._blocks: list[_Block] = []
        updates: dict[int, Floats] = {}
        for number, front in enumerate(self._fronts):
            unknowns = np.r_[front.own, front.border]
            flat = np.zeros(len(unknowns) ** 2)
            flat[front.places] = values[front.stored]
            for child, places in front.children:
                _add_update(flat, len(unknowns), places, updates.pop(child))
            matrix = flat.reshape((len(unknowns),) * 2, order="F")
            for first in range(front.own.start, front.own.stop, _BLOCK):
                deadline.check()
                count = min(_BLOCK, front.own.stop - first)
                self._blocks.append(_eliminated(matrix, unknowns, count))
                matrix, unknowns = matrix[count:, count:], unknowns[count:]
            updates[number] = matrix

    def solve(self, rhs: Floats) -> Floats:
        x = (self._scale * rhs)[self._order]
        for band in self._forward:
            x[band.rows] -= band.matrix @ x
        for block in self._blocks:
            x[block.own] = part = blas.dtrsv(block.square, x[block.chosen], lower=1, diag=1)
            x[block.border] -= block.below @ part
        for block in reversed(self._blocks):
            x[block.own] = blas.dtrsv(block.square, x[block.own] - block.beside @ x[block.border])
        for band in self._backward:
            x[band.rows] = (x[band.rows] - band.matrix @ x) / self._pivots[band.rows]
        solution = np.empty(self._size)
        solution[self._order] = x
        return self._scale * solution

    def determinant_sign(self) -> float:
        negatives = int((self._pivots < 0).sum())
        for block in self._blocks:
            swapped = block.swaps != np.arange(len(block.swaps))
            negatives += (block.square.diagonal() < 0).sum() + swapped.sum()
        return -1.0 if negatives % 2 else 1.0


def _add_update(flat: Floats, width: int, places: Ints, update: Floats) -> None:
    """Some columns at a time, so that their places stay in the processor's cache."""
    for first in range(0, len(places), _COLUMNS_AT_ONCE):
        some = slice(first, first + _COLUMNS_AT_ONCE)
        np.add.at(flat, (width * places[some, None] + places).ravel(), update[:, some].ravel("F"))


def _eliminated(matrix: Floats, unknowns: Ints, count: int) -> _Block:
    """Factorises the first `count` columns, and leaves their Schur complement in the rest.

    Both halves are computed even of a symmetric matrix: mirroring one loses digits near a solution.
    """
    square, swaps, singular = lapack.dgetrf(matrix[:count, :count])
    if singular:
        raise ZeroDivisionError("a pivot is zero")
    chosen = ints(lapack.dlaswp(unknowns[:count, None].astype(float), swaps)[:, 0])
    below, beside = np.zeros((0, count)), np.zeros((count, 0))
    if count < len(unknowns):
        below = blas.dtrsm(1.0, square, matrix[count:, :count], side=1)
        swapped = lapack.dlaswp(matrix[:count, count:], swaps)
        beside = blas.dtrsm(1.0, square, swapped, lower=1, diag=1, overwrite_b=1)
        subtract_product(matrix[count:, count:], below, beside)
    own = slice(unknowns[0], unknowns[0] + count)
    return _Block(own, chosen, unknowns[count:], square, below, beside, swaps)


class _Band:
    """Some rows of a triangular factor, and where their entries stand among the values."""

    def __init__(self, numbered: Matrix, rows: slice) -> None:
        self.rows, self.matrix = rows, numbered[rows]
        self.entries = self.matrix.data


def _borders(plan: Elimination, head: Ints) -> tuple[Ints, Ints]:
    """Pairs (h, i): row i of L has an entry in the supernode that h heads, and is not in it."""
    size = len(head)
    above = np.append(head, size)[plan.parent]
    keys = np.unique(entry_rows(plan.lower) * size + head[plan.lower.indices])
    rows, nodes = keys // size, keys % size
    # Each path up the tree ends where that of the row's next entry goes on.
    inner = np.flatnonzero(nodes != head[rows])
    rows, nodes, ends = rows[inner], nodes[inner], nodes[inner + 1]
    found = [(nodes, rows)]
    while len(nodes):
        nodes = above[nodes]
        going = nodes < ends
        rows, nodes, ends = rows[going], nodes[going], ends[going]
        found.append((nodes, rows))
    heads, borders = zip(*found, strict=True)
    return np.concatenate(heads), np.concatenate(borders)
