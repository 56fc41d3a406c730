"""FICO Xpress: every class of program, to a global optimum. All but small ones need a licence."""

import ctypes
import math
import os
import warnings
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

_STOPS = {"OPTIMAL": Stop.CONVERGED, "INFEASIBLE": Stop.INFEASIBLE, "UNBOUNDED": Stop.UNBOUNDED}
_DEFAULTS = {"outputlog": 0, "miprelstop": 1e-9, "mipaddcutoff": 0.0, "miprelcutoff": 0.0}
_DEFAULTS |= {"bargapstop": 1e-12}
_GLOBAL_SOLVER = 2
_INSTALL = "pip install 'eqlib-markets[xpress]'"


@contextmanager
def _precision_kept() -> Iterator[None]:
    """Xpress lowers the precision of long doubles for good, which changes others' last digits."""
    if os.name != "posix":
        yield
        return
    library, environment = ctypes.CDLL(None), ctypes.create_string_buffer(256)
    library.fegetenv(environment)
    try:
        yield
    finally:
        library.fesetenv(environment)


@contextmanager
def _xpress() -> Iterator[Any]:
    try:
        import xpress
    except ImportError:
        raise SolverError(f"Xpress is not installed: {_INSTALL}") from None
    try:
        with _precision_kept():
            yield xpress
    except (xpress.SolverError, xpress.InterfaceError, xpress.ModelError) as error:
        if "too many rows and columns" in str(error):
            raise SolverError(
                "This problem is beyond the size limit of your Xpress licence. Use a full "
                "licence, or leave the solver out."
            ) from None
        raise SolverError(f"Xpress: {error}") from None


