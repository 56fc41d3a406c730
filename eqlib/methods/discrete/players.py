"""A problem that no optimality conditions describe, and the cut that its best response gives.

If y* is a feasible move at the others' choices x, the player's cost is at most that of y*. So at
every equilibrium, cost(x, y) <= cost(x, y*), or else y* breaks one of the player's rows at x.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from eqlib.game.game import SHARED, Game
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, diagonal, selection, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.tolerances import ZERO

_FINEST_LATTICE = 100_000
_MOST_DENSE_ENTRIES = 4_000_000


def unit_of(weights: Floats, are_whole: bool) -> tuple[float, bool]:
    """For a sum with these weights: a unit, and whether it takes only whole multiples of that."""
    sizes = np.unique(abs(weights[weights != 0]))
    if not len(sizes):
        return 1.0, True
    if are_whole:
        ratios = sizes / sizes[0]
        parts = math.lcm(*(Fraction(k).limit_denominator(10_000).denominator for k in ratios))
        if parts * ratios[-1] <= _FINEST_LATTICE:
            multiples = parts * ratios
            if (abs(multiples - np.round(multiples)) <= 1e-11 * multiples).all():
                return float(sizes[0] / parts), True
    return float(np.exp2(np.round(np.log2(sizes).mean()))), False


@dataclass(frozen=True, eq=False)
class Player:
    """It chooses the `own` columns of the game, within lower <= matrix @ x <= upper.

    `cost` has only the terms that it can change. `floors`, `caps` and `integer` are by column.
    """

    floors: Floats
    caps: Floats
    integer: Mask
    own: Ints
    cost: Expressions
    matrix: Matrix
    lower: Floats
    upper: Floats

    @staticmethod
    def of(game: Game, agents: Mask, cost: Expressions) -> "Player":
        """The marked agents as one. Their rows must be linear, and the cost at most quadratic."""
        rows, own = game.constraints, game.owned_by(agents)
        kept = np.append(agents, False)[rows.owner] | (rows.owner == SHARED)
        kept &= rows.bodies.holds(own)
        bodies, terms = rows.bodies.take(kept), cost.products
        linear = sp.csr_array(cost.linear @ diagonal(own * 1.0))
        linear.eliminate_zeros()
        changed = Expressions(np.zeros(1), linear, terms.take(own[terms.left] | own[terms.right]))
        limits = (limit[kept] - bodies.constant for limit in (rows.lower, rows.upper))
        kinds = game.variables.lower, game.variables.upper, game.variables.integer
        return Player(*kinds, np.flatnonzero(own), changed, bodies.linear, *limits)

    @cached_property
    def others(self) -> Mask:
        return ~np.isin(np.arange(len(self.floors)), self.own)

    @cached_property
    def links(self) -> Matrix:
        """What the others' choices add to its rows."""
        links = sp.csr_array(self.matrix @ diagonal(self.others * 1.0))
        links.eliminate_zeros()
        return links

    @cached_property
    def given(self) -> Ints:
        """The others' columns on which its problem depends."""
        held = np.union1d(self.links.indices, self.cost.pattern.indices)
        return held[self.others[held]]

    @cached_property
    def _own_rows(self) -> Expressions:
        return Expressions.affine(self.matrix[:, self.own])

    def program(self, x: Floats) -> Program:
        shift, bounds = self.links @ x, (self.floors[self.own], self.caps[self.own])
        return Program(
            self.cost.restricted(self.own, x),
            self._own_rows,
            self.lower - shift,
            self.upper - shift,
            *bounds,
            x[self.own],
            np.flatnonzero(self.integer[self.own]),
        )

    def rules(self, x: Floats) -> list[Matrix]:
        """Ways in which the move in x may follow the others, as slopes of own columns in theirs.

        Any rule gives a valid cut. A good one stays feasible and best over a wider region.
        """
        slopes = self._on_its_basis(x) if self.has_continuous_links else self._giving_way(x)
        return [sp.csr_array(slopes)] if slopes.nnz else []

    @cached_property
    def has_continuous_links(self) -> bool:
        """Then a move that stays put may be feasible at a single point, and its cut is useless."""
        return not self.integer[self.links.indices].all()

    def _giving_way(self, x: Floats) -> Matrix:
        """The interdiction cut: an item that a binary switches off is dropped, and no other."""
        rows, switch, item, weight, own_weight = self._switches
        flip = 1 - 2 * np.round(x[switch])
        after = (self.matrix @ x)[rows] + weight * flip
        change = (np.clip(after, self.lower[rows], self.upper[rows]) - after) / own_weight
        whole = self.integer[item]
        change = np.where(whole, np.sign(change) * np.ceil(abs(change) - ZERO), change)
        moving = np.flatnonzero(abs(change) > ZERO)
        moving = moving[np.unique(item[moving], return_index=True)[1]]
        return sparse(item[moving], switch[moving], (change * flip)[moving], (len(x), len(x)))

    @cached_property
    def _switches(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """The rows that join one binary of the others to one own column; those; their weights."""
        own = self._own_rows.linear
        rows = np.flatnonzero((np.diff(self.links.indptr) == 1) & (np.diff(own.indptr) == 1))
        binary = self.integer & (self.floors >= 0) & (self.caps <= 1)
        rows = rows[binary[self.links.indices[self.links.indptr[rows]]]]
        theirs, mine = self.links.indptr[rows], own.indptr[rows]
        columns = self.links.indices[theirs], self.own[own.indices[mine]]
        return rows, *columns, self.links.data[theirs], own.data[mine]

    def _on_its_basis(self, x: Floats) -> Matrix:
        """The continuous columns between their bounds keep the binding rows binding."""
        own, values = self.own, self.matrix @ x
        room = np.minimum(x - self.floors, self.caps - x)[own]
        free = own[~self.integer[own] & (room > 1e-7 * (1 + abs(x[own])))]
        slack = np.minimum(values - self.lower, self.upper - values)
        binding = slack <= 1e-7 * (1 + abs(self.matrix) @ abs(x))
        rows = np.flatnonzero(binding & (np.diff(self.matrix[:, free].indptr) > 0))
        moving = np.unique(self.links[rows].indices)
        if not 0 < len(rows) * len(free) <= _MOST_DENSE_ENTRIES or not len(moving):
            return sp.csr_array((len(x), len(x)))
        # At a degenerate vertex not all can stay binding, and equations must.
        weights = np.where(self.lower == self.upper, 1.0, 1e-7)[rows, None]
        effect, push = (weights * self.matrix[rows][:, k].toarray() for k in (free, moving))
        slopes = np.linalg.lstsq(effect, -push)[0]
        slopes[abs(slopes) < 1e-10 * abs(slopes).max()] = 0.0
        return selection(free, len(x)).T @ sp.csr_array(slopes) @ selection(moving, len(x))

    def single_flips(self) -> Expressions:
        """Rows that are at most 0: no gain from flipping a binary that no constraint holds back."""
        width, matrix = len(self.floors), self.matrix
        binary = self.integer & (self.floors == 0) & (self.caps == 1) & ~self.others
        _, columns, slopes = self.cost.derivatives
        slopes, terms = slopes.summed(columns, width), self.cost.products
        binary[terms.left[terms.left == terms.right]] = False
        capped, floored = np.isfinite(self.upper) * 1.0, np.isfinite(self.lower) * 1.0
        rises, falls = (matrix > 0).T, (matrix < 0).T
        down = np.flatnonzero(binary & (rises @ floored + falls @ capped == 0))
        up = np.flatnonzero(binary & (rises @ capped + falls @ floored == 0))
        unused = slopes.take(up).times_variables(up) - slopes.take(up)
        return Expressions.stack([slopes.take(down).times_variables(down), unused])

    def view(self, x: Floats, slopes: Matrix) -> tuple[Matrix, Floats]:
        """The point after the move in x, as matrix @ z + offset, where z is the point before."""
        matrix = sp.csr_array(diagonal(self.others * 1.0) + slopes)
        matrix.eliminate_zeros()
        return matrix, x - matrix @ x

    def on_optimal_face(self, program: Program, duals: Floats, y: Floats) -> Program:
        """An LP confined to its optima, given one of them and its duals."""
        cost, rows = program.objective.linear.toarray().ravel(), program.constraints.linear
        small = 1e-9 * abs(cost).max(initial=0.0)
        pinned = abs(cost - rows.T @ duals) > small
        binding = abs(duals) * abs(rows).max(axis=1).toarray() > small if len(duals) else False
        return replace(
            program,
            lower=np.where(pinned, y, program.lower),
            upper=np.where(pinned, y, program.upper),
            row_lower=np.where(binding, rows @ y, program.row_lower),
            row_upper=np.where(binding, rows @ y, program.row_upper),
        )
