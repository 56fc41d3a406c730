"""The outcome of least cost at which every follower, or every agent, is at its best response."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqlib import progress, stats
from eqlib.bilevel.pairs import as_pairs
from eqlib.bilevel.problem import derive_mpec
from eqlib.bilevel.reformulations.sos1 import as_sos1
from eqlib.errors import ModelError
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.game.game import SHARED, Game
from eqlib.methods.discrete.master import MARGIN, Master
from eqlib.methods.discrete.players import Player, unit_of
from eqlib.settings import Settings
from eqlib.verify.leaders import nonconvex_followers
from eqsolvers.algebra.arrays import Floats, Mask
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, Stop
from eqsolvers.backends import Controls, Role
from eqsolvers.backends.programs import default_solver, solve_program, solver_with
from eqsolvers.search.branch_and_cut import BranchAndCut, Cut, Separation, Undecided

_EXACT = Controls(accuracy=1e-9, feasibility=1e-8)
# Where the master problem is unbounded, no column goes beyond this.
_BOX = 1e6


class Found(NamedTuple):
    """`bound` is on the aim. If `is_open`, the bound may not be attained."""

    stop: Stop
    x: Floats | None
    duals: Floats | None
    bound: float
    message: str = ""
    is_open: bool = False
    is_boxed: bool = False


def checked_agents(game: Game) -> Mask:
    """The non-leaders whom no optimality conditions describe: integer or not convex."""
    agents, rows = game.agents, game.constraints
    lumpy = np.isin(np.arange(len(agents)), game.variables.owner[game.variables.integer])
    lumpy &= ~agents.is_leader
    for row in np.flatnonzero(np.append(lumpy, False)[rows.owner] & (rows.dual_column >= 0))[:1]:
        raise ModelError(
            f"eq.dual is taken of '{rows.names[row]}', but {game.holder(rows.owner[row])} has "
            "integer variables, and so no multipliers. Pay as bid, fix or relax the integers, or "
            "give them to a leader of a later stage. eq.pricing prices such a market afterwards."
        )
    if (lumpy | agents.is_leader).all():
        return lumpy
    # Off the start, where a rival's choice of zero may hide a term that is not convex.
    x = game.variables.start + np.random.default_rng(0).uniform(0.1, 0.2, game.width)
    x = np.minimum(x, game.variables.upper)
    return lumpy | np.isin(list(agents.names), nonconvex_followers(game, x))


def suits_cuts(game: Game, checked: Mask) -> bool:
    """Whether the marked agents' rows are linear, and their costs at most quadratic."""
    rows, own = game.constraints, game.owned_by(checked)
    kept = np.append(checked, False)[rows.owner] | ((rows.owner == SHARED) & rows.bodies.holds(own))
    curved = game.agents.costs.take(checked).nonlinear or not rows.bodies.affine_rows[kept].all()
    anticipates = game.markets.slopes[np.flatnonzero(checked)].nnz
    return not (
        curved
        or anticipates
        or game.kinks
        or game.variables.integer[game.variables.owner < 0].any()
    )


