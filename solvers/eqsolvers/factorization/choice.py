"""Chooses how to factorise the matrices of one pattern, by the fill that it predicts."""

from functools import cached_property
from typing import Protocol

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, Matrix, entry_rows, ints
from eqsolvers.algebra.problems import Deadline
from eqsolvers.algebra.symmetry import is_symmetric, two_sides
from eqsolvers.factorization.columnwise import SignedLDL, SparseLU
from eqsolvers.factorization.elimination import (
    Elimination,
    by_minimum_degree,
    with_linking_columns_last,
)
from eqsolvers.factorization.multifrontal import MultifrontalLU
from eqsolvers.factorization.supernodes import Supernodes, column_seconds, find_supernodes

# Up to this many unknowns, even a dense factorisation takes no time to speak of.
_SMALL = 600
# In predicted seconds: what is not worth a second look, and what a time limit must interrupt.
_QUICK, _SLOW = 0.004, 0.2
# No grouping into supernodes is quicker than this many seconds for each unknown.
_LEAST_PER_UNKNOWN = 2e-7
# From so many seconds for each unknown the fill is heavy, and supernodes must gain this factor.
_HEAVY_PER_UNKNOWN, _WORTH_SUPERNODES = 2.5e-6, 2.0
# With so few entries an LDL factorisation is quicker than the prediction of its fill.
_FEW_ENTRIES = 25_000
_LU_OVER_LDL = 3.0


class Factors(Protocol):
    def factorize(self, entries: Floats, deadline: Deadline) -> None:
        """From J's stored entries, followed by a diagonal to add."""

    def solve(self, rhs: Floats) -> Floats: ...

    def determinant_sign(self) -> float: ...


class Pattern:
    """The matrices J + diag(d), where J has the stored entries and symmetry of `typical`."""

    def __init__(self, typical: Matrix, deadline: Deadline) -> None:
        typical.sum_duplicates()  # SciPy would reorder the entries later, behind our back.
        self._typical, self._deadline, self.size = typical, deadline, typical.shape[0]

    @property
    def _places(self) -> tuple[Ints, Ints]:
        every = np.arange(self.size)
        return np.r_[entry_rows(self._typical), every], np.r_[ints(self._typical.indices), every]

    @property
    def seconds(self) -> float:
        """The predicted time of a factorisation without pivoting, and of its solves."""
        if self._is_surely_quick:
            return 0.0
        return self._supernodal[1].seconds if self._supernodal else self._column_seconds

    @property
    def _is_surely_quick(self) -> bool:
        return self.size <= _SMALL or (
            self._typical.nnz <= _FEW_ENTRIES and self._signs is not None
        )

    @property
    def may_pivot(self) -> bool:
        """Whether a factorisation with pivoting is sure to be quick."""
        return self.size <= _SMALL

    @cached_property
    def ordered(self) -> Factors:
        """In a fixed order. That is stable for a monotone matrix plus a positive diagonal."""
        if not self._is_surely_quick and self._supernodal:
            return MultifrontalLU(*self._places, *self._supernodal)
        if self._signs is not None:
            may_be_slow = self.seconds > _SLOW
            vars(self).pop("_by_degree", None)  # QDLDL finds an order of its own.
            return SignedLDL(*self._places, self._signs, may_be_slow)
        return SparseLU(*self._places, self.size, self._by_degree.order, self.seconds > _SLOW)

    @cached_property
    def pivoted(self) -> Factors:
        """For any matrix. Pivoting can fill the factors a hundredfold, which nothing predicts."""
        return SparseLU(*self._places, self.size, None, not self.may_pivot)

    @cached_property
    def sides(self) -> Floats | None:
        found = two_sides(self._typical)
        return found and found[1]

    @cached_property
    def _signs(self) -> Floats | None:
        if self.sides is None or not np.isfinite(self._typical.data).all():
            return None
        return self.sides if is_symmetric(self._typical, self.sides) else None

    @cached_property
    def _by_degree(self) -> Elimination:
        return by_minimum_degree(self._typical)

    @cached_property
    def _column_seconds(self) -> float:
        return column_seconds(self._by_degree) * (_LU_OVER_LDL if self._signs is None else 1.0)

    @cached_property
    def _supernodal(self) -> tuple[Elimination, Supernodes] | None:
        """The order and the supernodes, if they repay their layout and their memory."""
        if self._column_seconds < _QUICK + _LEAST_PER_UNKNOWN * self.size:
            return None
        self._deadline.check()
        plan, other = self._by_degree, with_linking_columns_last(self._typical)
        if other is not None and other.operations < plan.operations:
            plan, gain = other, 1.0
        elif self._column_seconds > _HEAVY_PER_UNKNOWN * self.size:
            gain = _WORTH_SUPERNODES
        else:
            return None
        self._deadline.check()
        groups = find_supernodes(plan)
        return (plan, groups) if gain * groups.seconds < self._column_seconds else None
