"""SCIP: global optima of non-convex, mixed-integer and SOS1 programs."""

import ctypes
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import pyscipopt as scip

from eqsolvers.algebra.arrays import floats
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import (
    Deadline,
    Program,
    Solution,
    SolverError,
    SolverInterrupt,
    Stop,
)
from eqsolvers.backends.loading import as_sums, functions_of, nonlinear_terms
from eqsolvers.backends.record import Backend, Feature, Role, option

_STOPS = {
    "optimal": Stop.CONVERGED,
    "gaplimit": Stop.CONVERGED,
    "infeasible": Stop.INFEASIBLE,
    "unbounded": Stop.UNBOUNDED,
    "userinterrupt": Stop.LIMIT,
}
# SoPlex complains on stdout when SCIP tightens its tolerances beyond these.
_QUIET = {"constraints/nonlinear/tightenlpfeastol": False, "propagating/obbt/dualfeastol": 1e-7}
# Multiplied out, the powers of a sum lose their sign, and are bounded far more weakly.
_UNEXPANDED = {"expr/pow/expandmaxexponent": 1}
_CEILING = "cost"
_ITERATIONS_PER_NODE = 100
# SCIP prints each error on stderr besides raising it, and PySCIPOpt has no switch for that.
with suppress(OSError, AttributeError):
    ctypes.CDLL(scip.scip.__file__).SCIPmessageSetErrorPrinting(None, None)


def _translate(model: Any, rows: Expressions, x: list[Any]) -> list[Any]:
    def sign(value: Any) -> Any:
        # It comes from the slope of x * abs(x), where its value at zero does not matter.
        column = model.addVar(lb=-1, ub=1)
        model.addCons(column * value == abs(value))
        return scip.scip.buildGenExprObj(column)

    # General expressions keep their shape; polynomial ones would be multiplied out.
    inputs = [scip.scip.buildGenExprObj(x[column]) for column in rows.nonlinear.columns]
    terms = nonlinear_terms("SCIP", rows, inputs, functions_of(scip) | {"sign": sign})
    return as_sums(rows, x, terms, scip.quicksum)


