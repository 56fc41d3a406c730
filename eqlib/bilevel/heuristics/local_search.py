"""The proof that a point is the best of those around it."""

from dataclasses import replace

import numpy as np

from eqlib.bilevel.bounds.solver_tree import branch
from eqlib.bilevel.heuristics.neighbours import around, descend, search_within
from eqlib.bilevel.incumbent import Incumbent
from eqlib.bilevel.problem import decided_columns
from eqlib.bilevel.route import Route
from eqlib.forms.allowance import slopes_at
from eqsolvers.algebra.arrays import Floats, finite_or
from eqsolvers.algebra.problems import Deadline
from eqsolvers.backends import Controls
from eqsolvers.search.budget import usual_nodes
from eqsolvers.search.lpcc_tree import LPCCTree
from eqsolvers.search.relaxation import Relaxation
from eqsolvers.tolerances import (
    FEASIBILITY,
    ZERO,
)

_REACH, _MOST_STEPS, _MOST_NUDGES = 0.01, 30, 4
_IN_A_BOX = f"gains nothing within {_REACH:.0%} of each decision"
_ON_ACTIVE_SETS = "gains nothing by a small change of the decisions and prices"
# Up to this many pairs, the search in a box lets the multipliers jump.
_MOST_PAIRS_IN_A_BOX = 200


def search_locally(incumbent: Incumbent, deadline: Deadline) -> None:
    """Move on until no neighbour is better, and say in `incumbent.local` how that was proved."""
    route = incumbent.route.exact
    stationary = _convex_neighbours if route.compact.is_convex else _curved_neighbours
    for _ in range(_MOST_STEPS):
        if incumbent.best is None or incumbent.local or incumbent.is_settled or deadline.passed:
            return
        before = incumbent.cost
        proof = _ON_ACTIVE_SETS if stationary(incumbent, route, deadline) else ""
        moved = incumbent.cost < before - incumbent.allowed
        if (
            (proof or not moved)
            and len(route.pairs) <= _MOST_PAIRS_IN_A_BOX
            and not incumbent.options.quick
        ):
            reached = incumbent.cost
            if _box_is_searched(incumbent, route, deadline.share(1 / 2)):
                proof = _IN_A_BOX
            if incumbent.cost < reached - incumbent.allowed:
                continue
        if proof and len(route.pairs) <= _MOST_PAIRS_IN_A_BOX and not incumbent.options.quick:
            reached = incumbent.cost
            _nudge(incumbent, route, deadline)
            if incumbent.cost < reached - incumbent.allowed or deadline.passed:
                continue
        incumbent.local = proof
        if not (proof or moved):
            return


def _nudge(incumbent: Incumbent, route: Route, deadline: Deadline) -> None:
    """Followers may answer a small move with a jump, as buyers do when a tie in price is broken."""
    program, z = incumbent.mpec.program, incumbent.best
    assert z is not None
    own = np.flatnonzero(incumbent.kkt.game.variables.owner == incumbent.leader)
    own = np.setdiff1d(own, program.integer)
    few = len(own) <= _MOST_NUDGES
    random = np.random.default_rng(0)
    ways = np.eye(len(own)) if few else random.choice((-1.0, 1.0), (_MOST_NUDGES, len(own)))
    reach = _REACH * np.maximum(abs(z[own]), route.units.columns[own])
    for way in (*ways, *-ways) if len(route.pairs) else ():
        moved = z.copy()
        moved[own] = np.clip(z[own] + reach * way, program.lower[own], program.upper[own])
        if (moved != z).any() and not deadline.passed:
            incumbent.follow(moved, deadline=deadline)


def _point(incumbent: Incumbent, route: Route) -> Floats:
    assert incumbent.best is not None
    return route.reduce(incumbent.best)


def _convex_neighbours(incumbent: Incumbent, route: Route, deadline: Deadline) -> bool:
    compact, gap = route.compact, incumbent.allowed * route.units.cost
    y, nodes = _point(incumbent, route)[compact.columns], usual_nodes(len(compact.columns)) // 4
    found, proved = descend(compact.problem, compact.relaxation, y, deadline, gap, nodes)
    if found is None:
        return False
    incumbent.accept(route, found)
    return proved and abs(compact.relaxation.cost(found) - incumbent.cost * route.units.cost) <= gap


def _curved_neighbours(incumbent: Incumbent, route: Route, deadline: Deadline) -> bool:
    """No active set through the point has a descent, nor has a local solver from beside it."""
    compact, before = route.compact, incumbent.cost
    y, program = _point(incumbent, route)[compact.columns], compact.problem.program
    flat, (lower, upper, _) = replace(program, start=y).linearized(), around(compact.problem, y)
    if not np.isfinite(np.r_[flat.objective.constant, flat.constraints.constant]).all():
        return False
    reach, values = _REACH * np.maximum(abs(y), 1.0), flat.constraints(y)
    flat = replace(
        flat,
        row_lower=np.minimum(flat.row_lower, values),
        row_upper=np.maximum(flat.row_upper, values),
        lower=np.clip(y - reach, lower, upper),
        upper=np.clip(y + reach, lower, upper),
    )
    sizes = finite_or(slopes_at(program.objective, y, sizes=True))
    gap = (
        incumbent.settings.tolerance * float(sizes @ reach)
        + incumbent.resolution * route.units.cost
    )
    tree = LPCCTree(replace(compact.problem, program=flat), Relaxation(flat, route.solver))
    tree.offer(y)
    tree.advance(usual_nodes(len(y)) // 4, gap / 100, deadline)
    assert tree.point is not None
    # A saddle point has no descent of first order either.
    nudge = reach * np.random.default_rng(0).uniform(-1, 1, len(y))
    nudge[compact.problem.column[compact.problem.distances(y) <= ZERO]] = 0.0
    nudge[program.integer] = 0.0
    for nearby in (tree.point, np.clip(y + nudge, lower, upper)):
        incumbent.offer(route, compact.whole(nearby))
    return tree.bound >= flat.cost(y) - gap and incumbent.cost >= before - incumbent.allowed


def _box_is_searched(incumbent: Incumbent, route: Route, deadline: Deadline) -> bool:
    """An exact search around the decisions, in which prices and multipliers are free."""
    program = route.pairs.program
    y, before, reach = _point(incumbent, route), incumbent.cost, np.full(program.width, np.inf)
    decided = np.flatnonzero(decided_columns(incumbent.kkt)[route.kept])
    reach[decided] = _REACH * np.maximum(abs(y[decided]), 1.0)
    whole = np.searchsorted(route.kept, incumbent.mpec.program.integer)
    reach[whole] = np.floor(_REACH * abs(y[whole]))
    near = route.pairs.within(np.fmin(y - reach, program.upper), np.fmax(y + reach, program.lower))
    nodes, compact = usual_nodes(program.width) // 8, route.compact
    if not compact.is_convex:
        controls = Controls(nodes=nodes, feasibility=FEASIBILITY)
        bound = branch(incumbent, route, near, controls, deadline)[0].bound
        return abs(before - bound) <= incumbent.allowed
    lower, upper = (end[compact.columns] for end in (near.program.lower, near.program.upper))
    known, gap = y[compact.columns], 0.9 * incumbent.allowed * route.units.cost
    tree = search_within(
        compact.problem, compact.relaxation, lower, upper, known, nodes, gap, deadline
    )
    assert tree.point is not None
    incumbent.offer(
        route, compact.whole(tree.point if tree.unbounded_point is None else tree.unbounded_point)
    )
    return abs(before - tree.bound / route.units.cost) <= incumbent.allowed
