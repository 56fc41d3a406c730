"""Fix and resolve: branch and bound keeps rows only roughly, and gives no multipliers."""

from dataclasses import replace

import numpy as np

from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline, Program, Solution
from eqsolvers.backends import Controls, Role
from eqsolvers.backends.programs import solve_rescaled

_MOST_ACTIVE_SET_COLUMNS = 100
_USUAL = Controls()


def fix_and_resolve(
    program: Program, x: Floats, deadline: Deadline, controls: Controls = _USUAL
) -> Solution:
    """The optimum near x with its integers held. It has a point only if it converged."""
    fixed = program.with_integers_fixed(x)
    free, y = np.flatnonzero(fixed.lower < fixed.upper), fixed.start.copy()
    rest = fixed.restricted(free, y)
    # An interior point method would leave a limit that only just binds some way off.
    is_small = rest.width <= _MOST_ACTIVE_SET_COLUMNS and rest.is_quadratic and rest.is_convex()
    for solver in (Role.LP, None) if is_small and not rest.is_linear else (None,):
        found = solve_rescaled(rest, solver, deadline, controls)
        if found.converged and found.x is not None:
            y[free] = found.x
            return replace(found, x=y)
    return replace(found, x=None, duals=None)
