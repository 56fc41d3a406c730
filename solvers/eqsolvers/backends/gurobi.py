"""Gurobi: every class of program, to a global optimum. All but small ones need a licence."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, Matrix, floats, group_sums
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import (
    Deadline,
    Program,
    Solution,
    SolverError,
    SolverInterrupt,
    Stop,
)
from eqsolvers.backends import loading
from eqsolvers.backends.record import Backend, Feature, Role, option
from eqsolvers.tolerances import ZERO

# By Gurobi's status code. At 6 nothing is better than the cutoff, and at 11 it was interrupted.
_STOPS = {2: Stop.CONVERGED, 3: Stop.INFEASIBLE, 5: Stop.UNBOUNDED, 6: Stop.INFEASIBLE}
_STOPS |= dict.fromkeys((7, 8, 9, 10, 11, 15, 16), Stop.LIMIT)
_INSTALL = "pip install 'eqlib-markets[gurobi]'"
_thread = threading.local()  # An environment holds the licence, and serves one thread.


@contextmanager
def _gurobipy() -> Iterator[Any]:
    try:
        import gurobipy
    except ImportError:
        raise SolverError(f"Gurobi is not installed: {_INSTALL}") from None
    try:
        yield gurobipy
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverError(
                "This problem is beyond the size limit of your Gurobi licence. Use a full "
                "licence, or leave the solver out."
            ) from None
        raise SolverError(f"Gurobi: {error}") from None


class Gurobi(loading.WarmSession):
    """`model` holds the program, in the variables `x`."""

    def __init__(self, program: Program, options: dict[str, Any] | None = None) -> None:
        super().__init__(program)
        if options is None:
            options = {"InfUnbdInfo": 1, "Method": 1, "Threads": 1} | _accuracy(ZERO)
        self._height, self._report = len(program.constraints), options.pop("progress", None)
        with _gurobipy() as gp:
            if not hasattr(_thread, "environment"):
                _thread.environment = gp.Env(params={"OutputFlag": 0})
            model = self.model = gp.Model(env=_thread.environment)
            kinds = np.where(np.isin(np.arange(program.width), program.integer), "I", "C")
            x = model.addMVar(program.width, program.lower, program.upper, vtype=kinds)
            if options.pop("warm_start", False):
                x.Start = program.start
            for name, value in ({"MIPGap": 1e-9, "MIPGapAbs": 0.0} | options).items():
                model.setParam(name, value)
            self.x, rows = x.tolist(), program.constraints
            self._rows, senses, limits = loading.one_sided(program, rows.affine_rows, "=><")
            matrix = rows.linear[self._rows]
            self._linear = model.addMConstr(matrix, x, np.array(senses, "U1"), limits).tolist()
            curved, senses, limits = loading.one_sided(program, ~rows.affine_rows, "=><")
            bodies = self._sums(gp, rows.shifted(-rows.constant).take(curved))
            for body, sense, limit in zip(bodies, senses, limits, strict=True):
                model.addQConstr(body, sense, limit)
            switches, sets = loading.indicators(program)
            for switch, column in switches:
                model.addGenConstrIndicator(self.x[switch], True, self.x[column] == 0)
            for columns in sets:
                model.addSOS(gp.GRB.SOS_TYPE1, [self.x[k] for k in columns])
            model.setObjective(self._sums(gp, program.objective.summed())[0])
            model.update()

    def _sums(self, gp: Any, rows: Expressions) -> list[Any]:
        """Each nonlinear term gets a variable, which is how Gurobi takes them."""
        inputs = [self.x[column] for column in rows.nonlinear.columns]
        functions = loading.functions_of(gp.nlfunc) | {"abs": lambda v: gp.nlfunc.sqrt(v * v)}
        values = [self.model.addVar(-math.inf) for _ in range(len(rows.nonlinear))]
        for k, term in enumerate(loading.nonlinear_terms("Gurobi", rows, inputs, functions)):
            self.model.addConstr(values[k] == term)
        return loading.as_sums(rows, self.x, values, gp.quicksum)

    def _run(self, deadline: Deadline) -> Solution:
        model, stopped = self.model, list[None]()

        def listen(_: Any, where: int) -> None:
            ask = gp.GRB.Callback
            if where == ask.MIP:
                cost, bound = (_number(model.cbGet(k)) for k in (ask.MIP_OBJBST, ask.MIP_OBJBND))
                if self._report(cost, bound, int(model.cbGet(ask.MIP_NODCNT))):
                    stopped.append(model.terminate())

        with _gurobipy() as gp:
            limit, model.Params.TimeLimit = model.Params.TimeLimit, deadline.remaining
            model.Params.TimeLimit = min(limit, deadline.remaining)
            model.optimize(self._report and listen)
            if model.Status == gp.GRB.INF_OR_UNBD:
                model.Params.DualReductions = 0
                model.optimize(self._report and listen)
            found, model.Params.TimeLimit = self._read(), limit
        if model.Status == gp.GRB.INTERRUPTED and not stopped:
            raise SolverInterrupt(found.x)
        return found

    def _read(self) -> Solution:
        model = self.model
        stop, words = _STOPS.get(model.Status, Stop.FAILED), f"Gurobi's status is {model.Status}"
        if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED) and model.Params.InfUnbdInfo:
            ray = self._values("UnbdRay", self.x) if stop is Stop.UNBOUNDED else None
            return Solution(stop, "gurobi", ray, self._by_row("FarkasDual", -1.0))
        x = self._values("X", self.x) if model.SolCount else None
        duals = self._by_row("Pi") if stop is Stop.CONVERGED and not model.NumQConstrs else None
        bound = model.ObjVal if duals is not None else -math.inf
        if duals is None and stop not in (Stop.FAILED, Stop.UNBOUNDED):
            bound = min(_number(getattr(model, "ObjBound", bound)), model.Params.Cutoff)
        return Solution(stop, "gurobi", x, duals, bound, words, int(model.IterCount))

    def _values(self, name: str, items: list[Any]) -> Floats | None:
        try:
            return floats(self.model.getAttr(name, items))
        except Exception:  # It has none for this kind of problem or ending.
            return None

    def _by_row(self, name: str, sign: float = 1.0) -> Floats | None:
        values = None if self.model.IsMIP else self._values(name, self._linear)
        return None if values is None else group_sums(self._rows, sign * values, self._height)

    def _set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        for name, values in (("LB", lower), ("UB", upper)):
            self.model.setAttr(name, [self.x[k] for k in columns], values.tolist())

    def _set_costs(self, columns: Ints, costs: Floats) -> None:
        self.model.setAttr("Obj", [self.x[k] for k in columns], costs.tolist())

    def set_equations(self, rows: Ints, values: Floats) -> None:
        places = loading.places(self._rows, rows)
        self.model.setAttr("RHS", [self._linear[k] for k in places], values.tolist())

    def _add_columns(self, new: Matrix, zeros: Floats) -> None:
        with _gurobipy() as gp:
            for entries in new[self._rows].T.toarray():
                held = np.flatnonzero(entries)
                column = gp.Column(entries[held].tolist(), [self._linear[k] for k in held])
                self.x.append(self.model.addVar(ub=0.0, column=column))
            self.model.update()


def _number(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) >= 1e100 else value


def _accuracy(accuracy: float) -> dict[str, float]:
    simplex = dict.fromkeys(("FeasibilityTol", "OptimalityTol"), max(accuracy, 1e-9))
    return simplex | {"BarConvTol": accuracy}


BACKEND = Backend(
    "gurobi",
    "LP to MINLP",
    Role.LP | Role.MIP | Role.MINLP | Feature.QUADRATIC | Feature.NONLINEAR,
    lambda program, deadline, options: Gurobi(program, options)._run(deadline),
    {
        "accuracy": _accuracy,
        "pivots": option("IterationLimit"),
        "warm_start": option("warm_start"),
        "presolve": lambda on: {"Presolve": -1 if on else 0},
        "feasibility": option("FeasibilityTol", "IntFeasTol"),
        "relative_gap": option("MIPGap"),
        "absolute_gap": option("MIPGapAbs"),
        "nodes": option("NodeLimit"),
        "solutions": option("SolutionLimit"),
        "cutoff": option("Cutoff"),
        "progress": option("progress"),
    },
    available=lambda: find_spec("gurobipy") is not None,
    install=_INSTALL,
    licence=True,
    session=Gurobi,
)
