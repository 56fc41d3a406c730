"""A solver's branch and bound on each independent part, so that their trees do not multiply."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    first_columns,
    linked_columns,
    members,
    selection,
    sparse,
)
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverInterrupt, Stop
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program
from eqsolvers.search.budget import Budget

# Parts with fewer discrete choices than this share a tree.
_FEW_CHOICES = 8
# It makes, for a part and its name, the function that hears of that part's cost, bound and nodes.
Watcher = Callable[[Program, str], Callable[[float, float, int], bool]]


def solve_by_parts(
    program: Program,
    solver: str,
    deadline: Deadline,
    controls: Controls,
    weight: float = 1.0,
    watcher: Watcher | None = None,
) -> Solution:
    """The solver runs each part's tree, and sees the cost times `weight`.

    Under a warm start the program's start is feasible, and stands in for a part that finds nothing.
    """
    # A constant would widen the solver's relative gap.
    cost = program.objective.summed()
    offset = float(cost.constant[0])
    parts = _independent_parts(replace(program, objective=cost.shifted(-offset).scaled(weight)))
    gap = (controls.absolute_gap or 0.0) * weight / len(parts)
    controls = replace(controls, absolute_gap=gap, search=controls.search or "fast")
    found = [Solution(Stop.LIMIT, solver)] * len(parts)

    def assembled() -> Floats | None:
        x = program.start.copy()
        for (columns, _), one in zip(parts, found, strict=True):
            x[columns] = x[columns] if one.x is None else one.x
        return x if controls.warm_start or all(one.x is not None for one in found) else None

    def solve(k: int, deadline: Deadline) -> Solution:
        part, own = parts[k][1], controls
        if watcher:
            place = f"part {k + 1} of {len(parts)}, " if parts[1:] else ""
            hear, base = watcher(part, place), 0.0 if place else offset
            own = replace(
                own, progress=lambda a, b, n: hear(a / weight + base, b / weight + base, n)
            )
        if (earlier := found[k].x) is not None:
            part, own = replace(part, start=earlier), replace(own, warm_start=True)
        new = solve_program(part, solver, deadline, own)
        return replace(new, bound=max(new.bound, found[k].bound))

    for waiting, _ in Budget(deadline).shares(len(parts), lambda k: found[k].stop is Stop.LIMIT):
        for done, k in enumerate(waiting):
            try:
                found[k] = solve(k, deadline.share(1 / (len(waiting) - done)))
            except SolverInterrupt as interrupt:
                found[k] = Solution(Stop.LIMIT, solver, interrupt.x)
                raise SolverInterrupt(assembled()) from None
            if found[k].stop not in (Stop.CONVERGED, Stop.LIMIT):
                return replace(found[k], x=None, bound=-math.inf)
    last = next((one for one in found if not one.converged), found[0])
    bound = sum(one.bound for one in found) / weight + offset
    return Solution(last.stop, solver, assembled(), None, bound, last.message)


def _independent_parts(program: Program) -> list[tuple[Ints, Program]]:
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
    part = batches(choices)[part]
    count = int(part.max(initial=0)) + 1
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


def batches(choices: Ints) -> Ints:
    """Numbers the parts from 0 up, with one number for neighbours that have few choices."""
    numbers, batch, held = 0 * choices, 0, 0
    for part, count in enumerate(choices.tolist()):
        if held and count and held + count > _FEW_CHOICES:
            batch, held = batch + 1, 0
        numbers[part], held = batch, held + count
    return numbers
