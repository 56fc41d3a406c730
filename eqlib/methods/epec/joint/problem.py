"""Every outcome that the players could bring about together, in fitted units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.pairs import Pairs, as_pairs
from eqlib.bilevel.presolve.products import without_products
from eqlib.bilevel.presolve.units import Units, in_units
from eqlib.bilevel.problem import derive_mpec
from eqlib.errors import ModelError
from eqlib.forms.kkt import KKT
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.polish import is_feasible, polished
from eqsolvers.analysis.propagation import propagated


@dataclass(frozen=True, eq=False)
class Joint:
    """The `players` choose at once, within all their rows, and everything else responds.

    Objective row k of the pairs' program is player k's cost, times `units.cost`. `owner` is by
    column, and -1 for what responds. The players' rows come first, and `row_owner` has theirs.
    If they `lead`, each anticipates the response to its move.
    """

    kkt: KKT
    players: Ints
    lead: bool
    units: Units
    pairs: Pairs
    owner: Ints
    row_owner: Ints

    @staticmethod
    def of(kkt: KKT, players: Ints, lead: bool) -> "Joint":
        """In `kkt` the players count as leaders."""
        game = kkt.game
        if not lead and game.markets.slope_columns.nnz:
            raise ModelError(
                "A search over all players at once needs anticipated slopes that are constant."
            )
        mpec, units = in_units(derive_mpec(kkt, players, game.variables.start))
        pairs, rows = as_pairs(mpec), game.constraints.owner
        owner = np.full(pairs.program.width, -1)
        owner[: game.width] = np.where(
            game.owned_by(game.agents.is_leader), game.variables.owner, -1
        )
        return Joint(kkt, players, lead, units, pairs, owner, rows[np.isin(rows, players)])

    @property
    def program(self) -> Program:
        return self.pairs.program

    @cached_property
    def decisions(self) -> Ints:
        return np.flatnonzero((self.owner >= 0) & (self.program.lower < self.program.upper))

    @property
    def is_finite(self) -> bool:
        """Whether the players have only so many choices."""
        lower, upper = self.box
        bounded = np.isfinite(upper - lower)[self.decisions].all()
        return bool(bounded and np.isin(self.decisions, self.program.integer).all())

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        return propagated(self.program)

    def reduce(self, x: Floats, duals: Floats) -> Floats:
        known = self.kkt.game.constraints.dual_column
        z = self.kkt.lifted(x, np.where(known >= 0, x[known], duals))
        return self.pairs.lifted(z / self.units.columns)

    def restore(self, y: Floats) -> tuple[Floats, Floats]:
        """The game's point and its duals."""
        z = y[: len(self.kkt.mcp)] * self.units.columns
        return self.kkt.point(z), self.kkt.duals(z)

    def scaled(self, rows: Expressions) -> Expressions:
        """Functions of the game's columns, in the program's."""
        stretch = sp.diags_array(self.units.columns)
        return rows.widened(len(self.kkt.mcp)).substitute(stretch).widened(self.program.width)

    def total_cost(self, deadline: Deadline) -> Expressions:
        """The players' costs together, without the products that cancel."""
        summed = replace(self.program, objective=self.program.objective.summed())
        return without_products(replace(self.pairs, program=summed), deadline).program.objective


def nearest(program: Program, target: Floats, deadline: Deadline) -> Floats | None:
    """The point of a continuous program that is nearest the target in its first columns."""
    if is_feasible(program, program.start, 1e-11) and program.width == len(target):
        return program.start
    columns = np.arange(len(target))
    away = Expressions.variables(columns, program.width)
    squares = away.times_variables(columns) - away.scaled(2 * target)
    return polished(replace(program, objective=squares.summed()), deadline)
