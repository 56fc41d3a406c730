"""An LP solved through its dual.

The multipliers of a market form an LP with a row for each of the market's variables. Its dual is
the market itself, which the simplex method solves many times faster.
"""

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, finite_or, selection
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, Stop
from eqsolvers.backends.programs import open_session


class DualSession:
    """For min c'x with A x = b, it solves max b'y + l'v - u'w with A'y + v - w = c.

    A slack, which is a column from 0 up in one row alone, becomes a bound on that row's y. Its
    only other bounds can be (0, 0).
    """

    def __init__(self, program: Program, slacks: Ints, solver: str | None) -> None:
        matrix = sp.csc_array(program.constraints.linear)
        self._slacks, self._others = slacks, np.setdiff1d(np.arange(program.width), slacks)
        first = matrix.indptr[slacks]
        self._rows, self._weights = matrix.indices[first], matrix.data[first]
        self._matrix = matrix[:, self._others]
        self._right = program.row_lower - program.constraints.constant
        bounded = (np.isfinite(program.lower) | np.isfinite(program.upper))[self._others]
        self._bounded, self._costs = self._others[bounded], np.zeros(len(self._others))
        limits = selection(np.flatnonzero(bounded), len(bounded)).T
        rows = Expressions.affine(sp.hstack([self._matrix.T, limits, -limits]))
        zeros = np.zeros(rows.width)
        cost = Expressions.zeros(1, rows.width)
        dual = Program(cost, rows, self._costs, self._costs, zeros, zeros, zeros)
        self._dual = open_session(dual, solver)

    def solve(self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> Solution:
        costs, count = slope[self._others], len(self._right)
        changed, self._costs = np.flatnonzero(costs != self._costs), costs
        self._dual.set_equations(changed, costs[changed])
        limits = np.r_[-lower[self._bounded], upper[self._bounded]]
        low, high = np.full((2, count), np.inf) * [[-1], [1]]
        free, ratio = upper[self._slacks] > 0, slope[self._slacks] / self._weights
        for end, side in ((low, self._weights < 0), (high, self._weights > 0)):
            end[self._rows[free & side]] = ratio[free & side]
        found = self._dual.solve(
            np.r_[-self._right, finite_or(limits)],
            np.r_[low, np.zeros(len(limits))],
            np.r_[high, np.where(np.isfinite(limits), np.inf, 0.0)],
            deadline,
        )
        if found.stop is Stop.UNBOUNDED and found.x is not None:
            return Solution(Stop.INFEASIBLE, found.solver, duals=found.x[:count])
        if not found.converged or found.x is None or found.duals is None:
            return Solution(Stop.LIMIT if found.stop is Stop.LIMIT else Stop.FAILED, found.solver)
        x = np.empty(len(slope))
        x[self._others] = -found.duals
        missing = self._right - self._matrix @ x[self._others]
        x[self._slacks] = missing[self._rows] / self._weights
        return Solution(found.stop, found.solver, np.clip(x, lower, upper), found.x[:count])


def slack_columns(program: Program) -> Ints | None:
    """At most one slack of each sign for each row; None unless the dual has fewer rows."""
    if not program.is_linear or (program.row_lower != program.row_upper).any():
        return None
    matrix = sp.csc_array(program.constraints.linear)
    single = (np.diff(matrix.indptr) == 1) & (program.lower == 0) & np.isinf(program.upper)
    first = matrix.indptr[:-1][single]
    _, kept = np.unique(2 * matrix.indices[first] + (matrix.data[first] > 0), return_index=True)
    slacks = np.flatnonzero(single)[kept]
    return slacks if program.width - len(slacks) < matrix.shape[0] else None
