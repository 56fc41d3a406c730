"""Branch and bound by an outside solver, and the doubts that its bound must survive."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.branching import Watcher, branch_and_bound
from eqlib.bilevel.incumbent import FAR, Incumbent
from eqlib.bilevel.pairs import Pairs
from eqlib.bilevel.route import Route, boxed
from eqlib.bilevel.stopping import Patience, usual_nodes
from eqlib.errors import SolverError
from eqlib.forms.allowance import slopes_at
from eqsolvers.algebra.arrays import (
    Floats,
    finite_or,
    group_maxima,
)
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverInterrupt, Stop
from eqsolvers.analysis.polish import is_feasible
from eqsolvers.analysis.propagation import propagated
from eqsolvers.analysis.rays import may_be_unbounded
from eqsolvers.backends import Controls, Feature, has
from eqsolvers.backends.programs import solver_with

STALLED = "the bound stopped improving"
# The solvers keep rows to 1e-7, so within one row they cannot weigh numbers further apart.
_WIDEST_SPREAD, _ROUNDING = 1e7, 1e-9


def branch(
    incumbent: Incumbent,
    route: Route,
    pairs: Pairs,
    controls: Controls,
    deadline: Deadline,
    watcher: Watcher | None = None,
) -> tuple[Solution, str]:
    """One tree, from the incumbent. Also what may keep its bound from holding."""
    if incumbent.best is not None:
        pairs = pairs.starting_at(route.reduce(incumbent.best))
    program, caveat = route.build(pairs, deadline)
    solver = _solver(incumbent, route, program)
    warm = incumbent.best is not None and is_feasible(program, program.start, 1e-6)
    controls = replace(controls, warm_start=warm, relative_gap=0.0)
    controls = replace(controls, absolute_gap=controls.absolute_gap or 0.9 * incumbent.allowed)
    # In these units the solver's absolute tolerances are well below the allowance.
    weight = route.units.cost
    if incumbent.best is not None:
        weight = float(np.clip(1e-5 / incumbent.allowed, weight, 1e3 * weight))
    centre = _centre(program, warm)
    try:
        found = branch_and_bound(
            _shifted(program, centre), solver, deadline, controls, weight, watcher
        )
    except SolverInterrupt as interrupt:
        incumbent.offer(route, None if interrupt.x is None else interrupt.x + centre)
        raise
    except SolverError as error:
        if incumbent.settings.solver or incumbent.settings.solver_options:
            raise
        # It lacks a function, so the local searches must do.
        return Solution(Stop.FAILED, solver), str(error)
    if found.x is None:
        return found, caveat
    if route.options.bits:
        incumbent.grid_cost = program.cost(found.x + centre)
    if abs(found.x).max(initial=0.0) >= FAR:
        return replace(found, stop=Stop.UNBOUNDED, bound=-math.inf), caveat
    incumbent.offer(route, found.x + centre)
    return found, caveat


def _solver(incumbent: Incumbent, route: Route, program: Program) -> str:
    needs, named = route.reformulation.needs, incumbent.settings.solver
    if route.reformulation is not incumbent.route.reformulation or not named:
        return solver_with(needs if program.is_linear else needs | Feature.GLOBAL)
    if not program.is_linear and not has(named, Feature.GLOBAL):
        grid = "" if route.options.bits else ", or give bits= to put products on a grid"
        raise SolverError(
            f"'{named}' needs a linear problem, and this leader's is not. "
            f"Leave the solver out{grid}."
        )
    return named


def _centre(program: Program, warm: bool) -> Floats:
    """Where large squares cancel, as in (y - 10000)**2, the solver works in moves."""
    cost, start, centre = program.objective, program.start, np.zeros(program.width)
    terms = cost.products
    cancelling = abs(slopes_at(cost, start)) < 1e-2 * slopes_at(cost, start, sizes=True)
    squared = terms.left[(terms.left == terms.right) & cancelling[terms.left]]
    columns = np.setdiff1d(squared, np.concatenate([program.integer, *program.sos1]))
    centre[columns] = start[columns] if warm else 0.0
    return centre


def _shifted(program: Program, centre: Floats) -> Program:
    if not centre.any():
        return program
    same = sp.eye_array(program.width, format="csr")
    return replace(
        program,
        objective=program.objective.substitute(same, centre),
        constraints=program.constraints.substitute(same, centre),
        lower=program.lower - centre,
        upper=program.upper - centre,
        start=program.start - centre,
    )


def search_globally(incumbent: Incumbent, deadline: Deadline, nodes: int | None = None) -> Stop:
    """Raises the incumbent's bound, or gives it a caveat. Says why the solver stopped."""
    route = incumbent.route
    # SCIP can drop a branch whose relaxation is unbounded, so those are first tried in a box.
    if not route.reformulation.bounds_multipliers and may_be_unbounded(
        route.pairs.program, deadline
    ):
        _search_far(incumbent, deadline)
    controls = Controls(feasibility=1e-7, nodes=nodes, options=incumbent.settings.solver_options)
    for _ in range(2):
        if incumbent.ray is not None:
            return Stop.UNBOUNDED
        watch = _Watch(incumbent, patient=deadline.seconds is not None)
        tight = replace(controls, absolute_gap=incumbent.resolution / 100)
        found, caveat = branch(incumbent, route, route.pairs, tight, deadline, watch)
        incumbent.solver = found.solver
        incumbent.caveat = caveat = caveat or _beyond_trust(route.pairs.program)
        if not caveat and found.stop is not Stop.INFEASIBLE:
            incumbent.raise_bound(found.bound)
        if watch.stalled and not incumbent.is_settled:
            incumbent.caveat = caveat or STALLED
            return Stop.CONVERGED
        limited = found.stop is Stop.LIMIT and not watch.content
        if incumbent.is_settled or caveat or limited or incumbent.best is None:
            break
        controls = replace(controls, feasibility=1e-9)
    return Stop.CONVERGED if watch.content else found.stop


