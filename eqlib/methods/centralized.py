"""Solve the planner's problem, read its multipliers as prices, and certify the outcome."""

from dataclasses import replace
from functools import partial

from eqlib.errors import ModelError
from eqlib.forms.competitive import Competitive, lumpy_market
from eqlib.forms.kkt import derive_kkt
from eqlib.forms.planner import Planner, derive_planner
from eqlib.forms.tangent_demand import curved_lumpy_market
from eqlib.game.game import Game
from eqlib.methods.lumpy import repriced, touching_market
from eqlib.methods.outcome import Outcome, status_of
from eqlib.methods.planning import NEARLY_BEST, solve_planner
from eqlib.settings import Settings
from eqlib.verify.certificate import certify_followers
from eqlib.verify.diagnosis import Diagnosis, diagnose
from eqlib.verify.leaders import certify_point
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline, Solution, Stop
from eqsolvers.mcp import refine


def solve_centrally(game: Game, settings: Settings, *, executor: object = None) -> Outcome:
    """One optimisation, so an `executor` stays idle."""
    if market := lumpy_market(game):
        return _cleared(market, settings)
    if demand := curved_lumpy_market(game):
        return _on_curves(game, _cleared(touching_market(demand, settings), settings), settings)
    planner = derive_planner(game)
    return _certified(planner, solve_planner(planner.program, settings), settings)


def _on_curves(game: Game, straight: Outcome, settings: Settings) -> Outcome:
    """The verdict on the game itself. What was proved of its tangents does not carry over."""
    deadline, solver, x = settings.deadline, straight.solver, straight.x
    if x is None or straight.certificate is None:
        message = f"With each demand curve replaced by a tangent: {straight.message}"
        return Outcome("limit" if deadline.passed else "failed", message, solver)
    certificate = certify_followers(game, x, tolerance=settings.tolerance, deadline=deadline)
    message = str(certificate)
    if straight.details.get("exists") is False:
        message = (
            "No competitive equilibrium was found. With each demand curve replaced by its tangent "
            "at the convex hull prices, none exists. For a proof, and for eq.pricing, declare the "
            "buyers as an agent with a utility."
        )
    return Outcome(
        status_of(certificate, deadline), message, solver, x, straight.duals, certificate
    )


def _cleared(market: Competitive, settings: Settings) -> Outcome:
    # A dispatch that is nearly best usually settles whether an equilibrium exists.
    for gaps in (NEARLY_BEST, ()) if settings.may_reroute else ((),):
        plan = solve_planner(market.program, settings, gaps)
        outcome = _certified(market.planner, plan, settings)
        if plan.x is None or outcome.certificate is None or outcome.certificate.ok:
            return outcome
        outcome = repriced(market, plan, outcome, settings)
        cost = market.program.cost(plan.x)
        if outcome.status in ("solved", "limit") or "exists" in outcome.details:
            break
        if cost - plan.bound <= 1e-9 * abs(cost):
            break
    return outcome


def _certified(planner: Planner, solution: Solution, settings: Settings) -> Outcome:
    game, deadline = planner.game, settings.deadline
    if not solution.converged or solution.x is None:
        return _unsolved(planner, solution, settings)
    x, duals = _sharpened(game, planner.point(solution), planner.duals(solution), deadline)
    certify = certify_point if len(game.leaders) else partial(certify_followers, duals=duals)
    certificate = certify(
        game, x, tolerance=settings.tolerance, finder=solution.solver, deadline=deadline
    )
    if certificate.unbounded and (found := _diagnosis(game, deadline)):
        return Outcome.diagnosed(found, solution.solver, x)
    status, message = status_of(certificate, deadline), str(certificate)
    if certificate.better_moves or not certificate.feasible:
        message = f"The planner's optimum is not an equilibrium of this game. {message}"
        message += " Leave out the solver and the method." * (not game.variables.integer.any())
    details = {"iterations": solution.iterations}
    return Outcome(status, message, solution.solver, x, duals, certificate, details)


def _sharpened(game: Game, x: Floats, duals: Floats, deadline: Deadline) -> tuple[Floats, Floats]:
    """Removes an interior point solver's last digits of error, if the point is an equilibrium."""
    try:
        form = derive_kkt(game)
    except ModelError:
        return x, duals
    if len(game.leaders):
        return x, duals
    start = form.lifted(x, duals)
    z = refine(replace(form.mcp, start=start), deadline)
    return (x, duals) if z is start else (form.point(z), form.duals(z))


def _diagnosis(game: Game, deadline: Deadline) -> Diagnosis | None:
    smooth = not game.kinks and not game.variables.integer.any()
    return diagnose(game, deadline, derive_kkt(game) if smooth else None)


def _unsolved(planner: Planner, solution: Solution, settings: Settings) -> Outcome:
    game = planner.game
    x = None if solution.x is None else planner.point(solution)
    message = (
        f"{solution.solver} stopped on the planner's problem: {solution.message or solution.stop}."
    )
    if solution.stop is Stop.LIMIT and settings.deadline.passed:
        is_smooth = not game.kinks and not game.variables.integer.any()
        advice = ", or try method='mcp' with no solver named" if is_smooth else ""
        return Outcome("limit", f"{message} Allow more time{advice}.", solution.solver, x)
    if found := _diagnosis(game, settings.deadline):
        return Outcome.diagnosed(found, solution.solver, x)
    return Outcome(
        "limit" if solution.stop is Stop.LIMIT else "failed", message, solution.solver, x
    )
