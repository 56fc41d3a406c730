"""Cuts an LPCC into independent parts, and gives each the tree that suits it."""

import numpy as np

from eqsolvers.algebra.arrays import Ints, Mask, entry_rows, first_columns, linked_columns, members
from eqsolvers.search.branch_and_price import BranchAndPrice
from eqsolvers.search.lpcc import LPCC
from eqsolvers.search.lpcc_tree import LPCCTree
from eqsolvers.search.parts import batches
from eqsolvers.search.relaxation import Relaxation

PartTree = LPCCTree | BranchAndPrice
# Below this many choices in all, one tree is quicker than prices.
_WORTH_PRICING = 60


def part_trees(problem: LPCC, coupling: Mask, whole: Relaxation) -> list[tuple[Ints, PartTree]]:
    """Each part's columns and its tree. The rows marked `coupling` may be priced.

    The parts' costs add up to the problem's. If there is only one, it uses the `whole`.
    """
    labels, choices = _labelled(problem, np.ones(len(coupling), bool))
    group = batches(choices)[labels]
    row_group = np.append(group, 0)[first_columns(problem.program.constraints.pattern)]
    count, found = int(group.max(initial=0)) + 1, list[tuple[Ints, PartTree]]()
    for columns, rows in zip(members(group, count), members(row_group, count), strict=True):
        part, relaxation = problem, whole
        if count > 1:
            part = problem.part(columns, rows, 0.0 if found else whole.constant)
            relaxation = Relaxation(part.program, whole.solver)
        blocks = _blocks(part, coupling[rows])
        tree = (
            BranchAndPrice(part, relaxation, blocks) if blocks[1:] else LPCCTree(part, relaxation)
        )
        found.append((columns, tree))
    return found


def _labelled(problem: LPCC, rows: Mask) -> tuple[Ints, Ints]:
    """Each column's part under the marked rows, and how many choices each part has."""
    count, part = linked_columns(problem.links(rows))
    return part, np.bincount(part[np.r_[problem.column[0], problem.program.integer]], None, count)


def _blocks(problem: LPCC, coupling: Mask) -> list[tuple[Ints, Ints]]:
    """The blocks that remain without the coupling rows that really span several."""
    program, pattern = problem.program, problem.program.constraints.pattern
    if len(problem) + len(program.integer) < _WORTH_PRICING or not coupling.any():
        return []
    part, _ = _labelled(problem, ~coupling)
    is_block = np.isin(part, part[problem.column[0]])
    # A row with one block's columns stays with it, unless that would lead on to another block.
    inner = ~coupling | (_spanned(problem, np.where(is_block, part, -1)) <= 1)
    wider, _ = _labelled(problem, inner)
    distinct = np.unique(np.c_[wider, part][is_block], axis=0)
    merging = np.flatnonzero(np.bincount(distinct[:, 0], minlength=1) > 1)
    attached = ~is_block & np.isin(wider, merging)
    part, _ = _labelled(problem, inner & ~(coupling & (pattern @ attached > 0)))
    terms = program.objective.products
    kept = np.unique(part[np.r_[problem.column[0], program.integer, terms.left]])
    label = np.where(np.isin(part, kept), np.searchsorted(kept, part), -1)
    own = (_spanned(problem, label) == 1) & (pattern @ (label < 0) == 0)
    row_label = np.where(own, label[first_columns(pattern)], -1)
    return list(zip(members(label, len(kept)), members(row_label, len(kept)), strict=True))


def _spanned(problem: LPCC, label: Ints) -> Ints:
    """How many different labels each row holds. Negative ones do not count."""
    pattern = problem.program.constraints.pattern
    held = np.c_[entry_rows(pattern), label[pattern.indices]]
    return np.bincount(np.unique(held[held[:, 1] >= 0], axis=0)[:, 0], minlength=pattern.shape[0])
