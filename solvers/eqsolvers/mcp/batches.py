"""A large MCP whose unknowns fall into independent blocks, such as unlinked hours, in batches.

A batch fits the processor's cache, and takes only as many iterations as its own hardest block.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from eqsolvers.algebra.arrays import Ints, members
from eqsolvers.algebra.problems import MCP, Deadline, Solution, Stop
from eqsolvers.factorization.threads import in_threads
from eqsolvers.mcp.driver import NAME, solve_mcp

_BATCH_UNKNOWNS = 25_000
Mapper = Callable[[Callable[[MCP], Solution], Sequence[MCP]], Sequence[Solution]]


def solve_in_batches(
    problem: MCP,
    each: Mapper | None,
    deadline: Deadline,
    options: Mapping[str, Any],
    is_settled: Callable[[], bool],
    may_hand_over: bool,
) -> Solution:
    """As `solve_mcp`. `each` maps a function over the batches, by default on threads.

    It has no effect on the answer.
    """
    solve = partial(solve_mcp, deadline=deadline, options=options, may_hand_over=may_hand_over)
    batches = _batches(problem)
    if len(batches) == 1:
        return solve(problem, is_settled=is_settled)
    parts = [problem.restricted(columns, problem.start) for columns in batches]
    # `is_settled` cannot travel, so the slower methods run here.
    first_attempt, shared = (
        partial(solve, is_settled=_without_slower_methods),
        _Shared(**vars(deadline)),
    )
    try:
        if each or problem.functions.nonlinear:  # CasADi's symbols are not safe on threads.
            solutions = list((each or map)(first_attempt, parts))
        else:
            solutions = in_threads(partial(first_attempt, deadline=shared), parts)
    finally:
        shared.abandoned.set()
    z = problem.start.copy()
    for k, columns in enumerate(batches):
        if solutions[k].stop is Stop.FAILED and not is_settled():
            solutions[k] = solve(parts[k], is_settled=is_settled)
        if solutions[k].x is not None:
            z[columns] = solutions[k].x
    ranks = Stop.INFEASIBLE, Stop.LIMIT, Stop.FAILED, Stop.CONVERGED
    worst = min(solutions, key=lambda solution: ranks.index(solution.stop))
    iterations = max(solution.iterations for solution in solutions)
    return replace(worst, solver=NAME, x=z, iterations=iterations)


@dataclass(frozen=True)
class _Shared(Deadline):
    """Ctrl-C reaches only the main thread, which then stops the others by this."""

    abandoned: threading.Event = field(default_factory=threading.Event)

    @property
    def passed(self) -> bool:
        return self.abandoned.is_set() or super().passed


def _without_slower_methods() -> bool:
    return True


def _batches(problem: MCP) -> list[Ints]:
    if len(problem) < 2 * _BATCH_UNKNOWNS:
        return [np.arange(len(problem))]
    # Of a copy, so that the problem does not keep its pattern.
    _, blocks = connected_components(replace(problem.functions).pattern, directed=False)
    sizes = np.bincount(blocks)
    if 2 * sizes.max() > len(problem):
        return [np.arange(len(problem))]
    names, batch = np.unique((np.cumsum(sizes) - sizes) // _BATCH_UNKNOWNS, return_inverse=True)
    return members(batch[blocks], len(names))
