"""What the rounds need of the agents who take turns, whether or not they are leaders."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.game.game import Game
from eqlib.game.sizes import small_amounts
from eqlib.methods.epec.history import Action
from eqlib.methods.epec.joint.problem import Joint
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate
from eqlib.verify.leaders import certify_point
from eqsolvers.algebra.arrays import Floats, Ints, Mask, members
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Stop
from eqsolvers.mcp.complementarity import solve_complementarity

# A mover acts on less than the certificate allows, so that a point of rest passes with room.
STRICTER = 0.1
_BITS = 40


@dataclass(frozen=True, eq=False)
class State:
    """A point, and each constraint's dual or NaN. If `settled`, the non-movers have responded."""

    x: Floats
    duals: Floats
    settled: bool = True


@dataclass(frozen=True, eq=False)
class Reply:
    """One mover's best response, or why it has none.

    A gain up to `rounding` is not worth a move, and a loss up to `noise` may be an artefact. Only
    a `curved` problem can be near its optimum without a gain that shows.
    """

    stop: Stop
    state: State | None = None
    gain: float = np.nan
    rounding: float = 0.0
    noise: float = 0.0
    curved: bool = True
    message: str = ""


@dataclass(frozen=True, eq=False)
class BestMove:
    """After a full search. The gain `counts` if the certificate would reject the point for it."""

    state: State | None = None
    gain: float = np.inf
    counts: bool = False
    allowed: float = 0.0


@dataclass(frozen=True, eq=False)
class Move:
    agent: int
    before: State
    after: State


def fingerprint(values: Floats) -> bytes:
    """The same, nearly always, for values that differ only in their last few bits."""
    fraction, exponent = np.frexp(values)
    return (np.ldexp(np.round(fraction * 2.0**_BITS), exponent - _BITS) + 0.0).tobytes()


class Players(ABC):
    """The `moving` agents take turns. All others, and the markets, respond to them at once."""

    def __init__(self, game: Game, settings: Settings, moving: Mask) -> None:
        self.game, self.settings, self.moving = game, settings, moving
        self.columns: list[Ints] = members(game.variables.owner, len(game.agents))
        self.decisions = game.owned_by(moving)
        self._certificates: dict[bytes, Certificate] = {}

    @property
    @abstractmethod
    def solver(self) -> str:
        """The back end that finds the best responses."""

    @abstractmethod
    def reply(self, agent: int, state: State) -> Reply:
        """The agent's best response, with the other movers' decisions held."""

    def best_move(self, agent: int, state: State) -> BestMove:
        reply = self.reply(agent, state)
        if reply.state is None:
            return BestMove()
        allowed = reply.rounding / STRICTER
        return BestMove(reply.state, reply.gain, reply.gain > allowed, allowed)

    def leap(self, moves: list[Move]) -> State | None:
        """Where these latest moves are heading, if that can be solved for."""
        return None

    @cached_property
    def joint(self) -> Joint:
        return Joint.of(self.responses, np.flatnonzero(self.moving), bool(len(self.game.leaders)))

    def certify(self, x: Floats) -> Certificate:
        """Each point is checked once, so its gains are still known when the time is up."""
        settings, key = self.settings, x.tobytes()
        if key not in self._certificates:
            self._certificates[key] = certify_point(
                self.game,
                x,
                tolerance=settings.tolerance,
                finder=self.solver,
                deadline=settings.deadline,
            )
        return self._certificates[key]

    def cycle_breakers(self, cycle: list[Move]) -> Iterator[tuple[int, Action, State]]:
        """States from which play might not repeat this cycle, each with who acts and how."""
        return iter(())

    @cached_property
    def responses(self) -> KKT:
        """The conditions of everything that responds to the movers."""
        game = self.game
        return derive_kkt(replace(game, agents=replace(game.agents, is_leader=self.moving)))

    def first_state(self, start: Floats) -> State:
        """The state in which play begins. `start` is NaN where a variable has no value."""
        variables = self.game.variables
        x = replace(variables, values=start).start
        x[variables.integer] = np.round(x[variables.integer])
        return self.settle(State(x, np.full(len(self.game.constraints), np.nan)))

    def settle(self, state: State) -> State:
        """The state once everything else has responded to the movers' decisions."""
        if self.decisions.all():
            return state
        form = self.responses
        z, unknown = form.lifted(state.x, state.duals), np.flatnonzero(form.unknown)
        problem = replace(form.mcp, start=z).restricted(unknown, z)
        solution = solve_complementarity(problem, None, self.settings.deadline)
        if not solution.converged or solution.x is None:
            return replace(state, settled=False)
        z[unknown] = solution.x
        return State(form.point(z), np.where(form.multiplier >= 0, form.duals(z), state.duals))

    def keeps(self, rows: Expressions, lower: Floats, upper: Floats, x: Floats) -> bool:
        """Whether the rows hold at x, but for rounding."""
        values = rows(x)
        room = (
            STRICTER * self.settings.tolerance * rows.magnitude(x, 10 * small_amounts(self.game, x))
        )
        return bool((np.maximum(lower - values, values - upper) <= room).all())
