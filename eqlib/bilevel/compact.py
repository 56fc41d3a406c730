"""The pairs without their slack columns: the form on which the trees and the points are found."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqlib.bilevel.pairs import Pairs
from eqsolvers.algebra.arrays import Ints, Mask, selection, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.search.decomposition import PartTree, part_trees
from eqsolvers.search.lpcc import LPCC
from eqsolvers.search.relaxation import Relaxation


@dataclass(frozen=True, eq=False)
class Compact:
    """`problem` is in the pairs' `columns`, and `whole` gives all of those from it."""

    pairs: Pairs
    problem: LPCC
    columns: Ints
    whole: Expressions
    solver: str | None

    @property
    def leaders_rows(self) -> Mask:
        return np.arange(len(self.problem.program.constraints)) < len(
            self.pairs.mpec.program.constraints
        )

    @cached_property
    def is_convex(self) -> bool:
        """Whether each active set is an LP or a convex QP."""
        return self.problem.program.is_quadratic and self.problem.program.is_convex()

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self.problem.program, self.solver)

    @cached_property
    def trees(self) -> list[tuple[Ints, PartTree]]:
        """Each independent part's columns, and its tree as far as it has grown."""
        return part_trees(self.problem, self.leaders_rows, self.relaxation)

    def narrowed(self, rows: Expressions) -> Expressions:
        """Functions of the pairs' columns, in the problem's."""
        return rows.widened(len(self.whole)).substitute(self.whole.linear, self.whole.constant)


def as_compact(pairs: Pairs, solver: str | None = None) -> Compact:
    program, paired = pairs.program, pairs.mpec.paired[pairs.source]
    columns = np.setdiff1d(np.arange(program.width), pairs.slack)
    slacks = sparse(pairs.slack, paired, pairs.side, (program.width, len(columns)))
    offset = np.zeros(program.width)
    offset[pairs.slack] = -pairs.side * pairs.limit
    whole = Expressions.affine(selection(columns, program.width).T + slacks, offset)
    cost = program.objective.summed().substitute(whole.linear, offset)
    # The last rows define the slacks.
    smaller = program.with_rows(np.arange(len(program.constraints) - len(pairs)))
    weight = np.zeros(len(pairs)) if pairs.multiples is None else abs(pairs.multiples[pairs.source])
    problem = LPCC(
        replace(smaller.restricted(columns, 0 * offset), objective=cost),
        np.array([paired, np.searchsorted(columns, pairs.multiplier)]),
        np.array([pairs.limit, np.zeros(len(pairs))]),
        np.array([pairs.side, np.ones(len(pairs))]),
        weight / weight.max(initial=1e-300),
    )
    return Compact(pairs, problem, columns, whole, solver)
