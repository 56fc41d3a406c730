"""The master problem: all feasible outcomes, with a column for each player's cost."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.reformulations.linearization import linearized
from eqlib.methods.discrete.players import Player, unit_of
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, diagonal, selection, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.analysis.propagation import interval, propagated
from eqsolvers.search.branch_and_cut import Cut

# A strict inequality in continuous columns must hold by this share of its terms.
MARGIN = 1e-5


class _Columns(NamedTuple):
    """Each is a sum in the game's columns, over its unit. One that is `whole` is an integer."""

    columns: Ints
    units: Floats
    whole: Mask


class Master:
    """The `program` begins with the game's columns.

    Cuts name a player's cost, and what the others add to its rows, by columns of their own. So
    most terms of a disjunction are bounds, on which branching is cheap.
    """

    def __init__(self, program: Program, players: list[Player]) -> None:
        self.program, self._width = program, program.width
        self._sums = Expressions.zeros(0, program.width)
        self._is_integer = np.isin(np.arange(program.width), program.integer)
        self._box = propagated(program)
        self._costs = {player: self._named(player.cost) for player in players}
        self._links: dict[int, _Columns] = {}
        for player in players:
            if id(player.matrix) not in self._links:
                self._links[id(player.matrix)] = self._named(Expressions.affine(player.links))
        self._curved = self.program
        self.program = linearized(self.program)

    def _units(self, rows: Expressions) -> tuple[Floats, Mask]:
        linear, terms, found = rows.linear, rows.products, []
        whole = ~rows.holds(~self._is_integer[: rows.width])
        for k in range(len(rows)):
            weights = linear.data[linear.indptr[k] : linear.indptr[k + 1]]
            found.append(unit_of(np.r_[weights, terms.weights[terms.rows == k]], bool(whole[k])))
        return np.array([unit for unit, _ in found]), np.array([one for _, one in found], bool)

    def _named(self, rows: Expressions) -> _Columns:
        """A multiple of one column needs no further one, and nor does an empty row."""
        (units, whole), linear = self._units(rows), rows.linear
        plain = (np.diff(linear.indptr) <= 1) & rows.affine_rows
        columns, single = np.full(len(rows), -1), plain & (np.diff(linear.indptr) == 1)
        columns[single] = linear.indices[linear.indptr[:-1][single]]
        units[single] = linear.data[linear.indptr[:-1][single]]
        sums = rows.take(~plain).scaled(1 / units[~plain]).widened(self._width)
        program, new = self.program.with_columns(*interval(sums, *self._box), np.zeros(len(sums)))
        program = replace(program, integer=np.r_[program.integer, new[whole[~plain]]])
        self.program = program.subject_to(sums - Expressions.variables(new, program.width), 0, 0)
        self._sums, columns[~plain] = Expressions.stack([self._sums, sums]), new
        return _Columns(columns, units, whole)

    def lifted(self, z: Floats) -> Floats:
        y = np.r_[z, self._sums(z)]
        return (
            y if len(y) == self.program.width else linearized(replace(self._curved, start=y)).start
        )

    def cut(self, player: Player, moved: Floats, ties_of: Player | None = None) -> Cut:
        """The point after the player's best response is `moved`.

        A move that breaks the `ties_of` another player is open only where that one is indifferent.
        """
        cuts = []
        for slopes in (*player.rules(moved), sp.csr_array((len(moved),) * 2)):
            view = player.view(moved, slopes)
            costs = [one.cost.substitute(*view) for one in filter(None, (player, ties_of))]
            if all(cost.is_affine for cost in costs):
                terms = [
                    self._dearer(player, costs[0], False),
                    self._infeasible(player, view, slopes),
                ]
                terms += [self._dearer(ties_of, costs[1], True)] if ties_of else []
                rows, limits, steps = zip(*terms, strict=True)
                cuts.append(
                    Cut(sp.vstack(rows, "csr"), np.concatenate(limits), np.concatenate(steps))
                )
                if player.has_continuous_links:
                    break
        return min(cuts, key=lambda cut: len(cut.limits))

    def _dearer(self, player: Player, after: Expressions, strictly: bool) -> Cut:
        """The player's cost after the move is at least, or `strictly` above, its cost before."""
        (column,), (unit,), (whole,) = self._costs[player]
        width, size = self.program.width, abs(unit)
        before = sparse([0], [max(column, 0)], np.sign(unit) * (column >= 0), (1, width))
        row, limit = after.widened(width).linear / size - before, -after.constant / size
        row.eliminate_zeros()
        whole = whole and self._is_integer[after.linear.indices].all()
        whole = whole and bool((abs(row.data - np.round(row.data)) < 1e-9).all())
        if strictly:
            return Cut(row, *_beyond(limit, np.array([whole])))
        return Cut(row, np.ceil(limit - 1e-6) if whole else limit, np.array([1.0 * whole]))

    def _infeasible(self, player: Player, view: tuple[Matrix, Floats], slopes: Matrix) -> Cut:
        """The move breaks one of the player's rows or bounds. Those that it cannot are left out."""
        moving = np.flatnonzero(np.diff(slopes.indptr))
        matrix = sp.vstack([player.matrix, selection(moving, len(player.floors))], "csr")
        bodies = Expressions.affine(matrix).substitute(*view).widened(self._width)
        if slopes.nnz:
            bodies.linear.data[abs(bodies.linear.data) < 1e-9 * abs(matrix.data).max()] = 0.0
            bodies.linear.eliminate_zeros()
        ends = np.array(interval(bodies, *self._box))
        limits = (
            np.r_[player.lower, player.floors[moving]],
            np.r_[player.upper, player.caps[moving]],
        )
        signs = np.array([[-1.0], [1.0]])
        breaks = signs * ends > signs * limits + 1e-9 * (1 + abs(bodies.constant))
        side, rows = np.nonzero(breaks & (np.diff(bodies.linear.indptr) > 0))
        if slopes.nnz:
            units, whole = self._units(chosen := bodies.take(rows))
            terms = diagonal(1 / units) @ chosen.widened(self.program.width).linear
        else:
            links = self._links[id(player.matrix)]
            columns, units, whole = links.columns[rows], links.units[rows], links.whole[rows]
            terms = diagonal(np.sign(units)) @ selection(columns, self.program.width)
        room = signs[side, 0] * (np.array(limits)[side, rows] - bodies.constant[rows]) / abs(units)
        return Cut(sp.csr_array(diagonal(signs[side, 0]) @ terms), *_beyond(room, whole))


def _beyond(limits: Floats, whole: Mask) -> tuple[Floats, Floats]:
    """The least values that are strictly above the limits, and the steps of a `Cut`."""
    above = np.where(whole, np.floor(limits + 1e-6) + 1, limits + MARGIN * (1 + abs(limits)))
    return above, whole.astype(float)