def _bound(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def load(program: Program, options: dict[str, Any]) -> tuple[Any, list[Any]]:
    """A `pyscipopt.Model` that holds the program, and its variables.

    The option `fast` spends less on presolving, cuts and heuristics, and more on branching.
    """
    model, options = scip.Model(), _QUIET | _UNEXPANDED | options
    model.hideOutput()
    if options.pop("plain", False):
        _search_plainly(model)
    if options.pop("fast", False):
        for stage in (model.setPresolve, model.setSeparating, model.setHeuristics):
            stage(scip.SCIP_PARAMSETTING.FAST)
        model.setParam("propagating/obbt/freq", -1)
    for name, value in options.items():
        try:
            model.setParam(name, value)
        except (KeyError, ValueError, TypeError):
            raise SolverError(f"SCIP rejects the option {name}={value!r}") from None
    kinds = np.full(program.width, "C")
    kinds[program.integer] = "I"
    x = [
        model.addVar(lb=_bound(low), ub=_bound(high), vtype=str(kind))
        for low, high, kind in zip(program.lower, program.upper, kinds, strict=True)
    ]
    rows = _translate(model, program.constraints, x)
    for row, low, high in zip(rows, program.row_lower, program.row_upper, strict=True):
        if math.isfinite(low) or math.isfinite(high):
            model.addCons(scip.ExprCons(row, lhs=_bound(low), rhs=_bound(high)))
    for columns in program.sos1:
        model.addConsSOS1([x[column] for column in columns])
    (cost,) = _translate(model, program.objective.summed(), x)
    if not program.objective.is_affine:
        ceiling = model.addVar(_CEILING, lb=None)
        model.addCons(cost - ceiling <= 0)
        cost = ceiling
    model.setObjective(cost)
    return model, x


def _search_plainly(model: Any) -> None:
    """On a large LP with few integers, cuts, dives and strong branching do not repay their cost."""
    model.setHeuristics(scip.SCIP_PARAMSETTING.OFF)
    model.setSeparating(scip.SCIP_PARAMSETTING.OFF)
    model.setPresolve(scip.SCIP_PARAMSETTING.FAST)
    model.setParam("branching/pscost/priority", 10**6)


class _BoundsListener(scip.Eventhdlr):
    """It also keeps a limit on nodes, where a node of many simplex iterations counts as several."""

    def __init__(self, report: Callable[[float, float, int], bool] | None, nodes: float) -> None:
        self.report, self.most_nodes, self.events, self.stopped = report, nodes, 0, False

    def eventinit(self) -> None:
        self.model.catchEvent(scip.SCIP_EVENTTYPE.NODESOLVED | scip.SCIP_EVENTTYPE.LPSOLVED, self)

    def eventexec(self, event: Any) -> None:
        model, self.events = self.model, self.events + 1
        cost, bound = (_number(model, v) for v in (model.getPrimalbound(), model.getDualbound()))
        work = model.getNLPIterations() // (_ITERATIONS_PER_NODE + model.getNVars() // 50)
        # So does a node that is cut again and again.
        nodes = max(model.getNTotalNodes(), self.events // 10, work)
        if (self.report and self.report(cost, bound, nodes)) or work > self.most_nodes:
            self.stopped = True
            model.interruptSolve()


@contextmanager
def _muted(wanted: bool) -> Iterator[None]:
    """Under tight tolerances SoPlex complains past SCIP's own message handler.

    The streams belong to the whole process, so they are left alone if there is another thread:
    its output would be lost, and it might mute them too.
    """
    with ExitStack() as undo:
        if wanted and threading.active_count() == 1:
            with suppress(OSError), open(os.devnull, "w") as nowhere:  # A stream may be closed.
                for stream in (1, 2):
                    undo.callback(os.close, original := os.dup(stream))
                    undo.callback(os.dup2, original, stream)
                    os.dup2(nowhere.fileno(), stream)
        yield


def _number(model: Any, value: float) -> float:
    return math.copysign(math.inf, value) if model.isInfinity(abs(value)) else value


def _offer_start(model: Any, x: list[Any], program: Program) -> None:
    start = model.createSol()
    for variable, value in zip(x, program.start.tolist(), strict=True):
        start[variable] = value
    for variable in model.getVars():
        if variable.name == _CEILING:
            start[variable] = program.cost(program.start)
    model.addSol(start)


def solve(program: Program, deadline: Deadline, options: dict[str, Any]) -> Solution:
    """There are four options besides SCIP's own parameters.

    `cutoff` discards every point that costs as much or more. `warm_start` offers the program's
    start as a solution. `progress` is called now and then as `Controls` describes.
    `plain` is branch and bound alone.
    """
    cutoff, warm, report = (options.pop(key, None) for key in ("cutoff", "warm_start", "progress"))
    model, x = load(program, options)
    model.setParam("limits/time", min(deadline.remaining, model.getParam("limits/time")))
    if cutoff is not None:
        model.setObjlimit(cutoff)
    if warm:
        _offer_start(model, x, program)
    listener = _BoundsListener(report, options.get("limits/totalnodes", math.inf))
    if report or (listener.most_nodes < math.inf and program.width >= _ITERATIONS_PER_NODE):
        model.includeEventhdlr(listener, "progress", "reports the bounds")
    try:
        with _muted(options.get("numerics/feastol", 1.0) < 1e-7):
            model.optimize()
    except Exception as error:  # PySCIPOpt raises the bare class on numerical trouble.
        return Solution(Stop.FAILED, "scip", message=str(error))
    found = read_solution(model, x)
    if found.message == "userinterrupt" and not listener.stopped:
        raise SolverInterrupt(found.x)
    return found


def read_solution(model: Any, x: list[Any]) -> Solution:
    status = model.getStatus()
    stop = _STOPS.get(status, Stop.LIMIT if status.endswith("limit") else Stop.FAILED)
    point = None
    if model.getNSols() and stop is not Stop.INFEASIBLE:
        best = model.getBestSol()
        point = floats([best[variable] for variable in x])
    bound = _number(model, model.getDualbound())
    return Solution(stop, "scip", point, None, bound, status, model.getNNodes())


BACKEND = Backend(
    "scip",
    "MINLP, SOS1",
    Role.MIP | Role.MINLP | Feature.QUADRATIC | Feature.NONLINEAR,
    solve,
    {
        "warm_start": option("warm_start"),
        # SCIP 10 may crash if it looks for symmetry in a problem that was not presolved.
        "presolve": lambda on: {} if on else {"presolving/maxrounds": 0, "misc/usesymmetry": 0},
        "feasibility": option("numerics/feastol"),
        "relative_gap": option("limits/gap"),
        "absolute_gap": option("limits/absgap"),
        "nodes": option("limits/totalnodes"),
        "solutions": option("limits/solutions"),
        # Under a cutoff the aim is a proof, which local searches from many starts only delay.
        "cutoff": lambda cost: {"cutoff": cost, "heuristics/multistart/freq": -1},
        "search": lambda kind: {kind: True},
        "progress": option("progress"),
    },
    stops_late=lambda program: program.is_continuous,
)
