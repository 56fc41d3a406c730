"""Solves a planner's problem, and finds its multipliers also where it has integer variables."""

from dataclasses import replace
from functools import partial

import numpy as np

from eqlib import stats
from eqlib.settings import Settings
from eqsolvers.algebra.problems import Program, Solution, Stop
from eqsolvers.algebra.scaling import scaled_program
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import default_solver, solve_rescaled
from eqsolvers.search.few_integers import branch_plainly, has_few_integers
from eqsolvers.search.fixing import fix_and_resolve
from eqsolvers.search.switches import solve_lazily

# Pairs (nodes, gap): a search that is still open after so many nodes may stop within that share of
# the cost. Some days of unit commitment take hours to close their last half per cent.
GapRule = tuple[tuple[int, float], ...]
NEARLY_BEST: GapRule = ((100, 1e-4), (1000, 1e-2))


@stats.stage("planner")
def solve_planner(program: Program, settings: Settings, gaps: GapRule = ()) -> Solution:
    deadline = settings.deadline
    # A relaxation without integers must not fall to a local solver.
    solver = settings.solver or default_solver(program)
    solution = solve_lazily(program, partial(_optimize, solver, settings, gaps))
    if solution.x is None or solution.duals is not None:
        return solution
    # Branch and bound gives no multipliers. They are those of the problem near its answer.
    priced = fix_and_resolve(program, solution.x, deadline)
    if priced.x is not None:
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
