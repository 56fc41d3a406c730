"""Solves a planner's problem, and finds its multipliers also where it has integer variables."""

from dataclasses import replace
from functools import partial

import numpy as np

from eqlib.settings import Settings
from eqsolvers.algebra.problems import Program, Solution, Stop
from eqsolvers.algebra.scaling import scaled_program
from eqsolvers.backends import Controls, Feature
from eqsolvers.backends.programs import default_solver, solve_rescaled
from eqsolvers.branching.few_integers import branch_plainly, has_few_integers
from eqsolvers.branching.switches import solve_lazily

# Pairs (nodes, gap): a search that is still open after so many nodes may stop within that share of
# the cost. Some days of unit commitment take hours to close their last half per cent.
GapRule = tuple[tuple[int, float], ...]
NEARLY_BEST: GapRule = ((100, 1e-4), (1000, 1e-2))
_MOST_ACTIVE_SET_COLUMNS = 100


def solve_planner(program: Program, settings: Settings, gaps: GapRule = ()) -> Solution:
    deadline = settings.deadline
    # A relaxation without integers must not fall to a local solver.
    solver = settings.solver or default_solver(program)
    solution = solve_lazily(program, partial(_optimize, solver, settings, gaps))
    if solution.x is None or solution.duals is not None:
        return solution
    # Branch and bound gives no multipliers. They are those of the problem near its answer.
    lower, upper, whole = program.lower.copy(), program.upper.copy(), program.integer
    lower[whole] = upper[whole] = np.round(solution.x[whole])
    near = replace(program, lower=lower, upper=upper, start=solution.x, integer=whole[:0])
    # An interior point method would leave a limit that only just binds some way off.
    is_small = near.width <= _MOST_ACTIVE_SET_COLUMNS and near.is_quadratic and near.is_convex()
    priced = solve_rescaled(near, Feature.ACTIVE_SET if is_small else None, deadline)
    if is_small and not priced.converged:
        priced = solve_rescaled(near, None, deadline)
    if priced.converged and priced.x is not None:
        # Branch and bound misses its bounds a little, and large terms of the cost may cancel.
        rough = np.clip(solution.x, program.lower, program.upper)
        room = 1e-6 * (1 + program.objective.magnitude(rough).sum())
        if program.cost(priced.x) <= program.cost(rough) + room:
            return replace(solution, x=priced.x, duals=priced.duals)
    return solution


def _optimize(solver: str, settings: Settings, gaps: GapRule, program: Program) -> Solution:
    if settings.solver is None and not settings.solver_options and has_few_integers(program):
        with np.errstate(all="ignore"):
            in_units, back = scaled_program(program)
        if found := branch_plainly(in_units, settings.deadline):
            return back(found)
    close_enough = False

    def may_stop(best: float, bound: float, nodes: int) -> bool:
        nonlocal close_enough
        close_enough |= any(
            nodes >= enough and best - bound <= gap * abs(best) < np.inf for enough, gap in gaps
        )
        return close_enough

    controls = Controls(progress=may_stop if gaps else None, options=settings.solver_options)
    solution = solve_rescaled(program, solver, settings.deadline, controls)
    return replace(solution, stop=Stop.CONVERGED) if close_enough else solution
