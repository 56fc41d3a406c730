"""PIQP: large convex quadratic and linear programs, by an interior point method."""

import math
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

from eqsolvers.algebra.arrays import floats
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverError, Stop
from eqsolvers.backends.record import Backend, Feature, option

_STOPS = {
    piqp.PIQP_SOLVED: Stop.CONVERGED,
    piqp.PIQP_PRIMAL_INFEASIBLE: Stop.INFEASIBLE,
    piqp.PIQP_DUAL_INFEASIBLE: Stop.UNBOUNDED,
    piqp.PIQP_MAX_ITER_REACHED: Stop.LIMIT,
}


def solve(program: Program, deadline: Deadline, options: dict[str, Any]) -> Solution:
    if not (program.is_quadratic and program.is_continuous and program.is_convex()):
        raise SolverError("PIQP takes convex QPs and LPs only; use 'ipopt' or 'scip'")
    if deadline.passed:  # PIQP has no clock of its own.
        return Solution(Stop.LIMIT, "piqp")
    solver = piqp.SparseSolver()
    for name, value in options.items():
        try:
            setattr(solver.settings, name, value)
        except (AttributeError, TypeError):
            raise SolverError(f"PIQP rejects the option {name}={value!r}") from None
    objective, rows = program.objective.summed(), program.constraints
    low, high = program.row_lower - rows.constant, program.row_upper - rows.constant
    equal = np.flatnonzero(low == high)
    ranged = np.flatnonzero((low != high) & (np.isfinite(low) | np.isfinite(high)))
    solver.setup(
        sp.csc_matrix(objective.hessian()),
        objective.linear.toarray().ravel(),
        sp.csc_matrix(rows.linear[equal]),
        low[equal],
        sp.csc_matrix(rows.linear[ranged]),
        low[ranged],
        high[ranged],
        program.lower,
        program.upper,
    )
    status = solver.solve()
    result, stop = solver.result, _STOPS.get(status, Stop.FAILED)
    duals = np.zeros(len(rows))
    duals[equal], duals[ranged] = -result.y, result.z_l - result.z_u
    x = np.clip(floats(result.x), program.lower, program.upper)
    bound = result.info.dual_obj + objective.constant[0] if stop is Stop.CONVERGED else -math.inf
    return Solution(stop, "piqp", x, duals, bound, status.name, result.info.iter)


def _tolerances(accuracy: float) -> dict[str, float]:
    absolute = dict.fromkeys(("eps_abs", "eps_duality_gap_abs"), accuracy)
    return absolute | dict.fromkeys(("eps_rel", "eps_duality_gap_rel"), accuracy / 10)


BACKEND = Backend(
    "piqp",
    "convex QP",
    Feature.LINEAR | Feature.QUADRATIC | Feature.INTERIOR,
    solve,
    {"accuracy": _tolerances, "iterations": option("max_iter")},
    stops_late=lambda program: True,
)
