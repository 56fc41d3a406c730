"""Sorts the terms of a Pyomo expression by the owner of their variables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.visitor import identify_variables

from eqlib.decentralization.arguments import joined_term


def _terms(expression: Any) -> Iterator[tuple[Any, Any]]:
    """Pairs of a factor and a term. Sums are multiplied out by whatever holds no free variable."""
    stack: list[tuple[Any, Any]] = [(1, expression)]
    while stack:
        factor, node = stack.pop()
        if isinstance(node, nodes.SumExpression):
            stack += ((factor, term) for term in reversed(node.args))
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-factor, node.args[0]))
        elif isinstance(node, nodes.DivisionExpression) and pyo.is_fixed(node.args[1]):
            stack.append((factor / node.args[1], node.args[0]))
        elif isinstance(node, nodes.ProductExpression) and (order := _factor_first(*node.args)):
            stack.append((factor * order[0], order[1]))
        else:
            yield factor, node


def _factor_first(left: Any, right: Any) -> tuple[Any, Any] | None:
    """A fixed variable stays the term beside a number, so that its owner is known."""
    for is_given in (_holds_no_variable, pyo.is_fixed):
        if is_given(left):
            return left, right
        if is_given(right):
            return right, left
    return None


def _holds_no_variable(node: Any) -> bool:
    return node.__class__ in native_types or not node.is_potentially_variable()


def variables_in(node: Any) -> list[Any]:
    if _holds_no_variable(node):
        return []
    return [node] if node.is_variable_type() else list(identify_variables(node))


def by_owner(expression: Any, owner: Mapping[int, Any], place: str) -> dict[Any, Any]:
    """Each owner's part, and under None the rest. `owner` goes by the id of each variable."""
    parts = defaultdict(list)
    for factor, term in _terms(expression):
        variables = variables_in(term)
        free = [variable for variable in variables if not variable.fixed]
        owners = list(dict.fromkeys(owner.get(id(variable)) for variable in free or variables))
        if free and len(owners) > 1:
            raise joined_term(place, list(map(original_name, free)), owners)
        parts[owners[0] if len(owners) == 1 else None].append(factor * term)
    return {name: sum(terms) for name, terms in parts.items()}


def original_name(variable: Any) -> str:
    """Without the agent on which it now lies."""
    block = variable.parent_block()
    while block.parent_block() is not None and block.parent_block().parent_block() is not None:
        block = block.parent_block()
    return variable.getname(fully_qualified=True, relative_to=block)