class Xpress(loading.WarmSession):
    """`model` holds the program, in the variables `x`."""

    def __init__(self, program: Program, options: dict[str, Any] | None = None) -> None:
        super().__init__(program)
        if options is None:
            options = {"presolve": 0, "defaultalg": 2, "threads": 1} | _accuracy(ZERO)
        self._height, self._report = len(program.constraints), options.pop("progress", None)
        self._has_duals = program.is_continuous and program.is_quadratic and program.is_convex()
        warm = options.pop("warm_start", False) and not self._has_duals
        if not (program.is_quadratic and program.is_convex()):
            options = {"nlpsolver": _GLOBAL_SOLVER} | options
        with _xpress() as xp, warnings.catch_warnings(action="ignore", category=xp.LicenseWarning):
            model = self.model = xp.problem()
            model.setControl(_DEFAULTS | options)
            (switches, sets), rows = loading.indicators(program), program.constraints
            kinds = dict.fromkeys(program.integer.tolist(), xp.integer)
            kinds |= {switch: xp.binary for switch, _ in switches}
            x = self.x = [
                model.addVariable(lb=low, ub=high, vartype=kinds.get(k, xp.continuous))
                for k, (low, high) in enumerate(zip(program.lower, program.upper, strict=True))
            ]
            self._rows, senses, limits = loading.one_sided(program, rows.affine_rows, "EGL")
            matrix = rows.linear[self._rows]
            model.addRows(senses, limits, None, matrix.indptr, matrix.indices, matrix.data)
            curved, senses, limits = loading.one_sided(program, ~rows.affine_rows, "EGL")
            bodies = self._sums(xp, rows.shifted(-rows.constant).take(curved))
            for body, sense, limit in zip(bodies, senses, limits.tolist(), strict=True):
                kind = {"E": xp.eq, "G": xp.geq, "L": xp.leq}[sense]
                model.addConstraint(xp.constraint(body=body, type=kind, rhs=limit))
            for switch, column in switches:
                model.addIndicator((x[switch] == 1, x[column] == 0))
            for columns in sets:
                model.addSOS([x[k] for k in columns], list(range(1, len(columns) + 1)))
            model.setObjective(self._sums(xp, program.objective.summed())[0])
            if warm:
                model.addMipSol(program.start, np.arange(program.width))
            if self._report and not self._has_duals:
                model.addCheckTimeCallback(self._listen, xp.StopType.USER, 0)

    def _sums(self, xp: Any, rows: Expressions) -> list[Any]:
        inputs = [self.x[column] for column in rows.nonlinear.columns]
        functions = loading.functions_of(xp) | {"abs": xp.abs, "sign": xp.sign}
        terms = loading.nonlinear_terms("Xpress", rows, inputs, functions)
        return loading.as_sums(rows, self.x, terms, xp.Sum)

    def _listen(self, model: Any, reason: Any) -> None:
        state = model.attributes
        cost, bound = _number(state.mipbestobjval), _number(state.bestbound)
        if state.nodes > 0 and self._report(cost, bound, state.nodes):
            model.interrupt(reason)

    def _run(self, deadline: Deadline) -> Solution:
        model, state = self.model, self.model.attributes
        with _xpress() as xp:
            limit = model.controls.timelimit
            model.controls.timelimit = min(limit, deadline.remaining)
            ending, kind = (status.name for status in model.optimize())
            model.controls.timelimit = limit
            stop = _STOPS.get(kind, Stop.FAILED if ending == "FAILED" else Stop.LIMIT)
            if stop is Stop.LIMIT and state.stopstatus == xp.StopType.MIPGAP:
                stop = Stop.CONVERGED
            x = floats(model.getSolution(self.x)) if kind in ("OPTIMAL", "FEASIBLE") else None
            if state.stopstatus == xp.StopType.CTRLC:
                raise SolverInterrupt(x)
            duals, bound = None, -math.inf
            if not self._has_duals and stop not in (Stop.FAILED, Stop.UNBOUNDED):
                bound = min(_number(state.bestbound), _number(model.controls.mipabscutoff))
            elif self._has_duals and stop is Stop.CONVERGED:
                duals, bound = model.getDuals() if len(self._rows) else [], state.objval
            elif self._has_duals and not (model.controls.presolve or state.qelems):
                ray = model.getPrimalRay() if stop is Stop.UNBOUNDED else None
                duals = model.getDualRay() if stop is Stop.INFEASIBLE else None
                x = None if ray is None else floats(ray)
        duals = None if duals is None else group_sums(self._rows, duals, self._height)
        return Solution(stop, "xpress", x, duals, bound, kind.lower(), state.simplexiter)

    def _set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        kinds = ["L"] * len(columns) + ["U"] * len(columns)
        self.model.chgBounds(np.r_[columns, columns], kinds, np.r_[lower, upper])

    def _set_costs(self, columns: Ints, costs: Floats) -> None:
        self.model.chgObj(columns, costs)

    def set_equations(self, rows: Ints, values: Floats) -> None:
        self.model.chgRHS(loading.places(self._rows, rows), values)

    def _add_columns(self, new: Matrix, zeros: Floats) -> None:
        new = new[self._rows].tocsc()
        self.model.addCols(zeros, new.indptr, new.indices, new.data, zeros, zeros)
        self.x = self.model.getVariable()


def _number(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) >= 1e20 else value


def _accuracy(accuracy: float) -> dict[str, float]:
    return dict.fromkeys(("feastol", "optimalitytol"), max(accuracy, 1e-9))


BACKEND = Backend(
    "xpress",
    "LP to MINLP",
    Role.LP | Role.MIP | Role.MINLP | Feature.QUADRATIC | Feature.NONLINEAR,
    lambda program, deadline, options: Xpress(program, options)._run(deadline),
    {
        "accuracy": _accuracy,
        "pivots": option("lpiterlimit"),
        "warm_start": option("warm_start"),
        "presolve": lambda on: {"presolve": int(on)},
        "feasibility": option("feastol", "miptol"),
        "relative_gap": option("miprelstop"),
        "absolute_gap": option("mipabsstop"),
        "nodes": option("maxnode"),
        "solutions": option("maxmipsol"),
        "cutoff": option("mipabscutoff"),
        "progress": option("progress"),
    },
    available=lambda: find_spec("xpress") is not None,
    install=_INSTALL,
    licence=True,
    session=Xpress,
)
