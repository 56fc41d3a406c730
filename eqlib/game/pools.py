"""Restates a conjecture over a pool of prices as a conjecture on one price.

The agent sees each price p of the pool as p + shift. The shift is the price of a further market,
held at 0 by its bounds, in which the agent's sales are its total in the pool. It anticipates that
market alone, so nothing else in eqlib needs to know of pools, and its objective keeps its value.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from eqlib.game.auxiliary import add_row, add_variable
from eqlib.game.game import PRICE, Constraints, Game, Markets, Variables
from eqlib.game.names import Names
from eqlib.game.survey import Survey
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, group_sums, ints, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.products import Products

# With more terms, the total gets a variable of its own: its square would be dense.
_MOST_TERMS = 8


class Pooled(NamedTuple):
    """The game, with the components of the columns and rows that were added at its end.

    `market_of[agent, row]` is the market whose slope now stands for that agent's in that row.
    """

    game: Game
    variables: list[Any]
    constraints: list[Any]
    market_of: dict[tuple[int, int], int]


def pooled(game: Game, survey: Survey, position: Any, keeps_flat: bool) -> Pooled | None:
    """None if there is no pool. One with a slope of 0 is left out, unless it `keeps_flat`."""
    names, (agents, rows, pools) = _members(game, survey, position)
    if not names:
        return None
    markets, width, owner = game.markets, game.width, game.variables.owner
    shape = markets.slopes.shape
    pool_of = sparse(agents, rows, pools + 1, shape).astype(np.int64)
    terms = markets.excess_supply.linear.tocoo()
    pool = _looked_up(pool_of, owner[terms.col], terms.row)
    own = pool >= 0
    sales = sparse(pool[own], terms.col[own], terms.data[own], (len(names), width))
    sales.eliminate_zeros()
    first = np.unique(pools, return_index=True)[1]
    slopes, varying = (
        k[agents[first], rows[first]] for k in (markets.slopes, markets.slope_columns)
    )
    kept = np.flatnonzero((np.diff(sales.indptr) > 0) & (keeps_flat | (slopes != 0)))
    count, movers = len(kept), agents[first][kept]
    number = np.full(len(names), -1)
    number[kept] = np.arange(count)
    live = number[pools] >= 0
    agents, rows, pools = agents[live], rows[live], number[pools[live]]

    shifts = sparse(agents, markets.price_column[rows], width + pools + 1, (shape[0], width))
    costs = _shifted(game.agents.costs, np.arange(shape[0]), shifts.astype(np.int64), count)
    bodies = game.constraints.bodies
    if bodies.holds(
        owner == PRICE
    ).any():  # Nobody else moves an agent's shift, so all may hold it.
        spread = sparse(markets.price_column[rows], pools, 1.0, (width, count))
        bodies = bodies.substitute(sp.hstack([sp.eye_array(width), spread]))
    everything = Expressions.stack([costs, bodies.widened(width + count)])
    everything, totalled = _through_totals(everything, sales := sales[kept])
    size, totals = everything.width, np.arange(width + count, everything.width)
    sold = Expressions.affine(sales).widened(size)
    ties = Expressions.variables(totals, size) - sold.take(totalled)
    sold = sold + ties.summed(np.flatnonzero(totalled), count)

    labels = [names[k] for k in kept]
    added = [add_variable(survey, f"shift({k})", PRICE, 0.0, (0, 0)) for k in labels]
    tying, values = [], sales @ game.variables.values
    for k in np.flatnonzero(totalled).tolist():
        added.append(total := add_variable(survey, f"total({labels[k]})", movers[k], None))
        tying.append(add_row(survey, f"sales({labels[k]})", movers[k], total == 0))

    def on_shifts(old: Matrix, new: Any) -> Matrix:
        rest = sp.csr_array(old - old * (pool_of > 0))
        both = sp.hstack([rest, sparse(movers, np.arange(count), new[kept], (shape[0], count))])
        (both := sp.csr_array(both, dtype=old.dtype)).eliminate_zeros()
        return both

    restated = replace(
        game,
        variables=_longer(game.variables, added, movers[totalled], values[totalled]),
        agents=replace(game.agents, costs=everything.take(np.arange(shape[0]))),
        constraints=_with_ties(game, everything, ties, tying, movers[totalled], totals),
        markets=Markets(
            _joined(markets.names, added[:count]),
            Expressions.stack([markets.excess_supply.widened(size), sold]),
            np.r_[markets.price_column, width + np.arange(count)],
            on_shifts(markets.slopes, slopes),
            on_shifts(markets.slope_columns, varying),
        ),
        conditions=replace(
            game.conditions,
            functions=game.conditions.functions.widened(size),
            gauges=game.conditions.gauges.widened(size),
        ),
    )
    pairs = zip(agents.tolist(), rows.tolist(), strict=True)
    return Pooled(
        restated, added, tying, dict(zip(pairs, (shape[1] + pools).tolist(), strict=True))
    )


def _members(game: Game, survey: Survey, position: Any) -> tuple[list[str], Ints]:
    """The name of each agent's each pool, and the agent, market row and pool of each member."""
    names: list[str] = []
    members: list[tuple[int, int, int]] = []
    for market in (market for market in survey.markets if market._pools):
        row_of = {column: row for row, column in enumerate(game.markets.price_column.tolist())}
        rows = [(index, row_of.get(position(price))) for index, price in market.price.items()]
        for agent, keys in market._pools.items():
            if (mover := position(agent)) is None:
                continue
            numbers: dict[Any, int] = {}
            for index, row in rows:
                if row is not None:
                    pool = numbers.setdefault(keys[index], len(names) + len(numbers))
                    members.append((mover, row, pool))
            names += [f"{agent.name}, {market.name}, {key}" for key in numbers]
    return names, ints(members).reshape(-1, 3).T


