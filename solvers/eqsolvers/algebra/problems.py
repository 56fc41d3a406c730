"""The problems that solvers take, and what they give back."""

import math
import time
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum

import numpy as np
from numpy.typing import ArrayLike

from eqsolvers.algebra.arrays import Floats, Ints, Mask, floats
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.expressions import Expressions


class SolverError(RuntimeError):
    """A solver is missing, unlicensed or unsuited to the problem. The message says what to do."""


class SolverInterrupt(KeyboardInterrupt):
    """Ctrl-C, with the point that the solver had reached."""

    def __init__(self, x: Floats | None) -> None:
        self.x = x


class OutOfTimeError(Exception):
    """A deadline or an iteration limit has passed. Whoever set it turns this into `Stop.LIMIT`."""


class Stop(StrEnum):
    """Why a solver stopped. It is the solver's word, not evidence."""

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LIMIT = "limit"
    FAILED = "failed"


class Proof(IntEnum):
    """How far it is proved that no point is better."""

    NONE, LOCAL, GLOBAL = 0, 1, 2


@dataclass(frozen=True)
class Deadline:
    """A moment after which work should stop. `seconds` is the time limit that set it, if any."""

    moment: float = math.inf
    seconds: float | None = None

    @staticmethod
    def after(seconds: float | None) -> "Deadline":
        return Deadline() if seconds is None else Deadline(time.time() + seconds, seconds)

    @property
    def remaining(self) -> float:
        return max(self.moment - time.time(), 0.0)

    @property
    def passed(self) -> bool:
        return time.time() >= self.moment

    def check(self) -> None:
        if self.passed:
            raise OutOfTimeError

    def within(self, seconds: float) -> "Deadline":
        return Deadline(min(self.moment, time.time() + seconds), self.seconds)

    def share(self, part: float) -> "Deadline":
        """After that part of the time that remains."""
        return self.within(part * self.remaining)

    def earlier(self, seconds: float, at_most: float) -> "Deadline":
        """By so many seconds, or by that share of the time limit if it is less."""
        limit = math.inf if self.seconds is None else self.seconds
        return Deadline(self.moment - min(seconds, at_most * limit), self.seconds)

    def with_grace(self, share: float = 0.9) -> "Deadline":
        """Later by a share of what a time limit may be overrun: a tenth, or two seconds."""
        return Deadline(self.moment + share * max(2.0, (self.seconds or 0.0) / 10), self.seconds)


NEVER = Deadline()


