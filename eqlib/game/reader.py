"""Compiles a Pyomo model into a `Game`, and keeps the way back to the model's components."""

import gc
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import relational_expr as relations
from pyomo.core.expr.visitor import identify_variables

from eqlib.declare.agents import LeaderData, is_pessimistic, stage_of
from eqlib.declare.duals import declared_dual
from eqlib.errors import ModelError
from eqlib.game import checks
from eqlib.game.auxiliary import AuxiliaryVar
from eqlib.game.conditions import Reading, Side, build_conditions, is_switched_off, readings
from eqlib.game.game import (
    DUAL,
    PAIRED,
    PARAMETER,
    SHARED,
    Agents,
    Conditions,
    Constraints,
    Game,
    Markets,
    Variables,
)
from eqlib.game.kinks.piecewise import add_piecewise_rows
from eqlib.game.kinks.smoothing import Smoothing
from eqlib.game.leader_rows import add_leader_rows
from eqlib.game.names import Names
from eqlib.game.pools import pooled
from eqlib.game.pruning import without_unused
from eqlib.game.slopes import add_slope_variables
from eqlib.game.survey import Survey, survey_model
from eqlib.game.symbolic import UnreadableError, evaluate
from eqlib.game.tail_uses import checked_tails
from eqlib.game.tails import Tail, find_tails
from eqlib.game.walker import Rows, Walker
from eqsolvers.algebra.arrays import Floats, Ints, floats, ints, sparse
from eqsolvers.algebra.expressions import Expressions

_NOT_SMOOTH = (
    "uses abs, eq.maximum or eq.minimum, which is not smooth. Split its argument into two "
    "non-negative variables. (x * abs(x) is fine)"
)


@dataclass(frozen=True, eq=False)
class Binding:
    """A game, with the Pyomo component behind each of its columns, agents and constraints."""

    game: Game
    variables: Sequence[Any]
    agents: Sequence[Any]
    constraints: Sequence[Any]
    conditions: Sequence[tuple[Any, Reading]]
    # Components know their parents by weak reference only, and lose their names with them.
    model: Any
    root: Any
    survey: Survey
    tails: list[Tail] = field(default_factory=list)
    # If there are pools: the reading before they were restated, and `Pooled.market_of`.
    unpooled: "Binding | None" = None
    pool_markets: dict[tuple[int, int], int] = field(default_factory=dict)

    @cached_property
    def _positions(self) -> dict[int, int]:
        groups = (self.variables, self.agents, self.constraints)
        return {id(member): k for group in groups for k, member in enumerate(group)}

    def position(self, component: Any) -> int | None:
        """The column, agent number or row of a component; None if the game does not hold it."""
        return self._positions.get(id(component))

    def read(self, expression: Any, role: str) -> Expressions:
        """One more expression of the model, in the game's columns."""
        rows = Rows(Walker({id(one): column for column, one in enumerate(self.variables)}))
        try:
            if expression.is_indexed() if hasattr(expression, "is_indexed") else False:
                raise UnreadableError("has an index. Give it one, or sum over it")
            for one in identify_variables(expression, include_fixed=False):
                if self.position(one) is None:
                    raise UnreadableError(f"uses '{one.name}', which is not in the game")
            rows.add(expression)
            if rows.close():
                raise UnreadableError(_NOT_SMOOTH)
        except UnreadableError as error:
            raise ModelError(f"{role} {error}.") from None
        return rows.finish(self.game.width)

    def write(self, x: Floats) -> None:
        """Put a point into the model. Integer variables are rounded."""
        values = np.where(self.game.variables.integer, np.round(x), x[: self.game.width]) + 0.0
        duals = (self.game.variables.owner == DUAL).tolist()
        for variable, value, is_dual in zip(self.variables, values.tolist(), duals, strict=True):
            if not (is_dual and variable.fixed):
                variable.set_value(value, skip_validation=True)


def read_model(model: Any, parameters: Sequence[Any] = (), ranges: Any = ()) -> Binding:
    """Read the model as it stands now, without changing it.

    The given Params or fixed Vars become columns, owned by PARAMETER, instead of numbers.
    `ranges` says by their ids how far they may vary, which decides what kinks there are.
    """
    with _room_to_walk():
        return _read(model, parameters, ranges, set())


