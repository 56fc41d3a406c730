"""One leader's best response: a list of stages that share one incumbent and one bound."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eqlib import progress, stats
from eqlib.bilevel.bounds.irregular import irregular_points, search_irregular
from eqlib.bilevel.bounds.own_trees import branch_and_bound, branch_briefly
from eqlib.bilevel.bounds.rlt import bound_by_products
from eqlib.bilevel.bounds.solver_tree import (
    beyond_trust,
    find_any_point,
    has_value_function,
    solve_briefly,
    solve_dual,
    solve_globally,
    solve_path_pricing,
)
from eqlib.bilevel.heuristics.alternating import alternate
from eqlib.bilevel.heuristics.descent import MOST_DECISIONS, descend_implicitly
from eqlib.bilevel.heuristics.local_search import search_locally
from eqlib.bilevel.heuristics.regularization import regularize, solve_locally
from eqlib.bilevel.incumbent import Incumbent
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.response import Response
from eqlib.bilevel.route import PRESOLVE, plan_route
from eqlib.caveats import Caveat
from eqlib.errors import InputError
from eqlib.forms.kkt import KKT
from eqlib.settings import Settings
from eqlib.workers.pool import Workers
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline, Proof, Stop
from eqsolvers.tolerances import LARGE_COLUMNS


class Stage(NamedTuple):
    """If it `applies`, it may `run` for a `share` of the time that is left."""

    name: str
    applies: Callable[[Incumbent], object]
    run: Callable[[Incumbent, Deadline], object]
    share: float = 1.0


def _is_searching(state: Incumbent) -> bool:
    """A named reformulation runs alone, and a turn in a longer game is content with any point."""
    is_content = state.options.quick and state.best is not None
    return not (state.options.names_form or state.route.curves or is_content)


def _is_convex(state: Incumbent) -> bool:
    return _is_searching(state) and state.route.compact.is_convex


def _own_trees_lead(state: Incumbent) -> bool:
    named = state.settings.solver or state.settings.solver_options or state.options.names_form
    return not (named or state.route.curves) and state.route.compact.is_convex


def _short_tree_applies(state: Incumbent) -> bool:
    return _own_trees_lead(state) and (state.options.quick or not state.has_large_tree)


def _start_applies(state: Incumbent) -> bool:
    """On a large market it pays only where the user gave values, or no other stage finds points."""
    wanted = state.has_start or not _is_convex(state) or state.options.quick
    is_done = _is_late(state) and state.best is not None
    return (len(state.kkt.mcp) < LARGE_COLUMNS or wanted) and not is_done


def _is_late(state: Incumbent) -> bool:
    """Whether presolving has taken half of a time limit, so that a first point is urgent."""
    return state.deadline.remaining < (state.deadline.seconds or 0.0) / 2 < math.inf


def _start(state: Incumbent, _: Deadline) -> None:
    is_cheap = state.is_small or state.options.quick or not _is_convex(state)
    deadline = state.settings.deadline.with_grace(0.4) if _is_late(state) else None
    state.follow(state.mpec.program.start, is_cheap, deadline)


def _short_solver_applies(state: Incumbent) -> bool:
    if state.route.reformulation.proves is Proof.LOCAL or _own_trees_lead(state):
        return False
    if state.options.names_form:
        return state.options.quick and state.best is not None
    return not state.route.curves and state.is_small


def _descent_applies(state: Incumbent) -> bool:
    """On a small problem the relaxed NLP is quicker."""
    program, mpec = state.mpec.program, state.mpec
    decisions = (~mpec.following & (program.lower < program.upper)).sum()
    is_smooth = _is_searching(state) and not (state.is_small or len(program.integer))
    return is_smooth and 0 < decisions <= MOST_DECISIONS and not mpec.functions.is_affine


def _scholtes_applies(state: Incumbent) -> bool:
    is_new = state.route.reformulation.proves is not Proof.LOCAL
    is_needed = _is_searching(state) and (
        state.best is None or (state.is_small and not _is_convex(state))
    )
    return is_new and is_needed and not len(state.mpec.program.integer)


def _solver_applies(state: Incumbent) -> bool:
    """Its cuts may do what branching alone cannot, but it would not split the hours."""
    if state.route.reformulation.proves is Proof.LOCAL:
        return False
    if state.options.quick and state.best is not None:
        return bool(state.route.curves) and not state.options.names_form
    if state.local and not state.is_small and state.route.pairs.program.constraints.nonlinear:
        # Even the root of such a tree takes minutes, so it waits for a time limit.
        return state.deadline.seconds is not None
    if not _own_trees_lead(state):
        return True
    return state.is_small if state.has_priced_tree else not state.has_large_tree


def _tree_comes_first(state: Incumbent) -> bool:
    """If the problem falls into parts, or no solver's bound on it could be trusted."""
    if not _is_convex(state):
        return False
    splits = state.has_priced_tree or len(state.route.compact.trees) > 1
    return splits or bool(beyond_trust(state.route.pairs.program))


