"""Price takers with integer variables: finds prices that clear, or proves that there are none.

Every equilibrium is an efficient dispatch, and at any prices the agents' lost opportunities add up
to at least the duality gap. So an equilibrium exists exactly if that gap is zero.
"""

from dataclasses import replace

import numpy as np

from eqlib import progress, stats
from eqlib.forms.competitive import Competitive
from eqlib.forms.tangent_demand import TangentDemand
from eqlib.game.game import SHARED, Game
from eqlib.methods.outcome import Outcome
from eqlib.methods.planning import NEARLY_BEST, solve_planner
from eqlib.settings import Settings
from eqlib.verify.certificate import certify_followers
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverError
from eqsolvers.analysis.polish import is_feasible
from eqsolvers.backends import Controls, Role
from eqsolvers.backends.programs import second_solver, solve_rescaled
from eqsolvers.search.convex_hull import Hull, hull_multipliers
from eqsolvers.search.lagrangian import Lagrangian

_SECOND_OPINION_NODES, _SECOND_OPINION_SECONDS = 1000, 20.0
_MOST_TANGENTS = 60


def lagrangian_at(market: Competitive, dispatch: Floats) -> Lagrangian:
    return Lagrangian(replace(market.program, start=dispatch), market.priced)


@stats.stage("convex_hull")
def hull_prices(dual: Lagrangian, deadline: Deadline) -> Hull:
    with progress.task("Convex hull prices") as task:

        def report(gap: float) -> None:
            task.detail = f"gap {gap:.1e}"

        return hull_multipliers(dual, deadline, report)


def touching_market(demand: TangentDemand, settings: Settings) -> Competitive:
    """The market whose straight demands touch the curves at its convex hull prices.

    Only those prices can clear falling demands. Newton's method finds them.
    """
    prices, deadline = demand.start, settings.deadline
    market, last = demand.at(prices), np.zeros(len(prices))
    assert market is not None
    for _ in range(_MOST_TANGENTS):
        plan = solve_planner(market.program, settings, NEARLY_BEST)
        if plan.x is None or deadline.passed:
            break
        try:
            hull = hull_prices(lagrangian_at(market, plan.x), deadline)
        except SolverError:
            break
        step = market.point(plan.x, hull.multipliers)[demand.columns] - prices
        # On an S-shaped curve, full steps would run far out, or swing for ever.
        reach = np.where(step * last < 0, abs(last) / 2, 2 * np.maximum(abs(prices), 1.0))
        step = np.clip(step, -reach, reach)
        for share in 0.5 ** np.arange(30):
            if closer := demand.at(prices + share * step):
                market, prices, last = closer, prices + share * step, share * step
                break
        # A tangent's error is of second order in the step.
        if not closer or (abs(step) <= 1e-5 * abs(prices)).all():
            break
    return market


def repriced(market: Competitive, plan: Solution, marginal: Outcome, settings: Settings) -> Outcome:
    """Goes on from the dispatch `plan`, whose `marginal` prices the certificate has rejected."""
    assert plan.x is not None
    game, deadline, tolerance = market.planner.game, settings.deadline, settings.tolerance
    dual = lagrangian_at(market, plan.x)
    try:
        hull = hull_prices(dual, deadline)
    except SolverError as error:
        return _undecided(marginal, str(error), deadline)
    room, cost = tolerance * dual.turnover, market.program.cost(plan.x)
    if cost - hull.lower <= room:
        x = market.point(plan.x, hull.multipliers)
        certificate = certify_followers(game, x, tolerance=tolerance, deadline=deadline)
        if certificate.ok:
            duals, known = np.full(len(market.priced), np.nan), len(game.constraints)
            duals[market.priced] = hull.multipliers
            duals = game.constraints.sense * duals[:known]
            return Outcome("solved", str(certificate), plan.solver, x, duals, certificate)
    least = min(plan.bound, cost) - hull.upper
    if not least > room / 10:
        return _undecided(marginal, "The duality gap was not told from zero.", deadline)
    if _keeps_priced_rows(game):
        return _undecided(marginal, "No prices clear it, but a shared limit may.", deadline)
    if _is_beaten(market.program, plan, hull.upper + least / 2, deadline):
        return _undecided(marginal, "Two solvers differ on the efficient dispatch.", deadline)
    message = (
        "No competitive equilibrium exists: at any prices, the agents' lost opportunities add up "
        f"to at least {least:.6g}, the duality gap. eq.pricing(model) gives the efficient "
        "dispatch with prices and side payments. The point shown has marginal prices."
    )
    return replace(marginal, message=message, details={**marginal.details, "exists": False})


def _undecided(marginal: Outcome, cause: str, deadline: Deadline) -> Outcome:
    return replace(
        marginal,
        status="limit" if deadline.passed else marginal.status,
        message=f"{marginal.message} An equilibrium may yet exist. {cause} See eq.pricing.",
    )


def _keeps_priced_rows(game: Game) -> bool:
    """Whether a row, and not only its price, holds back an agent with integer variables."""
    rows, lumpy = game.constraints, game.variables.owner[game.variables.integer]
    return bool(
        ((rows.owner == SHARED) | ((rows.dual_column >= 0) & np.isin(rows.owner, lumpy))).any()
    )


def _is_beaten(program: Program, plan: Solution, cost: float, deadline: Deadline) -> bool:
    """Whether another solver finds a dispatch below a cost that the first has ruled out."""
    cheaper = program.subject_to(program.objective.summed(), upper=cost)
    solver = second_solver(Role.MIP if program.is_linear else Role.MINLP, plan.solver)
    if solver is None:
        return False
    controls = Controls(nodes=_SECOND_OPINION_NODES, solutions=1, feasibility=1e-9)
    x = solve_rescaled(cheaper, solver, deadline.within(_SECOND_OPINION_SECONDS), controls).x
    return x is not None and is_feasible(cheaper, x, 1e-9)
