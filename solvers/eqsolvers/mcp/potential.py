"""A symmetric MCP as the one optimisation problem whose conditions it is: its potential.

Once its rows are weighted, such an MCP has primal unknowns x and dual ones y, with

    F_x = grad f(x) - J_g(x)' y    and    F_y = g(x) + C y.

For l <= y <= u, the program minimises f(x) + t' C t / 2 - l' v + u' w subject to
g(x) + C t = v - w and v, w >= 0. The multipliers of those rows are y.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    finite_or,
    first_columns,
    group_sums,
    ints,
    selection,
    sparse,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.nonlinear import Nonlinear
from eqsolvers.algebra.problems import MCP, Program, Solution
from eqsolvers.algebra.products import Products
from eqsolvers.algebra.symmetry import row_weights, two_sides


@dataclass(frozen=True, eq=False)
class Potential:
    """The program's first columns are the MCP's `primal` unknowns, and its rows the others."""

    problem: MCP
    program: Program
    primal: Mask

    def unknowns(self, solution: Solution) -> Floats | None:
        if solution.x is None or solution.duals is None:
            return None
        z = np.empty(len(self.problem))
        z[self.primal], z[~self.primal] = solution.x[: self.primal.sum()], solution.duals
        return np.clip(z, self.problem.lower, self.problem.upper)


def find_potential(problem: MCP, curved: Nonlinear | None = None) -> Potential | None:
    """None if the MCP is not symmetric under any weights.

    A function cannot be read off its gradient, so f's terms beyond the quadratic ones are given as
    `curved`. Each counts with the weight of its first unknown's row.
    """
    curved, size = curved or Nonlinear(), len(problem)
    z = _random_point(problem)
    jacobian = problem.functions.jacobian(z)
    if (sides := two_sides(jacobian)) is None:
        return None
    weights = row_weights(jacobian)
    functions = problem.functions.scaled(weights)
    primal = _primal_side(problem, curved, *sides)
    first = first_columns(curved.pattern(size))
    terms = curved.rearranged(np.arange(len(curved)), np.zeros_like(first), weights[first])
    cost = _integral(functions, primal) + replace(Expressions.zeros(1, size), nonlinear=terms)
    rows = functions.take(~primal)
    # Whatever was assumed above, the program's conditions must be the MCP's.
    gradient = cost.jacobian(z).toarray()[0] - z[~primal] @ rows.jacobian(z)
    misfit = abs(gradient - primal * functions(z))
    if not (misfit <= 1e-7 * functions.magnitude(z)).all():
        return None
    return Potential(problem, _program(problem, cost, rows, primal), primal)


def _random_point(problem: MCP) -> Floats:
    low = finite_or(problem.lower, finite_or(problem.upper - 1, 0.0))
    width = np.minimum(problem.upper - low, 1.0)
    near = np.clip(problem.start, low, problem.upper - width)
    return near + width * np.random.default_rng(0).uniform(0.1, 0.9, len(problem))


def _primal_side(problem: MCP, curved: Nonlinear, blocks: Ints, signs: Floats) -> Mask:
    """In each block, the side that it would take more further columns to treat as dual."""
    limited = [np.isfinite(k) & (k != 0) for k in (problem.lower, problem.upper)]
    # A tie goes to the larger side, which leaves fewer rows.
    need = 1e-9 + np.sum([*limited, problem.functions.linear.diagonal() != 0], axis=0)
    # The dual rows may be nonlinear in the primal unknowns alone.
    products, terms = problem.functions.products, problem.functions.nonlinear
    term, column = terms.incidence
    across = signs[terms.rows[term]] != signs[column]
    alone = group_sums(term, ~across, len(terms))[term] == 0
    squared = products.left[signs[products.left] == signs[products.right]]
    need[np.r_[curved.columns, squared, column[alone]]] += 3 * len(problem)
    return signs * np.copysign(1.0, group_sums(blocks, signs * need, len(problem)))[blocks] > 0


def _integral(functions: Expressions, primal: Mask) -> Expressions:
    """The quadratic part of f(x), plus t' C t / 2, from the entries within each side."""
    entries = functions.linear.tocoo()
    within = primal[entries.row] == primal[entries.col]
    left, right = ints(entries.row[within]), ints(entries.col[within])
    squares = Products(np.zeros_like(left), left, right, entries.data[within] / 2).merged()
    return replace(Expressions.affine((functions.constant * primal)[None, :]), products=squares)


def _program(problem: MCP, cost: Expressions, rows: Expressions, primal: Mask) -> Program:
    size, low, high = len(problem), problem.lower[~primal], problem.upper[~primal]
    copied = np.flatnonzero(~primal & (rows.pattern.sum(axis=0) > 0))
    columns = np.r_[np.flatnonzero(primal), copied]
    # A limit of zero needs no column, because it only makes the row an inequality.
    floors, caps = (np.flatnonzero(np.isfinite(k) & (k != 0)) for k in (low, high))
    extra = len(floors) + len(caps)
    width = len(columns) + extra
    place = sp.csr_array(selection(columns, size).T @ sp.eye_array(len(columns), width))
    added = np.arange(len(columns), width)
    signs = np.r_[-np.ones(len(floors)), np.ones(len(caps))]
    surplus = sparse(np.r_[floors, caps], added, signs, (len(rows), width))
    prices = sparse(np.zeros(extra), added, signs * np.r_[low[floors], high[caps]], (1, width))
    return Program(
        cost.substitute(place) + Expressions.affine(prices),
        rows.substitute(place) + Expressions.affine(surplus),
        np.where(high == 0, -np.inf, 0.0),
        np.where(low == 0, np.inf, 0.0),
        np.r_[np.where(primal, problem.lower, -np.inf)[columns], np.zeros(extra)],
        np.r_[np.where(primal, problem.upper, np.inf)[columns], np.full(extra, np.inf)],
        np.r_[problem.start[columns], np.zeros(extra)],
    )
