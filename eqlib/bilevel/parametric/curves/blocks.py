"""Finds the blocks of followers that the leader touches through one net quantity and one price."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.problem import MPEC
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, linked_columns, members
from eqsolvers.algebra.curvature import semidefinite_columns
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.symmetry import is_monotone, row_weights
from eqsolvers.tolerances import (
    FACTORIZATION_ERROR,
)


@dataclass(frozen=True, eq=False)
class Block:
    """The conditions of `columns` are matrix @ z[columns] + constant + port * quantity.

    The quantity is `sales @ z`, which holds none of the block's columns. Everything outside sees
    the block only through its price, `port @ z[columns]`.
    """

    columns: Ints
    matrix: Matrix
    constant: Floats
    port: Floats
    sales: Matrix


def find_blocks(mpec: MPEC, decided: Mask) -> list[Block]:
    """`decided` marks the columns that an agent chooses, as against prices and multipliers.

    A follower's variable that the leader prices or counts, such as its cleared offer, stays
    outside. What remains falls into blocks, and those with one point of contact qualify.
    """
    program, functions, paired = mpec.program, mpec.functions, mpec.paired
    leaders_rows = Expressions.stack([program.objective, program.constraints])
    touched = np.isin(paired, leaders_rows.pattern.indices)
    touched |= functions.holds(~mpec.following) | ~functions.affine_rows
    inner = np.flatnonzero(~(touched & decided[paired]))
    if not len(inner):
        return []
    links = functions.pattern[inner][:, paired[inner]] + sp.eye_array(len(inner))
    count, labels = linked_columns(sp.csr_array(links))
    groups = [inner[group] for group in members(labels, count)]
    groups = [rows for rows in groups if decided[paired[rows]].any()]
    if not groups:
        return []
    outer = np.setdiff1d(np.arange(len(paired)), np.concatenate(groups))
    # Slopes at a point with no special values show every way in which a row depends on a block.
    share = np.random.default_rng(0).uniform(0.3, 0.7, program.width)
    low = np.where(np.isfinite(program.lower), program.lower, np.minimum(program.upper - 1, 0.0))
    point = low + share * np.minimum(program.upper - low, 1.0)
    watchers = sp.csc_array(
        Expressions.stack([leaders_rows, functions.take(outer)]).jacobian(point)
    )
    affine = functions.affine_rows
    found = (_as_block(mpec, rows, watchers) for rows in groups if affine[rows].all())
    return [block for block in found if block is not None]


def _as_block(mpec: MPEC, rows: Ints, watchers: Matrix) -> Block | None:
    columns, linear = mpec.paired[rows], mpec.functions.linear[rows]
    weights = _monotone_weights(linear[:, columns])
    if weights is None:
        return None
    linear = sp.csr_array(sp.diags_array(weights) @ linear)
    outside = np.setdiff1d(linear.indices, columns)
    seen = sp.csr_array(watchers[:, columns])
    contacts = sp.vstack([linear[:, outside].T, seen[np.diff(seen.indptr) > 0]], format="csr")
    contacts.eliminate_zeros()
    port = np.zeros(len(columns))
    if contacts.nnz:
        contacts = contacts[np.diff(contacts.indptr) > 0]
        held = np.unique(contacts.indices)
        # Rows that are multiples of one another fill their columns, but for rounding.
        if contacts.shape[0] * len(held) > max(100 * contacts.nnz, 1_000_000):
            return None
        dense = contacts[:, held].toarray()
        main = dense[abs(dense).max(axis=1).argmax()]
        port[held] = main = main / main[abs(main).argmax()]
        astray = dense - np.outer(dense @ main / (main @ main), main)
        if not (abs(astray) <= FACTORIZATION_ERROR * abs(dense).max(axis=1, keepdims=True)).all():
            return None
    # The quantity is in the units of the row that it enters.
    unit = weights[abs(port).argmax()]
    linear, weights = linear / unit, weights / unit
    sales = sp.csr_array((port / np.maximum(port @ port, 1.0))[None, :]) @ linear
    sales.data[np.isin(sales.indices, columns)] = 0.0
    sales.eliminate_zeros()
    return Block(columns, linear[:, columns], weights * mpec.functions.constant[rows], port, sales)


def _monotone_weights(matrix: Matrix) -> Floats | None:
    """Positive row weights that make the matrix monotone.

    Ones, unless agents count money on different scales, as when payments carry a period's length.
    """
    weights = np.ones(matrix.shape[0])
    if semidefinite_columns(matrix + matrix.T).all():
        return weights
    weights = row_weights(matrix)
    return weights if is_monotone(sp.diags_array(weights) @ matrix) else None
