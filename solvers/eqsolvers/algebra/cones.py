"""Rewrites second-order cones, which are convex sets, as convex functions."""

from dataclasses import replace

import casadi as ca
import numpy as np

from eqsolvers.algebra.arrays import Ints, entry_rows, finite_or, group_sums
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.nonlinear import Nonlinear, pick
from eqsolvers.algebra.problems import Program


def with_convex_cones(program: Program) -> Program:
    return with_norms(_with_ratios(program))[0]


def with_norms(program: Program) -> tuple[Program, Ints]:
    """Each row `|v|**2 <= t**2` becomes `|v| <= t`, and `|v|**2 <= t * u` a like one; and which do.

    Here v is affine, and t and u are variables from 0 up, times a positive number.
    """
    rows, terms, count = program.constraints, program.constraints.products, len(program.row_lower)
    above = np.isinf(program.row_upper)
    sides, limits = (
        np.where(above, -1.0, 1.0),
        np.where(above, program.row_lower, program.row_upper),
    )
    able = (above | np.isinf(program.row_lower)) & np.isfinite(limits)
    able[rows.nonlinear.rows] = False
    weights, is_square = terms.weights * sides[terms.rows], terms.left == terms.right
    able &= group_sums(terms.rows, is_square & (weights > 0), count) > 0
    if not able.any():
        return program, np.zeros(0, dtype=np.int64)
    # A radius stands in no other term of its row.
    cells = [terms.rows * rows.width + k for k in (terms.left, terms.right)]
    straight = entry_rows(rows.linear) * rows.width + rows.linear.indices
    used, uses = np.unique(np.r_[cells[0], cells[1][~is_square], straight], return_counts=True)
    is_radius = able[terms.rows] & (weights < 0)
    for cell, columns in zip(cells, (terms.left, terms.right), strict=True):
        is_radius &= (uses[np.searchsorted(used, cell)] == 1) & (program.lower[columns] >= 0)
    is_radius &= group_sums(terms.rows, is_radius, count)[terms.rows] == 1
    if not is_radius.any():
        return program, np.zeros(0, dtype=np.int64)
    radii, sizes = terms.take(is_radius), np.sqrt(-weights[is_radius])
    rest = replace(rows, products=terms.take(~is_radius)).shifted(-finite_or(limits))
    x = ca.SX.sym("x", rows.width)
    t, u = (ca.DM(sizes) * pick(x, k) for k in (radii.left, radii.right))
    inner = rest.scaled(sides).take(radii.rows).symbolic(x) + (t - u) ** 2 / 4
    places = np.arange(len(radii))
    means = (
        Expressions.variables(k, rows.width).scaled(-sizes / 2) for k in (radii.left, radii.right)
    )
    roots = Nonlinear.of(places, ca.sqrt(inner), np.arange(rows.width), x)
    norms = replace(next(means) + next(means), nonlinear=roots)
    proved = convex_rows(norms, program.lower, program.upper)[0]
    cones = radii.rows[proved]
    kept = ~np.isin(np.arange(count), cones)
    norms = norms.take(proved).scaled(sides[cones]).summed(cones, count)
    return replace(
        program,
        constraints=rows.take(kept).summed(np.flatnonzero(kept), count) + norms,
        row_lower=np.where(~kept & above, 0.0, program.row_lower),
        row_upper=np.where(~kept & ~above, 0.0, program.row_upper),
    ), cones


def _with_ratios(program: Program) -> Program:
    """Each row `sum of squares <= u * v`, with v > 0, becomes `sum of squares / v <= u`."""
    rows, terms, count = program.constraints, program.constraints.products, len(program.row_lower)
    if not terms:
        return program
    below = np.isinf(program.row_lower) & (program.row_upper == rows.constant)
    above = np.isinf(program.row_upper) & (program.row_lower == rows.constant)
    weights = terms.weights * np.where(above, -1.0, 1.0)[terms.rows]
    square = (terms.left == terms.right) & (weights > 0)
    positive = np.maximum(program.lower[terms.left], program.lower[terms.right]) > 0
    cross = (terms.left != terms.right) & (weights < 0) & positive
    cone = (below | above) & (np.diff(rows.linear.indptr) == 0)
    cone &= (group_sums(terms.rows, cross, count) == 1) & (
        group_sums(terms.rows, ~square, count) == 1
    )
    cone[rows.nonlinear.rows] = False
    if not cone.any():
        return program
    divisor = np.zeros(count, dtype=np.int64)
    larger = np.where(program.lower[terms.left] > 0, terms.left, terms.right)
    divisor[terms.rows[cross]] = larger[cross]
    squares, crosses = (terms.take(kind & cone[terms.rows]) for kind in (square, cross))
    columns = np.union1d(squares.left, divisor[cone])
    x = ca.SX.sym("x", len(columns))
    top, bottom = (
        pick(x, np.searchsorted(columns, k)) for k in (squares.left, divisor[squares.rows])
    )
    ratios = Nonlinear.of(squares.rows, ca.DM(squares.weights) * (top**2 / bottom), columns, x)
    other = crosses.left + crosses.right - divisor[crosses.rows]
    linear = Expressions.variables(other, rows.width).scaled(crosses.weights)
    rewritten = replace(linear.summed(crosses.rows, count), nonlinear=ratios)
    kept = replace(rows, products=terms.take(~cone[terms.rows]))
    return replace(program, constraints=kept + rewritten)
