"""What the adapters share: a program in a solver's own objects, and changes to it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverError
from eqsolvers.algebra.tape import ARITHMETIC, replay


class MissingFunctionError(SolverError):
    """The program holds a function that the solver does not know."""


def functions_of(module: Any) -> dict[str, Callable[..., Any]]:
    return {name: getattr(module, name) for name in ("exp", "log", "sqrt", "sin", "cos")}


def nonlinear_terms(
    solver: str, rows: Expressions, inputs: list[Any], functions: Mapping[str, Callable[..., Any]]
) -> list[Any]:
    """`inputs` stand for the columns that those terms hold."""

    def apply(name: str, *arguments: Any) -> Any:
        if name == "pow" and not isinstance(arguments[1], float):
            log = math.log if isinstance(arguments[0], float) else functions["log"]
            return functions["exp"](arguments[1] * log(arguments[0]))
        if (operation := functions.get(name) or ARITHMETIC.get(name)) is None:
            raise MissingFunctionError(f"{solver} has no function '{name}'")
        return operation(*arguments)

    return replay(rows.nonlinear, inputs, float, apply)


def as_sums(
    rows: Expressions, x: list[Any], nonlinear: Iterable[Any], total: Callable[[list[Any]], Any]
) -> list[Any]:
    """Each row in a solver's variables x, given its `nonlinear` terms and its way to add."""
    starts, columns = rows.linear.indptr.tolist(), rows.linear.indices.tolist()
    weights, products = rows.linear.data.tolist(), rows.products
    terms = [
        [weights[k] * x[columns[k]] for k in range(starts[row], starts[row + 1])]
        for row in range(len(rows))
    ]
    for k, row in enumerate(products.rows):
        terms[row].append(float(products.weights[k]) * x[products.left[k]] * x[products.right[k]])
    sums = [total(own) + c for own, c in zip(terms, rows.constant.tolist(), strict=True)]
    for row, term in zip(rows.nonlinear.rows, nonlinear, strict=True):
        sums[row] = sums[row] + term
    return sums


def one_sided(program: Program, chosen: Mask, senses: str) -> tuple[Ints, list[str], Floats]:
    """The chosen rows as equations, then floors, then caps, with these three letters for senses.

    A row with two limits comes twice. The right-hand sides are without the rows' constants.
    """
    low, high = (k - program.constraints.constant for k in (program.row_lower, program.row_upper))
    kinds = np.array([low == high, *(np.isfinite([low, high]) & (low != high))])
    kind, rows = np.nonzero(kinds & chosen)
    return rows, [senses[k] for k in kind], np.where(kind == 2, high[rows], low[rows])


def places(loaded: Ints, equations: Ints) -> Ints:
    """Where these rows stand among those of `one_sided`."""
    order = np.argsort(loaded, kind="stable")
    return order[np.searchsorted(loaded[order], equations)]


def indicators(program: Program) -> tuple[list[list[int]], list[list[int]]]:
    """The SOS1 sets that are a binary and a column that it switches off; and the other sets."""
    binary = (program.lower == 0) & (program.upper == 1)
    binary &= np.isin(np.arange(program.width), program.integer)
    found: tuple[list[list[int]], list[list[int]]] = [], []
    for columns in program.sos1:
        found[0 if len(columns) == 2 and binary[columns[0]] else 1].append(columns.tolist())
    return found


class WarmSession(ABC):
    """A `Session` that tells its solver only what has changed since the last solve."""

    def __init__(self, program: Program) -> None:
        slope = program.objective.summed().linear.toarray().ravel()
        self._last = slope, program.lower, program.upper

    def solve(self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> Solution:
        old_slope, old_lower, old_upper = self._last
        if len(moved := np.flatnonzero((lower != old_lower) | (upper != old_upper))):
            self._set_bounds(moved, lower[moved], upper[moved])
        self._last = old_slope, lower, upper
        if len(repriced := np.flatnonzero(slope != old_slope)):
            self._set_costs(repriced, slope[repriced])
        self._last = slope, lower, upper
        return self._run(deadline)

    def add_columns(self, entries: Matrix) -> None:
        zeros, (slope, lower, upper) = np.zeros(entries.shape[1]), self._last
        self._add_columns(sp.csc_array(entries), zeros)
        self._last = np.r_[slope, zeros], np.r_[lower, zeros], np.r_[upper, zeros]

    @abstractmethod
    def _run(self, deadline: Deadline) -> Solution: ...

    @abstractmethod
    def _set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def _set_costs(self, columns: Ints, costs: Floats) -> None: ...

    @abstractmethod
    def _add_columns(self, new: Matrix, zeros: Floats) -> None:
        """`new` is in compressed columns. Their costs and bounds are the `zeros`."""
