"""Descent in the leader's decisions alone, with the followers' answer as an implicit function.

On the conditions that hold as equations, F(x, y) = 0, the implicit function theorem gives
dy/dx = -(dF/dy)^-1 dF/dx.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from eqlib.bilevel.incumbent import Incumbent
from eqsolvers.algebra.arrays import Floats, finite_or
from eqsolvers.algebra.problems import Deadline
from eqsolvers.analysis.polish import is_feasible
from eqsolvers.mcp import solve_mcp
from eqsolvers.tolerances import ZERO

MOST_DECISIONS, _MOST_STEPS = 200, 50


class _NoAnswer(Exception):
    pass


def descend_implicitly(state: Incumbent, deadline: Deadline) -> None:
    mpec, program, units = state.mpec, state.mpec.program, state.route.units.columns
    free = np.flatnonzero(~mpec.following & (program.lower < program.upper))
    z, functions = (program.start if state.best is None else state.best).copy(), program.functions
    low, high = np.r_[-np.inf, program.row_lower], np.r_[np.inf, program.row_upper]
    known: dict[bytes, tuple[Floats, Floats]] = {}

    def at(x: Floats) -> tuple[Floats, Floats]:
        """The cost and the rows, and their slopes, at these decisions in fitted units."""
        if x.tobytes() not in known:
            z[free] = np.clip(x * units[free], program.lower[free], program.upper[free])
            answer = solve_mcp(mpec.followers(z), deadline, {"restarts": 0, "max_iterations": 150})
            if not answer.converged or answer.x is None:
                raise _NoAnswer
            z[mpec.paired] = answer.x
            if is_feasible(program, z):
                state.keep(z.copy())
            values = mpec.functions(z)
            moves = (answer.x - mpec.floor > values) & (answer.x - mpec.cap < values)
            slopes, inner = mpec.functions.jacobian(z)[moves], mpec.paired[moves]
            # The shift picks one answer where several are as good, such as the routes of a flow.
            square = slopes[:, inner]
            shift = ZERO * abs(square.data).max(initial=1.0) * sp.eye_array(len(inner))
            follows = -splu(sp.csc_array(square + shift)).solve(slopes[:, free].toarray())
            direct = functions.jacobian(z)
            total = finite_or(direct[:, free].toarray() + direct[:, inner] @ follows)
            known[x.tobytes()] = functions(z), total * units[free]
        return known[x.tobytes()]

    def margins(x: Floats, order: int) -> Floats:
        both = np.r_[at(x)[order], -at(x)[order]]
        limits = np.r_[low, -high]
        return (both if order else both - limits)[np.isfinite(limits)]

    with suppress(_NoAnswer, RuntimeError):  # The second is for a matrix that is still singular.
        x = z[free] / units[free]
        scale = 1 / (abs(at(x)[1][0]).max() or 1.0)
        minimize(
            lambda x: (scale * at(x)[0][0], scale * at(x)[1][0]),
            x,
            method="SLSQP",
            jac=True,
            bounds=list(
                zip(
                    program.lower[free] / units[free],
                    program.upper[free] / units[free],
                    strict=True,
                )
            ),
            constraints={
                "type": "ineq",
                "fun": lambda x: margins(x, 0),
                "jac": lambda x: margins(x, 1),
            },
            options={
                "maxiter": _MOST_STEPS,
                "ftol": scale * max(state.allowed, ZERO * abs(at(x)[0][0])),
            },
        )
    state.follow(z if state.best is None else state.best)
