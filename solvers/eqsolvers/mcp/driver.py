"""Runs the methods in turn behind one call. The same problem always gives the same answer."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, group_maxima, linked_columns, members
from eqsolvers.algebra.problems import (
    MCP,
    NEVER,
    Deadline,
    OutOfTimeError,
    Solution,
    SolverError,
    Stop,
)
from eqsolvers.algebra.scaling import scaled_by_terms, scaled_mcp, unweighted
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program
from eqsolvers.factorization.threads import serial_blas
from eqsolvers.mcp.adjustment import adjusted_start
from eqsolvers.mcp.feasibility import sign_conditions
from eqsolvers.mcp.finish import finish
from eqsolvers.mcp.homotopy import follow_homotopy, weighting_unknowns
from eqsolvers.mcp.interior import interior_point
from eqsolvers.mcp.newton import newton, proximal_newton
from eqsolvers.mcp.pivoting import pivot, suits_pivoting
from eqsolvers.mcp.potential import find_potential
from eqsolvers.mcp.presolve import Presolved
from eqsolvers.mcp.search import Search

NAME = "builtin"
_UNSOLVED = "no method reached a solution"
_HOMOTOPY_RESTARTS = (0, 2, 6)
_USUAL_ITERATIONS, _WORTH_SAVING_SECONDS = 30, 2.0
# On PyPSA's networks a simplex iteration takes 2 to 10 ns for each row. An LP needs one a row.
_PIVOT_SECONDS_PER_ROW = 4e-9
_as_written = partial(scaled_mcp, fitted=False)
_Scaling = Callable[[MCP], tuple[MCP, Floats, Floats]]
_Method = Callable[[Search, Floats], None]
# A problem in some units, those units, and the methods to try on it.
_Attempt = tuple[Search, Floats, list[_Method]]


@dataclass(frozen=True)
class Options:
    """`tolerance` bounds each residual relative to the size of its own row's terms."""

    tolerance: float = 1e-9
    restarts: int = 30
    max_iterations: float = math.inf


def solve_mcp(
    problem: MCP,
    deadline: Deadline = NEVER,
    options: Mapping[str, Any] | None = None,
    is_settled: Callable[[], bool] = lambda: False,
    may_hand_over: bool = False,
) -> Solution:
    """Solve from `problem.start`.

    Before the slower methods run, `is_settled` is asked whether the caller has its answer by other
    means, such as a proof that no solution exists. If it `may_hand_over`, the conditions of an LP
    go to the simplex method where that promises to be quicker.
    """
    known = [option.name for option in fields(Options)]
    for name in set(options or {}) - set(known):
        raise SolverError(f"The built-in solver has no option '{name}'; it has {', '.join(known)}")
    if (problem.lower > problem.upper).any():
        return Solution(Stop.INFEASIBLE, NAME, message="a lower bound exceeds its upper bound")
    with np.errstate(all="ignore"), serial_blas():
        run = _Run(problem, Options(**(options or {})), deadline, may_hand_over)
        return run.solve(cache(is_settled))


def refine(problem: MCP, deadline: Deadline = NEVER) -> Floats:
    """`problem.start` made exact if it is all but a solution, and otherwise unchanged."""
    with np.errstate(all="ignore"), serial_blas(), suppress(OutOfTimeError):
        run = _Run(problem, Options(), deadline)
        if not len(run.open):
            return problem.start
        search, units = run.search_of(run.core)
        near = abs(search.problem.residual(search.problem.start)).max() < 1e-3
        if near and finish(search, search.problem.start):
            run.z[run.open] = search.best * units
            return run.presolved.completed(run.z)
    return problem.start