def _looked_up(table: Matrix, agents: Ints, places: Ints) -> Ints:
    """The table's entries less one, and -1 where the owner is no agent."""
    found = np.full(len(agents), -1)
    if (asked := agents >= 0).any():
        found[asked] = table[agents[asked], places[asked]] - 1
    return found


def _shifted(rows: Expressions, viewers: Ints, shifts: Matrix, count: int) -> Expressions:
    """With p + shift for each price p that a row's viewer has in a pool."""
    copies, viewer, original = rows.separated(viewers)
    shift, shape = _looked_up(shifts, viewer, original), (len(original), rows.width + count)
    moved = np.flatnonzero(shift >= 0)
    matrix = sparse(np.arange(len(original)), original, 1.0, shape)
    return copies.substitute(matrix + sparse(moved, shift[moved], 1.0, shape))


def _through_totals(rows: Expressions, sales: Matrix) -> tuple[Expressions, Mask]:
    """Writes shift * total for shift * (the sum of the sales), in further columns.

    The marked pools have such a column: the large ones whose shift meets the sales in no other way.
    """
    (count, width), terms = sales.shape, rows.products.merged()
    is_shifted = terms.right >= width
    on, sizes = terms.take(is_shifted), np.diff(sales.indptr)
    pool = on.right - width
    amounts = _entries(sales, pool, on.left)
    keys, first, group = np.unique(on.rows * count + pool, return_index=True, return_inverse=True)
    with np.errstate(all="ignore"):
        factors = on.weights / amounts
        fits = abs(factors / factors[first][group] - 1) < 1e-12
    is_multiple = (group_sums(group, fits, len(keys)) == sizes[pool[first]]) & (
        np.bincount(group) == sizes[pool[first]]
    )
    totalled = sizes > _MOST_TERMS
    totalled[pool[first][~is_multiple]] = False
    totalled[(curved := ints(rows.nonlinear.columns))[curved >= width] - width] = False
    column = width + count + np.cumsum(totalled) - 1
    first = first[totalled[pool[first]]]
    summed = Products(on.rows[first], on.right[first], column[pool[first]], factors[first])
    rest = [terms.take(~is_shifted), on.take(~totalled[pool]), summed]
    products = Products.join(rest, [0] * len(rest)).merged()
    return replace(rows.widened(width + count + int(totalled.sum())), products=products), totalled


def _entries(matrix: Matrix, rows: Ints, columns: Ints) -> Floats:
    found, inside = np.zeros(len(rows)), columns < matrix.shape[1]
    if inside.any():
        found[inside] = matrix[rows[inside], columns[inside]]
    return found


def _joined(names: Any, components: list[Any]) -> Names:
    count = len(names)
    every = range(count + len(components))
    return Names(every, lambda k: names[k] if k < count else components[k - count].name)


def _longer(old: Variables, added: list[Any], owners: Ints, totals: Floats) -> Variables:
    zeros, endless = np.zeros(len(added) - len(owners)), np.full(len(owners), np.inf)
    return Variables(
        _joined(old.names, added),
        np.r_[old.owner, np.full(len(zeros), PRICE), owners],
        np.r_[old.lower, zeros, -endless],
        np.r_[old.upper, zeros, endless],
        np.r_[old.values, zeros, totals],
        np.r_[old.integer, np.zeros(len(added), dtype=bool)],
        np.r_[old.auxiliary, np.ones(len(added), dtype=bool)],
    )


def _with_ties(
    game: Game, rows: Expressions, ties: Expressions, added: list[Any], owners: Ints, totals: Ints
) -> Constraints:
    """`rows` has the agents' costs, and then the old constraints."""
    old, zeros = game.constraints, np.zeros(len(added))
    return Constraints(
        _joined(old.names, added),
        Expressions.stack([rows.take(np.arange(len(game.agents), len(rows))), ties]),
        np.r_[old.lower, zeros],
        np.r_[old.upper, zeros],
        np.r_[old.owner, owners],
        np.r_[old.sense, game.agents.sense[owners]],
        np.r_[old.dual_column, np.full(len(added), -1)],
        np.r_[old.defined_column, totals],
    )
