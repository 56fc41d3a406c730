"""Walks Pyomo expressions once, sorting their terms into linear, quadratic and nonlinear."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr as nodes

from eqlib.game.symbolic import Symbolic, UnreadableError, evaluate
from eqsolvers.algebra.arrays import floats, index_type, ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.nonlinear import Nonlinear
from eqsolvers.algebra.products import Products


class Terms:
    """A growing sum. Plain lists, because this is the inner loop of reading a model."""

    __slots__ = ("columns", "constant", "curved", "left", "pair_weights", "right", "weights")

    def __init__(self) -> None:
        self.constant = 0.0
        self.columns: list[int] = []
        self.weights: list[float] = []
        self.left: list[int] = []
        self.right: list[int] = []
        self.pair_weights: list[float] = []
        # (weight, node): turned into CasADi only if it reaches a row.
        self.curved: list[tuple[float, Any]] = []

    @property
    def degree(self) -> int:
        return 3 if self.curved else 2 if self.left else 1 if self.columns else 0

    def add(self, other: "Terms", factor: float) -> None:
        self.constant += factor * other.constant
        self.columns += other.columns
        self.weights += [factor * weight for weight in other.weights]
        if other.left:
            self.left += other.left
            self.right += other.right
            self.pair_weights += [factor * weight for weight in other.pair_weights]
        if other.curved:
            self.curved += [(factor * weight, node) for weight, node in other.curved]

    def add_product(self, first: "Terms", second: "Terms", factor: float) -> None:
        """Add factor * first * second, both of them affine."""
        for operand in (first, second):
            if len(operand.columns) > 8:
                operand.compact()
        for column, weight in zip(first.columns, first.weights, strict=True):
            self.left += [column] * len(second.columns)
            self.right += second.columns
            self.pair_weights += [factor * weight * other for other in second.weights]
        for linear, constant in ((first, second.constant), (second, first.constant)):
            if constant:
                self.columns += linear.columns
                self.weights += [factor * constant * weight for weight in linear.weights]
        self.constant += factor * first.constant * second.constant

    def add_multiple(self, column: int, affine: "Terms", factor: float) -> None:
        """Add factor * x[column] * affine, as in a price times net sales."""
        self.left += [column] * len(affine.columns)
        self.right += affine.columns
        self.pair_weights += [factor * weight for weight in affine.weights]
        if affine.constant:
            self.columns.append(column)
            self.weights.append(factor * affine.constant)

    def compact(self) -> None:
        """Add like terms together."""
        self.columns, self.weights = _collected(self.columns, self.weights)
        if len(self.left) > 1:
            pairs, self.pair_weights = _collected(
                zip(self.left, self.right, strict=True), self.pair_weights
            )
            self.left, self.right = map(list, zip(*pairs, strict=True))
        if len(self.curved) > 1:
            weights, curved = zip(*self.curved, strict=True)
            by_id = {id(node): node for node in curved}
            ids, totals = _collected(map(id, curved), weights)
            self.curved = [(total, by_id[k]) for k, total in zip(ids, totals, strict=True)]


def _collected(keys: Iterable[Any], weights: Iterable[float]) -> tuple[list[Any], list[float]]:
    totals: dict[Any, float] = {}
    for key, weight in zip(keys, weights, strict=True):
        totals[key] = totals.get(key, 0.0) + weight
    return list(totals), list(totals.values())


class Walker:
    """`columns` maps the id of each unknown to its column. Anything else must have a value.

    With `parametric`, Params may be among the unknowns.
    """

    def __init__(self, columns: dict[int, int], parametric: bool = False) -> None:
        self.columns = columns
        self.parametric = parametric
        self.symbolic = Symbolic(columns)
        self._handlers: dict[type, Callable[[Any, float, Terms], None]] = {}
        # By id: the nodes met so far, kept so that no id is reused, and the terms of shared ones.
        self._met: dict[int, Any] = {}
        self._shared: dict[int, Terms] = {}

    def add(self, node: Any, factor: float, terms: Terms) -> None:
        """Add factor * node to the terms."""
        handler = self._handlers.get(node.__class__)
        if handler is None:
            handler = self._handlers[node.__class__] = self._handler_for(node)
        handler(node, factor, terms)

    def terms(self, node: Any) -> Terms:
        """The node's terms, which the caller must not change."""
        terms = self._shared.get(id(node))
        if terms is None:
            terms = Terms()
            self.add(node, 1.0, terms)
            if terms.curved:
                self._share(node, terms)
        return terms

    def _share(self, node: Any, terms: Terms) -> None:
        self._met[id(node)], self._shared[id(node)] = node, terms

    def _handler_for(self, node: Any) -> Callable[[Any, float, Terms], None]:
        if not hasattr(node, "is_expression_type"):
            return self._number
        if node.is_indexed() if hasattr(node, "is_indexed") else False:
            raise UnreadableError(f"uses '{node.name}' without an index")
        if node.is_named_expression_type():
            return self._named_expression
        if not node.is_expression_type():
            return self._leaf
        if not node.is_potentially_variable() and not self.parametric:
            return self._number
        for kind, handler in (
            (nodes.SumExpression, self._sum),
            (nodes.ProductExpression, self._product),
            (nodes.NegationExpression, self._negation),
            (nodes.DivisionExpression, self._division),
            (nodes.PowExpression, self._power),
            (nodes.Expr_ifExpression, self._choice),
        ):
            if isinstance(node, kind):
                return handler
        return self._function

    def _number(self, node: Any, factor: float, terms: Terms) -> None:
        terms.constant += factor * (node if node.__class__ is float else evaluate(node))

    def _leaf(self, node: Any, factor: float, terms: Terms) -> None:
        column = self.columns.get(id(node))
        if column is None:
            terms.constant += factor * evaluate(node)
        else:
            terms.columns.append(column)
            terms.weights.append(factor)

    def _named_expression(self, node: Any, factor: float, terms: Terms) -> None:
        if node.expr is None:
            raise UnreadableError(f"uses the empty Expression '{node.name}'")
        self.add(node.expr, factor, terms)

    def _sum(self, node: Any, factor: float, terms: Terms) -> None:
        """Most sums go straight to the row. A nested one that is met again is kept for later."""
        key = id(node)
        if key not in self._met:
            if self._summands(node, factor, terms):
                self._met[key] = node
            return None
        known = self._shared.get(key)
        if known is None:
            known = Terms()
            self._summands(node, 1.0, known)
            known.compact()
            self._share(node, known)
        return terms.add(known, factor)

    def _summands(self, node: Any, factor: float, terms: Terms) -> bool:
        """Adds them, and says whether any is more than a variable or a multiple of one."""
        find, monomial = self.columns.get, nodes.MonomialTermExpression
        columns, weights, nested = terms.columns, terms.weights, False
        for term in node.args:
            if term.__class__ is monomial:
                weight, variable = term.args
                column = find(id(variable))
                if column is not None and weight.__class__ in native_numeric_types:
                    columns.append(column)
                    weights.append(factor * weight)
                    continue
            elif (column := find(id(term))) is not None:
                columns.append(column)
                weights.append(factor)
                continue
            nested = True
            self.add(term, factor, terms)
        return nested

    def _negation(self, node: Any, factor: float, terms: Terms) -> None:
        self.add(node.args[0], -factor, terms)

    def _product(self, node: Any, factor: float, terms: Terms) -> None:
        left, right = node.args
        if left.__class__ in native_numeric_types:
            return self.add(right, factor * left, terms)
        one, other = self.columns.get(id(left)), self.columns.get(id(right))
        if one is not None and other is not None:
            terms.left.append(one)
            terms.right.append(other)
            return terms.pair_weights.append(factor)
        if one is not None and right.__class__ is nodes.LinearExpression:
            second = self.terms(right)
            if second.degree == 1:
                return terms.add_multiple(one, second, factor)
        first = self.terms(left)
        if not first.degree:
            return self.add(right, factor * first.constant, terms)
        if first.curved and self.symbolic.varies(right):
            return terms.curved.append((factor, node))
        second = self.terms(right)
        if not second.degree:
            return terms.add(first, factor * second.constant)
        if first.degree == second.degree == 1:
            return terms.add_product(first, second, factor)
        return terms.curved.append((factor, node))

    def _division(self, node: Any, factor: float, terms: Terms) -> None:
        divisor = self.terms(node.args[1])
        if divisor.degree:
            terms.curved.append((factor, node))
        elif divisor.constant == 0:
            raise UnreadableError("divides by zero")
        else:
            self.add(node.args[0], factor / divisor.constant, terms)

    def _power(self, node: Any, factor: float, terms: Terms) -> None:
        base, exponent = node.args
        column = self.columns.get(id(base))
        if column is not None and exponent.__class__ in native_numeric_types and exponent == 2:
            terms.left.append(column)
            terms.right.append(column)
            return terms.pair_weights.append(factor)
        inner, power = self.terms(base), self.terms(exponent)
        if power.degree:
            return terms.curved.append((factor, node))
        if not inner.degree or power.constant == 0:
            return self._number(1.0 if inner.degree else node, factor, terms)
        if power.constant == 1:
            return terms.add(inner, factor)
        if power.constant == 2 and inner.degree == 1:
            return terms.add_product(inner, inner, factor)
        return terms.curved.append((factor, node))

    def _choice(self, node: Any, factor: float, terms: Terms) -> None:
        self.add(self.symbolic.chosen_branch(node), factor, terms)

    def _function(self, node: Any, factor: float, terms: Terms) -> None:
        if self.symbolic.varies(node):
            terms.curved.append((factor, node))
        else:
            self._number(node, factor, terms)


