"""Moves between the active sets that meet at a point, and the proof that none is better."""

import math
from dataclasses import replace

import numpy as np

from eqsolvers.algebra.arrays import Floats, Mask, linked_columns
from eqsolvers.algebra.problems import Deadline
from eqsolvers.search.lpcc import LPCC
from eqsolvers.search.lpcc_tree import LPCCTree
from eqsolvers.search.relaxation import Relaxation

_MOST_MOVES = 30
# In fitted units: a member of a pair this near its limit may rest there.
_NEAR = 1e-7


def descend(
    problem: LPCC,
    relaxation: Relaxation,
    y: Floats,
    deadline: Deadline,
    gap: float = 1e-7,
    nodes: int = 0,
) -> tuple[Floats | None, bool]:
    """The feasible point that y leads to, and whether no active set through it gains over `gap`.

    A pair is degenerate if both its members are zero. If freeing all of those gains nothing, one
    LP has proved the point (strong stationarity). Otherwise up to `nodes` decide among them.
    """
    program = problem.program
    bound, x = relaxation.solve(*problem.face(y, program.lower, program.upper), deadline)
    if x is None or bound == -math.inf:
        return None, False
    for _ in range(_MOST_MOVES):
        better, proved = _better_neighbour(problem, relaxation, x, deadline, gap, nodes)
        if better is None:
            return x, proved
        x = better
    return x, False


def around(problem: LPCC, x: Floats) -> tuple[Floats, Floats, Mask]:
    """The bounds that hold all active sets through x, and which pairs are degenerate."""
    program, distances = problem.program, problem.distances(x)
    degenerate = distances.max(axis=0, initial=0.0) <= _NEAR
    first = distances[0] <= distances[1]
    lower, upper = problem.resting(
        np.array([first, ~first]) & ~degenerate, program.lower, program.upper
    )
    lower[program.integer] = upper[program.integer] = np.round(x[program.integer])
    return lower, upper, degenerate


def _better_neighbour(
    problem: LPCC, relaxation: Relaxation, x: Floats, deadline: Deadline, gap: float, nodes: int
) -> tuple[Floats | None, bool]:
    (lower, upper, degenerate), to_beat = around(problem, x), relaxation.cost(x) - gap
    bound, relaxed = relaxation.solve(lower, upper, deadline)
    if bound >= to_beat:
        return None, bound < math.inf
    # Where prices and quantities share no row, either may move while the other stays.
    part = linked_columns(problem.program.constraints.pattern)[1][problem.column]
    first = part[0] <= part[1]
    faces = [problem.resting(np.array([k, ~k]) & degenerate, lower, upper) for k in (first, ~first)]
    if relaxed is not None:
        faces.insert(0, problem.face(relaxed, lower, upper))
    for face in faces:
        bound, y = relaxation.solve(*face, deadline)
        if y is not None and bound > -math.inf and relaxation.cost(y) < to_beat:
            return y, False
    tree = search_within(problem, relaxation, lower, upper, x, nodes, gap, deadline)
    if tree.cost < to_beat and tree.unbounded_point is None:
        return tree.point, False
    return None, tree.bound >= to_beat


def recombined(
    problem: LPCC, relaxation: Relaxation, points: list[Floats], nodes: int, deadline: Deadline
) -> Floats | None:
    """The best point that keeps what these have in common. Few pairs are left to decide."""
    program = problem.program
    rests = np.all([problem.distances(y) <= _NEAR for y in points], axis=0)
    lower, upper = problem.resting(rests & ~rests[::-1], program.lower, program.upper)
    best = min(points, key=relaxation.cost)
    tree = search_within(problem, relaxation, lower, upper, best, nodes, _NEAR, deadline)
    return tree.point if tree.unbounded_point is None else None


def search_within(
    problem: LPCC,
    relaxation: Relaxation,
    lower: Floats,
    upper: Floats,
    known: Floats,
    nodes: int,
    gap: float,
    deadline: Deadline,
) -> LPCCTree:
    """A short branch and bound within tighter bounds, from a known point."""
    tree = LPCCTree(
        replace(problem, program=replace(problem.program, lower=lower, upper=upper)), relaxation
    )
    tree.offer(known)
    tree.advance(nodes, gap, deadline)
    return tree
