"""Branch and cut: SCIP's tree, with lazy constraints that may be disjunctions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyscipopt as scip
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, Matrix, floats
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverInterrupt, Stop
from eqsolvers.backends.scip import load, read_solution
from eqsolvers.tolerances import MIP_FEASIBILITY

_RESULT = scip.SCIP_RESULT
_OPTIONS = {
    # Heuristics know nothing of the lazy constraints, and each of their points costs a separation.
    "plain": True,
    "numerics/feastol": MIP_FEASIBILITY,
    # SCIP knows only some of the constraints, so it must not argue from the absence of others.
    "misc/allowstrongdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    # Cuts name the program's own columns.
    "presolving/donotmultaggr": True,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
}
# A lazy constraint counts as violated only by more than SCIP's own rows may be.
_VIOLATED = 3 * MIP_FEASIBILITY
_MOST_AT_ONCE = 20
_BEFORE_ALL, _AFTER_ALL = 1000, -9_000_000


class Cut(NamedTuple):
    """For at least one k, rows[k] @ x >= limits[k].

    If that fails, it fails by `steps[k]` or more, as a row of whole numbers does by 1.
    """

    rows: Matrix
    limits: Floats
    steps: Floats

    def slacks(self, x: Floats) -> Floats:
        return (self.rows @ x - self.limits) / np.maximum(abs(self.limits), 1.0)


class Separation(NamedTuple):
    """Cuts that every feasible point keeps, and `points` that may be feasible."""

    cuts: Sequence[Cut] = ()
    points: Sequence[Floats] = ()


class Undecided(Exception):
    """The separation cannot tell whether a point is feasible. The message says why."""


class BranchAndCut:
    """Minimises a program over the points for which `separate` gives no violated cut.

    The separation depends on the `given` columns alone. If they are all integer, it runs as soon
    as they are whole, and they are branched on first.
    """

    def __init__(
        self, program: Program, separate: Callable[[Floats], Separation], given: Ints
    ) -> None:
        self._program, self._separate, self._given = program, separate, given
        self._is_early = bool(np.isin(given, program.integer).all())
        self.cuts: list[Cut] = []
        self._points: list[Floats] = []
        self._added: set[int] = set()
        self._pool = Cut(sp.csr_array((0, program.width)), np.zeros(0), np.zeros(0))
        self._firsts = np.zeros(0, dtype=np.int64)
        self._error: BaseException | None = None
        self._bound = math.inf

    def solve(self, deadline: Deadline, gap: float = 0.0) -> Solution:
        model, self._x = load(self._program, _OPTIONS | {"limits/gap": gap})
        self._model = model
        model.setParam("limits/time", min(deadline.remaining, 1e20))
        for column in self._given.tolist() if self._is_early else ():
            model.chgVarBranchPriority(self._x[column], 1)
        for name, priority in (("early", _BEFORE_ALL), ("late", _AFTER_ALL)):
            handler = _Handler(self, name == "late")
            priorities = {"enfopriority": priority, "chckpriority": priority}
            model.includeConshdlr(handler, name, "lazy cuts", **priorities, needscons=False)
        try:
            model.optimize()
        except Exception as error:  # PySCIPOpt raises the bare class on numerical trouble.
            return Solution(Stop.FAILED, "scip", message=str(error))
        found = read_solution(model, self._x)
        if isinstance(self._error, Undecided):
            stop, bound = Stop.LIMIT if deadline.passed else Stop.FAILED, self._bound
            return Solution(stop, "scip", found.x, None, bound, str(self._error), found.iterations)
        if isinstance(self._error, KeyboardInterrupt) or found.message == "userinterrupt":
            raise self._error if isinstance(self._error, Exception) else SolverInterrupt(found.x)
        if self._error:
            raise self._error
        return found

    def guarded(self, step: Callable[[], int]) -> dict[str, int]:
        """SCIP would swallow an exception. After one, nodes are dropped, so the bound is kept."""
        try:
            if self._error is None:
                return {"result": step()}
        except BaseException as error:
            is_solving = self._model.getStage() == scip.SCIP_STAGE.SOLVING
            bound = self._model.getDualbound() if is_solving else -math.inf
            self._error, self._bound = error, -math.inf if self._model.isInfinity(-bound) else bound
            self._model.interruptSolve()
        return {"result": _RESULT.INFEASIBLE}

    def lock(self, kind: int, count: int) -> None:
        for variable in self._x:
            self._model.addVarLocksType(variable, kind, count, count)

    def check(self, solution: Any) -> int:
        x = self._values(solution)
        return _RESULT.INFEASIBLE if len(self._violated(x, True)) else _RESULT.FEASIBLE

    def enforce(self, is_last: bool) -> int:
        x, model = self._values(None), self._model
        given = x[self._given]
        is_whole = self._is_early and bool((abs(given - np.round(given)) < 1e-6).all())
        violated = self._violated(x, is_last or is_whole).tolist()
        while self._points:
            point = model.createOrigSol()
            for variable, value in zip(self._x, self._points.pop().tolist(), strict=True):
                model.setSolVal(point, variable, value)
            model.trySol(point, printreason=False)
        linear = [k for k in violated if len(self.cuts[k].limits) == 1 and k not in self._added]
        for k in linear[-_MOST_AT_ONCE:]:
            self._added.add(k)
            model.addCons(self._sum(self.cuts[k].rows, 0) >= self.cuts[k].limits[0], removable=True)
        if linear:
            return _RESULT.CONSADDED
        open_cuts = [k for k in violated if k not in self._added]
        if open_cuts:
            return self._branch([self.cuts[k] for k in open_cuts[-_MOST_AT_ONCE:]], x)
        return _RESULT.INFEASIBLE if is_last and violated else _RESULT.FEASIBLE

    def _values(self, solution: Any) -> Floats:
        return floats([self._model.getSolVal(solution, variable) for variable in self._x])

    def _violated(self, x: Floats, separates: bool) -> Ints:
        """The numbers of such cuts. New ones are sought only if no known one is violated."""
        known = np.zeros(0, dtype=np.int64)
        if self.cuts:
            slacks = np.maximum.reduceat(self._pool.slacks(x), self._firsts)
            known = np.flatnonzero(slacks < -_VIOLATED)
            known = known[np.argsort(-slacks[known], kind="stable")]
        if len(known) or not separates:
            return known
        cuts, points = self._separate(x)
        cuts = [cut for cut in cuts if cut.slacks(x).max() < -_VIOLATED]
        for cut in cuts:
            pool, self._firsts = self._pool, np.append(self._firsts, len(self._pool.limits))
            rows = sp.vstack([pool.rows, cut.rows], format="csr")
            self._pool = Cut(rows, np.r_[pool.limits, cut.limits], pool.steps)
        self.cuts += cuts
        self._points += points if cuts else []
        return np.arange(len(self.cuts) - len(cuts), len(self.cuts))

    def _branch(self, cuts: list[Cut], x: Floats) -> int:
        """On the cut with the fewest terms that can still hold. Child k keeps the k-th first."""
        model = self._model
        columns = np.unique(np.concatenate([cut.rows.indices for cut in cuts])).tolist()
        lower, upper = np.zeros(len(x)), np.zeros(len(x))
        for column in columns:
            variable = model.getTransformedVar(self._x[column])
            lower[column], upper[column] = variable.getLbLocal(), variable.getUbLocal()

        def possible(cut: Cut) -> Ints:
            rows = cut.rows
            most = rows.data * np.where(rows.data > 0, upper[rows.indices], lower[rows.indices])
            most = np.add.reduceat(np.r_[most, 0.0], rows.indptr[:-1]) * (np.diff(rows.indptr) > 0)
            return np.flatnonzero(most >= cut.limits - _VIOLATED * np.maximum(abs(cut.limits), 1))

        terms, cut = min(((possible(cut), cut) for cut in cuts), key=lambda pair: len(pair[0]))
        if not len(terms):
            return _RESULT.CUTOFF
        for count, term in enumerate(terms.tolist()):
            child = model.createChild(-count, model.getLocalEstimate())
            self._require(child, cut.rows, term, 1.0, cut.limits[term])
            for k in terms[:count].tolist():
                if cut.rows.indptr[k + 1] - cut.rows.indptr[k] == 1 or count <= _MOST_AT_ONCE:
                    self._require(child, cut.rows, k, -1.0, cut.steps[k] - cut.limits[k])
        return _RESULT.BRANCHED

    def _require(self, node: Any, rows: Matrix, row: int, sign: float, limit: float) -> None:
        """sign * rows[row] @ x >= limit, as a bound where it is one."""
        model, first = self._model, rows.indptr[row]
        if rows.indptr[row + 1] == first + 1:
            variable = model.getTransformedVar(self._x[rows.indices[first]])
            end, rises = limit / (sign * rows.data[first]), sign * rows.data[first] > 0
            low, high = variable.getLbLocal(), variable.getUbLocal()
            if end <= low if rises else end >= high:
                return
            if low <= end <= high:
                (model.chgVarLbNode if rises else model.chgVarUbNode)(node, variable, end)
                return
        model.addConsNode(node, sign * self._sum(rows, row) >= limit, check=False)

    def _sum(self, rows: Matrix, row: int) -> Any:
        entries = slice(rows.indptr[row], rows.indptr[row + 1])
        terms = zip(rows.data[entries].tolist(), rows.indices[entries].tolist(), strict=True)
        return scip.quicksum(weight * self._x[column] for weight, column in terms)


class _Handler(scip.Conshdlr):
    """The `is_last` one runs once a point keeps all of SCIP's own constraints."""

    def __init__(self, tree: BranchAndCut, is_last: bool) -> None:
        self.tree, self.is_last = tree, is_last

    def conscheck(self, constraints: Any, solution: Any, *flags: Any) -> dict[str, int]:
        if not self.is_last:
            return {"result": _RESULT.FEASIBLE}
        return self.tree.guarded(lambda: self.tree.check(solution))

    def consenfolp(self, *arguments: Any) -> dict[str, int]:
        return self.tree.guarded(lambda: self.tree.enforce(self.is_last))

    def consenfops(self, *arguments: Any) -> dict[str, int]:
        return self.consenfolp() if self.is_last else {"result": _RESULT.FEASIBLE}

    def conslock(self, constraint: Any, kind: int, positive: int, negative: int) -> None:
        if self.is_last:
            self.tree.lock(kind, positive + negative)
