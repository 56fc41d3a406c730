"""Branch and bound by an outside solver, and the doubts that its bound must survive."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.bounds.own_trees import branch_briefly
from eqlib.bilevel.incumbent import Incumbent
from eqlib.bilevel.pairs import Pairs
from eqlib.bilevel.problem import decided_columns
from eqlib.bilevel.reformulations.path_pricing import cost_step
from eqlib.bilevel.route import Route
from eqlib.caveats import Caveat
from eqlib.errors import SolverError
from eqlib.forms.allowance import slopes_at
from eqsolvers.algebra.arrays import Floats, finite_or, group_maxima, linked_columns
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverInterrupt, Stop
from eqsolvers.analysis.polish import is_feasible
from eqsolvers.analysis.propagation import propagated
from eqsolvers.analysis.rays import may_be_unbounded
from eqsolvers.backends import Controls, Feature, Role, has
from eqsolvers.backends.loading import MissingFunctionError
from eqsolvers.backends.programs import solve_program, solver_with
from eqsolvers.search.budget import Budget, usual_nodes
from eqsolvers.search.parts import Watcher, solve_by_parts
from eqsolvers.tolerances import (
    DIVERGED,
    LARGE_COLUMNS,
    MIP_FEASIBILITY,
    ZERO,
)

# The solvers keep rows only so well, so within one row they cannot weigh numbers further apart.
_WIDEST_SPREAD = 1 / MIP_FEASIBILITY


def solve_globally(state: Incumbent, deadline: Deadline) -> None:
    """The solver's tree. Then we try to refute its verdict, or to prove what it cannot."""
    state.was_cut_short = _search(state, deadline) is Stop.LIMIT and state.options.names_form
    is_exact = not state.options.bits and state.caveat not in (Caveat.GUESSED_M, Caveat.GIVEN_M)
    if is_exact and not state.was_cut_short:
        _check_verdict(state)


