"""Fills a game's agents and markets from a planner's arrays, and reads its answer as arrays.

A year of hours has millions of terms, so members and expressions are made directly, in bulk.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from eqlib.decentralization import arguments
from eqlib.decentralization.answers import multipliers
from eqlib.decentralization.array_models import ArrayModel, Bounds, Family, name_at, objects
from eqlib.decentralization.components import add_growing, add_market, add_named, add_profit
from eqlib.declare.agents import LeaderData
from eqlib.declare.duals import dual
from eqlib.errors import ModelError
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, entry_rows, floats

NOBODY = -1


class ArraySplit:
    """Column j belongs to `agents[owner[j]]`. One of NOBODY is a constant, at its bound.

    A row with a weight is a market, in which a unit is paid that weight times the price. With a
    negative weight, the row's left side is the demand. Any other row lies on its one owner, or
    else on `game`, as do those marked `shared`. Each row has one limit, or is an equation.

    Attributes:
        shared: Marks the rows that came out shared.
        paid_rows: Those of their Constraints for which a leader pays.
    """

    def __init__(
        self,
        game: Any,
        agents: Sequence[Any],
        planner: ArrayModel,
        owner: Ints,
        weights: Floats,
        shared: Mask | None = None,
    ) -> None:
        self.planner, self.owner = planner, owner
        self.markets = np.flatnonzero(weights)
        self.weights = weights[self.markets]
        self._leads = np.array([*(isinstance(agent, LeaderData) for agent in agents), False])
        ordinary = (weights == 0) if shared is None else (weights == 0) & ~shared
        self._bounds = Bounds(planner, ordinary)
        with PauseGC():  # Otherwise most of the time goes to collections that find nothing.
            builder = _Builder(game, agents, planner, owner, self._bounds)
            self._prices = builder.add_markets(self.markets, self.weights)
            self._rows, self.shared = builder.add_constraints(weights == 0, ordinary)
            self.paid_rows = builder.charge_leaders(self.shared, self._leads)
            builder.add_objectives()
        self._variables = builder.variables.tolist()
        self._constraints = builder.constraints[self._rows].tolist()

    def solution(self, answer: Any) -> tuple[Floats, Floats]:
        """The columns' values, and the rise in the planner's cost per unit of each row's limit.

        A dual is NaN where the answer has none, as for a leader's own rows.
        """
        answer.load()
        planner = self.planner
        x = floats([getattr(variable, "value", variable) for variable in self._variables])
        duals = np.zeros(len(planner.row_lower))
        duals[self.markets] = self.weights * floats([price.value for price in self._prices])
        duals[self._rows] = -floats(multipliers(answer, self._constraints))
        reduced = planner.marginal_costs(x) - planner.matrix.T @ duals
        reduced[self._leads[self.owner]] = np.nan
        for rows, values in self._bounds.multipliers(x, reduced):
            duals[rows] = values
        return x, duals + 0.0


def _numbers(values: Floats) -> np.ndarray:
    """As Python objects, one for each distinct value. An infinite one is None."""
    import pandas as pd

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.where(np.isinf(distinct), None, distinct.astype(object))[codes]


def _runs(*keys: np.ndarray) -> Iterator[tuple[int, int]]:
    """The start and end of each stretch over which no key changes."""
    changes = np.flatnonzero(np.any([key[1:] != key[:-1] for key in keys], axis=0)) + 1
    return pairwise([0, *changes.tolist(), len(keys[0])] if len(keys[0]) else [])


class _Builder:
    def __init__(
        self, game: Any, agents: Sequence[Any], planner: ArrayModel, owner: Ints, bounds: Bounds
    ) -> None:
        self.planner, self.owner, self.bounds = planner, owner, bounds
        self.blocks = [*agents, game]  # So that NOBODY picks the game.
        self.revenues: list[list[Any]] = [[] for _ in agents]
        self.constraints = np.full(len(planner.row_lower), None)
        self._components: dict[tuple[int, str, Any], Any] = {}
        self.matrix = planner.matrix
        self.constants = np.where(owner == NOBODY, np.clip(0.0, bounds.lower, bounds.upper), 0.0)
        self.offsets = planner.matrix @ self.constants
        if (owner[planner.matrix.indices] == NOBODY).any():
            self.matrix = sp.csr_array(planner.matrix * (owner != NOBODY))
            self.matrix.eliminate_zeros()
        self.variables = self._add_variables()

    def _home(self, holder: int, name: str) -> tuple[Any, str]:
        block, (*path, last) = self.blocks[holder], name.split(".")
        for inner in path:
            if (key := (id(block), inner, pyo.Block)) not in self._components:
                self._components[key] = add_named(block, inner, pyo.Block())
            block = self._components[key]
        return block, last

    def _members(self, family: Family, chosen: Ints, holders: Ints, kind: Any) -> tuple[Ints, Any]:
        """Makes the chosen members on their holders, and returns their positions and them."""
        order = np.argsort(holders, kind="stable")
        chosen, holders, made = chosen[order], holders[order], []
        keys, member_of = family.keys(chosen), VarData if kind is pyo.Var else ConstraintData
        for start, end in _runs(holders):
            block, name = self._home(holders[start], family.name)
            if not family.axes:
                made.append(add_named(block, name, kind()))
                continue
            if (place := (id(block), name, kind)) not in self._components:
                self._components[place] = add_growing(block, name, kind)
            component = self._components[place]
            members = component._data
            count = len(members) + end - start
            for key in keys[start:end]:
                member = members[key] = member_of(component=component)
                member._index = key
                made.append(member)
            if len(members) < count:
                raise ModelError(f"The labels of '{family.name}' repeat. Make them unique.")
        return family.start + chosen, made

    def _add_variables(self) -> np.ndarray:
        lower, upper = self.bounds.lower, self.bounds.upper
        variables = _numbers(self.constants)
        for family in self.planner.variables:
            owned = np.flatnonzero((owner := self.owner[family.span]) != NOBODY)
            columns, made = self._members(family, owned, owner[owned], pyo.Var)
            low, high = lower[columns], upper[columns]
            table = map(_numbers, (low, high, np.clip(0.0, low, high)))
            reals = pyo.Reals
            for variable, least, most, start in zip(made, *table, strict=True):
                variable._lb, variable._ub, variable._value = least, most, start
                variable._domain = reals
            variables[columns] = objects(made, len(made))
        for column in np.flatnonzero(self.planner.integer & (self.owner != NOBODY)):
            is_binary = (lower[column], upper[column]) == (0, 1)
            variables[column].domain = pyo.Binary if is_binary else pyo.Integers
        return variables

    def _sums(self, matrix: Matrix) -> list[Any]:
        """One linear expression for each row."""
        terms, scaled = self.variables[matrix.indices], np.flatnonzero(matrix.data != 1)
        pairs = zip(_numbers(matrix.data[scaled]), terms[scaled], strict=True)
        terms[scaled] = objects(map(MonomialTermExpression, pairs), len(scaled))
        flat = terms.tolist()
        return [LinearExpression(flat[a:b]) for a, b in pairwise(matrix.indptr.tolist())]

    def _limits(self, rows: Ints) -> Floats:
        lower, upper = self.planner.row_lower[rows], self.planner.row_upper[rows]
        return np.where(lower == -np.inf, upper, lower) - self.offsets[rows]

    def _is_broken(self, rows: Ints) -> Mask:
        """Of rows with no variable."""
        offsets, room = self.offsets[rows], 1e-9 * (1 + abs(self.offsets[rows]))
        lower, upper = self.planner.row_lower[rows], self.planner.row_upper[rows]
        return (offsets < lower - room) | (offsets > upper + room)

    def _pay(self, prices: np.ndarray, amounts: Matrix) -> None:
        """Adds price times amount to the revenue of each column's owner, with like factors once."""
        holders, factors = self.owner[amounts.indices], amounts.data
        order = np.lexsort((factors, holders))
        holders, factors = holders[order], factors[order]
        pairs = prices[entry_rows(amounts)[order]], self.variables[amounts.indices[order]]
        products = list(map(ProductExpression, zip(*pairs, strict=True)))
        for start, end in _runs(holders, factors):
            total = SumExpression(products[start:end]) if end > start + 1 else products[start]
            self.revenues[holders[start]].append(ProductExpression((float(factors[start]), total)))

    def add_markets(self, rows: Ints, weights: Floats) -> list[Any]:
        """Returns the price of each row."""
        planner, signs, terms = self.planner, np.sign(weights), self.matrix[rows]
        is_idle = np.diff(terms.indptr) == 0
        for row in rows[is_idle & self._is_broken(rows)][:1]:
            raise arguments.idle_market(name_at(planner.constraints, row))
        supplies = self._sums(sp.csr_array(sp.diags_array(signs) @ terms))
        demands = (signs * self._limits(rows) + 0.0).tolist()
        places: dict[str, dict[Any, int]] = {}
        for family in planner.constraints:
            first, last = np.searchsorted(rows, [family.span.start, family.span.stop]).tolist()
            if last > first:
                keys = family.keys(rows[first:last] - family.start)
                places.setdefault(family.name, {}).update(
                    zip(keys, range(first, last), strict=True)
                )
        prices = np.full(len(rows), None)
        for name, place in places.items():
            if is_idle[positions := list(place.values())].all():
                raise arguments.idle_market(name)
            supply, demand = (
                {k: side[j] for k, j in place.items()} for side in (supplies, demands)
            )
            market = add_market(*self._home(NOBODY, name), supply, demand)
            prices[positions] = objects(market.price.values(), len(place))
        if (count := sum(map(len, places.values()))) < len(rows):
            raise ModelError(f"{len(rows) - count} labels of the markets repeat. Make them unique.")
        # Where more may be supplied than is demanded, a surplus is free.
        for price in prices[planner.row_lower[rows] != planner.row_upper[rows]]:
            price.setlb(0)
        self._pay(prices, sp.csr_array(sp.diags_array(weights) @ terms))
        return prices.tolist()

    def add_constraints(self, wanted: Mask, ordinary: Mask) -> tuple[Ints, Mask]:
        """Returns the rows that were made, and marks the shared ones."""
        planner, matrix = self.planner, self.matrix
        lower, upper, is_filled = planner.row_lower, planner.row_upper, np.diff(matrix.indptr) > 0
        wanted = wanted & ~self.bounds.rows & ((lower != -np.inf) | (upper != np.inf))
        empty = np.flatnonzero(wanted & ~is_filled)
        for row in empty[self._is_broken(empty)][:1]:
            name = name_at(planner.constraints, row)
            raise ModelError(f"The constraint '{name}' holds no variable, and is violated.")
        wanted &= is_filled
        holder, owners = np.full(len(wanted), NOBODY), self.owner[matrix.indices]
        if len(starts := matrix.indptr[:-1][is_filled]):
            least, most = (end.reduceat(owners, starts) for end in (np.minimum, np.maximum))
            holder[is_filled] = np.where((least == most) & ordinary[is_filled], least, NOBODY)
        for family in planner.constraints:
            chosen = np.flatnonzero(wanted[family.span])
            rows, made = self._members(family, chosen, holder[family.span][chosen], pyo.Constraint)
            relations = self._relations(rows) if made else []
            for member, relation in zip(made, relations, strict=True):
                member._expr = relation
            if made and not family.axes:
                made[0].set_value(relations[0])
            self.constraints[rows] = objects(made, len(made))
        return np.flatnonzero(wanted), wanted & (holder == NOBODY)

    def _relations(self, rows: Ints) -> list[Any]:
        lower, upper = self.planner.row_lower[rows], self.planner.row_upper[rows]
        limits = self._limits(rows)
        limits = np.where(np.isinf(limits), limits, _numbers(limits))
        kinds = np.where(lower == upper, 0, np.where(lower == -np.inf, 1, -1)).tolist()
        return [
            InequalityExpression((body, limit) if kind > 0 else (limit, body), False)
            if kind
            else EqualityExpression((body, limit))
            for kind, body, limit in zip(kinds, self._sums(self.matrix[rows]), limits, strict=True)
        ]

    def charge_leaders(self, shared: Mask, leads: Mask) -> list[Any]:
        """A row's multiplier reaches the followers by itself. Without one of them, it has none."""
        rows, is_led = np.flatnonzero(shared), leads[self.owner]
        held = abs(self.matrix[rows])
        rows = rows[(held @ is_led > 0) & (held @ ~is_led > 0)]
        uses = sp.csr_array(self.matrix[rows] * -is_led.astype(float))
        uses.eliminate_zeros()
        self._pay(objects(map(dual, self.constraints[rows]), len(rows)), uses)
        return self.constraints[rows].tolist()

    def add_objectives(self) -> None:
        planner, owner, count = self.planner, self.owner, len(self.revenues)
        cost = planner.marginal_costs(self.constants)
        columns = np.flatnonzero((cost != 0) & (owner != NOBODY))
        by_owner = sp.csr_array((cost[columns], (owner[columns], columns)), (count, len(owner)))
        costs = [[linear] for linear in self._sums(by_owner)]
        pairs = sp.coo_array(sp.triu(planner.hessian))
        for i, j, value in zip(
            *(a.tolist() for a in (pairs.row, pairs.col, pairs.data)), strict=True
        ):
            if NOBODY in (owner[i], owner[j]) or not value:
                continue
            if owner[i] != owner[j]:
                names = [name_at(planner.variables, k) for k in (i, j)]
                holders = [self.blocks[owner[k]].index() for k in (i, j)]
                raise arguments.joined_term("the objective", names, holders)
            product = ProductExpression((self.variables[i], self.variables[j]))
            costs[owner[i]].append(ProductExpression((value / 2 if i == j else value, product)))
        for agent, revenue, terms in zip(self.blocks, self.revenues, costs, strict=False):
            add_profit(agent, SumExpression(revenue) if revenue else 0.0, SumExpression(terms))
