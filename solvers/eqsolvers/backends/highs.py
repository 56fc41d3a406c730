"""HiGHS: linear and mixed-integer linear programs, and small convex quadratic ones."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, Matrix, floats
from eqsolvers.algebra.problems import (
    Deadline,
    Program,
    Solution,
    SolverError,
    SolverInterrupt,
    Stop,
)
from eqsolvers.backends.loading import WarmSession
from eqsolvers.backends.record import Backend, Feature, Role, option
from eqsolvers.tolerances import ZERO

_Status = highspy.HighsModelStatus
_STOPS = {
    _Status.kOptimal: Stop.CONVERGED,
    _Status.kInfeasible: Stop.INFEASIBLE,
    _Status.kUnbounded: Stop.UNBOUNDED,
    _Status.kTimeLimit: Stop.LIMIT,
    _Status.kIterationLimit: Stop.LIMIT,
    _Status.kSolutionLimit: Stop.LIMIT,
    _Status.kInterrupt: Stop.LIMIT,
}
_DEFAULTS = {"mip_rel_gap": 1e-9, "mip_abs_gap": 0.0, "qp_regularization_value": 1e-12}
_SESSION = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "qp_iteration_limit": 2000,
    "small_matrix_value": 1e-12,
    # Errors from updating the basis would pile up from one solve to the next.
    "no_unnecessary_rebuild_refactor": False,
    # Devex. Steepest edge spends longer on its first weights than a warm solve takes.
    "simplex_dual_edge_weight_strategy": 1,
}
_LARGE_FROM = 5000


class Refusal(RuntimeError):
    """HiGHS did not take a program, or a change to one. The message has its reason."""


def checked(highs: Any, method: str, *arguments: Any) -> None:
    """Calls a method that changes nothing if it fails. HiGHS says why only in its log."""
    call = getattr(highs, method)
    if call(*arguments) != highspy.HighsStatus.kError:
        return
    lines: list[str] = []
    highs.cbLogging.subscribe(lambda event: lines.append(event.message))
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("output_flag", True)
    call(*arguments)
    highs.setOptionValue("output_flag", False)
    highs.cbLogging.clear()
    reasons = [" ".join(line.split()[1:]) for line in lines if line.startswith("ERROR")]
    raise Refusal(f"HiGHS refuses the problem: {reasons[0] if reasons else f'{method} failed'}")


def load(program: Program, options: dict[str, Any]) -> Any:
    """A `highspy.Highs` that holds the program, or a `Refusal`."""
    quadratic = bool(program.objective.products)
    if not program.is_quadratic or program.sos1 or (quadratic and len(program.integer)):
        raise SolverError("HiGHS takes LPs, MILPs and convex QPs only; use 'ipopt' or 'scip'")
    if quadratic and not program.is_convex():
        raise SolverError("HiGHS needs a convex objective; use 'ipopt' or 'scip'")
    highs = highspy.Highs()
    for name, value in ({"output_flag": False} | _DEFAULTS | options).items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError and name in options:
            raise SolverError(f"HiGHS rejects the option {name}={value!r}")
    objective, rows = program.objective.summed(), program.constraints
    model = highspy.HighsModel()
    lp = model.lp_
    lp.num_row_, lp.num_col_ = rows.linear.shape
    lp.col_cost_, lp.offset_ = objective.linear.toarray().ravel(), objective.constant[0]
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_ = program.row_lower - rows.constant
    lp.row_upper_ = program.row_upper - rows.constant
    _fill(lp.a_matrix_, rows.linear)
    if len(program.integer):
        kinds = [highspy.HighsVarType.kContinuous] * program.width
        for column in program.integer:
            kinds[column] = highspy.HighsVarType.kInteger
        lp.integrality_ = kinds
    if quadratic:
        model.hessian_.dim_ = program.width
        _fill(model.hessian_, sp.tril(objective.hessian()))
    checked(highs, "passModel", model)
    return highs


def _fill(target: Any, matrix: Any) -> None:
    matrix = sp.csc_array(matrix)
    matrix.sum_duplicates()
    target.start_, target.index_, target.value_ = matrix.indptr, matrix.indices, matrix.data


def _run_in_thread(
    highs: Any, is_mixed: bool, report: Callable[[float, float, int], bool] | None
) -> BaseException | None:
    """Runs HiGHS, and returns the exception that stopped it, such as Ctrl-C.

    Python raises Ctrl-C in the main thread alone, and HiGHS would swallow it in a callback there.
    HiGHS also fixes its number of `threads` once for each thread that calls it.
    """
    raised: list[BaseException] = []

    def listen(event: Any) -> None:
        state = event.data_out
        try:
            if raised or (
                report
                and report(state.mip_primal_bound, state.mip_dual_bound, state.mip_node_count)
            ):
                event.interrupt()
        except BaseException as error:
            raised.append(error)

    def run() -> None:
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)  # Or the thread may never end on Windows.

    for hook in (
        [highs.cbMipInterrupt] if is_mixed else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
    ):
        hook.subscribe(listen)
    with ThreadPoolExecutor(1, "highs") as thread:
        try:
            running = thread.submit(copy_context().run, run)
            while not wait([running], 0.1).done:  # An endless wait is deaf to Ctrl-C on Windows.
                pass
            running.result()
        except BaseException as error:
            raised.append(error)
    return raised[0] if raised else None


def solve(program: Program, deadline: Deadline, options: dict[str, Any]) -> Solution:
    """Besides HiGHS's own options, `warm_start` and `progress` are as for SCIP."""
    warm, report = options.pop("warm_start", None), options.pop("progress", None)
    is_mixed, columns = len(program.integer) > 0, np.arange(program.width, dtype=np.int32)

    def run() -> Solution:
        if not (is_mixed or program.width > _LARGE_FROM or "threads" in options):
            highs.run()
        elif error := _run_in_thread(highs, is_mixed, report if is_mixed else None):
            is_ctrl_c = isinstance(error, KeyboardInterrupt)
            raise SolverInterrupt(_read(highs, is_mixed).x) if is_ctrl_c else error
        return _read(highs, is_mixed)

    try:
        highs = load(program, {"time_limit": deadline.remaining} | options)
        if warm and is_mixed:  # A start that it rejects is no loss.
            highs.setSolution(program.width, columns, program.start)
        found = run()
        if highs.getModelStatus() != _Status.kUnboundedOrInfeasible:
            return found
        checked(highs, "changeColsCost", program.width, columns, np.zeros(program.width))
    except Refusal as refusal:
        return Solution(Stop.FAILED, "highs", message=str(refusal))
    found = run()
    if found.converged:
        return Solution(Stop.UNBOUNDED, "highs")
    return replace(found, x=None, duals=None, bound=-math.inf)


