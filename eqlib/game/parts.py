"""A game cut into the smaller games that do not touch each other, such as unlinked hours."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from eqlib.game.game import Game
from eqlib.game.names import Names
from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    Matrix,
    entry_rows,
    first_columns,
    linked_columns,
    members,
    selection,
    sparse,
)
from eqsolvers.algebra.expressions import Expressions


@dataclass(frozen=True, eq=False)
class Part:
    """`game` has these `columns`, `agents` and constraint `rows` of the whole, in order."""

    game: Game
    columns: Ints
    agents: Ints
    rows: Ints


def independent_parts(game: Game) -> list[Part]:
    """Parts that share no constraint, market, condition or term of an objective.

    Each agent's cost is the sum of its costs in the parts, up to a constant, so a point is an
    equilibrium exactly if each part's is. Whatever concerns no leader forms one part, the last.
    """
    whole = [
        Part(game, *(np.arange(len(k)) for k in (game.variables, game.agents, game.constraints)))
    ]
    links = links_of(game)
    if not game.width or any((first_columns(pattern) < 0).any() for pattern in links):
        return whole
    count, part = _label_columns(game, links)
    if count == 1:
        return whole
    everyone, costs = len(game.agents), costs_by_part(game, part, count)
    rows, markets, conditions = (members(part[first_columns(k)], count) for k in links)
    with_stake = np.diff(costs.pattern.indptr).reshape(count, everyone) > 0
    parts = []
    for k, columns in enumerate(members(part, count)):
        holders = np.r_[game.variables.owner[columns], game.constraints.owner[rows[k]]]
        agents = np.union1d(holders, np.flatnonzero(with_stake[k] & game.agents.is_leader))
        agents = agents[agents >= 0]
        cut = Cut(game, columns, agents)
        own = cut.game(costs.take(k * everyone + agents), rows[k], markets[k], conditions[k])
        parts.append(Part(own, columns, agents, rows[k]))
    return parts


def links_of(game: Game) -> list[Matrix]:
    """The columns that each constraint, each market and each condition ties together."""
    constraints, markets, conditions = game.constraints, game.markets, game.conditions
    exposed = np.flatnonzero(constraints.dual_column >= 0)
    duals = sparse(exposed, constraints.dual_column[exposed], 1.0, (len(constraints), game.width))
    written = conditions.functions.pattern + conditions.gauges.pattern
    varying = markets.slope_columns
    slopes = sparse(varying.indices, varying.data - 1, 1.0, (len(markets), game.width))
    return [
        constraints.bodies.pattern + duals,
        markets.excess_supply.pattern + selection(markets.price_column, game.width) + slopes,
        written + selection(conditions.column, game.width),
    ]


def _label_columns(game: Game, links: list[Matrix]) -> tuple[int, Ints]:
    costs, is_leader = game.agents.costs, game.agents.is_leader
    pairs = selection(costs.products.left, game.width) + selection(costs.products.right, game.width)
    count, part = linked_columns(
        sp.vstack([*links, pairs, costs.nonlinear.pattern(game.width)], format="csr")
    )
    led = np.zeros(count, dtype=bool)
    led[part[game.owned_by(is_leader)]] = True
    led[part[costs.pattern[game.leaders].indices]] = True
    led[part[first_columns(links[0])[np.isin(game.constraints.owner, game.leaders)]]] = True
    labels, part = np.unique(np.where(led[part], part, count), return_inverse=True)
    return len(labels), part


def costs_by_part(game: Game, part: Ints, count: int) -> Expressions:
    """Row k * len(agents) + a holds the terms of agent a's cost that lie in part k."""
    costs, everyone = game.agents.costs, len(game.agents)
    linear, products, nonlinear = costs.linear, costs.products, costs.nonlinear
    rows = part[linear.indices] * everyone + entry_rows(linear)
    first = first_columns(nonlinear.pattern(game.width))
    varying = np.flatnonzero(first >= 0)
    return Expressions(
        np.zeros(count * everyone),
        sparse(rows, linear.indices, linear.data, (count * everyone, game.width)),
        replace(products, rows=part[products.left] * everyone + products.rows),
        nonlinear.rearranged(varying, part[first[varying]] * everyone + nonlinear.rows[varying]),
    )


