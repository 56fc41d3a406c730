"""Fits a game's Params to observed prices or quantities."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from eqlib.api import solve
from eqlib.declare.market import Market
from eqlib.errors import InputError, ModelError
from eqlib.explain.sensitivity import differentiate, parameters_in
from eqlib.game.names import ByName, listing
from eqlib.game.reader import read_model
from eqlib.result import Result
from eqlib.settings import TimeBudget, TimeLimit
from eqsolvers.algebra.arrays import Floats, finite_or, floats

if TYPE_CHECKING:
    import pandas as pd

_MOST_SOLVES, _LEAST_DAMPING = 60, 1e-10


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fit. It is a local one: where limits bind, another start may fit better.

    Attributes:
        values: Each parameter's fitted value, by its name or itself.
        residuals: For each observation by name: `observed`, `fitted` and `unexplained`.
        error: The weighted root mean square of what is unexplained.
        initial_error: The same at the parameters' first values.
        undetermined: The parameters that could change, alone or together, with no change of fit.
        converged: False if the time or the steps ran out first.
        result: The certified equilibrium at the fitted values.
    """

    values: ByName[float]
    residuals: "pd.DataFrame"
    error: float
    initial_error: float
    undetermined: list[str]
    converged: bool
    result: Result

    def __str__(self) -> str:
        import pandas as pd

        lines = [
            f"{'Fitted' if self.converged else 'Stopped early'}: the root mean square error fell "
            f"from {self.initial_error:.4g} to {self.error:.4g} over {len(self.residuals):,} "
            "observations."
        ]
        if self.undetermined:
            lines.append(f"The observations do not determine {listing(self.undetermined)}.")
        return "\n".join([*lines, pd.Series(self.values).to_string(max_rows=30)])

    __repr__ = __str__


def calibrate(
    model: Any,
    parameters: Any,
    observed: Any,
    *,
    bounds: Any = (None, None),
    weights: Any = None,
    time_limit: TimeLimit = None,
) -> Calibration:
    r"""Choose parameters so that the equilibrium comes closest to what was observed.

    $$\min_\theta \; \sum_k w_k \, (x_k(\theta) - \hat x_k)^2$$

    Each Gauss-Newton step solves and certifies the game, and takes $dx/d\theta$ from `sensitivity`.

    Args:
        model: A game without leaders. It is left at the fitted values, and their equilibrium.
        parameters: A mutable Param or fixed Var, or a list of them. Their values are the start.
        observed: {market or Var: its values}, or a list of such pairs. The values are a number, or
            a dict or Series by index, with any gaps.
        bounds: The lowest and highest value, for all parameters or as a list with a pair for each.
        weights: $w$, in the form of `observed`. Where none is given it is 1.
        time_limit: In seconds. After it, the best fit so far is returned.

    Returns:
        The fitted values, and what they leave unexplained.

    Raises:
        ModelError: The game has a leader, or no equilibrium at the first values.
    """
    members, lower, upper = _bounded(parameters, bounds)
    targets = {id(variable): (variable, value) for variable, value in _entries(observed)}
    if not members or not targets:
        raise InputError("calibrate needs at least one parameter and one observed value.")
    counts = {id(variable): value for variable, value in _entries(weights or {})}
    shares = floats([counts.get(key, 1.0) for key in targets])
    if (shares < 0).any() or not shares.any():
        raise InputError("The weights must be at least 0, and not all 0.")
    first = floats([pyo.value(member) for member in members])
    fit = _Fit(model, members, list(targets.values()), np.sqrt(shares / shares.sum()), time_limit)
    try:
        return fit.run(np.clip(first, lower, upper), lower, upper)
    except BaseException:
        fit.put(first)
        raise


def _bounded(parameters: Any, bounds: Any) -> tuple[list[Any], Floats, Floats]:
    families = parameters if isinstance(parameters, list | tuple) else [parameters]
    pairs = bounds if all(isinstance(k, list | tuple) for k in bounds) else [bounds] * len(families)
    if len(pairs) != len(families) or any(len(pair) != 2 for pair in pairs):
        raise InputError("bounds must be (lowest, highest), or one such pair for each parameter.")
    found = {
        id(member): (member, -math.inf if low is None else low, math.inf if high is None else high)
        for family, (low, high) in zip(families, pairs, strict=True)
        for member in parameters_in(family)
    }
    lower, upper = (floats([one[side] for one in found.values()]) for side in (1, 2))
    if not (lower < upper).all():
        raise InputError("Each parameter's lowest value must be below its highest.")
    return [member for member, _, _ in found.values()], lower, upper


