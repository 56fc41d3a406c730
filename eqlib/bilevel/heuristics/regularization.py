"""A local solver on relaxations of complementarity that tighten step by step."""

from dataclasses import replace

import numpy as np

from eqlib.bilevel.incumbent import Incumbent
from eqlib.bilevel.reformulations import scholtes
from eqlib.bilevel.route import Route
from eqlib.caveats import Caveat
from eqsolvers.algebra.problems import Deadline
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program, solver_with
from eqsolvers.tolerances import DIVERGED

_RELAXATIONS: tuple[float, ...] = (1e2, 1.0, 1e-2, 1e-4, 1e-6, 1e-8)


def solve_locally(state: Incumbent, deadline: Deadline) -> None:
    """The local reformulation that the user has asked for, by its name or by its solver."""
    state.caveat = _relax(state, state.route, deadline)


def regularize(state: Incumbent, deadline: Deadline) -> None:
    _relax(state, replace(state.route, reformulation=scholtes.REFORMULATION), deadline)


def _relax(state: Incumbent, route: Route, deadline: Deadline) -> Caveat | None:
    """From the start and from two points of the box."""
    settings, program, best = state.settings, state.mpec.program, state.best
    solver = state.stage_solver = solver_with(route.reformulation.needs, settings.solver)
    starts = [(route.reduce(program.start if best is None else best), _RELAXATIONS)]
    spread = np.isfinite(program.upper - program.lower) & ~state.mpec.following
    for share in (0.1, 0.9) if spread.any() else ():
        across = program.lower + share * (program.upper - program.lower)
        starts.append((route.reduce(np.where(spread, across, program.start)), _RELAXATIONS[2:]))
    options = settings.solver_options if route is state.route else {}
    for y, relaxations in starts:
        for relaxation in relaxations:
            relaxed, caveat = route.build(route.pairs.starting_at(y), deadline, relaxation)
            relaxed = replace(relaxed, objective=relaxed.objective.scaled(route.units.cost))
            found = solve_program(
                relaxed, solver, deadline, Controls(iterations=500, options=options)
            )
            y = found.x if found.x is not None and abs(found.x).max() < DIVERGED else y
        state.offer(route, y)
        if deadline.passed or state.is_settled:
            break
    return caveat