def solve_briefly(state: Incumbent, deadline: Deadline) -> None:
    _search(state, deadline, usual_nodes(state.route.pairs.program.width) // 16)
    if state.is_settled and not state.options.quick:
        _check_verdict(state)


def has_value_function(state: Incumbent) -> bool:
    """Whether one side of every pair is nothing to the leader, as when it attacks a follower.

    Then the leader's cost is the followers' optimal value, by strong duality, and it may as well
    choose their duals itself (Israeli and Wood, 2002).
    """
    problem = state.route.compact.problem
    _, part = linked_columns(problem.program.constraints.pattern)
    matters = np.isin(
        part, part[np.r_[problem.program.objective.pattern.indices, problem.program.integer]]
    )
    return (
        problem.program.is_linear
        and len(problem) > 0
        and not matters[problem.column].all(axis=0).any()
    )


def solve_dual(state: Incumbent, deadline: Deadline) -> None:
    """Without the pairs it is a relaxation in any case."""
    route, program = state.route, state.route.compact.problem.program
    program = replace(program, objective=program.objective.scaled(1 / route.units.cost))
    _solve_milp(state, program, lambda y: route.restore(route.compact.whole(y)), deadline)


def solve_path_pricing(state: Incumbent, deadline: Deadline) -> None:
    assert state.path_pricing is not None
    _solve_milp(state, state.path_pricing, lambda y: y[: len(state.kkt.mcp)], deadline)


def _solve_milp(
    state: Incumbent, program: Program, restore: Callable[[Floats], Floats], deadline: Deadline
) -> None:
    """One whose optimum bounds the leader's. The followers then answer its decisions."""
    state.solver = state.stage_solver = solver_with(Role.MIP, state.settings.solver)
    options = state.settings.solver_options if state.solver == state.settings.solver else {}
    step = cost_step(state.mpec, decided_columns(state.kkt))
    gaps = max(state.resolution, 0.99 * step), state.settings.tolerance / 2
    controls = Controls(absolute_gap=gaps[0], relative_gap=gaps[1], options=options)
    watch = _Watch(state, deadline)
    found = solve_by_parts(program, state.solver, deadline, controls, state.route.units.cost, watch)
    if found.x is not None:
        state.follow(restore(found.x), deadline=state.deadline.with_grace(0.3))
    if found.stop in (Stop.CONVERGED, Stop.LIMIT) and not beyond_trust(program):
        bound, base = found.bound, float(state.mpec.program.objective.constant.sum())
        whole = base + step * np.ceil((bound - base) / step - 1e-3) if step else bound
        state.raise_bound(max(bound, whole))


def find_any_point(state: Incumbent, deadline: Deadline) -> None:
    """Any decision that keeps the linear rows, of the leader and of the followers' conditions."""
    route, program = state.route, state.route.pairs.program
    aimless = replace(program, objective=Expressions.zeros(1, program.width))
    state.stage_solver = solver_with(Role.MIP, state.settings.solver)
    found = solve_program(
        aimless.with_rows(program.constraints.affine_rows), state.stage_solver, deadline
    )
    if found.x is not None:
        state.follow(route.restore(found.x))


def _check_verdict(state: Incumbent) -> None:
    """By a short search of our own, or else by the followers' answer to extreme decisions."""
    program, route = state.mpec.program, state.route.exact
    if state.ray is not None or state.deadline.passed or len(state.kkt.mcp) >= LARGE_COLUMNS:
        return
    if route.compact.is_convex:
        solver = state.stage_solver
        branch_briefly(state, state.deadline.share(1 / 4))
        state.stage_solver = solver
        return
    chosen = ~state.mpec.following & (program.lower < program.upper)
    centre = program.start if state.best is None else state.best
    size = np.maximum(abs(centre), route.units.columns)
    for end, side in ((program.lower, -1), (program.upper, 1)):
        for reach in (1e3, DIVERGED) if np.isinf(end[chosen]).any() else (0,):
            if state.ray is None:
                state.follow(np.where(chosen, finite_or(end, centre + side * reach * size), centre))


def branch(
    incumbent: Incumbent,
    route: Route,
    pairs: Pairs,
    controls: Controls,
    deadline: Deadline,
    watcher: Watcher | None = None,
) -> tuple[Solution, Caveat | None]:
    """One tree, from the incumbent. Also what may keep its bound from holding."""
    if incumbent.best is not None:
        pairs = pairs.starting_at(route.reduce(incumbent.best))
    program, caveat = route.build(pairs, deadline)
    solver = incumbent.stage_solver = _solver(incumbent, route, program)
    if solver != (incumbent.settings.solver or solver):
        controls = replace(controls, options={})
    warm = incumbent.best is not None and is_feasible(program, program.start, 1e-6)
    controls = replace(controls, warm_start=warm, relative_gap=0.0)
    controls = replace(controls, absolute_gap=controls.absolute_gap or 0.9 * incumbent.allowed)
    # In these units the solver's absolute tolerances are well below the allowance.
    weight = route.units.cost
    if incumbent.best is not None:
        weight = float(np.clip(1e-5 / incumbent.allowed, weight, 1e3 * weight))
    centre = _centre(program, warm)
    try:
        found = solve_by_parts(
            _shifted(program, centre), solver, deadline, controls, weight, watcher
        )
    except SolverInterrupt as interrupt:
        incumbent.offer(route, None if interrupt.x is None else interrupt.x + centre)
        raise
    except MissingFunctionError:
        if solver == incumbent.settings.solver:
            raise
        # It lacks a function, so the local searches must do.
        return Solution(Stop.FAILED, solver), Caveat.MISSING_FUNCTION
    if found.x is None:
        return found, caveat
    if route.options.bits:
        incumbent.grid_cost = program.cost(found.x + centre)
    if abs(found.x).max(initial=0.0) >= DIVERGED:
        return replace(found, stop=Stop.UNBOUNDED, bound=-math.inf), caveat
    incumbent.offer(route, found.x + centre)
    return found, caveat


def _solver(incumbent: Incumbent, route: Route, program: Program) -> str:
    needs, named = route.reformulation.needs, incumbent.settings.solver
    is_milp = not (
        program.sos1 or incumbent.options.names_form or incumbent.settings.solver_options
    )
    role = (Role.MIP if is_milp else needs) if program.is_linear else needs | Feature.GLOBAL
    solver = solver_with(role, named)
    # Our own trees can give a solver the LPs of a convex problem, but nothing else would use it.
    is_idle = incumbent.options.names_form or not route.compact.is_convex
    if named and has(named, needs) and solver != named and route is incumbent.route and is_idle:
        grid = "" if route.options.bits else ", or give bits= to put products on a grid"
        raise SolverError(
            f"'{named}' needs a linear problem, and this leader's is not. "
            f"Leave the solver out{grid}."
        )
    return solver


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


def _search(incumbent: Incumbent, deadline: Deadline, nodes: int | None = None) -> Stop:
    """Raises the incumbent's bound, or gives it a caveat. Says why the solver stopped."""
    route = incumbent.route
    # SCIP can drop a branch whose relaxation is unbounded, so those are first tried in a box.
    if not route.reformulation.bounds_multipliers and may_be_unbounded(
        route.pairs.program, deadline
    ):
        _search_far(incumbent, deadline)
    controls = Controls(
        feasibility=MIP_FEASIBILITY, nodes=nodes, options=incumbent.settings.solver_options
    )
    for _ in range(2):
        if incumbent.ray is not None:
            return Stop.UNBOUNDED
        watch = _Watch(incumbent, deadline)
        tight = replace(controls, absolute_gap=incumbent.resolution / 100)
        found, caveat = branch(incumbent, route, route.pairs, tight, deadline, watch)
        incumbent.solver, incumbent.by_own_trees = incumbent.settings.solver or found.solver, False
        incumbent.caveat = caveat = caveat or beyond_trust(route.pairs.program)
        if not caveat and found.stop is not Stop.INFEASIBLE:
            incumbent.raise_bound(found.bound)
        if watch.stalled and not incumbent.is_settled:
            incumbent.caveat = caveat or Caveat.STALLED
            return Stop.CONVERGED
        limited = found.stop is Stop.LIMIT and not watch.content
        if incumbent.is_settled or caveat or limited or incumbent.best is None:
            break
        controls = replace(controls, feasibility=ZERO)
    return Stop.CONVERGED if watch.content else found.stop


class _Watch:
    """Shows a tree's progress, and stops it once the gap is accepted or the bound stalls."""

    def __init__(self, incumbent: Incumbent, deadline: Deadline) -> None:
        self.incumbent, self.deadline = incumbent, deadline
        self.stalled = self.content = False

    def __call__(self, part: Program, place: str) -> Callable[[float, float, int], bool]:
        incumbent, budget = self.incumbent, Budget.usual(part.width, self.deadline, patient=True)
        if part.is_linear and not part.sos1 and not incumbent.options.names_form:
            # A MILP's tree is finite, and its gap may close slowly at first.
            budget.shrink, budget.most = 0.95, 4 * budget.most
        share = part.width / max(incumbent.route.pairs.program.width, part.width) if place else 1.0
        # A small tree is worth finishing, in case the allowance hides a better point.
        fewest = usual_nodes(part.width) // 4

        def hear(cost: float, bound: float, nodes: int) -> bool:
            incumbent.show(cost, bound, place)
            accepted = 0.0 if place or math.isinf(cost) else incumbent.options.gap * abs(cost)
            if cost - bound <= 0.8 * max(share * incumbent.allowed * (nodes >= fewest), accepted):
                self.content = True
                return True
            self.stalled |= budget.is_spent(nodes, cost - bound) and budget.stalled
            return budget.stalled

        return hear


def _search_far(incumbent: Incumbent, deadline: Deadline) -> None:
    """Within a wide box, an unbounded problem ends on an active set that shows its ray."""
    route, program = incumbent.route, incumbent.route.pairs.program
    data = np.r_[program.constraints.constant, program.lower, program.upper]
    reach = np.full(program.width, 1e4 * abs(finite_or(data)).max(initial=1.0))
    rough = max(incumbent.share_of_cost(1e-2), incumbent.allowed)
    controls = Controls(
        feasibility=MIP_FEASIBILITY, absolute_gap=rough, nodes=usual_nodes(program.width) // 8
    )
    branch(incumbent, route, route.pairs.within(-reach, reach), controls, deadline.share(1 / 4))


def beyond_trust(program: Program) -> Caveat | None:
    """Why the problem is outside the range in which a solver's bound can be believed, if it is."""
    rows, whole = program.constraints, np.isin(np.arange(program.width), program.integer)
    entries = rows.linear[np.flatnonzero(rows.holds(whole))].tocoo()
    # A term too small to move its row by the solvers' tolerance is rounding, and does no harm.
    lower, upper = propagated(program)
    reach = np.maximum(abs(lower), abs(upper))[entries.col]
    counts = (entries.data != 0) & ~(abs(entries.data) * reach < ZERO)
    row, sizes = entries.row[counts], abs(entries.data[counts])
    largest, inverse = (group_maxima(row, k, entries.shape[0]) for k in (sizes, 1 / sizes))
    if (largest * inverse > _WIDEST_SPREAD).any():
        return Caveat.WIDE_RANGE
    curved = replace(
        Expressions.zeros(1, program.width), nonlinear=program.objective.summed().nonlinear
    )
    if (
        curved.holds(np.isinf(upper - lower)).any()
        and not convex_rows(curved, lower, upper)[0].all()
    ):
        return Caveat.UNBOUNDED_NONCONVEXITY
    return None
