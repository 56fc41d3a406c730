"""The multipliers that maximise a program's Lagrangian dual, by Dantzig-Wolfe decomposition.

With the `priced` rows charged for, the program falls into blocks. The master mixes known points of
each block that is not convex, and holds the convex ones as they are. Its optimum over all points
is that of the program over the blocks' convex hulls. Its box is around the best multipliers so far.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline, SolverError
from eqsolvers.backends.programs import ColdSession, solve_rescaled
from eqsolvers.search.lagrangian import Lagrangian
from eqsolvers.search.master import Column, Master

_GAP, _MOST_ROUNDS = 1e-9, 1000
_FIRST_BOX, _GROWTH = 0.01, 2.0


@dataclass(frozen=True, eq=False)
class Hull:
    """`best` minimises the Lagrangian at the `multipliers`, and its value there is `lower`.

    `upper` is the cost of a mix of feasible points that meets the priced rows, so no multipliers
    give more than that.
    """

    multipliers: Floats
    best: Floats
    lower: float
    upper: float
    closed: bool


def hull_multipliers(
    dual: Lagrangian, deadline: Deadline, report: Callable[[float], None] = lambda gap: None
) -> Hull:
    """The program's start must be feasible. `report` gets the relative gap of each round."""
    program, kept = dual.program, np.flatnonzero(dual.convex)
    rows, x = dual.priced | ~dual.block_rows, program.start.copy()
    convex, links = program.with_rows(rows).restricted(kept, x), np.flatnonzero(dual.priced[rows])
    master = Master(convex, links, len(dual.blocks), ColdSession)
    centre, hull = _first_multipliers(dual, deadline), None
    radius = _FIRST_BOX * (abs(centre) + (abs(centre).mean() or 1.0))
    upper, size = program.cost(program.start), dual.turnover
    for first in (program.start, dual.minimiser(centre, x, deadline)):
        _add_points(master, dual, first)
    for _ in range(_MOST_ROUNDS):
        if (mixed := master.solve(centre, radius, deadline)) is None:
            break
        multipliers, x[kept], value = dual.signed(mixed.multipliers), mixed.x, mixed.cost
        boxed = mixed.violations > _GAP * dual.volumes
        try:
            best = dual.minimiser(multipliers, x, deadline)
        except SolverError:
            if not deadline.passed:
                raise
            break
        lower, added = dual.value(multipliers, best), _add_points(master, dual, best)
        upper = upper if boxed.any() else min(upper, value)
        improved = hull is None or lower > hull.lower
        if hull is None or improved:
            hull, centre = Hull(multipliers, best, lower, upper, False), multipliers
        report((upper - hull.lower) / size)
        settled = not added or value - hull.lower <= _GAP * size
        if upper - hull.lower <= _GAP * size or (settled and not boxed.any()):
            return replace(hull, upper=upper, closed=True)
        if improved or settled:
            radius = np.where(boxed, radius * _GROWTH ** (1 + 2 * settled), radius)
    if hull is None:
        raise SolverError(
            "No convex hull prices were found: "
            + ("the time ran out." if deadline.passed else "the master problem failed.")
        )
    return replace(hull, upper=upper)


def _first_multipliers(dual: Lagrangian, deadline: Deadline) -> Floats:
    """Those of the continuous relaxation, which are right if the formulation is tight."""
    relaxed = replace(dual.program, integer=dual.program.integer[:0])
    duals = solve_rescaled(relaxed, None, deadline).duals
    return dual.signed(np.zeros(dual.priced.sum()) if duals is None else duals[dual.priced])


def _add_points(master: Master, dual: Lagrangian, x: Floats) -> bool:
    """Each block's point in x, as its difference from the start; False if all are known."""
    added = False
    for k, block in enumerate(dual.blocks):
        point, start = x[block.columns], dual.program.start[block.columns]
        cost = block.program.cost(point) - block.program.cost(start)
        added |= master.add(Column(k, point, cost, block.links @ (point - start)))
    return added
