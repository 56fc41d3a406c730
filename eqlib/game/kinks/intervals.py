"""The range of a Pyomo expression over its variables' bounds."""

import math
from functools import reduce
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.numeric_types import native_numeric_types
from pyomo.contrib.fbbt import interval
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.visitor import identify_variables

from eqlib.declare.market import Market

Interval = tuple[float, float]


def is_constant(node: Any) -> bool:
    """Pyomo's `is_fixed` also holds of 0 * x, which has no value until x has."""
    return next(identify_variables(node, include_fixed=False), None) is None


class Intervals:
    """With `positive_prices`, a market's price that has no floor is taken to be at least 0.

    `known` has ranges by the id of a node, which may be a parameter that is to vary.
    """

    def __init__(self, known: dict[int, Interval], positive_prices: bool = False) -> None:
        self._known, self._positive_prices = known, positive_prices

    def sign(self, node: Any) -> int | None:
        """1 if it is never negative, -1 if never positive, otherwise None."""
        low, high = self(node)
        return 1 if low >= 0 else -1 if high <= 0 else None

    def __call__(self, node: Any) -> Interval:
        if id(node) in self._known:
            return self._known[id(node)]
        if node.__class__ in native_numeric_types or not node.is_expression_type():
            return (pyo.value(node),) * 2 if is_constant(node) else self._bounds(node)
        if node.is_named_expression_type():
            return self(node.expr)
        if isinstance(node, nodes.Expr_ifExpression):
            return self(node.args[1 if pyo.value(node.args[0]) else 2])
        try:
            return self._operation(node)
        except (PyomoException, ArithmeticError, ValueError, NotImplementedError):
            return -math.inf, math.inf

    def _bounds(self, variable: Any) -> Interval:
        """A bound moves with the parameters in it, unless the domain overrides it."""
        priced = self._positive_prices and isinstance(variable.parent_block(), Market)
        ends = list(_closed(0.0 if priced and variable.lb is None else variable.lb, variable.ub))
        for side, declared in enumerate((variable._lb, variable._ub)):
            if declared is not None and pyo.value(declared) == ends[side]:
                ends[side] = self(declared)[side]
        return ends[0], ends[1]

    def _operation(self, node: Any) -> Interval:
        if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            pick = max if isinstance(node, nodes.MaxExpression) else min
            lows, highs = zip(*map(self, node.args), strict=True)
            return pick(lows), pick(highs)
        if isinstance(node, nodes.AbsExpression):
            return interval.interval_abs(*self(node.args[0]))
        if isinstance(node, nodes.NegationExpression):
            return interval.sub(0.0, 0.0, *self(node.args[0]))
        for kind, join in (
            (nodes.SumExpression, interval.add),
            (nodes.ProductExpression, interval.mul),
        ):
            if isinstance(node, kind):
                return reduce(lambda one, other: join(*one, *other), map(self, node.args))
        # Pyomo knows every smooth function, but no kink within one.
        stand_ins = [self._stand_in(argument) for argument in node.args]
        if all(map(is_constant, stand_ins)):
            return (node._apply_operation(stand_ins),) * 2
        return _closed(*compute_bounds_on_expr(node.create_node_with_local_data(tuple(stand_ins))))

    def _stand_in(self, node: Any) -> Any:
        low, high = self(node)
        if low == high:
            return low
        variable = pyo.Var(bounds=(low, high))
        variable.construct()
        return variable


def _closed(low: float | None, high: float | None) -> Interval:
    return -math.inf if low is None else low, math.inf if high is None else high
