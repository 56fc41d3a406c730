"""The entry points: each reads the model afresh, and leaves its structure as it was."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from eqlib import stats
from eqlib.errors import InputError, ModelError
from eqlib.explain.sensitivity import Sensitivity, differentiate, parameters_in
from eqlib.forms.planner import derive_planner
from eqlib.forms.risk_planner import has_price_risk
from eqlib.game.checks import used_columns
from eqlib.game.names import subject
from eqlib.game.reader import Binding, read_model
from eqlib.game.remote_limits import as_seen_from
from eqlib.game.tails import with_true_tails
from eqlib.methods.attempts import solve_game
from eqlib.methods.planning import solve_planner
from eqlib.methods.routes import certify_game, pick_method
from eqlib.result import Result
from eqlib.settings import TOLERANCE, Settings, TimeLimit
from eqlib.verify.certificate import Certificate
from eqlib.verify.crosscheck import CrossCheck, compare, name_causes
from eqlib.verify.risk_check import compare_under_risk
from eqsolvers.backends import Feature, has


def solve(
    model: Any,
    method: str = "auto",
    solver: str | None = None,
    time_limit: TimeLimit = None,
    *,
    tolerance: float = TOLERANCE,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    progress: bool = True,
    **options: Any,
) -> Result:
    r"""Find an equilibrium, starting from the Vars' current values, and certify it.

    An equilibrium is a point $(x, p)$ at which every market clears, and each agent $a$ solves its
    own problem, given the prices $p$ and the others' choices $x_{-a}$:

    $$x_a \in \operatorname{argmin}_{y \in X_a(x_{-a}, p)} f_a(y, x_{-a}, p).$$

    Args:
        model: A Pyomo ConcreteModel that holds the agents and markets.
        method: "mcp", "centralized", "mpec", "diagonalization", "stacked", "stages", "cuts" or
            "admm". "auto" picks by the model's leaders and integer variables, and says which.
        solver: A name that `eqlib solvers` lists. It solves the programs that it can take. By
            default the method picks among the free ones.
        time_limit: In seconds, or a `TimeBudget` that several solves share. After it, the status
            is "limit" unless a point is certified.
        tolerance: The relative error that the certificate allows in each value.
        solver_options: Passed to the solver, under its own names.
        verbose: Show the `eqlib` logger: the route, and each stage's time, best point and bound.
        progress: Show on standard error how a long solve is going.
        **options: The method's own, such as `gap` for "mpec" or `penalty` for "admm".
            `select` asks for the best equilibrium: by "welfare", by "profit", the "worst" by
            welfare, or by an expression to maximise. `mixed=True` allows mixed strategies.

    Returns:
        The result. Its point is written into the model only if it is solved.

    Raises:
        ModelError: The declaration has a fault.
        InputError: An argument or option is unknown or out of range.
        SolverError: The solver is missing, unlicensed or unsuited to the model.
    """
    options |= {"verbose": verbose, "progress": progress}
    result = _solve(model, method, solver, time_limit, tolerance, solver_options, options)
    if result.solved and not result.is_mixed:
        result.load()
    return result


def _solve(
    model: Any,
    method: str,
    solver: str | None,
    time_limit: TimeLimit,
    tolerance: float,
    solver_options: Mapping[str, Any] | None,
    options: dict[str, Any],
) -> Result:
    began = time.perf_counter()
    settings = Settings.checked(solver, time_limit, solver_options, tolerance)
    settings = replace(settings, may_reroute=method == "auto" and solver is None)
    with stats.recording(options.get("verbose", False)) as records:
        with stats.stage("read"):
            binding = read_model(model)
        method, options = _with_choice(binding, method, options)
        method, why = pick_method(binding.game, method, solver, "select" in options)
        stats.log(f"Method '{method}'{why and ': '}{why}.")
    outcome = solve_game(binding.game, method, settings, options)
    outcome = replace(outcome, stats=(*records, *outcome.stats))
    loose = [tail for tail in binding.tails if not tail.maximised]
    if loose and outcome.status == "solved" and outcome.x is not None:
        # Under a slack limit, any value from that limit up to the CVaR is optimal.
        outcome = replace(outcome, x=with_true_tails(binding.game, loose, outcome.x))
    method, why = outcome.rerouted or (method, why)
    return Result(binding, outcome, settings, method, why, time.perf_counter() - began)


def _with_choice(
    binding: Binding, method: str, options: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """`mixed` names a method, and an expression under `select` is read with the model."""
    options = dict(options)
    select, mixed = options.pop("select", None), options.pop("mixed", False)
    if mixed and (select is not None or method not in ("auto", "mixed")):
        raise InputError("mixed=True is a method of its own. Leave out select and method.")
    if select is not None:
        is_expression = hasattr(select, "is_expression_type")
        options["select"] = binding.read(select, "select") if is_expression else select
    return "mixed" if mixed else method, options


def certify(
    model: Any, *, tolerance: float = TOLERANCE, time_limit: TimeLimit = None
) -> Certificate:
    r"""Test whether the values that the model holds now are an equilibrium.

    The values may come from anywhere. All constraints and clearing conditions must hold, and each
    agent's gain from its best response must be within what `tolerance` explains:

    $$\text{gain}_a = f_a(x_a, x_{-a}, p) - \min_{y \in X_a} f_a(y, x_{-a}, p).$$

    Args:
        model: A game in which every variable and price in use has a value.
        tolerance: The relative error allowed in each value. Widen it for rounded figures.
        time_limit: In seconds, for solving the agents' problems.

    Returns:
        The verdict, with each agent's gain and the better move of any who gains.
    """
    binding = read_model(model)
    game = binding.game
    values = with_true_tails(game, binding.tails, game.variables.values)
    # A dual that no expression uses needs no value.
    unused = np.isnan(values) & ~used_columns(game)
    if unused.any():
        column = game.constraints.dual_column
        column = np.where(np.append(unused, False)[column], -1, column)
        game = replace(game, constraints=replace(game.constraints, dual_column=column))
        values[unused] = game.variables.start[unused]
    if len(missing := np.flatnonzero(~np.isfinite(values))):
        which = subject(game.variables.names, missing, "{} has", "{} have")
        raise ModelError(
            f"There is nothing to certify: {which} no value. Solve the model, or set the values."
        )
    deadline = Settings.checked(None, time_limit, None, tolerance).deadline
    game = as_seen_from(game, values)
    return certify_game(game, values, Settings(None, deadline, tolerance=tolerance))


def cross_check(
    model: Any,
    method: str = "auto",
    solver: str | None = None,
    time_limit: TimeLimit = None,
    *,
    planner_solver: str | None = None,
    tolerance: float = TOLERANCE,
    solver_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> CrossCheck:
    """Solve the game and the welfare-maximising planner's problem separately, and compare them.

    By the first welfare theorem they agree if all agents take prices as given and there is no
    externality. The model's values stay as they were.

    Args:
        model: The game, or a `Result` to check without solving the game again.
        method: As in `solve`.
        solver: As in `solve`.
        time_limit: In seconds, for both solves together.
        planner_solver: The optimisation solver for the planner. By default one that suits it.
        tolerance: Relative, for the certificate and for the difference in welfare.
        solver_options: As in `solve`.
        **options: As in `solve`.

    Returns:
        Both welfares, the reason for any difference, and the game's own result.
    """
    deadline = Settings.checked(None, time_limit, None, tolerance).deadline
    if isinstance(model, Result):
        result = model
    else:
        if (
            has(solver, Feature.LINEAR)
            and method == "auto"
            and not len(read_model(model).game.leaders)
        ):
            # Solving the game as the planner's problem would compare the planner with itself.
            solver, planner_solver = None, planner_solver or solver
        result = _solve(model, method, solver, time_limit, tolerance, solver_options, options)
    if result.is_mixed:
        reason = "A mixed equilibrium is no single point, so it is not compared with the planner's."
        return CrossCheck(False, math.nan, math.nan, reason, result)
    game, tails = result._binding.game, result._binding.tails
    loosest = max(tolerance, result.certificate.tolerance if result.certificate else 0.0)
    unsolved = f"The game is not solved ({result.status}): {result.message}"
    try:
        if has_price_risk(game, tails):
            if not result.solved:
                return CrossCheck(False, math.nan, math.nan, unsolved, result)
            x, settings = result._point(), Settings(planner_solver, deadline, tolerance=loosest)
            check = compare_under_risk(game, tails, x, result._outcome.duals, settings)
            return replace(check, result=result)
        planner = derive_planner(as_seen_from(game, result._point()) if result.solved else game)
    except ModelError as error:
        return CrossCheck(False, math.nan, math.nan, str(error), result)
    best = solve_planner(planner.program, Settings(planner_solver, deadline))
    found = best.converged and best.x is not None
    if found and result.solved:
        return replace(compare(planner, best, result._point(), loosest, deadline), result=result)
    welfare = planner.welfare(result._point()) if result.solved else math.nan
    optimum = -planner.program.cost(best.x) if found and best.x is not None else math.nan
    reason = unsolved
    if result.solved:
        reason = f"The planner's problem is not solved ({best.stop}). "
        reason += name_causes(planner, result._point(), tolerance)
    return CrossCheck(False, welfare, optimum, reason, result)


def sensitivity(model: Any, wrt: Any) -> Sensitivity:
    r"""Solve the game, and differentiate its equilibrium with respect to parameters.

    With $F(z, \theta) = 0$ the equilibrium conditions that hold as equations, the implicit function
    theorem gives $dz/d\theta = -(\nabla_z F)^{-1} \nabla_\theta F$. The model is left as it was.

    Args:
        model: A game without leaders.
        wrt: A mutable Param or fixed Var, or a list of them. An indexed one stands for its members.

    Returns:
        The derivatives of all variables, prices, duals and objectives.

    Raises:
        ModelError: The game has a leader, or no equilibrium was found.
    """
    parameters, binding = list({id(p): p for p in parameters_in(wrt)}.values()), read_model(model)
    if len(binding.game.leaders) or not parameters:
        raise ModelError("sensitivity needs a game without leaders, and at least one Param in wrt.")
    outcome = solve_game(binding.game, "mcp", Settings(), {})
    if outcome.status != "solved" or outcome.x is None:
        raise ModelError(
            f"There is no equilibrium to differentiate ({outcome.status}). {outcome.message}"
        )
    return differentiate(binding, outcome.x, outcome.duals, parameters)
