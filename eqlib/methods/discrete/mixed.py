"""`mixed=True`: a pure equilibrium where one comes easily, and otherwise a mixed one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eqlib.errors import ModelError
from eqlib.game.game import Game
from eqlib.game.names import ByName
from eqlib.game.parts import Cut, independent_parts, subgame
from eqlib.game.profiles import Profiles, values_at
from eqlib.methods.discrete.sampling import Mixture, SampledGame, Strategy, Unsolved
from eqlib.methods.outcome import Outcome
from eqlib.methods.stages.decisions import check_size, decisions_of
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate
from eqlib.verify.leaders import nonconvex_followers
from eqsolvers.algebra.arrays import Floats, floats

# The route that "auto" picks, with these options.
Solve = Callable[[Game, Settings, dict[str, Any]], Outcome]
USUAL_GAP = 0.01
_PLAY = {"method": "diagonalization", "executor": "serial"}
_TIES = (
    "Where followers are indifferent, as between equal offers, they take the centre of their "
    "optima. A leader's gain is measured with every tie falling its way."
)


@dataclass(frozen=True, eq=False)
class Lottery:
    """Each mixing agent's strategy, and every agent's expected objective."""

    strategies: dict[int, Strategy]
    objectives: Floats


@dataclass(frozen=True, eq=False)
class _MixedCertificate(Certificate):
    _verdict: str = ""

    def __str__(self) -> str:
        return f"Certified ({self.scope}): {self._verdict}"


def solve_mixed(game: Game, settings: Settings, solve: Solve, gap: float | None) -> Outcome:
    if game.agents.is_pessimistic.any():
        raise ModelError("mixed=True shares the followers' ties, so no leader can be pessimistic.")
    if not may_mix(game):
        return solve(game, settings, {} if gap is None or not len(game.leaders) else {"gap": gap})
    parts = independent_parts(game) if len(game.leaders) and not game.is_staged else []
    try:
        if len(parts) < 2:
            whole = _mixture(game, settings, solve, gap)
            return _outcome(
                game, settings, [(np.arange(game.width), np.arange(len(game.agents)), whole)]
            )
        found = [(k.columns, k.agents, _mixture(k.game, settings, solve, gap)) for k in parts]
        return _outcome(game, settings, found)
    except Unsolved as error:
        return error.outcome


def may_mix(game: Game) -> bool:
    """Convex agents, and a lone leader over them or over one follower, need not."""
    if len(game.leaders) > 1:
        return True
    rivals = (~game.agents.is_leader).sum() > 1
    is_lumpy = game.variables.integer[~game.owned_by(game.agents.is_leader)].any()
    return bool(rivals and (is_lumpy or nonconvex_followers(game, game.variables.start)))


def _mixture(game: Game, settings: Settings, solve: Solve, gap: float | None) -> Mixture:
    if not may_mix(game):
        return _certain(game, solve(game, settings, {}))
    if game.is_staged or len(game.leaders) == 1:
        return _after_first_stage(game, settings, solve, gap)
    decisions = game.owned_by(game.agents.is_leader | (not len(game.leaders))) & ~game.defined
    if not game.variables.integer[decisions].all():
        # Sampling would only approximate a pure equilibrium in continuous moves.
        brief = replace(settings, deadline=settings.deadline.share(0.25))
        if (played := solve(game, brief, _PLAY)).status == "solved":
            return _certain(game, played)
        gap = USUAL_GAP if gap is None else gap

    def route(own: Game, settings: Settings, gap: float) -> Outcome:
        options = {"gap": gap, "executor": "serial"} if len(own.leaders) else {}
        return solve(own, settings, options)

    return SampledGame(game, settings, route, gap or 0.0).equilibrium()


def _certain(game: Game, outcome: Outcome) -> Mixture:
    if outcome.status != "solved" or outcome.x is None or outcome.certificate is None:
        raise Unsolved(outcome.status, outcome.message)
    movers = game.leaders if len(game.leaders) else np.arange(len(game.agents))
    columns = {
        k: np.flatnonzero((game.variables.owner == k) & ~game.defined) for k in movers.tolist()
    }
    return Mixture(
        {k: Strategy(own, outcome.x[None, own], np.ones(1)) for k, own in columns.items()},
        outcome.x[None],
        np.ones(1),
        {k: outcome.certificate.gains[game.agents.names[k]] for k in columns},
        outcome.certificate.scope == "global",
        frozenset([outcome.solver]),
    )


def _after_first_stage(game: Game, settings: Settings, solve: Solve, gap: float | None) -> Mixture:
    """Every decision of the first leader is tried, each with the mixture that follows it."""
    check_size(game)
    decisions = decisions_of(game, int(game.agents.stage[game.leaders].min()))
    if len(decisions.movers) > 1 or not decisions.discrete.all():
        raise ModelError(
            "Before a mixed equilibrium, the first stage must be one leader with integer "
            "decisions. Put its decisions on a grid, as eq.binary_expansion does."
        )
    (leader,), best, least, is_global = decisions.movers.tolist(), None, np.inf, True
    for values in decisions.choices:
        x = game.variables.start
        x[decisions.columns] = values
        rest = subgame(game, decisions.movers, x)
        try:
            later = _mixture(rest.game, settings, solve, gap)
        except Unsolved as error:
            if error.outcome.status == "infeasible":
                continue
            raise
        points = np.tile(x, (len(later.points), 1))
        points[:, rest.columns] = later.points
        is_global &= later.is_global
        completed = _completed(game, leader, decisions.columns, points, later, settings, solve)
        if completed is None:
            continue
        points = completed
        cost = float(later.probabilities @ values_at(game.agents.costs, points)[:, leader])
        if cost < least:
            own = np.flatnonzero((game.variables.owner == leader) & ~game.defined)
            strategies = {leader: Strategy(own, points[:1, own], np.ones(1))} | {
                int(rest.agents[k]): one._replace(columns=rest.columns[one.columns])
                for k, one in later.strategies.items()
            }
            gains = {leader: 0.0} | {int(rest.agents[k]): gain for k, gain in later.gains.items()}
            best, least = replace(later, strategies=strategies, points=points, gains=gains), cost
    if best is None:
        raise Unsolved("failed", f"No decision of '{game.agents.names[leader]}' was feasible.")
    return replace(best, is_global=is_global)


def _completed(
    game: Game,
    leader: int,
    seen: Any,
    points: Floats,
    later: Mixture,
    settings: Settings,
    solve: Solve,
) -> Floats | None:
    """With the leader's other variables. None unless its rows can hold in every outcome."""
    lower, upper, rows = game.variables.lower.copy(), game.variables.upper.copy(), game.constraints
    if ((game.variables.owner == leader).sum()) == len(seen):
        values, room = (
            values_at(rows.bodies, points),
            1e-9 * rows.bodies.magnitude(abs(points).max(axis=0)),
        )
        missed = np.maximum(rows.lower - values, values - rows.upper) > room
        return None if missed[:, rows.owner == leader].any() else points
    lower[seen] = upper[seen] = points[0, seen]
    # Prices and duals are held too, as if another agent had chosen them.
    every, nothing = np.arange(game.width), np.zeros(0, dtype=np.int64)
    owner = np.where(game.variables.owner == leader, leader, (leader + 1) % len(game.agents))
    alone = replace(game, variables=replace(game.variables, lower=lower, upper=upper, owner=owner))
    own_rows = np.flatnonzero(rows.owner == leader)
    alone = Cut(alone, every, np.arange(len(game.agents))).game(
        game.agents.costs, own_rows, nothing, nothing
    )
    profiles = Profiles(alone, np.ones(len(game.agents), bool), points, leader, later.probabilities)
    found = solve(profiles.game(), settings, {})
    if found.status == "infeasible":
        return None
    if found.status != "solved" or found.x is None:
        raise Unsolved(found.status, found.message)
    return profiles.outcomes(found.x)


