"""Leaders' best responses, each an MPEC, and what to do when two of them claim the same tie."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from eqlib import stats
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.pipeline import stages_to_skip
from eqlib.bilevel.response import Response
from eqlib.game.game import Game
from eqlib.methods.epec.history import Action
from eqlib.methods.epec.joint.stationarity import stationary_near
from eqlib.methods.epec.players import (
    STRICTER,
    BestMove,
    Move,
    Players,
    Reply,
    State,
    fingerprint,
)
from eqlib.methods.epec.support import Support
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate, certify_followers
from eqlib.verify.leaders import gain_counts, leader_response, nonconvex_followers, with_leaders
from eqsolvers.algebra.arrays import Floats, Ints, Mask
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Proof, Stop
from eqsolvers.backends import Role
from eqsolvers.backends.programs import solver_with

# Each undercut settles one leader. Among more than this, a fresh start is the shorter way.
_MOST_IN_A_PRICE_WAR = 5


class Leaders(Players):
    """Of its equally good responses, a leader takes the one nearest to its starting decision.

    So a seller who starts from offers at cost raises only those that set a price.
    """

    def __init__(self, game: Game, settings: Settings, options: LeaderOptions) -> None:
        super().__init__(game, settings, game.agents.is_leader)
        self.options, self.anchor = options, game.variables.start
        self._known: dict[tuple[int, bytes], Response] = {}
        self._shared_at: set[bytes] = set()
        self._solver = settings.solver or solver_with(Role.MINLP)

    @property
    def solver(self) -> str:
        return self._solver

    def first_state(self, start: Floats) -> State:
        """An outcome that the model already holds is kept, with the way that its ties fell."""
        variables, nobody = self.game.variables, np.zeros(self.game.width, dtype=bool)
        self.anchor = replace(variables, values=start).start
        whole = (self.anchor == np.round(self.anchor))[variables.integer].all()
        if whole and np.isfinite(start).all():
            given = State(self.anchor, np.full(len(self.game.constraints), np.nan))
            support = Support(self.responses, given, nobody, hold_prices=True)
            if kept := support.nearest(self.anchor, self.settings.deadline):
                return kept
        return super().first_state(start)

    def reply(self, agent: int, state: State) -> Reply:
        found = self._best_response(agent, state.x)
        if found.x is None or found.duals is None or found.stop is Stop.UNBOUNDED:
            return Reply(found.stop, message=found.caveat or f"{found.solver}: {found.stop}")
        best, own = State(found.x, found.duals), self.game.variables.owner == agent
        gain = self.game.agents.costs(state.x)[agent] - found.cost
        rounding = max(STRICTER * found.allowed, found.accepted)
        if not (state.settled and np.isfinite(gain) and self.keeps(*self._rows[agent], state.x)):
            gain = np.inf
            # The outcome may suit it, once it has changed variables that nobody else sees.
            private = own & ~self._instruments
            if state.settled and private.any():
                mended = self._supporting(agent, state, private, found.cost + rounding)
                if mended is not None:
                    return Reply(Stop.CONVERGED, mended, gain, rounding)
        if gain > -rounding and (best.x != self.anchor)[own].any():
            best = self._supporting(agent, best, own, found.cost) or best
        return Reply(Stop.CONVERGED, best, float(gain), rounding, rounding)

    def best_move(self, agent: int, state: State) -> BestMove:
        found = self._best_response(agent, state.x, thorough=True)
        if found.x is None or found.duals is None or found.stop is Stop.UNBOUNDED:
            return BestMove()
        gain = float(self.game.agents.costs(state.x)[agent] - found.cost)
        if not (np.isfinite(gain) and self.keeps(*self._rows[agent], state.x)):
            return BestMove(State(found.x, found.duals), np.inf, True, found.allowed)
        counts = gain_counts(self.game, agent, state.x, found, self.settings.tolerance)
        return BestMove(State(found.x, found.duals), gain, counts, found.allowed)

    @stats.stage("certificate")
    def certify(self, x: Floats) -> Certificate:
        """A best response depends only on the rivals' decisions, so those in hand still count."""
        game, settings = self.game, self.settings
        if not self._followers_are_convex(x):
            return super().certify(x)
        responses, costs = {}, game.agents.costs(x)
        for leader in game.leaders.tolist():
            found = self._best_response(leader, x, thorough=True)
            # A local proof is of one point, so it must be of this one.
            if found.proof is not Proof.GLOBAL and found.cost > costs[leader] + found.allowed:
                found = self._accepting(self._respond(leader, x, True), costs[leader], True)
            responses[leader] = found
        followers = certify_followers(
            game,
            x,
            tolerance=settings.tolerance,
            finder=self.solver,
            deadline=settings.deadline.with_grace(),
        )
        return with_leaders(game, x, followers, responses) if responses else followers

    def leap(self, moves: list[Move]) -> State | None:
        """Play that stays on one active set heads for the point at which all are stationary."""
        joint, pairs = self.joint, self.joint.pairs
        points = [joint.reduce(move.after.x, move.after.duals) for move in moves]
        slack = np.array([y[pairs.slack] > y[pairs.multiplier] + 1e-9 for y in points])
        if (slack != slack[0]).any() or joint.is_finite:
            return None
        y = stationary_near(joint, points[-1], self.settings.deadline)
        return None if y is None else State(*joint.restore(y))

    def cycle_breakers(self, cycle: list[Move]) -> Iterator[tuple[int, Action, State]]:
        """Where leaders take a tie back and forth: one outcome that suits all, or a price war."""
        claims = [(move, won) for move in cycle if (won := self._claimed_tie(move))]
        for move, _ in claims[:1]:
            decisions = move.before.x[self._instruments].tobytes()
            if decisions in self._shared_at:
                continue
            self._shared_at.add(decisions)
            if shared := self._common_outcome(move.before.x):
                yield move.agent, "shares", shared
        if len({move.agent for move, _ in claims}) > _MOST_IN_A_PRICE_WAR:
            return
        for move, won in claims:
            if lower := self._undercut(move.agent, move.before.x, won):
                yield move.agent, "undercuts", lower

    def _best_response(self, leader: int, x: Floats, thorough: bool = False) -> Response:
        rivals = self.decisions & (self.game.variables.owner != leader)
        key = leader, fingerprint(x[rivals])
        if key not in self._known or (thorough and self._known[key].provisional):
            self._known[key] = self._respond(leader, x, thorough)
            self._solver = self._known[key].solver
        found, cost = self._known[key], self.game.agents.costs(x)[leader]
        least = cost - self.options.gap * abs(cost)
        in_doubt = self.options.gap and found.bound + found.allowed < least <= found.cost
        if thorough and in_doubt and found.proof is Proof.GLOBAL:
            # Only a closer bound can tell whether the true gain is within the gap.
            found = self._known[key] = self._respond(leader, x, True, exact=True)
        if found.x is not None:
            found = replace(found, x=np.where(rivals, x, found.x))
        return self._accepting(found, cost, thorough)

    def _respond(self, leader: int, x: Floats, thorough: bool, exact: bool = False) -> Response:
        options = replace(self.options, gap=0.0 if exact else self._search_gap, quick=not thorough)
        return leader_response(self.responses, leader, x, self.settings, options)

    @property
    def _search_gap(self) -> float:
        """A response is sought to half the gap, so that a move to it is always accepted."""
        return self.options.gap / (2 + self.options.gap)

    def _accepting(self, found: Response, cost: float, thorough: bool) -> Response:
        """In a turn the whole gap is accepted; in a proof, what leaves cost - bound within it."""
        if not (self.options.gap and np.isfinite([cost, found.cost]).all()):
            return found
        unproved = min(found.cost - found.bound, self._search_gap * abs(found.cost))
        return replace(found, accepted=max(self.options.gap * abs(cost) - thorough * unproved, 0.0))

    @cached_property
    def _instruments(self) -> Mask:
        """The leaders' columns that a follower's conditions, or another leader's problem, hold."""
        game, kkt = self.game, self.responses
        held = np.zeros(len(kkt.mcp), dtype=bool)
        held[kkt.mcp.functions.pattern[np.flatnonzero(kkt.unknown)].indices] = True
        for rows, holders in (
            (game.agents.costs, np.arange(len(game.agents))),
            (game.constraints.bodies, game.constraints.owner),
        ):
            uses = rows.pattern.tocoo()
            holder = holders[uses.row]
            rivals = np.isin(holder, game.leaders) & (holder != game.variables.owner[uses.col])
            held[uses.col[rivals]] = True
        return held[: game.width] & self.decisions

    @cached_property
    def _rows(self) -> dict[int, tuple[Expressions, Floats, Floats]]:
        rows = self.game.constraints
        owned = {leader: rows.owner == leader for leader in self.game.leaders.tolist()}
        return {k: (rows.bodies.take(j), rows.lower[j], rows.upper[j]) for k, j in owned.items()}

    @cached_property
    def _costs(self) -> dict[int, Expressions]:
        return {k: self.game.agents.costs.take(np.array([k])) for k in self.game.leaders.tolist()}

    def _followers_are_convex(self, x: Floats) -> bool:
        return not nonconvex_followers(self.game, x)

    def _supporting(
        self, leader: int, state: State, free: Mask, ceiling: float, direction: Floats | None = None
    ) -> State | None:
        """The same quantities, by other values of the `free` decisions, at no more than a cost."""
        support = Support(self.responses, state, free).keeping(*self._rows[leader])
        support = support.keeping(self._costs[leader], np.array([-np.inf]), np.array([ceiling]))
        return support.nearest(self.anchor, self.settings.deadline, direction)

    def _claimed_tie(self, move: Move) -> State | None:
        """The outcome that the mover wanted, if the followers allow it without any move at all."""
        found = self._best_response(move.agent, move.before.x)
        if found.x is None or found.duals is None or not move.before.settled:
            return None
        unmoved = State(np.where(self._instruments, move.before.x, found.x), found.duals)
        private = (self.game.variables.owner == move.agent) & ~self._instruments
        return self._supporting(move.agent, unmoved, private, found.cost + found.allowed)

    def _common_outcome(self, x: Floats) -> State | None:
        """The outcome best for the leaders together, if it is also best for each of them."""
        if (state := self._best_for_all(x)) is None:
            return None
        costs = self.game.agents.costs(state.x)
        for leader in self.game.leaders.tolist():
            alone = self._best_response(leader, x)
            if costs[leader] > alone.cost + alone.allowed:
                return None
        return state

    def _best_for_all(self, x: Floats) -> State | None:
        game, kkt, held = self.game, self.responses, np.flatnonzero(self._instruments)
        coalition = int(game.leaders[0])

        def pooled(owner: Ints) -> Ints:
            return np.where(np.isin(owner, game.leaders), coalition, owner)

        pool = sp.lil_array(sp.eye_array(len(game.agents)))
        pool[coalition, game.leaders] = 1.0
        joint = replace(
            game,
            variables=replace(game.variables, owner=pooled(game.variables.owner)),
            constraints=replace(game.constraints, owner=pooled(game.constraints.owner)),
            agents=replace(game.agents, costs=game.agents.costs.combine(pool)),
        )
        lower, upper = kkt.mcp.lower.copy(), kkt.mcp.upper.copy()
        lower[held] = upper[held] = x[held]
        kkt = replace(kkt, game=joint, mcp=replace(kkt.mcp, lower=lower, upper=upper))
        options = replace(self.options, gap=self._search_gap, quick=True)
        found = leader_response(kkt, coalition, x, self.settings, options)
        if found.x is None or found.duals is None or found.stop is Stop.UNBOUNDED:
            return None
        return State(found.x, found.duals)

    def _undercut(self, leader: int, lost: Floats, won: State) -> State | None:
        """Where a war of small steps ends: as far past the tie as is no worse than losing it.

        Further means that the followers prefer the leader's outcome to the other by more.
        """
        costs, own = self.game.agents.costs, self.game.variables.owner == leader
        followers = costs.take(~self.moving).summed()
        direction = (followers.jacobian(won.x) - followers.jacobian(lost)).toarray().ravel()
        direction[~own | ~(abs(direction) > 1e-7 * abs(direction[own]).max(initial=0.0))] = 0.0
        if not direction.any():
            return None
        return self._supporting(leader, won, own, costs(lost)[leader], direction)


def leader_options(reformulation: str, gap: float, skip: Any = ()) -> LeaderOptions:
    return LeaderOptions(reformulation, gap=gap, progress=False, skip=stages_to_skip(skip))
