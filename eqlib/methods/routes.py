"""The one place that picks a route."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eqlib import stats
from eqlib.errors import InputError, ModelError
from eqlib.forms.competitive import lumpy_market
from eqlib.forms.planner import derive_planner
from eqlib.forms.potential import has_potential
from eqlib.forms.tangent_demand import curved_lumpy_market
from eqlib.game.game import Game
from eqlib.game.parts import subgame
from eqlib.methods.admm.method import solve_by_admm
from eqlib.methods.centralized import solve_centrally
from eqlib.methods.discrete.followers import certify_leader, needs_cuts
from eqlib.methods.discrete.fortification import Fortification, certify_fortified, fortify
from eqlib.methods.discrete.method import check_gap, solve_by_cuts
from eqlib.methods.discrete.mixed import solve_mixed
from eqlib.methods.epec.diagonalization import solve_by_diagonalization
from eqlib.methods.epec.stacked import solve_stacked
from eqlib.methods.mcp import solve_as_mcp
from eqlib.methods.mpec import solve_as_mpec
from eqlib.methods.norms import at_a_tip
from eqlib.methods.outcome import Outcome
from eqlib.methods.stages.certificate import certify_stages
from eqlib.methods.stages.decisions import check_size, needs_trials
from eqlib.methods.stages.method import solve_in_stages
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate
from eqlib.verify.leaders import certify_point, nonconvex_followers
from eqlib.workers.pool import Where
from eqsolvers.algebra.arrays import Floats
from eqsolvers.backends import Feature, has


def _solve_in_stages(game: Game, settings: Settings, *, executor: Where = None) -> Outcome:
    if len(game.leaders) and not game.is_staged and _followers_have_conditions(game):
        # Only over those conditions do the followers' ties fall in the leaders' favour.
        method, why = pick_method(game, "auto", settings.solver)
        outcome = run_method(game, method, settings, {"executor": executor})
        return replace(outcome, rerouted=(method, f"{why} and convex followers make one stage"))
    if plan := Fortification.of(game):
        return fortify(plan, settings, solve_subgame)
    with stats.stage("backward_induction"):
        return solve_in_stages(game, settings, solve_subgame, executor)


def _solve_conditions(game: Game, settings: Settings, *, executor: Where = None) -> Outcome:
    return at_a_tip(game, settings) or solve_as_mcp(game, settings, executor)


def _followers_have_conditions(game: Game) -> bool:
    try:
        game.require_smooth(~game.agents.is_leader)
    except ModelError:
        return False
    return not nonconvex_followers(game, game.variables.start)


def solve_subgame(game: Game, settings: Settings) -> Outcome:
    if needs_cuts(game):
        return solve_by_cuts(game, settings)
    if needs_trials(game):
        return _solve_in_stages(game, settings)
    if _nobody_follows(game) and settings.solver is None:
        # Such leaders play a plain Nash game, and one MCP is far quicker than their turns.
        agents = replace(game.agents, is_leader=np.zeros(len(game.agents), dtype=bool))
        plain = solve_as_mcp(replace(game, agents=agents), settings)
        if plain.status == "solved" and plain.certificate and plain.certificate.scope == "global":
            return plain
    return run_method(game, pick_method(game, "auto", settings.solver)[0], settings, {})


def certify_game(game: Game, x: Floats, settings: Settings) -> Certificate:
    """Any point of any game, by the search that suits its first leaders."""
    _check_pessimism(game, "auto")
    if needs_cuts(game):
        return certify_leader(game, x, settings)
    if not needs_trials(game):
        return certify_point(game, x, tolerance=settings.tolerance, deadline=settings.deadline)
    first = game.agents.stage == game.agents.stage[game.leaders].min()
    rest = subgame(game, np.flatnonzero(game.agents.is_leader & first), x := game.tightened(x))
    if (plan := Fortification.of(game)) is None:
        check_size(game)
    later = certify_game(rest.game, x[rest.columns], settings)
    if plan:
        return certify_fortified(plan, x, later, settings, solve_subgame)
    return certify_stages(game, x, later, settings, solve_subgame)


def _nobody_follows(game: Game) -> bool:
    """Whether leaders of one stage choose everything, and their own problems are smooth."""
    alone = game.owned_by(game.agents.is_leader).all() and (game.constraints.owner >= 0).all()
    smooth = not game.kinks and not game.variables.integer.any() and not len(game.conditions)
    return bool(game.width and alone and smooth)


def _solve_mixed(
    game: Game, settings: Settings, *, gap: float | None = None, executor: Where = None
) -> Outcome:
    def solve(own: Game, settings: Settings, options: dict[str, Any]) -> Outcome:
        method = pick_method(own, (options := dict(options)).pop("method", "auto"), settings.solver)
        return run_method(own, method[0], settings, options)

    check_gap(gap or 0.0)
    return solve_mixed(game, settings, solve, gap)


# Each is `function(game, settings, *, its own options) -> Outcome`.
METHODS: dict[str, Callable[..., Outcome]] = {
    "mcp": _solve_conditions,
    "centralized": solve_centrally,
    "mpec": solve_as_mpec,
    "diagonalization": solve_by_diagonalization,
    "stacked": solve_stacked,
    "stages": _solve_in_stages,
    "cuts": solve_by_cuts,
    "mixed": _solve_mixed,
    "admm": stats.stage("admm")(solve_by_admm),
}


def pick_method(
    game: Game, method: str, solver: str | None, selects: bool = False
) -> tuple[str, str]:
    """The method to use, and the reason if it was not named."""
    _check_pessimism(game, method)
    if method != "auto":
        if method not in METHODS:
            raise InputError(f"Unknown method '{method}'. Choose from auto, {', '.join(METHODS)}.")
        if method not in ("stages", "mixed"):
            game.require_one_stage(f"method='{method}'")
        return method, ""
    if game.is_staged:
        return "stages", "leaders that move one after another"
    leaders = len(game.leaders)
    if needs_cuts(game):
        is_pessimistic = game.agents.is_pessimistic.any()
        return "cuts", "a pessimistic leader" if is_pessimistic else "integer followers"
    if needs_trials(game):
        return "stages", "integer followers"
    if selects:
        is_finite = game.variables.integer[game.owned_by(game.agents.is_leader)].all()
        return "cuts" if leaders < 2 or is_finite else "stacked", "an equilibrium is to be selected"
    if leaders:
        return ("mpec", "one leader") if leaders == 1 else ("diagonalization", f"{leaders} leaders")
    is_lumpy = lumpy_market(game) or curved_lumpy_market(game)
    if is_lumpy and (solver is None or has(solver, Feature.LINEAR)):
        return "centralized", "price takers with integer variables"
    if game.variables.integer.any() and (_is_strategic(game) or not has(solver, Feature.LINEAR)):
        return "diagonalization", "integer variables"
    if has(solver, Feature.LINEAR) and not _is_planners(game) and has_potential(game):
        return "mcp", f"no leader, and {solver} can minimise the game's potential"
    if has(solver, Feature.LINEAR):
        return "centralized", f"no leader, and {solver} is an optimisation solver"
    return "mcp", "no leader"


def _check_pessimism(game: Game, method: str) -> None:
    agents = game.agents
    for leader in np.flatnonzero(agents.is_pessimistic).tolist():
        who = f"Leader '{agents.names[leader]}' is pessimistic"
        if (agents.stage[game.leaders] >= agents.stage[leader]).sum() > 1:
            raise ModelError(
                f"{who}, which is solved only for a leader that moves alone, and last."
            )
        if method not in ("auto", "cuts", "mixed") and not (method == "stages" and game.is_staged):
            raise ModelError(f"{who}, and method='{method}' is not. Use method='auto'.")


def _is_planners(game: Game) -> bool:
    """Whether the agents take prices as given, and all weight their payments alike."""
    if game.markets.slopes.nnz or game.markets.slope_columns.nnz or _is_strategic(game):
        return False
    try:
        return bool(derive_planner(game).balanced.all())
    except ModelError:
        return False


def _is_strategic(game: Game) -> bool:
    """Whether some agent's objective holds another's choice, so that no planner stands for it."""
    uses = game.agents.costs.pattern.tocoo()
    chooser = game.variables.owner[uses.col]
    return bool(((chooser >= 0) & (chooser != uses.row)).any())


def run_method(game: Game, method: str, settings: Settings, options: dict[str, Any]) -> Outcome:
    function = METHODS[method]
    parameters = inspect.signature(function).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for option in sorted(set(options) - set(known)):
        takes = (
            f"It takes {', '.join(known)}." if known else "Pass a solver's own in solver_options."
        )
        raise InputError(f"Method '{method}' has no option '{option}'. {takes}")
    return function(game, settings, **options)
