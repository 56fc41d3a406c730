"""A game at many profiles of the players' moves at once, with the followers copied for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from eqlib.game.game import Conditions, Constraints, Game, Markets, Variables
from eqlib.game.names import Names
from eqsolvers.algebra.arrays import Floats, Ints, Mask, sparse
from eqsolvers.algebra.expressions import Expressions


def values_at(rows: Expressions, points: Floats) -> Floats:
    """One row of values for each of the points."""
    copies, profile, column = _copied(rows, len(points))
    return copies(points[profile, column]).reshape(len(points), len(rows))


def _copied(rows: Expressions, count: int) -> tuple[Expressions, Ints, Ints]:
    repeated = rows.take(np.tile(np.arange(len(rows)), count))
    return repeated.separated(np.repeat(np.arange(count), len(rows)))


@dataclass(frozen=True, eq=False)
class Profiles:
    """The `players` have moved as in each of the `points`, and everything else responds.

    If one of them is the `chooser`, it leads with one move for all the points instead, and weighs
    its costs by their `probabilities`.
    """

    whole: Game
    players: Mask
    points: Floats
    chooser: int = -1
    probabilities: Floats | None = None

    @property
    def places(self) -> Ints:
        """By point and column of the whole game, the column here, or -1 for one that is held."""
        variables, count = self.whole.variables, len(self.points)
        own = (variables.owner == self.chooser) & (self.chooser >= 0)
        common = own & ~self.whole.defined
        copied = ~self.whole.owned_by(self.players) | (own & ~common)
        places = np.full(self.points.shape, -1)
        places[:, common] = np.arange(common.sum())
        places[:, copied] = common.sum() + np.arange(count * copied.sum()).reshape(count, -1)
        return places

    def game(self) -> Game:
        whole, places, count = self.whole, self.places, len(self.points)
        profile, column = np.nonzero(places >= 0)
        _, first = np.unique(places[profile, column], return_index=True)
        profile, column, variables = profile[first], column[first], whole.variables
        kept = ~self.players | (np.arange(len(self.players)) == self.chooser)
        agents, number = np.flatnonzero(kept), np.cumsum(kept) - 1

        def owners(owner: Ints) -> Ints:
            return np.where(owner < 0, owner, number[np.maximum(owner, 0)] if len(number) else 0)

        def rows_of(rows: Expressions) -> Expressions:
            copies, at, original = _copied(rows, count)
            free = np.flatnonzero((place := places[at, original]) >= 0)
            matrix = sparse(free, place[free], 1.0, (len(at), len(column)))
            held = np.where(place >= 0, 0.0, self.points[at, original])
            return copies.substitute(matrix, held).simplified()

        def columns_of(columns: Ints) -> Ints:
            return np.where(columns < 0, -1, places[:, np.maximum(columns, 0)]).ravel()

        def names_of(names: Sequence[str], chosen: Ints) -> Names:
            return Names(np.tile(chosen, count).tolist(), names.__getitem__)

        weights = np.ones((count, len(agents)))
        if self.chooser >= 0:
            weights[:, number[self.chooser]] = self.probabilities
        costs = rows_of(whole.agents.costs.take(agents)).scaled(weights.ravel())
        rows, markets, conditions = whole.constraints, whole.markets, whole.conditions
        own_rows = np.flatnonzero(np.append(kept, True)[rows.owner])
        varying = (
            [markets.renumbered_slope_columns(place)[agents] for place in places]
            if markets.slope_columns.nnz
            else [sp.csr_array((len(agents), count * len(markets)), dtype=np.int64)]
        )
        return Game(
            Variables(
                Names(column.tolist(), variables.names.__getitem__),
                owners(variables.owner[column]),
                *(variables.lower[column], variables.upper[column], self.points[profile, column]),
                *(variables.integer[column], variables.auxiliary[column]),
            ),
            replace(
                whole.agents,
                names=Names(agents.tolist(), whole.agents.names.__getitem__),
                costs=costs.summed(np.tile(np.arange(len(agents)), count), len(agents)),
                sense=whole.agents.sense[agents],
                is_leader=agents == self.chooser,
                stage=1 * (agents == self.chooser),
                is_pessimistic=whole.agents.is_pessimistic[agents],
            ),
            Constraints(
                names_of(rows.names, own_rows),
                rows_of(rows.bodies.take(own_rows)),
                np.tile(rows.lower[own_rows], count),
                np.tile(rows.upper[own_rows], count),
                np.tile(owners(rows.owner[own_rows]), count),
                np.tile(rows.sense[own_rows], count),
                columns_of(rows.dual_column[own_rows]),
                columns_of(rows.defined_column[own_rows]),
            ),
            Markets(
                names_of(markets.names, np.arange(len(markets))),
                rows_of(markets.excess_supply),
                columns_of(markets.price_column),
                sp.csr_array(markets.slopes[agents][:, np.tile(np.arange(len(markets)), count)]),
                sp.hstack(varying, format="csr"),
            ),
            Conditions(
                names_of(conditions.names, np.arange(len(conditions))),
                rows_of(conditions.functions),
                rows_of(conditions.gauges),
                np.tile(conditions.lower, count),
                np.tile(conditions.upper, count),
                columns_of(conditions.column),
                np.tile(conditions.direct, count),
            ),
            tuple((int(owners(np.array(k))), text) for k, text in whole.kinks if k < 0 or kept[k]),
        )

    def outcomes(self, x: Floats) -> Floats:
        """The points, with what responds as in x, a point of `game`."""
        places = self.places
        return np.where(places >= 0, np.append(x, 0.0)[places], self.points)