def _entries(given: Any) -> Iterator[tuple[Any, float]]:
    for what, values in given.items() if isinstance(given, Mapping) else given:
        family = what.price if isinstance(what, Market) else what
        if getattr(family, "ctype", None) is not pyo.Var:
            raise InputError(f"'{what}' is no market and no Var, so it cannot be observed.")
        if not hasattr(values, "items"):
            members = family.values() if family.is_indexed() else [family]
            yield from ((member, float(values)) for member in members)
            continue
        for index, value in values.items():
            if not family.is_indexed() or index not in family:
                raise InputError(f"'{family.name}' has no index {index!r}.")
            if value is not None and math.isfinite(value):
                yield family[index], float(value)


class _Trial(NamedTuple):
    values: Floats
    result: Result
    misses: Floats

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.misses))


class _Fit:
    """Levenberg-Marquardt. Each step keeps the bounds exactly, as conjectures often lie on them."""

    def __init__(
        self, model: Any, members: list[Any], targets: list[Any], roots: Floats, limit: TimeLimit
    ) -> None:
        self.model, self.members, self.roots = model, members, roots
        self.variables, self.observed = [k for k, _ in targets], floats([k for _, k in targets])
        self.budget = TimeBudget(limit)
        if len((binding := read_model(model)).game.leaders):
            raise ModelError("calibrate needs a game without leaders.")
        for unused in (one for one in self.variables if binding.position(one) is None):
            raise InputError(f"'{unused.name}' is fixed or unused, so the game cannot explain it.")

    def put(self, values: Floats) -> None:
        for member, value in zip(self.members, values.tolist(), strict=True):
            member.set_value(value)

    def _fitted(self) -> Floats:
        return floats([variable.value for variable in self.variables])

    def _trial(self, values: Floats) -> _Trial:
        self.put(values)
        result = solve(self.model, time_limit=self.budget)
        misses = (
            self.roots * (self._fitted() - self.observed) if result.solved else floats([np.inf])
        )
        return _Trial(values, result, misses)

    def _slopes(self, result: Result) -> Floats:
        """At a kink, the mean of both sides. Where there is no derivative, 0."""
        found = differentiate(result._binding, result._point(), result._outcome.duals, self.members)
        rows: Any = [found._binding.position(variable) for variable in self.variables]
        below, above = found._below[rows], found._above[rows]
        return self.roots[:, None] * finite_or(np.fmin(below, above) + np.fmax(below, above)) / 2

    def run(self, start: Floats, lower: Floats, upper: Floats) -> Calibration:
        import pandas as pd
        from scipy.optimize import lsq_linear

        first = best = self._trial(start)
        if not (result := first.result).solved:
            raise ModelError(
                f"There is no equilibrium to start from ({result.status}). {result.message}"
            )
        slopes, damping, converged = self._slopes(result), _LEAST_DAMPING, False
        size = float(np.linalg.norm(self.roots * self.observed)) + first.error
        for _ in range(_MOST_SOLVES):
            lengths = np.linalg.norm(slopes, axis=0)
            lengths[lengths * np.maximum(abs(best.values), 1) <= 1e-9 * size] = 0.0
            units = np.where(lengths > 0, lengths, 1.0)
            columns = slopes / units * (lengths > 0)
            step = lsq_linear(
                np.vstack([columns, math.sqrt(damping) * np.eye(len(start))]),
                np.r_[-best.misses, np.zeros(len(start))],
                ((lower - best.values) * units, (upper - best.values) * units),
                "bvls",
                tol=1e-13 * size,
            ).x
            promised = best.error - np.linalg.norm(best.misses + columns @ step)
            converged = promised <= 1e-8 * best.error + 1e-9 * size
            if converged or self.budget.left == 0:
                break
            trial = self._trial(np.clip(best.values + step / units, lower, upper))
            if trial.error < best.error:
                best, slopes = trial, self._slopes(trial.result)
                damping = max(damping / 30, _LEAST_DAMPING)
            else:
                damping = max(10 * damping, 1e-3)
        self.put(best.values)
        best.result.load()
        fitted, names = self._fitted(), [member.name for member in self.members]
        table = {"observed": self.observed, "fitted": fitted, "unexplained": self.observed - fitted}
        return Calibration(
            ByName(zip(names, best.values.tolist(), strict=True)),
            pd.DataFrame(table, [variable.name for variable in self.variables]),
            best.error,
            first.error,
            [names[k] for k in np.flatnonzero(_in_null_space(columns))],
            bool(converged),
            best.result,
        )


def _in_null_space(columns: Floats) -> Any:
    """Marks the columns, each of length 1 or 0, that the others can stand in for."""
    _, strengths, directions = np.linalg.svd(columns, full_matrices=False)
    return (directions[strengths > 1e-6] ** 2).sum(axis=0) < 1 - 1e-6