def _read(model: Any, parameters: Sequence[Any], ranges: Any, as_written: set[int]) -> Binding:
    survey = survey_model(model)
    survey.ranges.update(ranges)
    add_piecewise_rows(survey, as_written)
    add_leader_rows(survey)
    add_slope_variables(survey)
    reader = _Reader(survey, parameters)
    if reader.game.kinks:
        smoothing = Smoothing(survey, reader.game, reader.components, reader.walker.symbolic)
        for smooth, *arguments in reader.kinked:
            smooth(smoothing, *arguments)
        if smoothing.as_written:
            return _read(model, parameters, ranges, as_written | smoothing.as_written)
        reader = _Reader(survey, parameters)
    game, used = without_unused(reader.game, reader.components)
    parts = survey.agents, reader.rows, reader.written
    binding = Binding(game, used, *parts, model, model.model(), survey)
    tails = find_tails(survey, binding.position)
    binding.tails.extend(checked_tails(game, survey, reader.rows, tails))
    if (found := pooled(game, survey, binding.position, bool(parameters))) is None:
        return binding
    return replace(
        binding,
        game=found.game,
        variables=[*used, *found.variables],
        constraints=[*reader.rows, *found.constraints],
        unpooled=binding,
        pool_markets=found.market_of,
    )


_WALKING = threading.RLock()


@contextmanager
def _room_to_walk() -> Iterator[None]:
    """Expressions can nest deeply, and each collection would rescan the whole Pyomo model.

    Both settings belong to the whole process, so threads take turns.
    """
    with _WALKING:
        depth, collecting = sys.getrecursionlimit(), gc.isenabled()
        try:
            sys.setrecursionlimit(max(depth, 200_000))
            gc.disable()
            yield
        finally:
            sys.setrecursionlimit(depth)
            if collecting:
                gc.enable()