@dataclass(frozen=True, eq=False)
class MCP:
    """Find z in [lower, upper] with F(z) >= 0 at a lower bound, <= 0 at an upper, else 0."""

    functions: Expressions
    lower: Floats
    upper: Floats
    start: Floats

    def __len__(self) -> int:
        return len(self.lower)

    def residual(self, z: Floats, values: Floats | None = None) -> Floats:
        """The natural residual, z - clip(z - F(z)), in a form that does not cancel."""
        values = self.functions(z) if values is None else values
        return np.clip(values, z - self.upper, z - self.lower)

    def restricted(self, columns: Ints, z: Floats) -> "MCP":
        """The conditions of the given unknowns, with all others held at z."""
        functions = self.functions.take(columns).restricted(columns, z)
        return MCP(functions, self.lower[columns], self.upper[columns], self.start[columns])


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the sum of `objective`'s rows over row_lower <= constraints <= row_upper.

    In each set of `sos1`, at most one of the columns is not zero.
    """

    objective: Expressions
    constraints: Expressions
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    start: Floats
    integer: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    sos1: tuple[Ints, ...] = ()

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def is_continuous(self) -> bool:
        return not len(self.integer) and not self.sos1

    @property
    def is_linear(self) -> bool:
        return self.objective.is_affine and self.constraints.is_affine

    @property
    def is_quadratic(self) -> bool:
        """Linear rows, and an objective of degree two at most."""
        return self.constraints.is_affine and not self.objective.nonlinear

    @property
    def functions(self) -> Expressions:
        """The whole cost as row 0, and then the constraints."""
        return Expressions.stack([self.objective.summed(), self.constraints])

    def with_functions(self, functions: Expressions) -> "Program":
        first = np.arange(len(functions)) == 0
        return replace(self, objective=functions.take(first), constraints=functions.take(~first))

    def convex_constraints(self) -> Mask:
        convex, concave = convex_rows(self.constraints, self.lower, self.upper)
        return (convex | np.isinf(self.row_upper)) & (concave | np.isinf(self.row_lower))

    def is_convex(self) -> bool:
        """Whether the problem is proved convex once integrality is ignored."""
        convex, _ = convex_rows(self.objective.summed(), self.lower, self.upper)
        return bool(convex.all() and self.convex_constraints().all())

    def cost(self, x: Floats) -> float:
        return float(self.objective(x).sum())

    def linearized(self) -> "Program":
        """With every function replaced by its tangent at the start."""
        flat = (rows.linearized(self.start) for rows in (self.objective, self.constraints))
        return replace(self, objective=next(flat), constraints=next(flat))

    def with_rows(self, rows: Ints | Mask) -> "Program":
        """Only the chosen constraints."""
        return replace(
            self,
            constraints=self.constraints.take(rows),
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
        )

    def subject_to(
        self, rows: Expressions, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> "Program":
        """With further constraints below the present ones."""
        return replace(
            self,
            constraints=Expressions.stack([self.constraints, rows]),
            row_lower=np.r_[self.row_lower, np.full(len(rows), floats(lower))],
            row_upper=np.r_[self.row_upper, np.full(len(rows), floats(upper))],
        )

    def with_columns(
        self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike, integer: bool = False
    ) -> tuple["Program", Ints]:
        """With one more column for each entry of `start`; and the new columns."""
        columns = self.width + np.arange(len(floats(start)))
        wider = replace(
            self,
            objective=self.objective.widened(self.width + len(columns)),
            constraints=self.constraints.widened(self.width + len(columns)),
            lower=np.r_[self.lower, np.full(len(columns), floats(lower))],
            upper=np.r_[self.upper, np.full(len(columns), floats(upper))],
            start=np.r_[self.start, floats(start)],
            integer=np.r_[self.integer, columns] if integer else self.integer,
        )
        return wider, columns

    def within(self, lower: Floats, upper: Floats) -> "Program":
        """With these bounds as well as its own."""
        return replace(self, lower=np.fmax(self.lower, lower), upper=np.fmin(self.upper, upper))

    def with_integers_fixed(self, x: Floats) -> "Program":
        """The continuous program that is left with the integers as in x, which is its start."""
        lower, upper, whole = self.lower.copy(), self.upper.copy(), self.integer
        lower[whole] = upper[whole] = np.round(x[whole])
        start = np.clip(x, lower, upper)
        return replace(self, lower=lower, upper=upper, start=start, integer=whole[:0])

    def restricted(self, columns: Ints, x: Floats) -> "Program":
        """In the given sorted columns alone, with all others at x. SOS1 sets are dropped."""
        return Program(
            self.objective.restricted(columns, x).simplified(),
            self.constraints.restricted(columns, x).simplified(),
            self.row_lower,
            self.row_upper,
            self.lower[columns],
            self.upper[columns],
            self.start[columns],
            np.flatnonzero(np.isin(columns, self.integer)),
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped and why. `x` is None if it has no point to offer.

    `duals[i]` is the rise in the minimum per unit rise in row i's bound, for every back end.
    `bound` is a lower bound on the global minimum, from solvers that prove one.
    """

    stop: Stop
    solver: str
    x: Floats | None = None
    duals: Floats | None = None
    bound: float = -math.inf
    message: str = ""
    iterations: int = 0

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED
