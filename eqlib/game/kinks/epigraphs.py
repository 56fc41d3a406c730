"""Replaces each kink of one expression by a variable.

Where the chooser wants max(a, b) small, it becomes a variable t of its own with t >= a and t >= b:
the epigraph form. Where it cannot move a or b, a complementarity condition determines t.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.visitor import identify_variables

from eqlib.declare.kinks import maximum
from eqlib.game.auxiliary import add_positive_part, add_row, add_variable, shortened
from eqlib.game.kinks.intervals import Intervals, is_constant
from eqlib.game.survey import Survey

_INCREASING = ("exp", "log", "log10", "sqrt", "atan", "tanh", "sinh", "asinh")
_KINKS = (nodes.AbsExpression, nodes.MaxExpression, nodes.MinExpression)


@dataclass(frozen=True)
class Viewpoint:
    """Whose expression it is: the `owner` of new rows, and who moves a variable, if anybody."""

    owner: int
    mover: Callable[[Any], int | None]
    intervals: Intervals

    def movers(self, node: Any) -> list[int]:
        found = map(self.mover, identify_variables(node, include_fixed=False))
        return sorted({agent for agent in found if agent is not None})


class Epigraphs:
    """`wish` is 1 where a smaller value never hurts, -1 where a larger never does, else None."""

    def __init__(self, survey: Survey, has_kink: Callable[[Any], bool]) -> None:
        self._survey, self._has_kink = survey, has_kink
        self._made: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def obstacle(self, node: Any, wish: int | None, view: Viewpoint) -> Any:
        """The first kink that has no exact smooth form, or None."""
        if not self._has_kink(node):
            return None
        if isinstance(node, _KINKS):
            side, pieces = _pieces(node, view.intervals)
            if len(pieces) > 1 and view.movers(node) and wish != side:
                return node
            inner = [(piece, wish if view.movers(node) else None) for piece in pieces]
        else:
            inner = list(_arguments(node, wish, view.intervals))
        found = (self.obstacle(argument, its_wish, view) for argument, its_wish in inner)
        return next((kink for kink in found if kink is not None), None)

    def smoothed(self, node: Any, view: Viewpoint, curved: bool = False) -> Any:
        """The expression without kinks, given that it has no obstacle."""
        if not self._has_kink(node):
            return node
        if node.is_named_expression_type():
            return self.smoothed(node.expr, view, curved)
        if isinstance(node, _KINKS):
            movers = view.movers(node)
            key = (id(node), view.owner, curved, *movers) if movers else (id(node),)
            if key not in self._made:
                self._made[key] = self._kink(node, view, movers, curved), node
            return self._made[key][0]
        if isinstance(node, nodes.Expr_ifExpression):
            return self.smoothed(_branch(node), view, curved)
        if isinstance(node, nodes.SumExpression):
            return sum(self.smoothed(term, view, curved) for term in node.args)
        curved = curved or not _is_linear_in_kinks(node, self._has_kink)
        arguments = tuple(self.smoothed(argument, view, curved) for argument in node.args)
        return node.create_node_with_local_data(arguments)

    def _kink(self, node: Any, view: Viewpoint, movers: list[int], curved: bool) -> Any:
        survey = self._survey
        name = survey.labels.get(id(node)) or shortened(node)
        side, pieces = _pieces(node, view.intervals)
        pieces = [self.smoothed(piece, view, curved) for piece in pieces]
        if len(pieces) == 1:
            return pieces[0]
        if not movers:
            best, *others = sorted(pieces, key=lambda piece: not is_constant(piece))
            for piece in others:
                excess = side * (piece - best)
                best = best + side * add_positive_part(
                    survey, shortened(maximum(excess, 0)), excess
                )
            return best
        # A power or a product is monotone only where its argument keeps its sign.
        sign = view.intervals.sign(node) if curved else None
        bounds = {1: (0, None), -1: (None, 0), None: (None, None)}[sign]
        first = add_variable(survey, name, movers[0], node, bounds)
        # In a shared row, each agent that moves the kink must be able to move its bound alone.
        level = sum((add_variable(survey, name, agent, 0.0) for agent in movers[1:]), first)
        for number, piece in enumerate(pieces, 1):
            relation = piece - level <= 0 if side > 0 else level - piece <= 0
            row = add_row(survey, f"piece {number} of {first.name}", view.owner, relation)
            survey.defined[id(row)] = first
        return level


def slope_sign(node: Any, variables: set[int], intervals: Intervals) -> int | None:
    """1 if it never falls as the variables with these ids rise, -1 if it never rises, else None."""
    if id(node) in variables:
        return 1
    if isinstance(node, nodes.AbsExpression):
        inner = [(node.args[0], intervals.sign(node.args[0]))]
    elif isinstance(node, _KINKS):
        inner = [(piece, 1) for piece in node.args]
    else:
        inner = list(_arguments(node, 1, intervals))
    signs = {
        _times(sign, slope_sign(argument, variables, intervals))
        for argument, sign in inner
        if not variables.isdisjoint(map(id, identify_variables(argument)))
    }
    return signs.pop() if len(signs) == 1 else None


def _pieces(kink: Any, intervals: Intervals) -> tuple[int, list[Any]]:
    """1 for a maximum and -1 for a minimum, and the terms that the bounds leave in the running."""
    side = -1 if isinstance(kink, nodes.MinExpression) else 1
    terms = [kink.args[0], -kink.args[0]] if isinstance(kink, nodes.AbsExpression) else kink.args
    spans = [sorted(side * end for end in intervals(term)) for term in terms]
    leading = max(range(len(terms)), key=lambda k: spans[k])
    kept = [k for k, (_, high) in enumerate(spans) if k == leading or high > spans[leading][0]]
    return side, [terms[k] for k in kept]


def _branch(choice: Any) -> Any:
    return choice.args[1 if pyo.value(choice.args[0]) else 2]


def _is_linear_in_kinks(node: Any, has_kink: Callable[[Any], bool]) -> bool:
    if isinstance(node, nodes.ProductExpression):
        return not all(map(has_kink, node.args))
    if isinstance(node, nodes.DivisionExpression):
        return not has_kink(node.args[1])
    return isinstance(node, nodes.NegationExpression)


def _arguments(node: Any, wish: int | None, intervals: Intervals) -> Iterator[tuple[Any, Any]]:
    """Each argument, with the wish that it inherits where the operation is monotone in it."""
    if node.is_named_expression_type():
        yield node.expr, wish
    elif isinstance(node, nodes.Expr_ifExpression):
        yield _branch(node), wish
    else:
        for argument, slope in zip(node.args, _slope_signs(node, intervals), strict=True):
            yield argument, _times(wish, slope)


def _slope_signs(node: Any, intervals: Intervals) -> list[int | None]:
    if isinstance(node, nodes.SumExpression):
        return [1] * node.nargs()
    if isinstance(node, nodes.NegationExpression):
        return [-1]
    if isinstance(node, nodes.UnaryFunctionExpression):
        return [1 if node.getname() in _INCREASING else None]
    first, second = map(intervals.sign, node.args)
    if isinstance(node, nodes.ProductExpression):
        return [second, first]
    if isinstance(node, nodes.DivisionExpression):
        return [second, _times(-1, first) if second else None]
    base, power = node.args
    if is_constant(base):
        return [None, 1 if pyo.value(base) >= 1 else -1]
    even = is_constant(power) and pyo.value(power) % 2 == 0
    return [_times(first, second) if first == 1 or even else None, None]


def _times(one: int | None, other: int | None) -> int | None:
    return None if one is None or other is None else one * other
