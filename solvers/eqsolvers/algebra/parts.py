"""Branch and bound on each independent part of a program, so that their trees do not multiply."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Ints, first_columns, linked_columns, members, selection, sparse
from eqsolvers.algebra.problems import Program

# Parts with fewer discrete choices than this share a solver call.
_FEW_CHOICES = 8


def independent_parts(program: Program) -> list[tuple[Ints, Program]]:
    """Each part's columns and its program. Their costs add up to the whole cost."""
    width, cost = program.width, program.objective.summed()
    sets = [len(columns) for columns in program.sos1]
    in_sets = np.concatenate([np.zeros(0, dtype=np.int64), *program.sos1])
    links = [
        program.constraints.pattern,
        selection(cost.products.left, width) + selection(cost.products.right, width),
        cost.nonlinear.pattern(width),
        sparse(np.repeat(np.arange(len(sets)), sets), in_sets, 1.0, (len(sets), width)),
    ]
    count, part = linked_columns(sp.vstack(links, format="csr"))
    choices = np.bincount(
        part[np.r_[in_sets[::2], program.integer, cost.products.left]], None, count
    )
    _, batch = np.unique(np.fromiter(_batches(choices), np.int64), return_inverse=True)
    part, count = batch[part], int(batch.max(initial=0)) + 1
    if count == 1:
        return [(np.arange(width), program)]
    costs = cost.regrouped(part, count)
    constant = (
        program.cost(program.start) - costs(program.start).sum()
        if cost.nonlinear
        else cost.constant[0]
    )
    costs = costs.shifted(np.r_[constant, np.zeros(count - 1)])
    row_part = np.append(part, 0)[first_columns(program.constraints.pattern)]
    set_part = part[np.array([columns[0] for columns in program.sos1], dtype=np.int64)]
    parts = []
    groups = zip(*(members(labels, count) for labels in (part, row_part, set_part)), strict=True)
    for k, (columns, rows, own_sets) in enumerate(groups):
        own = replace(program.with_rows(rows), objective=costs.take(np.array([k])))
        sos1 = tuple(np.searchsorted(columns, program.sos1[s]) for s in own_sets)
        parts.append((columns, replace(own.restricted(columns, np.zeros(width)), sos1=sos1)))
    return parts


def _batches(choices: Ints) -> Iterator[int]:
    batch = held = 0
    for count in choices.tolist():
        if held and count and held + count > _FEW_CHOICES:
            batch, held = batch + 1, 0
        held += count
        yield batch
