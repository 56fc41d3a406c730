"""Finds the weights on an MCP's rows under which its Jacobian is symmetric or monotone.

A discount factor or a probability multiplies an agent's conditions, but not a market's. A positive
weight on a row changes no solution, so the right weights take such factors out again.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    Matrix,
    diagonal,
    entry_rows,
    finite_or,
    ints,
    sparse,
)
from eqsolvers.algebra.curvature import semidefinite_columns
from eqsolvers.algebra.forests import path_sums

_SAME = 1e-9


def is_monotone(jacobian: Matrix) -> bool:
    """Whether J + J' is positive semidefinite, but for what rounding leaves of opposite entries."""
    if not np.isfinite(jacobian.data).all():
        return False
    symmetric, sizes = sp.csr_array(jacobian + jacobian.T), abs(jacobian)
    real = abs(symmetric) > _SAME * sp.csr_array(sizes + sizes.T)
    symmetric = sp.csr_array(symmetric * real)
    symmetric.data[abs(symmetric.data) <= 1e-13 * sizes.data.max(initial=0.0)] = 0.0
    return bool(semidefinite_columns(symmetric).all())


def row_weights(jacobian: Matrix) -> Floats:
    """Weights d > 0 with d[i] |J[i, j]| = d[j] |J[j, i]|, or as near to that as there are any.

    Where J[i, i] is zero, a monotone matrix meets that equation exactly, so those pairs come first.
    """
    rows, columns, forth, back = _mirrored(jacobian)
    size, logs = jacobian.shape[0], np.log(abs(forth / back))
    if (abs(logs) <= _SAME).all():
        return np.ones(size)
    flat = jacobian.diagonal() == 0
    firm = flat[rows] | flat[columns]
    group, heights = _fitted_heights(rows[firm], columns[firm], logs[firm], size)
    between = group[rows] != group[columns]
    rows, columns = rows[between], columns[between]
    left = logs[between] + heights[rows] - heights[columns]
    heights += _fitted_heights(group[rows], group[columns], left, size)[1][group]
    return np.exp(np.clip(heights, -300, 300))


def is_monotone_but_for_weights(jacobian: Matrix) -> bool:
    """Whether J is monotone once J[i, j] and J[j, i] both have the size of their geometric mean.

    So it is where agents discount at different rates, or a tariff is a share of a price.
    """
    rows, columns, forth, back = _mirrored(jacobian)
    sizes = np.sqrt(abs(forth * back))
    ends, old = (np.r_[rows, columns], np.r_[columns, rows]), np.r_[forth, back]
    rest = jacobian - sparse(*ends, old, jacobian.shape)
    return is_monotone(rest + sparse(*ends, np.sign(old) * np.r_[sizes, sizes], jacobian.shape))


def two_sides(jacobian: Matrix) -> tuple[Ints, Floats] | None:
    """Each unknown's independent block, and its side, 1 or -1, as for a primal or a dual one.

    J[i, j] and J[j, i] have opposite signs exactly where i and j are on different sides.
    """
    rows, columns, forth, back = _mirrored(jacobian)
    flips = (forth * back < 0).astype(float)
    blocks, heights = _tree_heights(rows, columns, flips, jacobian.shape[0])
    signs = 1 - 2 * (heights % 2)
    return (blocks, signs) if ((signs[rows] != signs[columns]) == flips).all() else None


def is_symmetric(jacobian: Matrix, signs: Floats) -> bool:
    """Whether diag(signs) @ J is, as it is for the conditions of any one optimisation."""
    signed, sizes = diagonal(signs) @ jacobian, abs(jacobian)
    return not (abs(signed - signed.T) > _SAME * (sizes + sizes.T)).nnz


def _mirrored(jacobian: Matrix) -> tuple[Ints, Ints, Floats, Floats]:
    """Each i < j at which both J[i, j] and J[j, i] are finite and not zero, and those entries."""
    matrix = sp.csr_array(jacobian, copy=True)
    matrix.sum_duplicates()
    rows, columns, values = entry_rows(matrix), ints(matrix.indices), finite_or(matrix.data)
    above: Mask = (rows < columns) & (values != 0)
    rows, columns, forth = rows[above], columns[above], values[above]
    back = finite_or(matrix[columns, rows]) if len(rows) else forth
    both = back != 0
    return rows[both], columns[both], forth[both], back[both]


def _tree_heights(tails: Ints, heads: Ints, rises: Floats, size: int) -> tuple[Ints, Floats]:
    """The graph's components, and h with h[head] - h[tail] = rise along a spanning forest."""
    if not len(tails):
        return np.arange(size), np.zeros(size)
    _, first = np.unique(tails * size + heads, return_index=True)
    tails, heads, rises = tails[first], heads[first], rises[first]
    _, labels = connected_components(sparse(tails, heads, 1.0, (size, size)), directed=False)
    # One more node, joined to a node of each component, makes the forest one tree.
    roots = np.unique(labels, return_index=True)[1]
    shape = size + 1, size + 1
    links = sparse(np.r_[tails, np.full(len(roots), size)], np.r_[heads, roots], 1.0, shape)
    parents = breadth_first_order(links, size, directed=False)[1]
    heights = np.zeros(size + 1)
    down, up = parents[heads] == tails, parents[tails] == heads
    heights[tails[up]], heights[heads[down]] = -rises[up], rises[down]
    return ints(labels), path_sums(ints(parents[:size]), heights[:size])


def _fitted_heights(tails: Ints, heads: Ints, rises: Floats, size: int) -> tuple[Ints, Floats]:
    """As `_tree_heights`, but by least squares over all edges where cycles disagree."""
    labels, heights = _tree_heights(tails, heads, rises, size)
    misfit = rises - heights[heads] + heights[tails]
    if (abs(misfit) > _SAME).any():
        edges = np.arange(len(tails))
        shape = len(edges), size
        incidence = sparse(edges, heads, 1.0, shape) - sparse(edges, tails, 1.0, shape)
        laplacian = sp.csr_array(incidence.T @ incidence)
        scale = sp.diags_array(1 / np.maximum(laplacian.diagonal(), 1.0))
        heights += sp.linalg.cg(laplacian, incidence.T @ misfit, rtol=1e-3, maxiter=100, M=scale)[0]
    means = np.bincount(labels, heights) / np.bincount(labels)
    return labels, heights - means[labels]
