"""The last step: put variables exactly on their bounds, and solve for the rest."""

from collections.abc import Callable

import numpy as np

from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.mcp.linear import SingularError
from eqsolvers.mcp.search import Search

_ROUNDS = 4
_MOST_WRONG = 100
_SWEEPS = 30
_ROWS_AT_ONCE = 100_000
_PINNED = 1e30
# The proximal term keeps a degenerate solution near where it was found.
# Without pivoting a small one can break the factorisation, so larger ones follow.
_PROXIMAL = (1e-7, 1e-5, 1e-3)


def finish(search: Search, z: Floats, is_last: bool = True) -> bool:
    """Active-set Newton steps from a point near a solution. Says whether the search is solved.

    Unless this `is_last` attempt, it gives up on an active set that is wrong in many places.
    """
    problem, functions = search.problem, search.problem.functions
    values = functions(z)
    rough, rough_error = z, float(search.errors(z, values).max(initial=0.0))
    previous = np.inf
    for _ in range(_ROUNDS):
        at_lower, at_upper = z - values <= problem.lower, z - values >= problem.upper
        z = np.where(at_lower, problem.lower, np.where(at_upper, problem.upper, z))
        try:
            z = _solve_free(search, z, ~(at_lower | at_upper))
        except SingularError:
            break
        within = np.clip(z, problem.lower, problem.upper)
        error = search.offer(_tidied(search, within))
        if error <= search.tolerance / 100 or not error < 10 * previous or error == previous:
            break
        if not is_last and (search.errors(within) > search.tolerance).sum() > _MOST_WRONG:
            break
        z = z if functions.is_affine else within
        values, previous = functions(z), error
    if not search.solved and rough_error < search.best_error:
        search.offer(rough)
    return search.solved


def _solve_free(search: Search, z: Floats, free: np.ndarray) -> Floats:
    functions, system = search.problem.functions, search.system
    precisely = _precise(functions)
    residual = np.where(free, precisely(z), 0.0)
    if not residual.any():
        return z
    for proximal in _PROXIMAL:
        system.factorize(functions.jacobian(z), np.where(free, proximal, _PINNED))
        step, error = system.solve(residual, 1e-3)
        if error < 0.1:
            break
    for _ in range(_SWEEPS):
        size, trial = float(np.linalg.norm(residual)), z - np.where(free, step, 0.0)
        residual = np.where(free, precisely(trial), 0.0)
        if not np.linalg.norm(residual) < size:
            break
        z = trial
        if not 0 < np.linalg.norm(residual) < 0.8 * size:
            break
        step = system.solve(residual, np.inf)[0]
    return z


def _precise(functions: Expressions) -> Callable[[Floats], Floats]:
    """Extended precision in the residual makes the last digit right: 15, not 14.999999999999998."""
    if not functions.is_affine:
        return functions

    def values(z: Floats) -> Floats:
        # Some rows at a time, because these numbers take twice the memory.
        wide, found = z.astype(np.longdouble), np.empty(len(z))
        for first in range(0, len(z), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            matrix = functions.linear if len(z) <= _ROWS_AT_ONCE else functions.linear[rows]
            found[rows] = functions.constant[rows] + matrix @ wide
        return found

    return values


def _tidied(search: Search, z: Floats) -> Floats:
    """Rounding dust becomes zero."""
    tidy = np.clip(np.where(abs(z) < 1e-14, 0.0, z), search.problem.lower, search.problem.upper)
    return tidy if np.isfinite(search.problem.functions(tidy)).all() else z
