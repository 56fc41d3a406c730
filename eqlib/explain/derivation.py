"""Each agent's problem, Lagrangian and conditions in symbols, matching `forms.kkt`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from eqlib.declare.duals import declared_dual
from eqlib.explain.algebra import Sum, Symbol, Translator, atom, gradient, product, scaled, total
from eqlib.game.game import SHARED
from eqlib.game.reader import Binding
from eqsolvers.algebra.arrays import members


class Statement(NamedTuple):
    """One statement about `label`. `pattern` has {0}, {1}, ... for the parts."""

    label: Symbol
    pattern: str
    parts: tuple[Sum, ...]


@dataclass
class Section:
    """`agent` is the family of agents that it describes, if any."""

    title: str
    agent: str | None = None
    rows: dict[str, list[Statement]] = field(default_factory=dict)

    def add(self, heading: str, row: Statement) -> None:
        self.rows.setdefault(heading, []).append(row)


class Limits(NamedTuple):
    lower: Sum | None
    upper: Sum | None


def _between(limits: Limits, middle: str, first: int) -> tuple[str, tuple[Sum, ...]]:
    """'lower <= middle <= upper' with the limits as parts `first` onwards."""
    a, b = f"{{{first}}}", f"{{{first + 1}}}"
    if limits.lower is None:
        return (
            (f"{middle} free", ())
            if limits.upper is None
            else (f"{middle} <= {a}", (limits.upper,))
        )
    if limits.upper is None or limits.upper == limits.lower:
        return f"{middle} {'>=' if limits.upper is None else '='} {a}", (limits.lower,)
    return f"{a} <= {middle} <= {b}", (limits.lower, limits.upper)


def _complementary(label: Symbol, function: Sum, variable: Sum, limits: Limits) -> Statement:
    sign = {
        (False, False): " = 0",
        (True, False): " >= 0",
        (False, True): " <= 0",
        (True, True): "",
    }
    bounds, parts = _between(limits, "{1}", 2)
    relation = sign[limits.lower is not None, limits.upper is not None]
    return Statement(label, f"{{0}}{relation} _|_ {bounds}", (function, variable, *parts))


class Derivation:
    def __init__(self, binding: Binding) -> None:
        binding = binding.unpooled or binding
        self.binding, self.game, self.read = binding, binding.game, Translator()
        self.survey = binding.survey
        self.duals = [self._dual_symbol(row) for row in binding.constraints]
        for component in (*binding.variables, *binding.agents):
            self.read.symbol(component)
        self._excess: dict[Symbol, Sum] = {}
        self._slopes: dict[int, dict[Symbol, Sum]] = {}
        # By the id of an agent and a price: all the prices in its pool.
        self._pools: dict[tuple[int, Symbol], list[Symbol]] = {}
        for market in self.survey.markets:
            self._read_market(market)

    def components(self) -> dict[Symbol, Any]:
        """What each symbol read so far stands for. A dual stands for its constraint."""
        return self.read.components | dict(zip(self.duals, self.binding.constraints, strict=True))

    def _dual_symbol(self, row: Any) -> Symbol:
        name = self.read.symbol(row)
        symbol = Symbol(f"dual({name.family})", name.at)
        exposed = declared_dual(row.parent_component())
        if exposed is not None and (not exposed.is_indexed() or row.index() in exposed._data):
            self.read.aliases[id(exposed[row.index()])] = symbol
        return symbol

    def _read_market(self, market: Any) -> None:
        pools: dict[tuple[int, Any], list[Symbol]] = {}
        for index, price in market.price.items():
            if self.binding.position(price) is not None:
                symbol = self.read.symbol(price)
                restated, varying = self.survey.restated, self.survey.slope_variables
                sides = (
                    scaled(self.read(restated.get(id(side[index]), side[index])), sign)
                    for sign, side in market._sides
                )
                self._excess[symbol] = total(sides)
                for agent, slopes in market._slopes:
                    slope = varying.get(id(slopes[index]), slopes[index])
                    self._slopes.setdefault(id(agent), {})[symbol] = self.read(slope)
                for agent, keys in market._pools.items():
                    pool = pools.setdefault((id(agent), keys[index]), [])
                    pool.append(symbol)
                    self._pools[id(agent), symbol] = pool

    def _limit(self, node: Any, value: float) -> Sum | None:
        """The declared expression, unless a domain makes the true limit another."""
        if np.isinf(value):
            return None
        return self.read(node if node is not None and pyo.value(node) == value else value)

    def _bounds(self, column: int) -> Limits:
        variable, table = self.binding.variables[column], self.game.variables
        return Limits(
            self._limit(variable._lb, table.lower[column]),
            self._limit(variable._ub, table.upper[column]),
        )

    def _constraint(self, row: int) -> tuple[Sum, Limits]:
        stated = self.binding.constraints[row]
        if id(stated) in self.survey.restated:
            stated = pyo.Constraint(expr=self.survey.expression(stated))
            stated.construct()
        lower, body, upper = stated.to_bounded_expression()
        table = self.game.constraints
        return self.read(body), Limits(
            self._limit(lower, table.lower[row]), self._limit(upper, table.upper[row])
        )

    def _statement(self, row: int, body: Sum, limits: Limits) -> Statement:
        pattern, parts = _between(limits, "{0}", 1)
        return Statement(self.read.symbol(self.binding.constraints[row]), pattern, (body, *parts))

    def _slackness(self, row: int, body: Sum, limits: Limits) -> Statement:
        """At a lower limit, a minimiser's dual is positive and a maximiser's negative."""
        dual, sense = self.duals[row], self.game.constraints.sense[row]
        if limits.lower is not None and limits.upper is not None and limits.lower != limits.upper:
            return _complementary(dual, scaled(atom(dual), sense), body, limits)
        excess = scaled(total([body, scaled(limits.lower or limits.upper or {}, -1)]), sense)
        if limits.lower == limits.upper:
            return _complementary(dual, excess, atom(dual), Limits(None, None))
        positive = (limits.lower is not None) == (sense > 0)
        return _complementary(
            dual, excess, atom(dual), Limits({}, None) if positive else Limits(None, {})
        )

    def _charge(self, row: int, body: Sum, limits: Limits, sense: float) -> Sum:
        """The row's term in a Lagrangian of this sense. A range has no limit in it."""
        ranged = None not in limits and limits.lower != limits.upper
        excess = total([body, scaled({} if ranged else limits.lower or limits.upper or {}, -1)])
        return scaled(
            product(atom(self.duals[row]), excess), -sense * self.game.constraints.sense[row]
        )

    def sections(self, agents: list[int] | None = None) -> Iterator[Section]:
        """For the given agents alone, or for everyone and then what belongs to nobody."""
        game = self.game
        found: dict[str, Section] = {}
        rows, columns = (
            members(part.owner, len(game.agents)) for part in (game.constraints, game.variables)
        )
        shared = {
            k: self._constraint(k)
            for k in np.flatnonzero(game.constraints.owner == SHARED).tolist()
        }
        for number in range(len(game.agents)) if agents is None else agents:
            family = self.read.symbol(self.binding.agents[number]).family
            title = "Leader" if game.agents.is_leader[number] else "Agent"
            if game.is_staged and game.agents.is_leader[number]:
                title = f"Stage {game.agents.stage[number]} leader"
            section = found.setdefault(family, Section(title, family))
            self._agent(section, number, rows[number].tolist(), columns[number].tolist(), shared)
        yield from found.values()
        if agents is None:
            yield from (section for section in self._outside(shared) if section.rows)

    def _agent(
        self,
        section: Section,
        number: int,
        rows: list[int],
        columns: list[int],
        shared: dict[int, tuple[Sum, Limits]],
    ) -> None:
        block, sense = self.binding.agents[number], self.game.agents.sense[number]
        label, objective = (
            self.read.symbol(block),
            self.read(self.survey.expression(self.survey.objectives[number][0])),
        )
        section.add("minimise" if sense > 0 else "maximise", Statement(label, "{0}", (objective,)))
        chosen = {self.read.symbol(self.binding.variables[j]): self._bounds(j) for j in columns}
        for symbol, bounds in chosen.items():
            pattern, parts = _between(bounds, "{0}", 1)
            section.add("over", Statement(symbol, pattern, (atom(symbol), *parts)))
        own = {row: self._constraint(row) for row in rows}
        for row, stated in own.items():
            section.add("subject to", self._statement(row, *stated))
        if self.game.agents.is_leader[number]:
            return
        held = {
            k: row
            for k, row in shared.items()
            if any(s in chosen for t in row[0] for s in t.symbols)
        }
        charges = (self._charge(row, *stated, sense) for row, stated in (own | held).items())
        lagrangian, slopes = total([objective, *charges]), self._slopes.get(id(block), {})
        section.add("Lagrangian", Statement(label, "{0}", (lagrangian,)))
        derivatives = gradient(lagrangian, lambda symbol: symbol in chosen or symbol in slopes)
        parts_of = {symbol: [derivatives.get(symbol, {})] for symbol in chosen}
        for price, slope in slopes.items():
            excess = total(self._excess[k] for k in self._pools.get((id(block), price), [price]))
            for symbol, sales in gradient(excess, chosen.__contains__).items():
                if response := scaled(product(slope, sales), -1):
                    parts = atom(price), atom(symbol), response
                    section.add("conjecture", Statement(symbol, "∂{0}/∂{1} = {2}", parts))
                    parts_of[symbol].append(product(response, derivatives.get(price, {})))
        for symbol, bounds in chosen.items():
            section.add(
                "conditions",
                _complementary(
                    symbol, scaled(total(parts_of[symbol]), sense), atom(symbol), bounds
                ),
            )
        for row, stated in own.items():
            section.add("conditions", self._slackness(row, *stated))

    def _outside(self, shared: dict[int, tuple[Sum, Limits]]) -> Iterator[Section]:
        common, clearing, written = (
            Section("Shared constraints"),
            Section("Markets"),
            Section("Written by hand"),
        )
        given = Section("Taken as given")
        for row, stated in shared.items():
            common.add("conditions", self._slackness(row, *stated))
        for column in self.game.markets.price_column.tolist():
            price = self.read.symbol(self.binding.variables[column])
            clearing.add(
                "conditions",
                _complementary(price, self._excess[price], atom(price), self._bounds(column)),
            )
        conditions = self.game.conditions
        for k, (source, reading) in enumerate(self.binding.conditions):
            limits = Limits(
                self._limit(None, conditions.lower[k]), self._limit(None, conditions.upper[k])
            )
            free = limits == (None, None)
            gauge = self.binding.variables[conditions.column[k]] if free else reading.gauge.body
            pair = _complementary(
                self.read.symbol(source), self.read(reading.function), self.read(gauge), limits
            )
            is_ours = self.game.variables.auxiliary[conditions.column[k]]
            (given if is_ours else written).add("conditions", pair)
        yield from (common, clearing, written, given)