class _Reader:
    def __init__(self, survey: Survey, parameters: Sequence[Any]) -> None:
        self.survey = survey
        self.components: list[Any] = []
        self.variables = self._variables(parameters)
        columns = dict(zip(map(id, self.components), range(len(self.components)), strict=True))
        self.walker = Walker(columns, parametric=bool(parameters))
        self.width = len(self.components)
        self.kinks: list[tuple[int, str]] = []
        # For each kink: the method of `Smoothing` that may remove it, and its arguments.
        self.kinked: list[tuple[Any, ...]] = []
        self.rows: list[Any] = []
        self.equations: list[Any] = []
        self.written: list[tuple[Any, Reading]] = []
        parts = self._agents(), self._constraints(), self._markets(), self._conditions()
        assumptions = tuple(survey.assumptions)
        self.game = Game(self.variables, *parts, kinks=tuple(self.kinks), assumptions=assumptions)
        checks.check_game(self.game)
        checks.check_risks(survey.risks)

    def _kink(self, kind: str, component: Any, owner: int) -> None:
        obstacle = self.survey.obstacles.get(id(component), _NOT_SMOOTH)
        self.kinks.append((owner, str(self._fault(kind, component, owner, obstacle))))

    def _fault(self, kind: str, component: Any, owner: int, error: object) -> ModelError:
        return ModelError(f"{kind} '{component.name}' of {self.survey.holder(owner)} {error}.")

    def _variables(self, parameters: Sequence[Any]) -> Variables:
        owners: list[int] = []
        held = self.survey.fixed_duals - set(map(id, parameters))
        for family, owner in self.survey.variables:
            free = [v for v in family.values() if not v.fixed or id(v) in held]
            self.components += free
            owners += [owner] * len(free)
        lower, upper, integer = checks.read_bounds(self.components)
        values = [variable.value for variable in self.components]
        for column, variable in enumerate(self.components if held else ()):
            if variable.fixed:
                if variable.value is None:
                    raise ModelError(f"'{variable.name}' is fixed but has no value.")
                lower[column] = upper[column] = variable.value
        given = floats([pyo.value(parameter) for parameter in parameters])
        self.components += parameters
        return Variables(
            Names(self.components),
            ints(owners + [PARAMETER] * len(given)),
            np.concatenate([lower, given]),
            np.concatenate([upper, given]),
            np.concatenate([floats(values), given]),
            np.concatenate([integer, np.zeros(len(given), dtype=bool)]),
            np.array([v.__class__ is AuxiliaryVar for v in self.components], dtype=bool),
        )

    def _agents(self) -> Agents:
        costs, senses = Rows(self.walker), []
        for owner, (objective,) in enumerate(self.survey.objectives):
            senses.append(1.0 if objective.is_minimizing() else -1.0)
            try:
                if objective.expr is None:
                    raise UnreadableError("has no expression")
                costs.add(self.survey.expression(objective), senses[-1])
                if costs.close():
                    self._kink("Objective", objective, owner)
                    self.kinked.append((Smoothing.objective, objective, owner))
            except UnreadableError as error:
                raise self._fault("Objective", objective, owner, error) from None
        agents = self.survey.agents
        is_leader = np.array([isinstance(agent, LeaderData) for agent in agents], dtype=bool)
        stages = ints([stage_of(agent) for agent in agents]) * is_leader
        roles = is_leader, stages, np.array(list(map(is_pessimistic, agents)), dtype=bool)
        return Agents(Names(agents), costs.finish(self.width), floats(senses), *roles)

    def _constraints(self) -> Constraints:
        bodies, limits = Rows(self.walker), []
        owners: list[int] = []
        dual_columns: list[int] = []
        for family, owner in self.survey.constraints:
            rows = [row for row in family.values() if row.active]
            if owner == SHARED and self.survey.conditions:
                rows = [row for row in rows if not self._taken_as_equation(row)]
            for row in rows:
                try:
                    limits.append(self._read_row(self.survey.expression(row), bodies))
                    if bodies.close():
                        self._kink("Constraint", row, owner)
                        self.kinked.append((Smoothing.row, row, len(limits) - 1))
                except UnreadableError as error:
                    raise self._fault("Constraint", row, owner, error) from None
            self.rows += rows
            owners += [owner] * len(rows)
            dual_columns += self._dual_columns(family, rows)
        lower, upper = floats(limits).reshape(-1, 2).T.copy()
        expressions, owner_of = bodies.finish(self.width), ints(owners)
        maximises = [not objective.is_minimizing() for (objective,) in self.survey.objectives]
        sense = np.where(np.array([*maximises, False])[owner_of], -1.0, 1.0)
        if (owner_of == SHARED).any():
            # A shared row reads as in a maximisation only if all who share it maximise.
            by_column = np.array([*maximises, False])[np.maximum(self.variables.owner, -1)]
            minimised = expressions.holds((self.variables.owner >= 0) & ~by_column)
            sense[(owner_of == SHARED) & ~minimised] = -1.0
        columns = ints(dual_columns), self._defined_columns()
        return Constraints(Names(self.rows), expressions, lower, upper, owner_of, sense, *columns)

    def _defined_columns(self) -> Ints:
        defined, columns = self.survey.defined, self.walker.columns
        if not defined:
            return np.full(len(self.rows), -1)
        return ints([columns[id(defined[id(r)])] if id(r) in defined else -1 for r in self.rows])

    def _read_row(self, relation: Any, bodies: Rows) -> tuple[float, float]:
        """Add the body that Pyomo gives the relation, so that duals have Pyomo's sign."""
        if relation is None:
            raise UnreadableError("has no expression")
        if relation.__class__ is relations.RangedExpression:
            lower, body, upper = relation.args
            bodies.add(body)
            return self._range_limit(lower, -math.inf), self._range_limit(upper, math.inf)
        left, right = relation.args
        equal = relation.__class__ is relations.EqualityExpression
        if right.__class__ in native_numeric_types or not right.is_potentially_variable():
            bodies.add(left)
            limit = self._limit(right, bodies)
            return limit if equal else -math.inf, limit
        if left.__class__ in native_numeric_types or not left.is_potentially_variable():
            bodies.add(right)
            limit = self._limit(left, bodies)
            return limit, limit if equal else math.inf
        bodies.add(left)
        bodies.add(right, -1.0)
        return 0.0 if equal else -math.inf, 0.0

    def _limit(self, node: Any, bodies: Rows) -> float:
        if self.walker.parametric and self.walker.symbolic.varies(node):
            bodies.add(node, -1.0)
            return 0.0
        return node if node.__class__ is float else evaluate(node)

    def _range_limit(self, node: Any, absent: float) -> float:
        if node is None or node.__class__ is float:
            return absent if node is None else node
        if not pyo.is_fixed(node):
            raise UnreadableError("is a range whose limits vary. Write it as two constraints")
        return evaluate(node)

    def _dual_columns(self, family: Any, rows: list[Any]) -> list[int]:
        duals = declared_dual(family)
        if duals is None:
            return [-1] * len(rows)
        made = {index: id(variable) for index, variable in duals.items()}
        return [self.walker.columns.get(made.get(row.index(), 0), -1) for row in rows]

    def _taken_as_equation(self, row: Any) -> bool:
        """Beside Complementarity conditions, an equation with a spare variable is one of them."""
        columns = (self.walker.columns.get(id(v)) for v in identify_variables(row.body))
        owners = [self.variables.owner[column] for column in columns if column is not None]
        if row.equality and PAIRED in owners and max(owners) < 0:
            self.equations.append(row)
            return True
        return False

    def _markets(self) -> Markets:
        excess = Rows(self.walker)
        prices: list[Any] = []
        numbers = {id(agent): number for number, agent in enumerate(self.survey.agents)}
        slopes: list[tuple[int, Sequence[int], Floats]] = []  # Each is (slope, column + 1).
        for market in self.survey.markets:
            rows = {}
            try:
                for index, price in market.price.items():
                    if price.fixed:
                        continue
                    for sign, side in market._sides:
                        if index not in side:
                            raise UnreadableError(
                                f"gained the index {index!r} after it was cleared"
                            )
                        excess.add(self.survey.restated.get(id(side[index]), side[index]), sign)
                    if excess.close():
                        self._kink("Market", market, SHARED)
                        self.kinked.append((Smoothing.market, market, index, len(prices)))
                    rows[index] = len(prices)
                    prices.append(price)
                latest = {id(agent): values for agent, values in market._slopes}
                for agent in latest.keys() & numbers.keys():
                    own = self._slopes([latest[agent][index] for index in rows])
                    slopes.append(
                        (numbers[agent], range(len(prices) - len(rows), len(prices)), own)
                    )
            except UnreadableError as error:
                raise self._fault("Market", market, SHARED, error) from None
        agents = np.repeat([agent for agent, _, _ in slopes], [len(own) for _, _, own in slopes])
        places = np.concatenate([ints(), *(ints(places) for _, places, _ in slopes)])
        entries = np.concatenate([np.zeros((0, 2)), *(own for _, _, own in slopes)])
        fall, varying = (sparse(agents, places, k, (len(numbers), len(prices))) for k in entries.T)
        fall.eliminate_zeros()
        varying.eliminate_zeros()
        names, sales = Names(prices, _market_name), excess.finish(self.width)
        columns = ints([self.walker.columns[id(price)] for price in prices])
        return Markets(names, sales, columns, fall, varying.astype(np.int64))

    def _slopes(self, nodes: list[Any]) -> Floats:
        varying, columns = self.survey.slope_variables, self.walker.columns
        slopes = floats(
            [
                (1.0, columns[id(varying[id(node)])] + 1)
                if id(node) in varying
                else (node if isinstance(node, float) else evaluate(node), 0)
                for node in nodes
            ]
        ).reshape(-1, 2)
        for slope in slopes[~np.isfinite(slopes)][:1]:
            raise UnreadableError(f"has an anticipated slope of {slope}")
        return slopes

    def _conditions(self) -> Conditions:
        sources, options = [], []
        for source in self.survey.conditions:
            try:
                choices = readings(source, self.walker)
                trial = Rows(self.walker)
                trial.add(choices[0].gauge.body + choices[0].function)
                trial.close()
            except UnreadableError as error:
                raise self._fault("Complementarity", source, SHARED, error) from None
            if not is_switched_off(choices):
                sources.append(source)
                options.append(choices)
        for row in self.equations:
            sources.append(row)
            options.append([Reading(Side(-math.inf, 0.0, math.inf), row.body - row.upper)])
        free = self.variables.owner == PAIRED
        conditions, chosen, kinked = build_conditions(sources, options, self.walker, free)
        self.written = list(zip(sources, chosen, strict=True))
        for source in kinked:
            self._kink("Condition", source, SHARED)
        return conditions


def _market_name(price: Any) -> str:
    market = price.parent_block().name
    return market + price.name[len(market) + len(".price") :]