def _decompose(state: Incumbent, deadline: Deadline) -> None:
    """Alone it uses all of a time limit. Before a solver that the user named, at most half."""
    is_last = not _solver_applies(state)
    share = 1.0 if is_last or _own_trees_lead(state) else 0.5
    branch_and_bound(state, deadline.share(share), patient=is_last)


def _dual_applies(state: Incumbent) -> bool:
    return len(state.mpec.program.integer) > 0 and _is_convex(state) and has_value_function(state)


STAGES = (
    Stage("start", _is_late, _start),
    # Where the problem has one of these shapes, a paper would state it as one MILP.
    Stage("path_pricing", lambda s: _is_searching(s) and s.path_pricing, solve_path_pricing, 0.9),
    Stage("dual", _dual_applies, solve_dual, 0.9),
    # Most small problems end within a few nodes.
    Stage("short_tree", _short_tree_applies, branch_briefly, 1 / 4),
    Stage("start", _start_applies, _start),
    Stage("short_solver", _short_solver_applies, solve_briefly, 1 / 8),
    Stage("solver", lambda s: s.route.reformulation.proves is Proof.LOCAL, solve_locally),
    # Good points, the cheaper ways first.
    Stage("alternating", _is_convex, alternate, 0.7),
    Stage("start", lambda s: s.best is None, find_any_point, 1 / 4),
    Stage("descent", _descent_applies, descend_implicitly, 1 / 2),
    Stage("scholtes", _scholtes_applies, regularize, 0.6),
    Stage("local_search", _is_searching, search_locally),
    # The bound. A large tree seldom gets far beyond that of its root.
    Stage("rlt", lambda s: _is_convex(s) and s.has_large_tree, bound_by_products, 0.8),
    Stage("tree", _tree_comes_first, _decompose),
    Stage("solver", _solver_applies, solve_globally),
    Stage(
        "tree",
        lambda s: _is_convex(s) and not _tree_comes_first(s),
        partial(branch_and_bound, patient=True),
    ),
)
NAMES = (*PRESOLVE, *dict.fromkeys(stage.name for stage in STAGES), "irregular_points")


def stages_to_skip(skip: str | Iterable[str]) -> tuple[str, ...]:
    names = tuple(skip) if isinstance(skip, Iterable) and not isinstance(skip, str) else (skip,)
    for name in (name for name in names if name not in NAMES):
        raise InputError(f"There is no stage {name!r} to skip. Choose from {', '.join(NAMES)}.")
    return names


