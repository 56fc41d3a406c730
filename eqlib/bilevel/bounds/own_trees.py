"""Our own branch and bound, for a leader whose cost is convex once products are cancelled."""

import math
from functools import partial

import numpy as np

from eqlib.bilevel.incumbent import Incumbent
from eqlib.caveats import Caveat
from eqsolvers.algebra.problems import Deadline
from eqsolvers.backends import Role
from eqsolvers.backends.programs import solver_with
from eqsolvers.search.budget import Budget, usual_nodes
from eqsolvers.search.decomposition import PartTree


def branch_briefly(state: Incumbent, deadline: Deadline) -> None:
    """One round. It aims far below the allowance, because a small tree ends in any case."""
    parts = range(len(state.route.exact.compact.trees))
    _round(state, dict.fromkeys(parts, 0), state.resolution / 100, deadline)


def branch_and_bound(state: Incumbent, deadline: Deadline, patient: bool) -> None:
    """The parts' trees advance in rounds that double in length, until each has spent its budget."""
    trees, unit = state.route.exact.compact.trees, state.route.units.cost
    budgets = [Budget.usual(tree.size, deadline, patient) for _, tree in trees]
    spent = [usual_nodes(tree.size) // 16 if tree.nodes else 0 for _, tree in trees]
    while not state.is_settled:
        gap = 0.9 * state.allowed
        waiting = {
            k: spent[k]
            for k, (_, tree) in enumerate(trees)
            if not (tree.exhausted or budgets[k].is_spent(spent[k], tree.cost - tree.bound))
            and tree.bound < tree.cutoff(gap * unit / len(trees))
        }
        if not waiting:
            state.caveat = state.caveat or Caveat.STALLED
            return
        for k, nodes in _round(state, waiting, gap, deadline).items():
            spent[k] += nodes


def _round(
    state: Incumbent, spent: dict[int, int], gap: float, deadline: Deadline
) -> dict[int, int]:
    """Advances the parts that have `spent` so many nodes, and says how many more each was given."""
    route, nodes = state.route.exact, {}
    trees, compact = route.compact.trees, route.compact
    state.stage_solver = solver_with(Role.LP, route.solver)
    y = None if state.best is None else route.reduce(state.best)[compact.columns]
    for k, (columns, tree) in enumerate(trees):
        if y is not None:
            tree.offer(y[columns])
        if k in spent:
            # Short rounds keep the progress fresh, and let no part starve the others.
            usual = usual_nodes(tree.size)
            nodes[k] = int(np.clip(spent[k], usual / 16, usual / 2)) + 1
    advance = partial(_advance, gap * route.units.cost / len(trees), deadline)
    try:
        advanced = state.workers.map(advance, [(trees[k][1], nodes[k]) for k in nodes])
        for k, tree in zip(nodes, advanced, strict=True):
            trees[k] = trees[k][0], tree
    finally:
        _report(state)
    return nodes


def _advance(gap: float, deadline: Deadline, task: tuple[PartTree, int]) -> PartTree:
    tree, nodes = task
    with np.errstate(all="ignore"):
        tree.advance(nodes, gap, deadline)
    return tree


def _report(state: Incumbent) -> None:
    route, was_settled = state.route.exact, state.is_settled
    trees, program = route.compact.trees, route.compact.problem.program
    y = np.full(program.width, np.nan)
    for columns, tree in trees:
        point = tree.point if tree.unbounded_point is None else tree.unbounded_point
        y[columns] = np.nan if point is None else point
    if any(tree.unbounded_point is not None for _, tree in trees):
        state.offer(route, route.compact.whole(y))
    elif program.cost(y) / route.units.cost < state.cost and np.isfinite(y).all():
        state.accept(route, y)
    bounds = [tree.bound for _, tree in trees]
    state.raise_bound(float(math.inf if math.inf in bounds else sum(bounds)) / route.units.cost)
    state.is_checked = state.is_settled
    if not was_settled:
        state.solver, state.by_own_trees = state.settings.solver or solver_with(Role.LP), True
    state.show(state.cost, state.bound)
