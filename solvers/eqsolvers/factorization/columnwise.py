"""Factorisations column by column, by QDLDL and SuperLU: quickest where there is little fill."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from eqsolvers.algebra.arrays import Floats, Ints, index_type, sparse
from eqsolvers.algebra.problems import Deadline
from eqsolvers.algebra.waiting import wait_for


class _Assembly:
    """Sums entries at fixed places into one matrix."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        keys, places = np.unique(columns * size + rows, return_inverse=True)
        self._places = places.astype(index_type(len(keys)))
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._matrix = sp.csc_matrix((np.ones(len(keys)), keys % size, starts), (size, size))

    def __call__(self, entries: Floats) -> Any:
        self._matrix.data = np.bincount(self._places, entries, self._matrix.nnz)
        return self._matrix


class SignedLDL:
    """Of a matrix that is symmetric once its rows are multiplied by `signs`. It does not pivot."""

    def __init__(self, rows: Ints, columns: Ints, signs: Floats, may_be_slow: bool) -> None:
        self._upper, self._signs, self._may_be_slow = rows <= columns, signs, may_be_slow
        self._row_signs = signs.astype(np.int8)[rows[self._upper]]
        self._assemble = _Assembly(rows[self._upper], columns[self._upper], len(signs))
        self._ldl: Any = None

    def factorize(self, entries: Floats, deadline: Deadline) -> None:
        matrix = self._assemble(entries[self._upper] * self._row_signs)
        if self._ldl is None:
            self._ldl = wait_for(lambda: qdldl.Solver(matrix, True), deadline, self._may_be_slow)
        else:
            wait_for(lambda: self._ldl.update(matrix, True), deadline, self._may_be_slow)

    def solve(self, rhs: Floats) -> Floats:
        return self._ldl.solve(self._signs * rhs)

    def determinant_sign(self) -> float:
        return float(np.sign(self._ldl.factors()[1] * self._signs).prod())


class SparseLU:
    """In the given order without pivoting, or with no order given, with pivoting."""

    def __init__(
        self, rows: Ints, columns: Ints, size: int, order: Ints | None, may_be_slow: bool
    ) -> None:
        self._order = np.arange(size) if order is None else order
        self._rank, self._may_be_slow = np.argsort(self._order), may_be_slow
        self._assemble = _Assembly(self._rank[rows], self._rank[columns], size)
        fixed = "NATURAL", 0.0, 1, 1, {"SymmetricMode": True, "Equil": False}
        self._arguments = () if order is None else fixed

    def factorize(self, entries: Floats, deadline: Deadline) -> None:
        matrix = self._assemble(entries)
        self._lu = wait_for(lambda: splu(matrix, *self._arguments), deadline, self._may_be_slow)

    def solve(self, rhs: Floats) -> Floats:
        return self._lu.solve(rhs[self._order])[self._rank]

    def determinant_sign(self) -> float:
        lu = self._lu
        return float(np.sign(lu.U.diagonal()).prod()) * _parity(lu.perm_r, lu.perm_c)


def _parity(one: Ints, other: Ints) -> float:
    """The product of two permutations' signs."""
    if np.array_equal(one, other):
        return 1.0
    cycles, _ = connected_components(sparse(one, other, 1.0, (len(one), len(one))), directed=False)
    return -1.0 if (len(one) - cycles) % 2 else 1.0
