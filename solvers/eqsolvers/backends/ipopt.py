"""IPOPT from CasADi's wheel: a local solver for smooth nonlinear programs."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from eqsolvers.algebra.arrays import Ints, selection
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.interrupts import interrupts_kept
from eqsolvers.algebra.nonlinear import casadi_matrix
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverError, Stop
from eqsolvers.backends.record import Backend, Feature, option

_STOPS = {
    "Solve_Succeeded": Stop.CONVERGED,
    "Solved_To_Acceptable_Level": Stop.CONVERGED,
    "Feasible_Point_Found": Stop.CONVERGED,
    "Infeasible_Problem_Detected": Stop.INFEASIBLE,
    "Diverging_Iterates": Stop.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Stop.LIMIT,
    "Maximum_WallTime_Exceeded": Stop.LIMIT,
}


def ipopt_options(program: Program, deadline: Deadline, options: dict[str, Any]) -> dict[str, Any]:
    if not program.is_continuous:
        raise SolverError("IPOPT takes no integer variables; use 'highs' or 'scip'")
    return {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-9,
        "acceptable_tol": 1e-7,
        # Relaxed bounds would step outside a function's domain, and fake small gains.
        "bound_relax_factor": 0.0,
        "max_wall_time": float(np.clip(deadline.remaining, 1e-3, 1e20)),
    } | options


def with_spare_columns(program: Program) -> Program:
    """IPOPT refuses more equations than variables, and with as many it ignores the objective.

    The equations may be repeats, so it gets idle variables until there are more of those.
    """
    equations = int((program.row_lower == program.row_upper).sum())
    spares = equations + 1 - int((program.lower < program.upper).sum())
    if spares <= 0 or not equations:
        return program
    width, zeros = program.width + spares, np.zeros(spares)
    added = np.arange(program.width, width)
    squares = Expressions.variables(added, width).times_variables(added)
    return replace(
        program,
        objective=Expressions.stack([program.objective, squares]),
        constraints=program.constraints.widened(width),
        lower=np.r_[program.lower, zeros - np.inf],
        upper=np.r_[program.upper, zeros + np.inf],
        start=np.r_[program.start, zeros],
    )


def lagrangian_hessian(program: Program) -> tuple[Ints, Ints, Expressions]:
    """The upper triangle as (rows, columns, entries), in x, then row weights, objective first."""
    functions = program.functions
    curved = np.flatnonzero(~functions.affine_rows)
    owners, first, slopes = functions.take(curved).derivatives
    slope, second, entries = slopes.derivatives
    upper = first[slope] <= second
    weights = program.width + curved[owners[slope[upper]]]
    entries = entries.take(upper).widened(program.width + len(functions))
    return first[slope[upper]], second[upper], entries.times_variables(weights)


def _matrix(rows: Ints, columns: Ints, entries: Expressions, shape: Any, x: Any) -> Any:
    keys, places = np.unique(columns * shape[0] + rows, return_inverse=True)
    if not len(keys):
        return ca.MX(*shape)
    pattern = ca.Sparsity.triplet(*shape, (keys % shape[0]).tolist(), (keys // shape[0]).tolist())
    gather = casadi_matrix(selection(places, len(keys)).T)
    return ca.sparsity_cast(ca.mtimes(gather, entries.symbolic(x)), pattern)


@interrupts_kept()  # CasADi turns Ctrl-C into errors of its own.
def solve(program: Program, deadline: Deadline, options: dict[str, Any]) -> Solution:
    settings = ipopt_options(program, deadline, options)
    asked, program = program.width, with_spare_columns(program)
    width, count = program.width, len(program.constraints)
    x, nothing = ca.MX.sym("x", width), ca.MX.sym("p", 0)
    weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", count)
    cost = program.objective.summed().symbolic(x)
    rows = program.constraints.symbolic(x) if count else ca.MX(0, 1)
    # The sparsity is known, so CasADi need not colour a graph that may have dense rows.
    jacobian = _matrix(*program.constraints.derivatives, (count, width), x)
    everything = ca.vertcat(x, weight, multipliers)
    hessian = _matrix(*lagrangian_hessian(program), (width, width), everything)
    configuration = {
        "ipopt": settings,
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "inputs_check": False,
        "jac_g": ca.Function("jac_g", [x, nothing], [rows, jacobian]),
        "hess_lag": ca.Function("hess_lag", [x, nothing, weight, multipliers], [hessian]),
    }
    try:
        solver = ca.nlpsol("ipopt", "ipopt", {"x": x, "f": cost, "g": rows}, configuration)
    except RuntimeError as error:
        raise SolverError(f"IPOPT did not start: {str(error).splitlines()[-1]}") from None
    found = solver(
        x0=program.start,
        lbx=program.lower,
        ubx=program.upper,
        lbg=program.row_lower,
        ubg=program.row_upper,
    )
    stats = solver.stats()
    status = stats["return_status"]
    if status == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
        raise KeyboardInterrupt
    point, duals = found["x"].full().ravel()[:asked], -found["lam_g"].full().ravel()
    stop, iterations = _STOPS.get(status, Stop.FAILED), stats.get("iter_count", 0)
    return Solution(stop, "ipopt", point, duals, message=status, iterations=iterations)


_NEAR_THE_START = {"mu_init": 1e-6, "bound_push": 1e-7, "bound_frac": 1e-7}
BACKEND = Backend(
    "ipopt",
    "NLP",
    Feature.LINEAR | Feature.QUADRATIC | Feature.NONLINEAR | Feature.INTERIOR,
    solve,
    {
        "accuracy": lambda accuracy: {"tol": accuracy / 10, "acceptable_tol": 100 * accuracy},
        "iterations": option("max_iter"),
        "warm_start": lambda warm: _NEAR_THE_START if warm else {},
    },
    stops_late=lambda program: True,
)