@np.errstate(all="ignore")
def best_response(
    kkt: KKT,
    leader: int,
    x: Floats,
    settings: Settings,
    options: LeaderOptions,
    is_followed: Callable[[Floats], bool],
) -> Response:
    """The other leaders stay at x, and ties fall this one's way. It starts from its own part of x.

    `is_followed` says whether the followers are at their best at a point that has no multipliers.
    """
    state = Incumbent(kkt, leader, x, settings, options)
    # A bound holds only for points with multipliers, until the others have been searched.
    irregular, title = irregular_points(kkt, leader, x), f"Best response of {state.name}"
    try:
        with (
            progress.task(title, shown=options.progress) as state.task,
            Workers(options.executor) as state.workers,
        ):
            _run_stages(state)
            if irregular and state.ray is None and not options.quick:
                if "irregular_points" in options.skip:
                    state.doubt_bound(-math.inf, Caveat.NO_MULTIPLIERS)
                else:
                    with _recorded(state, "irregular_points"):
                        is_irregular = search_irregular(state, irregular, is_followed)
                    if is_irregular:
                        unknown = np.full(len(kkt.game.constraints), np.nan)
                        return replace(_response(state), duals=unknown)
    except KeyboardInterrupt:
        state.bound, state.was_cut_short = -math.inf if irregular else state.bound, True
        return replace(_response(state), interrupted=True)
    is_proved = state.is_settled or state.local or state.best is None
    if not (is_proved or state.was_cut_short or "local_search" in options.skip):
        with _recorded(state, "local_search"):
            search_locally(state, settings.deadline.with_grace(0.4))
    # Only our own trees prove a bound without the further checks that a quick search skips.
    checked = state.is_settled and state.is_checked and not irregular
    return replace(_response(state), provisional=options.quick and not checked)


def _run_stages(state: Incumbent) -> None:
    stats.log(state.route)
    for name, applies, run, share in STAGES:
        if state.is_settled or (state.deadline.passed and name != "start"):
            continue
        if name not in state.options.skip and applies(state):
            with _recorded(state, name):
                run(state, state.deadline.share(share))
    if state.deadline.passed:
        state.caveat, state.was_cut_short = Caveat.TIME_LIMIT, state.options.names_form
    elif state.route.curves and state.bound == -math.inf and not state.is_settled:
        # No bound on the curves could be trusted, so go back to the followers' conditions.
        options = replace(state.options, skip=(*state.options.skip, "curves"))
        plain = plan_route(state.kkt, state.mpec, options, state.settings.solver, state.deadline)
        if not (options.names_form or plain.curves) and plain.compact.is_convex:
            state.route, state.caveat = replace(plain, reason="curves gave no bound"), None
            _run_stages(state)


@contextmanager
def _recorded(state: Incumbent, name: str) -> Iterator[None]:
    sense, caveat = float(state.kkt.game.agents.sense[state.leader]), state.caveat
    state.stage_solver = None
    with stats.stage(name) as record:
        yield
        figures = {"objective": state.cost, "bound": min(state.bound, state.cost)}
        record |= {
            key: sense * value + 0.0 for key, value in figures.items() if math.isfinite(value)
        }
        is_new = state.caveat is not caveat and not state.is_settled
        record |= {"solver": state.stage_solver, "caveat": state.caveat if is_new else None}


def _response(state: Incumbent) -> Response:
    kkt, z, route, proof = state.kkt, state.best, state.route, Proof.NONE
    if state.ray is not None:
        stop = Stop.UNBOUNDED
    elif state.is_settled:
        stop, proof = (Stop.INFEASIBLE, proof) if z is None else (Stop.CONVERGED, Proof.GLOBAL)
    elif state.local and not state.was_cut_short:
        stop, proof = Stop.CONVERGED, Proof.LOCAL
    else:
        ran_out = state.was_cut_short or state.deadline.passed or state.caveat is Caveat.STALLED
        stop = Stop.LIMIT if ran_out else Stop.FAILED
    own_tree = " The built-in branch and bound searched it." if state.by_own_trees else ""
    return Response(
        stop,
        route.reformulation.name,
        f"{route}{own_tree}",
        state.solver,
        None if z is None else kkt.point(z),
        None if z is None else kkt.duals(z),
        state.cost,
        -math.inf if state.ray is not None else min(state.bound, state.cost),
        state.allowed,
        proof,
        None if state.is_settled else state.caveat or Caveat.NO_BOUND,
        state.ray,
        route.named_curves(),
        state.grid_cost,
        state.local,
        max(state.share_of_cost(state.options.gap), state.resolution),
    )
