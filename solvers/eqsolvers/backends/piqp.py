"""PIQP: large convex quadratic and linear programs, by an interior point method."""

import math
import os
import pickle
import subprocess
import sys
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Matrix, floats
from eqsolvers.algebra.problems import (
    Deadline,
    OutOfTimeError,
    Program,
    Solution,
    SolverError,
    Stop,
)
from eqsolvers.algebra.waiting import wait_for
from eqsolvers.backends import piqp_run
from eqsolvers.backends.record import Backend, Feature, option
from eqsolvers.factorization.elimination import by_minimum_degree
from eqsolvers.factorization.supernodes import column_seconds

_STOPS = {
    "PIQP_SOLVED": Stop.CONVERGED,
    "PIQP_PRIMAL_INFEASIBLE": Stop.INFEASIBLE,
    "PIQP_DUAL_INFEASIBLE": Stop.UNBOUNDED,
    "PIQP_MAX_ITER_REACHED": Stop.LIMIT,
}
_SURELY_QUICK_ENTRIES, _USUAL_ITERATIONS, _SLOW_SECONDS = 10_000, 30, 1.5


def solve(program: Program, deadline: Deadline, options: dict[str, Any]) -> Solution:
    if not (program.is_quadratic and program.is_continuous and program.is_convex()):
        raise SolverError("PIQP takes convex QPs and LPs only; use 'ipopt' or 'scip'")
    for name, value in options.items():
        try:
            setattr(piqp.SparseSolver().settings, name, value)
        except (AttributeError, TypeError):
            raise SolverError(f"PIQP rejects the option {name}={value!r}") from None
    objective, rows = program.objective.summed(), program.constraints
    low, high = program.row_lower - rows.constant, program.row_upper - rows.constant
    equal = np.flatnonzero(low == high)
    ranged = np.flatnonzero((low != high) & (np.isfinite(low) | np.isfinite(high)))
    hessian = sp.csc_matrix(objective.hessian())
    data = (
        *(hessian, objective.linear.toarray().ravel()),
        *(sp.csc_matrix(rows.linear[equal]), low[equal]),
        *(sp.csc_matrix(rows.linear[ranged]), low[ranged], high[ranged]),
        *(program.lower, program.upper),
    )
    try:
        deadline.check()
        is_slow = _is_slow(hessian, rows.linear)
        found = _apart(data, options, deadline) if is_slow else piqp_run.run(data, options)
    except OutOfTimeError:
        return Solution(Stop.LIMIT, "piqp", message="the time limit was reached")
    stop, duals = _STOPS.get(found["status"], Stop.FAILED), np.zeros(len(rows))
    duals[equal], duals[ranged] = -found["y"], found["z"]
    x = np.clip(floats(found["x"]), program.lower, program.upper)
    bound = found["bound"] + objective.constant[0] if stop is Stop.CONVERGED else -math.inf
    return Solution(stop, "piqp", x, duals, bound, found["status"], found["iterations"])


def _is_slow(hessian: Any, rows: Matrix) -> bool:
    if hessian.nnz + rows.nnz < _SURELY_QUICK_ENTRIES:
        return False
    conditions = sp.block_array([[hessian, rows.T], [rows, None]], format="csr")
    return _USUAL_ITERATIONS * column_seconds(by_minimum_degree(conditions)) > _SLOW_SECONDS


def _apart(data: tuple[Any, ...], options: dict[str, Any], deadline: Deadline) -> dict[str, Any]:
    """PIQP has no clock and holds Python's lock, so only a process of its own can be stopped."""
    # With -P the script's folder stays off the path, where this module would hide the real piqp.
    command, pipe = [sys.executable, "-P", piqp_run.__file__], subprocess.PIPE
    paths = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=paths) as process:
        try:
            task = pickle.dumps((data, options))
            answer, complaint = wait_for(lambda: process.communicate(task), deadline)
        finally:
            process.kill()
    if not answer:
        raise RuntimeError(f"its process ended early: {complaint.decode(errors='replace')[-200:]}")
    return pickle.loads(answer)


def _tolerances(accuracy: float) -> dict[str, float]:
    absolute = dict.fromkeys(("eps_abs", "eps_duality_gap_abs"), accuracy)
    return absolute | dict.fromkeys(("eps_rel", "eps_duality_gap_rel"), accuracy / 10)


BACKEND = Backend(
    "piqp",
    "convex QP",
    Feature.LINEAR | Feature.QUADRATIC | Feature.INTERIOR,
    solve,
    {"accuracy": _tolerances, "iterations": option("max_iter")},
)