class CutSearch:
    """The `checked` agents' best responses become cuts. The others' KKT conditions are rows.

    With a pessimistic leader, so does the followers' optimum that is worst for it.
    """

    def __init__(self, game: Game, checked: Mask, aim: Expressions, settings: Settings) -> None:
        self.game, self.aim, self.settings, self._checked = game, aim, settings, checked
        agents, everyone = game.agents, np.arange(len(game.agents))
        self.players = [
            Player.of(game, everyone == k, agents.costs.take(everyone == k))
            for k in everyone[checked]
        ]
        self.ties: tuple[Player, Player] | None = None
        if agents.is_pessimistic.any():
            following = ~agents.is_leader
            followers = Player.of(game, following, agents.costs.take(following).summed())
            spiteful = replace(followers, cost=Player.of(game, following, -aim).cost)
            self.ties = followers, spiteful
        self._responses: dict[tuple[Player, bytes], Floats | None] = {}
        self._task: progress.Task | None = None

    @cached_property
    def _kkt(self) -> KKT:
        game, rows = self.game, self.game.constraints
        choosing = game.agents.is_leader | self._checked
        # A row that only these share needs no multiplier.
        theirs = (rows.owner == SHARED) & ~rows.bodies.holds(~game.owned_by(choosing))
        owner = np.where(theirs & (rows.dual_column < 0), choosing.argmax(), rows.owner)
        agents = replace(game.agents, is_leader=choosing, is_pessimistic=choosing & False)
        return derive_kkt(replace(game, agents=agents, constraints=replace(rows, owner=owner)))

    @cached_property
    def _master(self) -> Master:
        kkt = self._kkt
        program = as_sos1(as_pairs(derive_mpec(kkt, kkt.game.leaders, self.game.variables.start)))
        program = replace(program, objective=self.aim.widened(program.width).scaled(1 / self._unit))
        for player in self.players:
            program = program.subject_to(player.single_flips().widened(program.width), upper=0.0)
        return Master(program, [*self.players, *(self.ties or ())])

    @cached_property
    def _unit(self) -> float:
        is_whole = bool(self.game.variables.integer[self.aim.pattern.indices].all())
        return unit_of(np.r_[self.aim.linear.data, self.aim.products.weights], is_whole)[0]

    def run(self, gap: float = 0.0) -> Found:
        program, deadline = self._master.program, self.settings.deadline
        everyone = [*self.players, *(self.ties or ())]
        given = np.unique(np.concatenate([np.zeros(0, int), *(one.given for one in everyone)]))
        with progress.task("Branch and cut") as self._task, stats.stage("branch_and_cut") as record:
            record["solver"] = "scip"
            tree = BranchAndCut(program, self._separate, given)
            found = tree.solve(deadline, gap)
            is_boxed = found.stop is Stop.UNBOUNDED or found.message == "inforunbd"
            if is_boxed:
                box = np.full(program.width, np.inf)
                box[: self.game.width] = _BOX
                tree = BranchAndCut(program := program.within(-box, box), self._separate, given)
                found = tree.solve(deadline, gap)
            stats.log(f"{found.iterations} nodes, {len(tree.cuts)} cuts")
        if found.x is None:
            return Found(
                found.stop, None, None, found.bound * self._unit, found.message, False, is_boxed
            )
        if is_boxed and abs(found.x[: self.game.width]).max() > _BOX / 2:
            return Found(Stop.FAILED, None, None, -math.inf, f"its point passed {_BOX / 2:g}")
        nearest = self._without_margins(program, tree.cuts, found.x)
        is_open = nearest < program.cost(found.x) - 1e-9 * (1 + abs(nearest))
        z = self._whole(found.x[: len(self._kkt.mcp)])
        bound = min(found.bound, nearest) * self._unit
        return Found(
            found.stop,
            self._kkt.point(z),
            self._kkt.duals(z),
            bound,
            found.message,
            is_open,
            is_boxed,
        )

    def _without_margins(self, program: Program, cuts: list[Cut], y: Floats) -> float:
        """The least cost near y if strict inequalities may hold as equations: the infimum."""
        near, has_margin = program.with_integers_fixed(y), False
        for cut in cuts:
            k = int(cut.slacks(y).argmax())
            # A cut's first term is the only one that is not strict.
            margin = 1.01 * MARGIN * (1 + abs(cut.limits[k])) * (k > 0 and not cut.steps[k])
            near = near.subject_to(Expressions.affine(cut.rows[[k]]), cut.limits[k] - margin)
            has_margin |= bool(margin) and cut.slacks(y)[k] < MARGIN
        if not has_margin:
            return math.inf
        return solve_program(near, Role.MINLP, self.settings.deadline.with_grace(0.3), _EXACT).bound

    def _whole(self, z: Floats) -> Floats:
        variables, z = self.game.variables, z.copy()
        x = z[: self.game.width]
        x[:] = np.clip(
            np.where(variables.integer, np.round(x), x), variables.lower, variables.upper
        )
        return z

    def _separate(self, y: Floats) -> Separation:
        x, master, cuts, moved = self._whole(y[: self.game.width]), self._master, [], None
        for player in self.players:
            if (moved := self.response(player, x)) is not None:
                cuts.append(master.cut(player, moved))
        if self.ties and (moved := self.response(self.ties[1], x)) is not None:
            cuts.append(master.cut(self.ties[1], moved, self.ties[0]))
        if self._task:
            self._task.detail = f"{len(self._responses):,} best responses"
        # The one follower's answer is a point for the leader.
        is_point = len(self.players) == 1 and not self._kkt.unknown.any()
        return Separation(cuts, [master.lifted(moved)] if is_point and moved is not None else [])

    def response(self, player: Player, x: Floats) -> Floats | None:
        """The point after the player's best response. None if it has no feasible move."""
        key = player, (x[player.given] + 0.0).tobytes()
        if key not in self._responses:
            is_spiteful = self.ties and player is self.ties[1]
            found = self._worst_tie(x) if is_spiteful else self._solved(player.program(x))
            self._responses[key] = None if found is None else found.x
        if (move := self._responses[key]) is None:
            return None
        moved = x.copy()
        moved[player.own] = move
        return self._whole(moved)

    def worst_tie(self, x: Floats, deadline: Deadline) -> Floats | None:
        """Solved anew, for the certificate."""
        assert self.ties is not None
        self.settings, self._responses = replace(self.settings, deadline=deadline), {}
        return self.response(self.ties[1], x)

    def _worst_tie(self, x: Floats) -> Solution | None:
        assert self.ties is not None
        program, spite = self.ties[0].program(x), self.ties[1].program(x).objective
        if (best := self._solved(program)) is None or best.x is None:
            return None
        if not program.is_continuous:
            least = program.cost(best.x)
            tied = program.subject_to(program.objective, upper=least + 1e-12 * abs(least))
            best = self._solved(replace(tied, objective=spite)) or best
            assert best.x is not None
            if len(program.integer) == program.width:
                return best
            program = program.with_integers_fixed(best.x)
            best = self._solved(program) or best
        if best.x is None or best.duals is None:
            raise Undecided("the followers' optima could not be told apart")
        face = self.ties[0].on_optimal_face(program, best.duals, best.x)
        return self._solved(replace(face, objective=spite)) or best

    def _solved(self, program: Program) -> Solution | None:
        solver = solver_with(Role.MIP, self.settings.solver) if program.is_linear else None
        if solver is None:
            is_convex = program.is_continuous and program.is_convex()
            solver = (
                default_solver(program)
                if is_convex
                else solver_with(Role.MINLP, self.settings.solver)
            )
        size = abs(np.r_[program.objective.linear.data, program.objective.products.weights])
        scale = np.exp2(np.round(np.log2(size.max()))) / 1024 if size.any() else 1.0
        found = solve_program(
            replace(program, objective=program.objective.scaled(1 / scale)),
            solver,
            self.settings.deadline,
            _EXACT,
        )
        if found.stop is Stop.INFEASIBLE:
            return None
        if not found.converged or found.x is None:
            raise Undecided(f"a best response was not found ({found.message or found.stop})")
        return replace(found, duals=None if found.duals is None else found.duals * scale)
