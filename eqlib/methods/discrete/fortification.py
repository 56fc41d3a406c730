"""Fortify, attack, operate: a first stage that only takes moves away from an opposed leader.

An attack that is still open does its damage whatever else is fortified. That is the same cut as for
an integer follower, with the attacker's whole problem in place of the follower's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eqlib import progress, stats
from eqlib.game.game import Game
from eqlib.game.names import ByName
from eqlib.game.parts import subgame
from eqlib.game.sizes import small_amounts
from eqlib.methods.discrete.followers import as_response, concluded, without_decision
from eqlib.methods.discrete.master import Master
from eqlib.methods.discrete.players import Player, unit_of
from eqlib.methods.discrete.search import Found
from eqlib.methods.outcome import Outcome
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate
from eqlib.verify.leaders import with_leaders
from eqlib.verify.violations import find_violations
from eqsolvers.algebra.arrays import Floats, Matrix
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program, SolverInterrupt
from eqsolvers.search.branch_and_cut import BranchAndCut, Separation, Undecided

Solve = Callable[[Game, Settings], Outcome]
# Up to this many, trying every defence takes no longer, and lists them all.
_FEW_DECISIONS = 5
_FAR = 1e4


@dataclass(frozen=True, eq=False)
class _Attacker(Player):
    """Its cost is one column, so it is known for the move as it was made, and for no other."""

    def rules(self, x: Floats) -> list[Matrix]:
        return []


@dataclass(frozen=True, eq=False)
class Fortification:
    """The defender's cost is its `own_cost`, less `weight` times the attacker's."""

    game: Game
    defender: int
    attacker: int
    own_cost: Expressions
    weight: float

    @staticmethod
    def of(game: Game) -> "Fortification | None":
        if len(game.leaders) != 2 or not game.is_staged or game.kinks:
            return None
        defender, attacker = game.leaders[np.argsort(game.agents.stage[game.leaders])].tolist()
        rows, costs, own = game.constraints, game.agents.costs, game.variables.owner == defender
        theirs = game.variables.owner == attacker
        mine, limiting = rows.owner == defender, (rows.owner != defender) & rows.bodies.holds(own)
        seen = np.unique(rows.bodies.take(limiting).pattern.indices)
        others = costs.take(np.arange(len(costs)) != defender), game.markets.excess_supply
        if (
            rows.bodies.holds(~own)[mine].any()
            or not ((rows.owner == attacker) & rows.bodies.affine_rows)[limiting].all()
            or not (own | theirs)[seen].all()
            or not game.variables.integer[seen[own[seen]]].all()
            or own[seen].sum() <= _FEW_DECISIONS
            or any(k.holds(own).any() for k in (*others, game.conditions.functions))
            or len(game.conditions)
            or game.agents.is_pessimistic[defender]
        ):
            return None
        first, second = (costs.take(np.array([k])) for k in (defender, attacker))
        probe = np.random.default_rng(0).uniform(1, 2, game.width)
        moves = [float(k(probe)[0] - k(probe * own)[0]) for k in (first, second)]
        if not moves[0] * moves[1] < 0:
            return None
        weight = -moves[0] / moves[1]
        rest = first + second.scaled(weight)
        left = rest.magnitude(probe)[0] - rest.magnitude(probe * own)[0]
        if not left <= 1e-12 * first.magnitude(probe)[0]:
            return None
        own_cost = rest.restricted(np.flatnonzero(own), 0 * probe)
        return Fortification(game, defender, attacker, own_cost, weight)


def fortify(plan: Fortification, settings: Settings, solve: Solve) -> Outcome:
    search = _Search(plan, settings, solve)
    found = search.run()
    if found.x is None:
        outcome = without_decision(plan.game, plan.defender, found)
    else:
        later = search.attack(found.x).certificate
        assert later is not None
        outcome = concluded(plan.game, plan.defender, found, _widened(plan, found.x, later), 0.0)
    return replace(outcome, details={**outcome.details, "trials": search.trials()})


def certify_fortified(
    plan: Fortification, x: Floats, later: Certificate, settings: Settings, solve: Solve
) -> Certificate:
    """`later` certifies the subgame at x."""
    response = as_response(plan.game, plan.defender, _Search(plan, settings, solve).run(), 0.0)
    return with_leaders(plan.game, x, _widened(plan, x, later), {plan.defender: response})


def _widened(plan: Fortification, x: Floats, later: Certificate) -> Certificate:
    """The subgame's certificate, with the defender's rows."""
    game = plan.game
    broken = find_violations(game, x, later.tolerance, small_amounts(game, x))
    faults = tuple(dict.fromkeys([*(one.description for one in broken), *later.faults]))
    gains = ByName((name, later.gains.get(name, 0.0)) for name in game.agents.names)
    facts = later.better_moves, later.tolerance, later.solvers, not broken, later.unbounded, x
    return Certificate(gains, later.scope, faults, *facts, caveats=later.caveats)


class _Search:
    """The master has the game's columns, of which only the defender's are free, and the damage."""

    def __init__(self, plan: Fortification, settings: Settings, solve: Solve) -> None:
        self.plan, self.settings, self.solve, game = plan, settings, solve, plan.game
        self.own = game.variables.owner == plan.defender
        rows = game.constraints
        limiting = (rows.owner == plan.attacker) & rows.bodies.holds(self.own)
        bodies = rows.bodies.take(limiting).widened(game.width + 1)
        self.attacker = _Attacker(
            np.append(game.variables.lower, -np.inf),
            np.append(game.variables.upper, np.inf),
            np.append(game.variables.integer, False),
            np.flatnonzero(np.append(~self.own, True)),
            Expressions.variables(np.array([game.width]), game.width + 1),
            bodies.linear,
            rows.lower[limiting] - bodies.constant,
            rows.upper[limiting] - bodies.constant,
        )
        weights = game.agents.costs.take(np.array([plan.attacker]))
        self.unit = unit_of(np.r_[weights.linear.data, weights.products.weights], False)[0]
        self._attacks: dict[bytes, Outcome] = {}

    def attack(self, x: Floats) -> Outcome:
        """The later stages' outcome after the defence in x, with a point of the whole game."""
        game, key = self.plan.game, (np.round(x[self.attacker.given]) + 0.0).tobytes()
        if key not in self._attacks:
            point = np.where(game.variables.integer, np.round(x[: game.width]), x[: game.width])
            rest = subgame(game, np.array([self.plan.defender]), point)
            later, duals = (
                self.solve(rest.game, self.settings),
                np.full(len(game.constraints), np.nan),
            )
            if later.status != "solved" or later.x is None:
                raise Undecided(f"one defence's attack was not solved ({later.status})")
            point[rest.columns], duals[rest.rows] = (
                later.x,
                np.nan if later.duals is None else later.duals,
            )
            self._attacks[key] = replace(later, x=point, duals=duals)
        return self._attacks[key]

    def _moved(self, y: Floats) -> Floats:
        game = self.plan.game
        point = np.where(self.own, y[: game.width], self.attack(y).x)  # type: ignore[arg-type]
        point = np.where(game.variables.integer, np.round(point), point)
        return np.append(point, game.agents.costs(point)[self.plan.attacker] / self.unit)

    def run(self) -> Found:
        plan, game, rows = self.plan, self.plan.game, self.plan.game.constraints
        mine, scale = rows.owner == plan.defender, plan.weight * self.unit
        placed = Expressions.variables(np.flatnonzero(self.own), game.width).linear
        program, (damage,) = Program(
            plan.own_cost.substitute(placed).scaled(1 / scale),
            rows.bodies.take(mine),
            rows.lower[mine],
            rows.upper[mine],
            np.where(self.own, game.variables.lower, 0.0),
            np.where(self.own, game.variables.upper, 0.0),
            game.variables.start * self.own,
            np.flatnonzero(game.variables.integer & self.own),
        ).with_columns(-np.inf, far := _FAR * game.width, [0.0])
        master = Master(
            replace(program, objective=program.objective - self.attacker.cost), [self.attacker]
        )

        def separate(y: Floats) -> Separation:
            moved = self._moved(y)
            task.detail = f"{len(self._attacks)} attacks"
            if moved[damage] > far:
                raise Undecided("an attack's cost is beyond the range that was searched")
            point = master.lifted(np.where(np.append(self.own, True), moved, 0.0))
            return Separation([master.cut(self.attacker, moved)], [point])

        with progress.task("The first stage") as task, stats.stage("branch_and_cut"):
            try:
                found = BranchAndCut(master.program, separate, self.attacker.given).solve(
                    self.settings.deadline
                )
            except SolverInterrupt:
                raise KeyboardInterrupt from None
        if found.x is None:
            return Found(found.stop, None, None, found.bound * scale, found.message)
        x, duals = self._moved(found.x)[:-1], self.attack(found.x).duals
        return Found(found.stop, x, duals, found.bound * scale, found.message)

    def trials(self) -> list[dict[str, Any]]:
        game, defender = self.plan.game, self.plan.defender
        names = {column: game.variables.names[column] for column in self.attacker.given.tolist()}
        return [
            {name: float(one.x[column]) for column, name in names.items()}
            | {"status": one.status, "feasible": True}
            | {game.agents.names[defender]: float(game.objectives(one.x)[defender])}
            for one in self._attacks.values()
            if one.x is not None
        ]