class _Watch:
    """Shows a tree's progress, and stops it once the gap is accepted or the bound stalls."""

    def __init__(self, incumbent: Incumbent, patient: bool) -> None:
        self.incumbent, self.patient = incumbent, patient
        self.stalled = self.content = False

    def __call__(self, part: Program, place: str) -> Callable[[float, float, int], bool]:
        incumbent, patience = self.incumbent, Patience(part.width)
        share = part.width / max(incumbent.route.pairs.program.width, part.width) if place else 1.0
        # A small tree is worth finishing, in case the allowance hides a better point.
        fewest = usual_nodes(part.width) // 32

        def hear(cost: float, bound: float, nodes: int) -> bool:
            incumbent.show(cost, bound, place)
            accepted = 0.0 if place or math.isinf(cost) else incumbent.options.gap * abs(cost)
            if cost - bound <= 0.8 * max(share * incumbent.allowed * (nodes >= fewest), accepted):
                self.content = True
                return True
            if not self.patient and patience.is_spent(nodes, cost - bound):
                self.stalled = True
                return True
            return False

        return hear


def _search_far(incumbent: Incumbent, deadline: Deadline) -> None:
    """Within a wide box, an unbounded problem ends on an active set that shows its ray."""
    route, program = incumbent.route, incumbent.route.pairs.program
    data = np.r_[program.constraints.constant, program.lower, program.upper]
    reach = np.full(program.width, 1e4 * abs(finite_or(data)).max(initial=1.0))
    rough = max(incumbent.share_of_cost(1e-2), incumbent.allowed)
    controls = Controls(feasibility=1e-7, absolute_gap=rough, nodes=usual_nodes(program.width) // 8)
    branch(
        incumbent,
        route,
        boxed(route.pairs, -reach, reach),
        controls,
        deadline.within(deadline.remaining / 4),
    )


def _beyond_trust(program: Program) -> str:
    """Why the problem is outside the range in which a solver's bound can be believed, or ""."""
    rows, whole = program.constraints, np.isin(np.arange(program.width), program.integer)
    entries = rows.linear[np.flatnonzero(rows.holds(whole))].tocoo()
    # A term too small to move its row by the solvers' tolerance is rounding, and does no harm.
    lower, upper = propagated(program)
    reach = np.maximum(abs(lower), abs(upper))[entries.col]
    counts = (entries.data != 0) & ~(abs(entries.data) * reach < _ROUNDING)
    row, sizes = entries.row[counts], abs(entries.data[counts])
    largest, inverse = (group_maxima(row, k, entries.shape[0]) for k in (sizes, 1 / sizes))
    if (largest * inverse > _WIDEST_SPREAD).any():
        return "a row with an integer holds numbers too far apart to trust the solver's bound"
    curved = replace(
        Expressions.zeros(1, program.width), nonlinear=program.objective.summed().nonlinear
    )
    if (
        curved.holds(np.isinf(upper - lower)).any()
        and not convex_rows(curved, lower, upper)[0].all()
    ):
        return "its objective is not convex in a variable that has no bounds"
    return ""
