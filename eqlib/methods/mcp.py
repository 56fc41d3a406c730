"""Solve all agents' optimality conditions and the clearing conditions at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from eqlib import stats
from eqlib.errors import ModelError
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.forms.potential import derive_potential
from eqlib.game.game import Game
from eqlib.game.names import subject
from eqlib.interchange.external_solvers import external_backend
from eqlib.interchange.named_problem import named_conditions
from eqlib.methods.outcome import Outcome, status_of
from eqlib.methods.planning import solve_planner
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate, certify_followers
from eqlib.verify.diagnosis import Diagnosis, crossed_bounds, diagnose
from eqlib.workers.pool import Where, Workers
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Solution, SolverError, Stop
from eqsolvers.backends import Controls, Feature, has
from eqsolvers.backends.programs import default_solver, solve_rescaled
from eqsolvers.mcp import refine
from eqsolvers.mcp.complementarity import BUILTIN, solve_complementarity
from eqsolvers.mcp.potential import Potential

# How often to start again from the better moves that the certificate found.
_RESTARTS = 6
_LARGE_LP = 10_000


def solve_as_mcp(game: Game, settings: Settings, executor: Where = None) -> Outcome:
    if len(game.leaders):
        who = subject(
            game.agents.names,
            game.leaders,
            "the leader {} as an ordinary agent. Use method='auto', or declare it",
            "the leaders {} as ordinary agents. Use method='auto', or declare each",
        )
        raise ModelError(f"method='mcp' would treat {who} as an eq.Agent.")
    form, deadline, solver = derive_kkt(game), settings.deadline, settings.solver or BUILTIN
    if crossed := crossed_bounds(game):
        return Outcome.diagnosed(crossed, solver)

    @cache
    def diagnosis() -> Diagnosis | None:
        return diagnose(game, deadline, form)

    @cache
    def by_potential() -> Outcome | None:
        return _by_potential(form, settings) if settings.may_reroute else None

    def is_settled() -> bool:
        return by_potential() is not None or diagnosis() is not None

    start, rejected, is_unbounded = form.mcp.start, None, False
    tried: list[Floats] = []
    for _ in range(1 + _RESTARTS):
        solution = _solve_once(form, start, solver, settings, is_settled, executor)
        if not solution.converged or solution.x is None:
            break
        x = form.point(solution.x)
        if any(
            np.allclose(x, earlier, rtol=1e-6, atol=1e-9 * abs(x).max(initial=0))
            for earlier in tried
        ):
            break
        tried.append(x)
        outcome, certificate = _certified(form, solution, settings)
        if outcome.status == "solved":
            return outcome
        is_unbounded |= bool(certificate.unbounded)
        rejected = rejected if rejected and outcome.status != "stationary" else outcome
        if outcome.status != "stationary":
            break
        start = form.refitted(certificate.after_moves, form.duals(solution.x))

    last = None if solution.x is None else form.point(solution.x)
    # A stationary point is feasible, and shows that the conditions can hold.
    explained = rejected and rejected.status == "stationary" and not is_unbounded
    if solution.stop is not Stop.LIMIT and not explained:
        if optimum := by_potential():
            return optimum
        if found := diagnosis():
            return Outcome.diagnosed(found, solver, last)
    if rejected:
        return rejected
    message = f"The {solver} solver stopped: {solution.message}."
    if solution.stop is Stop.LIMIT:
        return Outcome("limit", f"{message} {_other_route(form, solver)}", solver, last)
    advice = (
        " No conflict among the rows and no ray of endless gain could be proved."
        " Try other starting values, and bound variables away from where a function is undefined."
    )
    return Outcome("failed", message + advice, solver, last)


def _certified(form: KKT, solution: Solution, settings: Settings) -> tuple[Outcome, Certificate]:
    assert solution.x is not None
    x, duals, solver = form.point(solution.x), form.duals(solution.x), solution.solver
    deadline, tolerance = settings.deadline, settings.tolerance
    certificate = certify_followers(
        form.game, x, tolerance=tolerance, finder=solver, deadline=deadline, duals=duals
    )
    status, details = status_of(certificate, deadline), {"iterations": solution.iterations}
    return Outcome(status, str(certificate), solver, x, duals, certificate, details), certificate


@stats.stage("complementarity")
def _solve_once(
    form: KKT,
    start: Floats,
    solver: str,
    settings: Settings,
    is_settled: Callable[[], bool],
    executor: Where,
) -> Solution:
    deadline, options = settings.deadline, settings.solver_options
    if external := external_backend(solver):
        return external.solve(named_conditions(form, start), deadline, dict(options))
    form = replace(form, mcp=replace(form.mcp, start=start))
    if not has(solver, Feature.LINEAR):
        may_hand_over = settings.solver is None and not options
        with Workers("serial" if executor is None else executor) as workers:
            each = None if executor is None else workers.map
            return solve_complementarity(
                form.mcp, solver, deadline, options, is_settled, may_hand_over, each
            )
    if (potential := derive_potential(form)) is None:
        raise SolverError(
            f"'{solver}' is an optimisation solver, but this game is no optimisation problem: its "
            "conditions are not symmetric under any weights. Leave out the solver, or name 'path'."
        )
    return _as_conditions(potential, solve_planner(potential.program, settings), settings)


def _as_conditions(potential: Potential, found: Solution, settings: Settings) -> Solution:
    """The potential's minimum and multipliers, as a solution of the MCP."""
    z = potential.unknowns(found)
    if z is not None and found.converged:
        z = refine(replace(potential.problem, start=z), settings.deadline)
    return replace(found, x=z, duals=None, message=found.message or found.stop)


def _by_potential(form: KKT, settings: Settings) -> Outcome | None:
    """The minimum of a convex potential, if there is one and it is an equilibrium."""
    potential = derive_potential(form)
    if potential is None or not potential.program.is_convex():
        return None
    # Where a large LP suits the simplex method, the built-in solver has tried that already.
    controls = Controls(interior=potential.program.width > _LARGE_LP)
    with stats.stage("potential"):
        found = solve_rescaled(potential.program, None, settings.deadline, controls)
    solution = _as_conditions(potential, found, settings)
    if not solution.converged or solution.x is None:
        return None
    outcome = _certified(form, solution, settings)[0]
    why = f"no leader; the built-in solver stalled, so {solution.solver} minimised the potential"
    return replace(outcome, rerouted=("mcp", why)) if outcome.status == "solved" else None


def _other_route(form: KKT, solver: str) -> str:
    if solver != BUILTIN:
        return f"Allow more time, or try solver='{BUILTIN}'."
    potential = derive_potential(form)
    if potential is None or not potential.program.is_convex():
        return "Allow more time, give the variables better starting values, or try solver='path'."
    other = default_solver(potential.program)
    return f"Allow more time, or try solver='{other}': this game is one convex program."
