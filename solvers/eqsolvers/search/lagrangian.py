"""A program whose linear `priced` rows are charged for, so that it falls into blocks."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    Matrix,
    finite_or,
    first_columns,
    linked_columns,
    members,
    selection,
)
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, SolverError, Stop
from eqsolvers.analysis.polish import is_feasible
from eqsolvers.backends import Controls, Role
from eqsolvers.backends.programs import open_session, solve_rescaled
from eqsolvers.search.fixing import fix_and_resolve

# A block that is unbounded at some multipliers is searched this many times as far as its start.
_FAR = 1e3
_EXACT = Controls(feasibility=1e-9, relative_gap=1e-10, absolute_gap=0.0)


class Block:
    """One part that is not convex. `links` has its columns' entries in the priced rows."""

    def __init__(self, columns: Ints, program: Program, links: Matrix) -> None:
        self.columns, self.program, self.links = columns, program, links
        self.endless = False
        relaxed = replace(program, integer=program.integer[:0])
        self._relaxation = open_session(relaxed) if program.is_linear else None

    def minimiser(self, multipliers: Floats, deadline: Deadline) -> Floats:
        """Sets `endless` if there is none, and then gives the best point of a large box."""
        charge = Expressions.affine(-(multipliers @ self.links)[None, :])
        program = replace(self.program, objective=self.program.objective + charge)
        self.endless = False
        if self._relaxation is not None:
            slope = program.objective.linear.toarray().ravel()
            relaxed = self._relaxation.solve(slope, program.lower, program.upper, deadline)
            if relaxed.converged and relaxed.x is not None:
                whole = relaxed.x[program.integer]
                if np.array_equal(whole, np.round(whole)):
                    return relaxed.x
        solver = None if program.is_linear else Role.MINLP
        solution = solve_rescaled(program, solver, deadline, _EXACT)
        if not solution.converged and solution.stop is not Stop.LIMIT:
            self.endless, far = True, np.ceil(_FAR * (1 + abs(program.start).max()))
            lower, upper = finite_or(program.lower, -far), finite_or(program.upper, far)
            program = replace(program, lower=lower, upper=upper)
            solution = solve_rescaled(program, solver, deadline, _EXACT)
        if not solution.converged or solution.x is None:
            raise SolverError(f"An agent's best response was not found ({solution.stop}).")
        return min(_made_whole(program, solution.x, deadline), program.start, key=program.cost)


def _made_whole(program: Program, x: Floats, deadline: Deadline) -> Floats:
    """Beside a big M, a fraction that the solver took for zero can carry a whole plant."""
    held = program.with_integers_fixed(x)
    if program.is_linear and is_feasible(held, held.start):
        return held.start
    rest = fix_and_resolve(program, x, deadline, Controls(accuracy=1e-10))
    if rest.x is not None:
        loss = program.cost(rest.x) - program.cost(held.start)
        if loss <= 1e-5 * program.objective.magnitude(x, 1.0).sum():
            return rest.x
    raise SolverError(
        "An agent's best response holds only within the solver's tolerance for whole numbers. "
        "Make its big M smaller."
    )


class Lagrangian:
    """cost(x) - multipliers @ (priced rows - their limits). The program's start must be feasible.

    `convex` marks the columns in no block, and `block_rows` the rows of the blocks.
    """

    def __init__(self, program: Program, priced: Mask) -> None:
        self.program, self.priced, width = program, priced, program.width
        self.rows, cost = program.constraints.take(priced), program.objective.summed()
        pairs = selection(cost.products.left, width) + selection(cost.products.right, width)
        own = program.constraints.pattern[np.flatnonzero(~priced)]
        count, part = linked_columns(sp.vstack([own, pairs, cost.nonlinear.pattern(width)], "csr"))
        row_part = np.append(part, -1)[first_columns(program.constraints.pattern)]
        row_part[priced] = -1
        costs = cost.regrouped(part, count)
        rough = np.r_[~convex_rows(costs, program.lower, program.upper)[0], False]
        rough[row_part[~program.convex_constraints()]] = rough[part[program.integer]] = True
        self.convex, self.block_rows = ~rough[part], rough[row_part] & (row_part >= 0)
        columns, rows, self.blocks = members(part, count), members(row_part, count), []
        for k in np.flatnonzero(rough[:count]):
            alone = replace(program.with_rows(rows[k]), objective=costs.take(np.array([k])))
            alone = alone.restricted(columns[k], program.start)
            self.blocks.append(Block(columns[k], alone, self.rows.linear[:, columns[k]]))
        self.turnover = float(costs.magnitude(program.start).sum()) or 1.0
        volumes = self.rows.magnitude(program.start)
        self.volumes = np.where(volumes > 0, volumes, volumes.max(initial=0.0) or 1.0)

    def signed(self, multipliers: Floats) -> Floats:
        """Without the rounding errors that give a one-sided row a multiplier of the wrong sign."""
        lower, upper = self.program.row_lower[self.priced], self.program.row_upper[self.priced]
        wrong = np.isinf(np.where(multipliers > 0, lower, upper))
        return np.where(wrong, 0.0, multipliers)

    def minimiser(self, multipliers: Floats, x: Floats, deadline: Deadline) -> Floats:
        """x, with each block at its best."""
        x = x.copy()
        for block in self.blocks:
            x[block.columns] = block.minimiser(multipliers, deadline)
        return x

    def slack_value(self, multipliers: Floats, x: Floats) -> float:
        """The multipliers times what the priced rows have to spare at x."""
        lower, upper = self.program.row_lower[self.priced], self.program.row_upper[self.priced]
        limits = finite_or(np.where(multipliers > 0, lower, upper))
        return float(multipliers @ (self.rows(x) - limits))

    def value(self, multipliers: Floats, x: Floats) -> float:
        return self.program.cost(x) - self.slack_value(multipliers, x)
