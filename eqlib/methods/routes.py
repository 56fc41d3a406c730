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
from eqlib.methods.admm.method import solve_by_admm
from eqlib.methods.centralized import solve_centrally
from eqlib.methods.epec.diagonalization import solve_by_diagonalization
from eqlib.methods.epec.stacked import solve_stacked
from eqlib.methods.mcp import solve_as_mcp
from eqlib.methods.mpec import solve_as_mpec
from eqlib.methods.norms import at_a_tip
from eqlib.methods.outcome import Outcome
from eqlib.methods.stages.decisions import needs_trials
from eqlib.methods.stages.method import solve_in_stages
from eqlib.settings import Settings
from eqlib.verify.leaders import nonconvex_followers
from eqlib.workers.pool import Where
from eqsolvers.backends import Feature, has


def _solve_in_stages(game: Game, settings: Settings, *, executor: Where = None) -> Outcome:
    if len(game.leaders) and not game.is_staged and _followers_have_conditions(game):
        # Only over those conditions do the followers' ties fall in the leaders' favour.
        method, why = pick_method(game, "auto", settings.solver)
        outcome = run_method(game, method, settings, {"executor": executor})
        return replace(outcome, rerouted=(method, f"{why} and convex followers make one stage"))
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
    if needs_trials(game):
        return solve_in_stages(game, settings, solve_subgame, None)
    if _nobody_follows(game) and settings.solver is None:
        # Such leaders play a plain Nash game, and one MCP is far quicker than their turns.
        agents = replace(game.agents, is_leader=np.zeros(len(game.agents), dtype=bool))
        plain = solve_as_mcp(replace(game, agents=agents), settings)
        if plain.status == "solved" and plain.certificate and plain.certificate.scope == "global":
            return plain
    return run_method(game, pick_method(game, "auto", settings.solver)[0], settings, {})


def _nobody_follows(game: Game) -> bool:
    """Whether leaders of one stage choose everything, and their own problems are smooth."""
    alone = game.owned_by(game.agents.is_leader).all() and (game.constraints.owner >= 0).all()
    smooth = not game.kinks and not game.variables.integer.any() and not len(game.conditions)
    return bool(game.width and alone and smooth)


# Each is `function(game, settings, *, its own options) -> Outcome`.
METHODS: dict[str, Callable[..., Outcome]] = {
    "mcp": _solve_conditions,
    "centralized": solve_centrally,
    "mpec": solve_as_mpec,
    "diagonalization": solve_by_diagonalization,
    "stacked": solve_stacked,
    "stages": _solve_in_stages,
    "admm": stats.stage("admm")(solve_by_admm),
}


def pick_method(game: Game, method: str, solver: str | None) -> tuple[str, str]:
    """The method to use, and the reason if it was not named."""
    if method != "auto":
        if method not in METHODS:
            raise InputError(f"Unknown method '{method}'. Choose from auto, {', '.join(METHODS)}.")
        if method != "stages":
            game.require_one_stage(f"method='{method}'")
        return method, ""
    if game.is_staged:
        return "stages", "leaders that move one after another"
    leaders = len(game.leaders)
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
