"""Leaves out the binaries that only switch bounds, until an answer needs them.

A switch costs nothing, and shares each of its rows with one continuous column, as in
charge <= M z and discharge <= M (1 - z). Without its rows the program is a relaxation. If some
value of each switch fits the relaxation's optimum, that is the program's optimum too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, Mask, entry_rows, group_maxima
from eqsolvers.algebra.problems import Program, Solution, Stop

# After so many relaxations have failed, all the switches come back.
_ROUNDS = 2
# A row may be missed by this share of the switch's coefficient.
_MISS = 1e-9


def solve_lazily(program: Program, solve: Callable[[Program], Solution]) -> Solution:
    """What `solve(program)` would find. There are no duals if a switch was left out."""
    rows = _SwitchRows.of(program)
    absent = np.isin(np.arange(program.width), rows.switch)
    bound = -np.inf
    for _ in range(_ROUNDS):
        if not absent.any():
            break
        solution = replace(solve(rows.relaxed(absent)), duals=None)
        if solution.stop is Stop.INFEASIBLE:
            return solution
        if solution.stop not in (Stop.CONVERGED, Stop.LIMIT):
            break
        bound = max(bound, solution.bound)
        if solution.x is None:
            return replace(solution, bound=bound)
        x, needed = rows.completed(solution.x, absent)
        if not needed.any() or solution.stop is Stop.LIMIT:
            return replace(solution, x=None if needed.any() else x, bound=bound)
        absent &= ~needed
    return solve(program)


@dataclass(frozen=True, eq=False)
class _SwitchRows:
    """Row `rows[k]` is `weight[k] * x[column[k]] + step[k] * x[switch[k]]`, plus a constant."""

    program: Program
    rows: Ints
    switch: Ints
    step: Floats
    column: Ints
    weight: Floats

    @staticmethod
    def of(program: Program) -> "_SwitchRows":
        functions, whole = program.constraints, np.isin(np.arange(program.width), program.integer)
        matrix = functions.linear.copy()
        matrix.eliminate_zeros()
        rows, integer = entry_rows(matrix), whole[matrix.indices]
        pairs = functions.affine_rows & (np.diff(matrix.indptr) == 2)
        pairs &= np.bincount(rows[integer], minlength=len(functions)) == 1
        binary = whole & (np.floor(program.upper) - 1 == program.lower)
        binary[functions.pattern[np.flatnonzero(~pairs)].indices] = False
        binary[program.objective.pattern.indices] = False
        for columns in program.sos1:
            binary[columns] = False
        own = binary[matrix.indices]
        other = np.isin(rows, rows[own]) & ~own
        entries = ((matrix.indices[k], matrix.data[k]) for k in (own, other))
        (switch, step), (column, weight) = entries
        return _SwitchRows(program, rows[own], switch, step, column, weight)

    def _limits(self, raised: int) -> tuple[Floats, Floats]:
        """On weight * x[column], with each switch at its lower value plus `raised`."""
        program = self.program
        taken = self.step * (program.lower[self.switch] + raised)
        taken += program.constraints.constant[self.rows]
        return program.row_lower[self.rows] - taken, program.row_upper[self.rows] - taken

    def relaxed(self, absent: Mask) -> Program:
        """Each row of an absent switch leaves only the looser of its two bounds."""
        program, gone = self.program, absent[self.switch]
        (low, high), (other_low, other_high) = self._limits(0), self._limits(1)
        ends = np.array([np.minimum(low, other_low), np.maximum(high, other_high)]) / self.weight
        lower, upper = program.lower.copy(), np.where(absent, program.lower, program.upper)
        np.maximum.at(lower, self.column[gone], ends.min(axis=0)[gone])
        np.minimum.at(upper, self.column[gone], ends.max(axis=0)[gone])
        kept = ~np.isin(np.arange(len(program.constraints)), self.rows[gone])
        return replace(
            program.with_rows(kept),
            lower=lower,
            upper=upper,
            start=np.clip(program.start, lower, upper),
            integer=program.integer[~absent[program.integer]],
        )

    def completed(self, x: Floats, absent: Mask) -> tuple[Floats, Mask]:
        """With each absent switch at the value that fits best; and those that neither fits."""
        value, misses = self.weight * x[self.column], []
        for low, high in (self._limits(0), self._limits(1)):
            miss = np.maximum(low - value, value - high).clip(0) / abs(self.step)
            misses.append(group_maxima(self.switch, miss, len(x)))
        chosen = self.program.lower + (misses[1] < misses[0])
        return np.where(absent, chosen, x), absent & (np.minimum(*misses) > _MISS)