def _outcome(game: Game, settings: Settings, parts: list[tuple[Any, Any, Mixture]]) -> Outcome:
    """Each part has its columns and agents in the whole game, and its mixture."""
    x, gains = game.variables.start, np.zeros(len(game.agents))
    for columns, _, mixture in parts:
        x[columns] = mixture.points[0]
    costs, shares = game.agents.costs(x), dict[int, list[Strategy]]()
    for columns, agents, mixture in parts:
        points = np.tile(x, (len(mixture.points), 1))
        points[:, columns] = mixture.points
        costs += mixture.probabilities @ values_at(game.agents.costs, points) - game.agents.costs(x)
        for k, one in mixture.strategies.items():
            gains[agents[k]] += mixture.gains[k]
            if game.agents.is_leader[agents[k]] or len(parts) == 1:
                shares.setdefault(int(agents[k]), []).append(
                    one._replace(columns=columns[one.columns])
                )
    is_pure = all(len(mixture.points) == 1 for *_, mixture in parts)
    left = float(np.max(gains / np.where(costs == 0, 1.0, abs(costs))))
    faced = "moves" if is_pure else "mixtures"
    verdict = f"no best response to the others' {faced} gains more than {gains.max():.4g}."
    sentences = [
        verdict,
        _TIES if len(game.leaders) > 1 and not is_pure and not game.agents.is_leader.all() else "",
    ]
    if game.is_staged or len(game.leaders) == 1:
        sentences.append("Where a later stage has several equilibria, the one found counts.")
    solvers = tuple(sorted(frozenset().union(*(mixture.solvers for *_, mixture in parts))))
    certificate = _MixedCertificate(
        ByName(zip(game.agents.names, gains.tolist(), strict=True)),
        "global" if all(mixture.is_global for *_, mixture in parts) else "local",
        *((), ByName(), settings.tolerance, solvers),
        _verdict=" ".join(filter(None, sentences)),
    )
    details: dict[str, Any] = {"gap": left}
    if not is_pure:
        strategies = {agent: _coupled(own) for agent, own in sorted(shares.items())}
        details["lottery"] = Lottery(strategies, game.agents.sense * costs + 0.0)
    return Outcome(
        "solved", str(certificate), solvers[0], x if is_pure else None, None, certificate, details
    )


def _coupled(parts: list[Strategy]) -> Strategy:
    """One strategy with these marginals, in rising order. One draw decides all the parts."""
    orders = [
        np.lexsort(one.moves.T[::-1]) if len(one.columns) else np.zeros(1, int) for one in parts
    ]
    totals = [np.cumsum(one.probabilities[order]) for one, order in zip(parts, orders, strict=True)]
    edges = np.unique(np.round(np.concatenate([[0.0], *totals]), 12))
    draws, columns = (edges[:-1] + edges[1:]) / 2, np.concatenate([one.columns for one in parts])
    moves = np.hstack(
        [
            one.moves[order[np.searchsorted(total, draws).clip(max=len(total) - 1)]]
            for one, order, total in zip(parts, orders, totals, strict=True)
        ]
    )
    order = np.argsort(columns)
    return Strategy(columns[order], moves[:, order], floats(np.diff(edges)))