class Rows:
    """Collects one row at a time: add terms, then `close` the row."""

    def __init__(self, walker: Walker) -> None:
        self.walker = walker
        self.terms = Terms()
        self._constants: list[float] = []
        self._linear_ends, self._product_ends = [0], [0]
        self._curved: list[Any] = []
        self._curved_weights: list[float] = []
        self._curved_rows: list[int] = []

    def add(self, node: Any, factor: float = 1.0) -> None:
        self.walker.add(node, factor, self.terms)

    def close(self) -> bool:
        """Finish the row, and say whether it has a kink."""
        terms, symbolic = self.terms, self.walker.symbolic
        kinks = symbolic.kinks
        if terms.curved:
            for weight, node in terms.curved:
                if not math.isfinite(weight):
                    raise UnreadableError(f"holds the number {weight}")
                if weight:
                    self._curved.append(symbolic(node))
                    self._curved_weights.append(weight)
                    self._curved_rows.append(len(self._constants))
            terms.curved = []
        self._constants.append(terms.constant)
        terms.constant = 0.0
        self._linear_ends.append(len(terms.columns))
        self._product_ends.append(len(terms.left))
        return symbolic.kinks > kinks

    def curved_columns(self) -> list[int]:
        if not self._curved:
            return []
        return [int(s.name()[1:]) for s in ca.symvar(self._curved_terms())]

    def _curved_terms(self) -> Any:
        return ca.vertcat(ca.SX(0, 1), *self._curved) * ca.DM(floats(self._curved_weights))

    def finish(self, width: int) -> Expressions:
        terms, count = self.terms, len(self._constants)
        kind = index_type(width, len(terms.columns))
        places = (np.array(k, dtype=kind) for k in (terms.columns, self._linear_ends))
        linear = sp.csr_array((floats(terms.weights), *places), shape=(count, width))
        linear.sum_duplicates()
        linear.eliminate_zeros()
        rows = np.repeat(np.arange(count), np.diff(self._product_ends))
        products = Products(rows, ints(terms.left), ints(terms.right), floats(terms.pair_weights))
        symbols = self.walker.symbolic.symbols
        nonlinear = Nonlinear.of(
            ints(self._curved_rows),
            self._curved_terms(),
            ints(sorted(symbols)),
            ca.vertcat(*(symbols[column] for column in sorted(symbols))),
        )
        return Expressions(floats(self._constants), linear, products.merged(), nonlinear)
