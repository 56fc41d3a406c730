"""Rewrites roots, logarithms and quotients at the edge of their domains."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from eqsolvers.algebra.arrays import Floats, finite_or
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.nonlinear import Nonlinear
from eqsolvers.algebra.tape import ARITHMETIC, replay


def operate(name: str, *arguments: Any) -> Any:
    """One operation of a tape, on CasADi's symbols."""
    return (ca.fabs if name == "abs" else ARITHMETIC.get(name) or getattr(ca, name))(*arguments)


def is_root(name: str, arguments: tuple[Any, ...]) -> bool:
    halved = name == "pow" and arguments[1].is_constant() and float(arguments[1]) == 0.5
    return halved or name == "sqrt"


def rewritten(rows: Expressions, apply: Callable[..., Any]) -> Expressions:
    """With `apply` in the place of `operate`."""
    if not (terms := rows.nonlinear):
        return rows
    symbols, _ = terms.opened()
    values = ca.vertcat(*replay(terms, symbols.nonzeros(), ca.SX, apply))
    return replace(rows, nonlinear=Nonlinear.of(terms.rows, values, terms.columns, symbols))


def as_rows(values: list[Any], rows: Expressions) -> Expressions:
    """One row for each of these values, which `apply` met while rewriting the rows."""
    terms, count = rows.nonlinear, len(values)
    if not count:
        return Expressions.zeros(0, rows.width)
    each = Nonlinear.of(np.arange(count), ca.vertcat(*values), terms.columns, terms.opened()[0])
    return replace(Expressions.zeros(count, rows.width), nonlinear=each)


class Extended(NamedTuple):
    """`rows` equal the original ones wherever no row of `undefined` is positive."""

    rows: Expressions
    undefined: Expressions


def extended(rows: Expressions, box: tuple[Floats, Floats], at: Floats, margin: float) -> Extended:
    """The rows, defined on the whole box. A global solver drops every point at which one is not.

    Each row of `undefined` has a slope near 1 `at` that point. Where the original rows are
    undefined, one of them is positive; it is at least `margin` but for a sliver beside a root.
    """
    guards: list[Any] = []
    symbols, columns = (
        rows.nonlinear.opened()[0] if rows.nonlinear else None,
        rows.nonlinear.columns,
    )

    def apply(name: str, *arguments: Any) -> Any:
        place, domain = _domain(name, arguments)
        if not domain or arguments[place].is_constant():
            return operate(name, *arguments)
        inner = arguments[place]
        tangent = ca.Function("tangent", [symbols], [inner, ca.gradient(inner, symbols)])
        value, slopes = (finite_or(part.full().ravel()) for part in tangent(at[columns]))
        size, low, high = float(abs(slopes).max()) or 1.0, -math.inf, math.inf
        if ca.is_linear(inner, symbols):
            ends = [np.where(slopes == 0, 0.0, end[columns] - at[columns]) * slopes for end in box]
            low, high = (value[0] + pick(*ends).sum() for pick in (np.minimum, np.maximum))
        if domain == "not zero" and low < 0 < high:
            guards.append(2 * margin - ca.fabs(inner) / size)
            # The pole moves off zero, into a sliver that holds no simple number.
            safe = inner + math.pi * _at_least(margin * size - ca.fabs(inner), 0.0)
        else:
            side = -1.0 if domain == "not zero" and high <= 0 else 1.0
            least = 0.0 if domain == "not negative" else margin * size
            if min(side * low, side * high) >= least:
                return operate(name, *arguments)
            guards.append((2 * least - side * inner) / size)
            safe = side * _at_least(side * inner, least)
        return operate(name, *arguments[:place], safe, *arguments[place + 1 :])

    total = rewritten(rows, apply)
    return Extended(total, as_rows(guards, rows))


def _domain(name: str, arguments: tuple[Any, ...]) -> tuple[int, str]:
    """Which argument is restricted, and how."""
    if name == "pow":
        power = float(arguments[1]) if arguments[1].is_constant() else math.nan
        if power.is_integer():
            return 0, "not zero" if power < 0 else ""
        return 0, "not negative" if power > 0 else "positive"
    known = {"sqrt": "not negative", "log": "positive"}
    return (1, "not zero") if name == "div" else (0, known.get(name, ""))


def _at_least(value: Any, least: float) -> Any:
    return (value + least + ca.fabs(value - least)) / 2