def _read(highs: Any, is_mixed: bool) -> Solution:
    """After a run that failed, HiGHS leaves zeros where its figures would be."""
    status, found, info = highs.getModelStatus(), highs.getSolution(), highs.getInfo()
    stop, bound = _STOPS.get(status, Stop.FAILED), -math.inf
    has_point = stop is Stop.CONVERGED or (info.valid and info.primal_solution_status == 2)
    if is_mixed and info.valid and info.mip_node_count >= 0:
        if stop not in (Stop.FAILED, Stop.UNBOUNDED):  # It did not search beyond the cutoff.
            searched = math.inf if stop is Stop.INFEASIBLE else info.mip_dual_bound
            bound = min(searched, highs.getOptionValue("objective_bound")[1])
    elif stop is Stop.CONVERGED:
        bound = info.objective_function_value
    words = highs.modelStatusToString(status)
    return Solution(
        stop,
        "highs",
        floats(found.col_value) if has_point else None,
        floats(found.row_dual) if found.dual_valid and stop is not Stop.FAILED else None,
        bound,
        f"HiGHS ended with the status '{words}'" if stop is Stop.FAILED else words,
        info.simplex_iteration_count,
    )


class _Session(WarmSession):
    """Once HiGHS has refused a row or a column it holds another program, so every solve fails."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        large, self._curved, self._refusal = program.width > _LARGE_FROM, not program.is_linear, ""
        try:
            self._highs = load(program, _SESSION | {"presolve": "choose" if large else "off"})
        except Refusal as refusal:
            self._refusal = str(refusal)

    def solve(self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> Solution:
        try:
            if self._refusal:
                raise Refusal(self._refusal)
            return super().solve(slope, lower, upper, deadline)
        except Refusal as refusal:
            return Solution(Stop.FAILED, "highs", message=str(refusal))

    def _run(self, deadline: Deadline) -> Solution:
        highs = self._highs
        if not highs.getNumCol():  # HiGHS calls such a program empty, whether or not its rows hold.
            lp = highs.getLp()
            holds = max([0.0, *lp.row_lower_]) <= ZERO and min([0.0, *lp.row_upper_]) >= -ZERO
            stop = Stop.CONVERGED if holds else Stop.INFEASIBLE
            return Solution(stop, "highs", *((floats(), np.zeros(lp.num_row_)) if holds else ()))
        for _ in range(2):
            highs.setOptionValue("time_limit", highs.getRunTime() + deadline.remaining)
            highs.run()
            stop = _STOPS.get(highs.getModelStatus(), Stop.FAILED)
            if stop is not Stop.FAILED or self._curved:
                break
            highs.clearSolver()  # The basis may be to blame.
        if stop is Stop.CONVERGED:
            found = highs.getSolution()
            return Solution(stop, "highs", floats(found.col_value), floats(found.row_dual))
        if stop is Stop.INFEASIBLE and not self._curved:
            _, exists, ray = highs.getDualRay()
            return Solution(stop, "highs", duals=floats(ray) if exists else None)
        if stop is Stop.UNBOUNDED and not self._curved:
            _, exists, ray = highs.getPrimalRay()
            return Solution(stop, "highs", floats(ray) if exists else None)
        return Solution(stop, "highs")

    def _change(self, method: str, *arguments: Any) -> None:
        try:
            if not self._refusal:
                checked(self._highs, method, *arguments)
        except Refusal as refusal:
            self._refusal = str(refusal)

    def _set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        checked(self._highs, "changeColsBounds", len(columns), columns, lower, upper)

    def _set_costs(self, columns: Ints, costs: Floats) -> None:
        checked(self._highs, "changeColsCost", len(columns), columns, costs)

    def set_equations(self, rows: Ints, values: Floats) -> None:
        for row, value in zip(rows.tolist(), values.tolist(), strict=True):
            self._change("changeRowBounds", row, value, value)

    def _add_columns(self, new: Matrix, zeros: Floats) -> None:
        arrays = new.indptr[:-1], new.indices, new.data
        self._change("addCols", len(zeros), zeros, zeros, zeros, new.nnz, *arrays)


BACKEND = Backend(
    "highs",
    "LP, MILP, QP",
    Role.LP | Role.MIP | Feature.QUADRATIC,
    solve,
    {
        "accuracy": lambda accuracy: dict.fromkeys(
            ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), max(accuracy, 1e-9)
        ),
        # An active set method takes many short steps for each one of an interior point method.
        "iterations": lambda count: {"qp_iteration_limit": 25 * count},
        "pivots": option("simplex_iteration_limit"),
        "interior": lambda on: {"solver": "ipm"} if on else {},
        "warm_start": option("warm_start"),
        "presolve": lambda on: {"presolve": "choose" if on else "off"},
        "feasibility": option("mip_feasibility_tolerance"),
        "relative_gap": option("mip_rel_gap"),
        "absolute_gap": option("mip_abs_gap"),
        "nodes": option("mip_max_nodes"),
        "cutoff": option("objective_bound"),
        "progress": option("progress"),
    },
    session=_Session,
    stops_late=lambda program: not program.is_linear,
)