def subgame(game: Game, movers: Ints, x: Floats) -> Part:
    """What is left once these agents have chosen as in x."""
    moved = np.isin(game.variables.owner, movers)
    agents, columns = np.setdiff1d(np.arange(len(game.agents)), movers), np.flatnonzero(~moved)
    rows = ~np.isin(game.constraints.owner, movers)
    rows &= game.constraints.bodies.holds(~moved) | (game.constraints.owner >= 0)
    kept = np.flatnonzero(rows), np.arange(len(game.markets)), np.arange(len(game.conditions))
    rest = Held(game, columns, agents, x).game(game.agents.costs.take(agents), *kept)
    return Part(rest, columns, agents, kept[0])


def own_problem(game: Game, agent: int, free: Mask, x: Floats) -> Part:
    """The game of one agent alone, that chooses its `free` columns with all others as in x."""
    agents, columns, nothing = np.array([agent]), np.flatnonzero(free), np.zeros(0, dtype=np.int64)
    rows = np.flatnonzero(game.constraints.bodies.holds(free))
    alone = Held(game, columns, agents, x).game(
        game.agents.costs.take(agents), rows, nothing, nothing
    )
    return Part(alone, columns, agents, rows)


class Cut:
    """Renumbers records for the game that has only some columns and agents."""

    def __init__(self, whole: Game, columns: Ints, agents: Ints) -> None:
        self.whole, self.columns, self.agents = whole, columns, agents

    def game(self, costs: Expressions, rows: Ints, markets: Ints, conditions: Ints) -> Game:
        whole, kept = self.whole, set(self.agents.tolist())
        slopes = whole.markets.slopes[self.agents][:, markets]
        numbers = _renumbered(np.arange(whole.width), self.columns)
        varying = whole.markets.renumbered_slope_columns(numbers)[self.agents][:, markets]
        kinks = [(owner, text) for owner, text in whole.kinks if owner < 0 or owner in kept]
        return Game(
            self.record(whole.variables, self.columns),
            self.record(whole.agents, self.agents, costs=self.narrowed(costs)),
            self.record(whole.constraints, rows),
            self.record(whole.markets, markets, slopes=slopes, slope_columns=varying),
            self.record(whole.conditions, conditions),
            tuple((int(_renumbered(owner, self.agents)), text) for owner, text in kinks),
        )

    def record(self, record: Any, chosen: Ints, **given: Any) -> Any:
        names = (field.name for field in fields(record) if field.name not in given)
        return replace(
            record, **{k: self.field(k, getattr(record, k), chosen) for k in names} | given
        )

    def field(self, name: str, value: Any, chosen: Ints) -> Any:
        if isinstance(value, Sequence):
            return Names(chosen.tolist(), value.__getitem__)
        if isinstance(value, Expressions):
            if not len(chosen):
                return Expressions.zeros(0, len(self.columns))
            return self.narrowed(value.take(chosen))
        if name == "owner":
            return _renumbered(value[chosen], self.agents)
        if name.endswith("column"):
            return _renumbered(value[chosen], self.columns)
        return value[chosen]

    def narrowed(self, rows: Expressions) -> Expressions:
        columns, products = self.columns, rows.products
        left, right, curved = (
            _renumbered(old, columns)
            for old in (products.left, products.right, rows.nonlinear.columns)
        )
        return Expressions(
            rows.constant,
            rows.linear[:, columns],
            replace(products, left=left, right=right),
            replace(rows.nonlinear, columns=curved),
        )


class Held(Cut):
    """The other columns stay at x."""

    def __init__(self, whole: Game, columns: Ints, agents: Ints, x: Floats) -> None:
        super().__init__(whole, columns, agents)
        self.x = x

    def narrowed(self, rows: Expressions) -> Expressions:
        return rows.restricted(self.columns, self.x).simplified()


def _renumbered(numbers: Any, kept: Ints) -> Ints:
    """Each number's place among those kept. A negative one is a code, and stays."""
    return np.where(numbers < 0, numbers, np.searchsorted(kept, numbers))
