"""Array types and the few sparse idioms that the package shares."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a scipy.sparse array, CSR unless said otherwise


def ints(values: ArrayLike = ()) -> Ints:
    return np.asarray(values, dtype=np.int64)


def floats(values: ArrayLike = ()) -> Floats:
    return np.asarray(values, dtype=np.float64)


def index_type(*sizes: int) -> type[np.signedinteger[Any]]:
    """For a matrix's indices. SciPy keeps 32 bits through its algebra if all operands have them.

    That saves a quarter of the memory. Widen indices with `ints` before multiplying them.
    """
    return np.int32 if max(sizes) < 2**31 else np.int64


def sparse(
    rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]
) -> Matrix:
    """A CSR matrix from triplets. Repeated entries add up; a scalar value fills them all."""
    rows, columns = (np.asarray(k, dtype=index_type(*shape)) for k in (rows, columns))
    values = np.broadcast_to(floats(values), rows.shape)
    return sp.csr_array((values, (rows, columns)), shape=shape)


def with_entries(matrix: Matrix, values: Any) -> Matrix:
    """Other values at the same places. The indices are shared, so they must be sorted already."""
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def selection(indices: Ints, width: int) -> Matrix:
    """The matrix S with S @ x == x[indices]."""
    count = len(indices)
    if count and not 0 <= np.min(indices) <= np.max(indices) < width:
        raise ValueError(f"an index is outside a vector of {width}")
    kind = index_type(count, width)
    entries = np.ones(count), np.array(indices, dtype=kind), np.arange(count + 1, dtype=kind)
    return sp.csr_array(entries, shape=(count, width))


def diagonal(values: NDArray[Any]) -> Matrix:
    """Several times quicker to make than SciPy's own, which counts on small problems."""
    places = np.arange(len(values) + 1, dtype=index_type(len(values)))
    return sp.csr_array((floats(values), places[:-1], places), shape=(len(values), len(values)))


def entry_rows(matrix: Matrix) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def group_sums(groups: Ints, values: ArrayLike, count: int) -> Floats:
    return floats(np.bincount(groups, weights=floats(values), minlength=count))


def group_maxima(groups: Ints, values: Floats, count: int) -> Floats:
    """The largest of each group's non-negative values; 0 for an empty group."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def members(groups: Ints, count: int) -> list[Ints]:
    """The positions that hold 0, 1, ... count - 1. Negative labels belong to no group."""
    order = np.argsort(groups, kind="stable")
    edges = np.searchsorted(groups[order], np.arange(count + 1))
    return [order[edges[k] : edges[k + 1]] for k in range(count)]


def first_columns(pattern: Matrix) -> Ints:
    """One column that each row holds, or -1 for an empty row."""
    filled = np.diff(pattern.indptr) > 0
    first = np.full(pattern.shape[0], -1)
    first[filled] = pattern.indices[pattern.indptr[:-1][filled]]
    return first


def linked_columns(pattern: Matrix) -> tuple[int, Ints]:
    """Label the columns so that two which share a row, even through others, share a label."""
    width = pattern.shape[1]
    anchors = first_columns(pattern)[entry_rows(pattern)]
    links = sparse(anchors, pattern.indices, 1.0, (width, width))
    count, labels = connected_components(links, directed=False)
    return count, ints(labels)


def finite_or(values: Floats, fallback: float | Floats = 0.0) -> Floats:
    return np.where(np.isfinite(values), values, fallback)
