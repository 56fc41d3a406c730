"""The points at which a follower's optimum may have no multipliers, and so escape its conditions.

That takes a curved constraint with no interior, as y**2 <= x has at x = 0. There, multipliers that
are not all zero balance the constraints' slopes alone (Fritz John's conditions). Or it takes a
slope that is infinite, as sqrt(y) has at 0; then every point that keeps the constraints is suspect.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from eqlib.bilevel.incumbent import Incumbent
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.problem import MPEC, derive_mpec
from eqlib.bilevel.route import plan_route
from eqlib.caveats import Caveat
from eqlib.errors import SolverError
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.forms.responses import best_responses
from eqlib.game.game import Game
from eqsolvers.algebra.arrays import Floats, Mask, finite_or
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Stop
from eqsolvers.algebra.steepness import steep_terms
from eqsolvers.backends import Controls, Role
from eqsolvers.backends.programs import solve_program, solver_with
from eqsolvers.search.parts import solve_by_parts
from eqsolvers.tolerances import MIP_FEASIBILITY

_MOST_NODES = 500
# Near a lone feasible point, an interior point method ends about this far off.
_NEAR_ZERO = 1e-3


def irregular_points(kkt: KKT, leader: int, x: Floats) -> MPEC | None:
    """The leader's problem over all such points; None if there can be none."""
    game, bodies = kkt.game, kkt.game.constraints.bodies
    following, terms = game.owned_by(~game.agents.is_leader), bodies.products
    curved = np.zeros(len(bodies), dtype=bool)
    curved[terms.rows[following[terms.left] & following[terms.right]]] = True
    if bodies.nonlinear:
        curved[bodies.nonlinear.rows[bodies.nonlinear.pattern(game.width) @ following > 0]] = True
    columns = kkt.multiplier[curved & (kkt.multiplier >= 0)]
    steep = _has_steep_terms(game, following)
    if not (steep or len(columns)):
        return None
    aimless = replace(game.agents, costs=game.agents.costs.scaled(game.agents.is_leader))
    mpec = derive_mpec(derive_kkt(replace(game, agents=aimless)), leader, x)
    if steep:
        return _without_conditions(mpec, kkt)
    program = mpec.program
    sign = 1.0 * (program.lower[columns] == 0) - (program.upper[columns] == 0)
    multipliers = Expressions.variables(columns, program.width)
    sizes = multipliers.scaled(sign) + multipliers.times_variables(columns).scaled(sign == 0)
    return replace(mpec, program=program.subject_to(sizes.summed(), 1.0, 1.0))


def _has_steep_terms(game: Game, following: Mask) -> bool:
    costs = game.agents.costs.take(~game.agents.is_leader)
    rows = game.constraints.bodies.take(~np.isin(game.constraints.owner, game.leaders))
    for terms in (costs.nonlinear, rows.nonlinear):
        if terms:
            steep = steep_terms(terms, game.variables.lower, game.variables.upper)
            if (steep & (terms.pattern(game.width) @ following > 0)).any():
                return True
    return False


def _without_conditions(mpec: MPEC, kkt: KKT) -> MPEC:
    """The leader chooses everything, within the followers' constraints."""
    constraints, rows, none = kkt.game.constraints, kkt.multiplier >= 0, mpec.paired[:0]
    bodies = constraints.bodies.take(rows).widened(mpec.program.width)
    program = mpec.program.subject_to(bodies, constraints.lower[rows], constraints.upper[rows])
    return MPEC(program, mpec.functions.take(none), none, np.zeros(0), np.zeros(0), mpec.identities)


def search_irregular(
    incumbent: Incumbent, hidden: MPEC, is_followed: Callable[[Floats], bool]
) -> bool:
    """Makes the bound hold for the `hidden` points too. True if one is the new incumbent."""
    kkt, leader, to_beat = incumbent.kkt, incumbent.leader, incumbent.cost - incumbent.allowed
    game, deadline = kkt.game, incumbent.settings.deadline.with_grace(0.5)
    route = plan_route(kkt, hidden, LeaderOptions("sos1"), None, deadline)
    program, _ = route.build(route.pairs, deadline)
    controls = Controls(
        feasibility=MIP_FEASIBILITY, absolute_gap=incumbent.allowed / 2, nodes=_MOST_NODES
    )
    solver = incumbent.stage_solver = solver_with(Role.MINLP, incumbent.settings.solver)
    found = solve_by_parts(program, solver, deadline, controls, route.units.cost)
    bound = math.inf if found.stop is Stop.INFEASIBLE else found.bound
    incumbent.doubt_bound(bound, Caveat.NO_MULTIPLIERS)
    if bound >= to_beat:
        return False
    variables, best, own = game.variables, None, game.variables.owner == leader
    near = kkt.point(hidden.program.start if found.x is None else route.restore(found.x))
    ends = (np.where(own, finite_or(end, near), near) for end in (variables.lower, variables.upper))
    for decision in (near, *ends):
        decision = np.where(variables.integer, np.round(decision), decision)
        for point in _answers(kkt, decision, deadline):
            cost = game.agents.costs(point)[leader]
            if cost < to_beat and is_followed(point):
                best, to_beat = point, cost
    if best is not None:
        bound, caveat = incumbent.bound, incumbent.caveat
        incumbent.keep(kkt.lifted(best))
        incumbent.bound, incumbent.caveat = bound, caveat
    return best is not None


def _answers(kkt: KKT, x: Floats, deadline: Deadline) -> Iterator[Floats]:
    """Guesses at the followers' answer, from their own problems. A lone point is often 0."""
    game, variables = kkt.game, kkt.game.variables
    responses = best_responses(game, x, ~game.agents.is_leader)
    try:
        solved = solve_program(responses.program, Role.NLP, deadline, Controls(iterations=200)).x
    except SolverError:
        solved = None
    for y in (responses.program.start, solved):
        for guess in () if y is None else (np.where(abs(y) < _NEAR_ZERO, 0.0, y), y):
            point = x.copy()
            point[responses.columns] = guess
            yield np.clip(point, variables.lower, variables.upper)