class _Run:
    def __init__(
        self, problem: MCP, options: Options, deadline: Deadline, may_hand_over: bool = False
    ) -> None:
        self.options, self.deadline, self.may_hand_over = options, deadline, may_hand_over
        self.solver = NAME
        self.searches: list[Search] = []
        # By the first column of a block.
        self.underflowed: dict[int, Floats] = {}
        self.presolved = Presolved(problem)
        self.z, settled = self.presolved.start, self.presolved.settled
        self.open = np.flatnonzero(~settled)
        self.core = replace(problem, start=self.z.copy())
        if settled.any():
            self.core = self.core.restricted(self.open, self.z)
        self.core = unweighted(self.core)

    @property
    def iterations(self) -> int:
        return sum(search.iterations for search in self.searches)

    def search_of(self, problem: MCP, scaled: _Scaling = scaled_mcp) -> tuple[Search, Floats]:
        in_units, units, _ = scaled(problem)
        allowance = self.options.max_iterations - self.iterations
        self.searches.append(Search(in_units, self.options.tolerance, self.deadline, allowance))
        return self.searches[-1], units

    def solve(self, is_settled: Callable[[], bool]) -> Solution:
        try:
            stop, message = self._attempts(is_settled) if len(self.open) else (Stop.CONVERGED, "")
        except OutOfTimeError:
            stop, message = Stop.LIMIT, "the time or iteration limit was reached"
        z = self.presolved.completed(self.z)
        return Solution(stop, self.solver, z, message=message, iterations=self.iterations)

    def _attempts(self, is_settled: Callable[[], bool]) -> tuple[Stop, str]:
        search, units = self.search_of(self.core)
        try:
            start = search.problem.start
            if search.offer(start) <= search.tolerance:
                return Stop.CONVERGED, ""
            if self._simplex_first(search):
                return Stop.CONVERGED, ""
            _local_methods(search)[0](search, start)
        finally:
            self.z[self.open] = search.best * units
        if search.solved:
            return Stop.CONVERGED, ""
        # Where the interior point method fails on such a problem, the slower methods seldom help.
        is_plain_or_large = self.core.functions.is_affine or not search.pattern.may_pivot
        if search.monotone and is_plain_or_large and is_settled():
            return Stop.FAILED, _UNSOLVED
        if (
            solve_program(sign_conditions(search.problem)[0], None, self.deadline).stop
            is Stop.INFEASIBLE
        ):
            return Stop.INFEASIBLE, "the conditions contradict each other"
        for block in self._unsolved_blocks(search):
            part, columns = self.core.restricted(block, self.z[self.open]), self.open[block]
            if self._any_solves(self._from_the_start(part), columns):
                continue
            if is_settled():
                return Stop.FAILED, _UNSOLVED
            if not self._any_solves(self._from_elsewhere(part), columns, final=True):
                return Stop.FAILED, _UNSOLVED
        return Stop.CONVERGED, ""

    def _simplex_first(self, search: Search) -> bool:
        """An LP whose factorisations fill in heavily may take the simplex method far less time."""
        if not (self.may_hand_over and search.problem.functions.is_affine and search.monotone):
            return False
        seconds = _USUAL_ITERATIONS * search.pattern.seconds
        potential = find_potential(search.problem) if seconds > _WORTH_SAVING_SECONDS else None
        if potential is None or not potential.program.is_linear:
            return False
        rows = max(len(potential.program.constraints), 1)
        pivots = int(min(seconds / (_PIVOT_SECONDS_PER_ROW * rows), 1e9))
        if pivots <= rows:
            return False
        found = solve_program(potential.program, None, self.deadline, Controls(pivots=pivots))
        z = potential.unknowns(found) if found.converged else None
        # A vertex needs no last step, and that would be one more factorisation.
        if z is not None and (search.offer(z) <= search.tolerance or finish(search, z)):
            self.solver = found.solver
        else:
            self.deadline.check()
        return search.solved

    def _unsolved_blocks(self, search: Search) -> list[np.ndarray]:
        """Independent blocks are retried alone, so that one's trouble cannot undo another."""
        pattern = self.core.functions.pattern + sp.eye_array(len(self.core))
        count, labels = linked_columns(sp.csr_array(pattern))
        errors = group_maxima(labels, search.errors(search.best), count)
        blocks = zip(members(labels, count), errors, strict=True)
        return [block for block, error in blocks if error > search.tolerance]

    def _any_solves(self, attempts: Iterator[_Attempt], columns: Ints, final: bool = False) -> bool:
        """At the end, a point where rows underflow is better than none. Its caller judges it."""
        for search, units, methods in attempts:
            for method in methods:
                method(search, search.best if method is proximal_newton else search.problem.start)
                if search.solved:
                    self.z[columns] = search.best * units
                    return True
            if search.underflowed is not None:
                self.underflowed.setdefault(int(columns[0]), search.underflowed * units)
        if final and columns[0] in self.underflowed:
            self.z[columns] = self.underflowed[columns[0]]
            return True
        return False

    def _from_the_start(self, problem: MCP) -> Iterator[_Attempt]:
        """The cheap local methods, and then those that need no monotonicity or good start."""
        search, units = self.search_of(problem)
        weighted = not search.monotone and weighting_unknowns(problem).any()
        if weighted:
            yield self._homotopy(problem, 0)
        # Odd data can mislead the fit of units, so every other attempt does without it.
        plain, plain_units = self.search_of(problem, _as_written)
        yield plain, plain_units, _local_methods(plain)
        # The first of them has been tried already, unless this block is one of several.
        yield search, units, _local_methods(search)[int(len(problem) == len(self.core)) :]
        if problem.functions.nonlinear:
            nearer, nearer_units = self.search_of(replace(problem, start=adjusted_start(problem)))
            yield nearer, nearer_units, [newton]
        if not search.monotone and suits_pivoting(problem):
            yield search, units, [pivot]
        if not (weighted or (search.monotone and problem.functions.is_affine)):
            yield self._homotopy(problem, 0)
        yield search, units, [proximal_newton]

    def _homotopy(self, problem: MCP, variant: int) -> _Attempt:
        scaled = scaled_by_terms if problem.functions.products else scaled_mcp
        return *self.search_of(problem, scaled), [partial(follow_homotopy, variant=variant)]

    def _from_elsewhere(self, problem: MCP) -> Iterator[_Attempt]:
        for attempt, start in enumerate(self._starts(problem)):
            moved = replace(problem, start=start)
            search, units = self.search_of(moved, scaled_mcp if attempt % 2 else _as_written)
            methods = _local_methods(search)
            if attempt % 5 == 4:
                methods.append(proximal_newton)
            yield search, units, methods
            if attempt in _HOMOTOPY_RESTARTS and not search.monotone:
                yield self._homotopy(moved, 1 + _HOMOTOPY_RESTARTS.index(attempt))

    def _starts(self, problem: MCP) -> Iterator[Floats]:
        """Seeded starts over a widening range of sizes."""
        lower, upper, size = problem.lower, problem.upper, len(problem)
        random, units = np.random.default_rng(0), self.search_of(problem)[1]
        for attempt in range(self.options.restarts):
            spread = min(attempt / 3, 3.0)
            distance = 10 ** random.uniform(-spread, spread, size) * (units if attempt % 2 else 1.0)
            side = random.choice([-1.0, 1.0], size) if attempt > 1 else 1.0
            z = np.where(np.isfinite(upper), upper - distance, side * distance)
            z = np.where(np.isfinite(lower), lower + distance, z)
            across = lower + random.uniform(0, 1, size) * (upper - lower)
            yield np.where(np.isfinite(across) & ((z >= upper) | (attempt % 3 == 2)), across, z)


def _local_methods(search: Search) -> list[_Method]:
    return [interior_point, newton] if search.nearly_monotone else [newton, interior_point]
