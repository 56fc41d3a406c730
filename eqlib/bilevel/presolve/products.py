"""Removes price-times-quantity terms from the leader's cost and constraints, exactly.

Each complementarity gives a quadratic that is zero at every feasible point, and so does a linear
equation times any variable. A linear program finds the multiples of these that cancel the cost's
products. Strong duality is the case in which all of one follower's multiples are equal.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import breadth_first_order, connected_components

from eqlib.bilevel.pairs import Pairs
from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    group_maxima,
    group_sums,
    ints,
    linked_columns,
    selection,
    sparse,
)
from eqsolvers.algebra.curvature import semidefinite_columns
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.nonlinear import Nonlinear
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.algebra.products import Products
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program
from eqsolvers.tolerances import (
    CANCELLATION_ERROR,
)

_MOST_DENSE_COLUMNS = 400


def _with_products(program: Program) -> tuple[Ints, Expressions, Floats]:
    """The cost (row 0) and the constraints that hold products, without their other curved terms.

    They come as numbers, as functions that are convex if all is well, and with the signs for that.
    """
    held = np.unique(program.constraints.products.rows)
    rows, signs = program.objective.summed(), np.where(program.row_upper < np.inf, 1.0, -1.0)[held]
    if len(held):
        rows = Expressions.stack([rows, program.constraints.take(held).scaled(signs)])
    return np.r_[0, 1 + held], replace(rows, nonlinear=Nonlinear()), np.r_[1.0, signs]


def has_bent_products(program: Program) -> bool:
    """Whether products keep the cost or a constraint from being convex."""
    return not _is_convex(_with_products(program)[1]).all()


def _is_convex(rows: Expressions) -> Mask:
    copies, group = rows, np.zeros(rows.width, np.int64)
    if len(rows) > 1:
        copies, group, _ = rows.separated(np.arange(len(rows)))
    return group_sums(group, ~semidefinite_columns(copies.hessian()), len(rows)) == 0


def without_products(pairs: Pairs, deadline: Deadline) -> Pairs:
    """The same problem, convex in each block of each row where the identities allow it."""
    program, (numbers, targets, signs) = pairs.program, _with_products(pairs.program)
    if (convex := _is_convex(targets)).all():
        return pairs
    gaps = pairs.gaps()
    known, used = Expressions.stack([gaps, pairs.mpec.identities]), np.zeros(len(gaps))
    if convex.any():
        numbers, targets, signs = numbers[~convex], targets.take(~convex), signs[~convex]
    for with_equations in (False, True):
        if with_equations:
            known = Expressions.stack([known, _multiplied_equations(program, targets)])
        targets, multiples = _cancelled(targets, known, gaps, deadline)
        used += multiples[: len(used)]
        if (convex := _is_convex(targets)).all():
            break
    if numbers[0] == 0 and not convex[0]:
        cost, added = _with_curvature(targets.take(numbers == 0), gaps)
        targets, used = Expressions.stack([cost, targets.take(numbers > 0)]), used + added
    rows = program.functions
    others = replace(rows, nonlinear=Nonlinear()).scaled(~np.isin(np.arange(len(rows)), numbers))
    rewritten = others + targets.scaled(signs).summed(numbers, len(rows))
    program = program.with_functions(replace(rewritten, nonlinear=rows.nonlinear))
    return replace(pairs, program=program, multiples=used)


def _cancelled(
    targets: Expressions, identities: Expressions, gaps: Expressions, deadline: Deadline
) -> tuple[Expressions, Floats]:
    """The targets plus multiples of the identities, which begin with the gaps; and their sizes.

    Each target gets its own copy of the identities that its products lead to, and of their columns.
    So one LP serves them all, whether a revenue stands in the cost or in each scenario of a CVaR.
    """
    if len(targets) == 1 and not identities.nonlinear:
        cost, found = _convexified(targets, identities, gaps.summed().products, deadline)
        return cost, abs(found)
    count, both = len(targets), Expressions.stack([targets, identities])
    terms = both.products.take(~np.isin(both.products.rows, both.nonlinear.rows))
    keys, product = np.unique(terms.left * both.width + terms.right, return_inverse=True)
    holds = sparse(terms.rows, product, 1.0, (len(both), len(keys)))
    groups, group = linked_columns(holds[count:])
    reached = holds @ selection(group, groups)
    target, identity = (ints(k) for k in (reached[:count] @ reached[count:].T).nonzero())
    stacked = both.take(np.r_[:count, count + identity])
    copies, owner, original = stacked.separated(np.r_[:count, target])
    cost, own = copies.take(np.arange(count)).summed(), copies.take(np.arange(count, len(copies)))
    cost, found = _convexified(
        cost, own, own.take(identity < len(gaps)).summed().products, deadline
    )
    multiples = sparse(target, identity, found, (count, len(identities)))
    rewritten = cost.regrouped(owner, count).substitute(selection(original, both.width))
    constant = targets.constant + multiples @ identities.constant
    return rewritten.shifted(constant), abs(multiples).sum(axis=0)


def _with_curvature(cost: Expressions, gaps: Expressions) -> tuple[Expressions, Floats]:
    """Products that cannot cancel may still complete a square, as in a Stackelberg market.

    The followers' duality gap lends the curvature. Its multiple maximises the least eigenvalue.
    """
    unchanged = cost, np.zeros(len(gaps))
    squared = (cost + gaps.summed()).hessian().diagonal() > 0
    terms, useful = gaps.products, np.ones(len(gaps))
    useful[gaps.nonlinear.rows] = 0.0
    # A product with a column that has no square must cancel within the gap, or stay out of it.
    whole = gaps.summed().products
    stray = ~(squared[whole.left] & squared[whole.right])
    keys = (whole.left * gaps.width + whole.right)[stray]
    useful[terms.rows[np.isin(terms.left * gaps.width + terms.right, keys)]] = 0.0
    gap, columns = gaps.scaled(useful).summed(), np.flatnonzero(squared)
    if not gap.products or not 0 < len(columns) <= _MOST_DENSE_COLUMNS:
        return unchanged
    own, lent = (rows.hessian()[columns][:, columns].toarray() for rows in (cost, gap))
    if not (own.any() and lent.any()):
        return unchanged
    unit = abs(own).max() / abs(lent).max()
    best = minimize_scalar(
        lambda power: -np.linalg.eigvalsh(own + unit * 2.0**power * lent)[0], bounds=(-10, 10)
    )
    multiple = unit * 2.0 ** round(best.x, 3)
    curved = cost + gap.scaled(multiple)
    return (
        (curved, multiple * useful) if semidefinite_columns(curved.hessian()).all() else unchanged
    )


def _multiplied_equations(program: Program, targets: Expressions) -> Expressions:
    """Each linear equation that holds one factor of a product in the targets, times the other."""
    terms = targets.products
    equal = (program.row_lower == program.row_upper) & program.constraints.affine_rows
    equations = program.constraints.take(equal).shifted(-program.row_lower[equal])
    partners = sparse(terms.left, terms.right, 1.0, (program.width, program.width))
    wanted = (equations.pattern @ (partners + partners.T)).tocoo()
    return equations.take(wanted.row).times_variables(wanted.col.astype(np.int64))


def _convexified(
    cost: Expressions, identities: Expressions, curvature: Products, deadline: Deadline
) -> tuple[Expressions, Floats]:
    unchanged = cost, np.zeros(len(identities))
    if not identities.products:
        return unchanged
    both, width = Expressions.stack([cost, identities]), cost.width
    terms = both.products.merged()
    keys, place = np.unique(terms.left * width + terms.right, return_inverse=True)
    weights = sparse(place, terms.rows, terms.weights, (len(keys), len(both)))
    left, right = keys // width, keys % width
    # Cross terms of the followers' own curvature may stay: convexity is checked afterwards.
    squared = np.isin(np.arange(width), curvature.left[curvature.left == curvature.right])
    loose = np.isin(keys, curvature.left * width + curvature.right) & (left != right)
    loose &= squared[left] & squared[right]
    multiples = _multiples(weights[~loose], (left == right)[~loose], deadline)
    if multiples is None:
        return unchanged

    def rewritten(multiples: Floats) -> Expressions:
        row = np.r_[1.0, multiples]
        total = both.combine(sp.csr_array(row[None, :]))
        gross = abs(weights) @ abs(row)
        place = np.searchsorted(keys, total.products.left * width + total.products.right)
        real = abs(total.products.weights) > CANCELLATION_ERROR * gross[place]
        linear = total.linear.multiply(
            abs(total.linear.toarray()) > CANCELLATION_ERROR * (abs(row) @ abs(both.linear))
        )
        return replace(total, linear=sp.csr_array(linear), products=total.products.take(real))

    # Columns that share a product or a used identity stand or fall together.
    used = multiples[terms.rows - 1] != 0
    used[terms.rows == 0] = False
    group = np.where(used, len(keys) + terms.rows, place)
    alive = used | (terms.rows == 0)
    links = sparse(
        np.tile(group[alive], 2),
        np.r_[terms.left[alive], terms.right[alive]],
        1.0,
        (len(keys) + len(both), width),
    )
    _, part = linked_columns(links)
    still_bent = part[~semidefinite_columns(rewritten(multiples).hessian())]
    multiples[terms.rows[used & np.isin(part[terms.left], still_bent)] - 1] = 0.0
    return (rewritten(multiples), multiples) if multiples.any() else unchanged


def _multiples(weights: sp.csr_array, square: Mask, deadline: Deadline) -> Floats | None:
    """As `_cancelling`, which alone would be an LP with a row for each of the market's entries.

    A product that two identities hold, and the cost does not, fixes the ratio of their multiples.
    That leaves about one unknown for each independent market.
    """
    size, ties = weights.shape[1], (np.diff(weights.indptr) == 2) & ~square
    ties &= weights[:, [0]].toarray().ravel() == 0
    ends, values = (part.reshape(-1, 2) for part in (weights[ties].indices, weights[ties].data))
    _, first = np.unique(ends, axis=0, return_index=True)
    ends, ratio = ends[first], -values[first, 0] / values[first, 1]
    tails, heads = np.r_[ends, ends[:, ::-1]].T
    edges = sparse(tails, heads, np.r_[ratio, 1 / ratio], (size, size))
    count, group = connected_components(edges, directed=False)
    # One search from a further node, joined to the first of each group, reaches them all.
    roots = np.unique(group, return_index=True)[1]
    edges = sp.block_array(
        [[edges, sp.csr_array((size, 1))], [sparse(0 * roots, roots, 1.0, (1, size)), None]],
        format="csr",
    )
    order, parent = breadth_first_order(edges, size)
    share, below = [1.0] * (size + 1), order[1:]
    steps = edges[parent[below], below]
    for node, above, step in zip(
        below.tolist(), parent[below].tolist(), steps.tolist(), strict=True
    ):
        share[node] = share[above] * step
    spread = sparse(np.arange(size), group, share[:size], (size, count))
    joined = weights @ spread
    joined = sp.csr_array(
        joined.multiply(abs(joined) > CANCELLATION_ERROR * (abs(weights) @ abs(spread)))
    )
    left = np.diff(joined.indptr) > 0
    found = _cancelling(joined[left], square[left], deadline)
    return None if found is None else (spread @ np.r_[1.0, found])[1:]


def _cancelling(weights: sp.csr_array, square: Mask, deadline: Deadline) -> Floats | None:
    """The m for which weights @ (1, m) is nearest to zero, or to non-negative where `square`."""
    given, matrix = weights[:, [0]].toarray().ravel(), weights[:, 1:]
    count, unit = matrix.shape[1], max(abs(given).max(initial=0.0), 1e-300)
    entries = matrix.tocoo()
    sizes = group_maxima(entries.col, abs(entries.data), count)
    sizes[sizes == 0] = 1.0
    matrix, misses = matrix @ sp.diags_array(1 / sizes), sp.eye_array(len(given))
    # The small charge on the multiples leaves the identities that are not needed out.
    charges = np.r_[np.full(2 * count, 1e-6), np.ones(2 * len(given))]
    program = Program(
        Expressions.affine(charges[None, :]),
        Expressions.affine(sp.hstack([matrix, -matrix, misses, -misses]), given / unit),
        np.zeros(len(given)),
        np.where(square, np.inf, 0.0),
        np.zeros(len(charges)),
        np.full(len(charges), np.inf),
        np.zeros(len(charges)),
    )
    found = solve_program(program, None, deadline, Controls(accuracy=1e-10))
    if not found.converged or found.x is None:
        return None
    return (found.x[:count] - found.x[count : 2 * count]) * unit / sizes
