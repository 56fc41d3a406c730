"""Rounds of best responses, until play comes to rest, repeats itself or runs out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Literal

import numpy as np

from eqlib.game.names import Names
from eqlib.game.sizes import small_amounts
from eqlib.methods.epec.history import Action, Turn
from eqlib.methods.epec.players import Move, Players, Reply, State, fingerprint
from eqlib.methods.epec.starts import other_starts
from eqlib.progress import Task
from eqlib.verify.certificate import Certificate
from eqlib.workers.pool import Workers
from eqsolvers.algebra.arrays import Floats

End = Literal["rest", "cycled", "stalled", "diverged", "rounds", "time"]

# Near a smooth optimum a gain is the square of the error, and is lost in rounding long before the
# decision is accurate. So relative steps between these sizes are taken whatever they gain.
_EXACT, _NEAR = 1e-9, 3e-2
_MOST_STALLED_ROUNDS = 5
# Play has cycled if it returns this close to an earlier state, relative to its way in between.
_CLOSED = 1e-7
_MOST_CYCLE_BREAKS, _MOST_LEAPS = 4, 2
# Leaders' play has stalled if its largest gain has not fallen in this many rounds.
_MOST_IDLE_ROUNDS = 8
_DIVERGED = 1e15


@dataclass(frozen=True)
class Rules:
    """`order` lists the movers. If `simultaneous`, all answer the state at the round's start."""

    order: tuple[int, ...]
    simultaneous: bool
    damping: float
    max_rounds: int
    restarts: int
    search: bool = False


@dataclass(frozen=True, eq=False)
class _Mark:
    """The state at the end of a round, and how many turns and moves led to it."""

    position: Floats
    turns: int
    moves: int


def _reply_of(players: Players, question: tuple[int, State]) -> Reply:
    return players.reply(*question)


class Play:
    """One run. `stuck` has the last reply of each mover that found no best response."""

    def __init__(self, players: Players, rules: Rules, workers: Workers) -> None:
        self.players, self.rules, self.workers = players, rules, workers
        self.state = players.first_state(players.game.variables.values)
        self.round = 0
        self.end: End = "rest"
        self.turns: list[Turn] = []
        self.cycle: list[Turn] = []
        self.stuck: dict[int, Reply] = {}
        self._ask = partial(_reply_of, players)
        variables = players.game.variables
        self._shown = [own[~variables.auxiliary[own]] for own in players.columns]
        self._names = {
            agent: Names(self._shown[agent].tolist(), variables.names.__getitem__)
            for agent in rules.order
        }
        self._moves: list[Move] = []
        self._marks: list[_Mark] = []
        self._breaks_tried: list[Floats] = []
        self._starts = islice(
            other_starts(players.game, players.decisions, rules.order, seed=0), rules.restarts
        )
        # Movers known to have nothing to gain in the present state, who need not be asked again.
        self._content: set[int] = set()
        # Whoever has just undercut sits out a round, or it would undo that before anyone answers.
        self._waiting: int | None = None
        self._leaps = 0
        self._unit = np.ones(players.game.width)

    def run(self, task: Task) -> End:
        smallest, stalled, least, idle = np.inf, 0, np.inf, 0
        may_give_up = self.rules.search and len(self.players.game.leaders)
        while not self._content.issuperset(self.rules.order):
            if self.players.settings.deadline.passed:
                return "time"
            if self.round >= self.rules.max_rounds:
                return "rounds"
            self.round += 1
            began, moves, turns = self.state, len(self._moves), len(self.turns)
            self._unit = 100 * small_amounts(self.players.game, began.x)
            asked, self._waiting = [k for k in self.rules.order if k != self._waiting], None
            (self._move_at_once if self.rules.simultaneous else self._move_in_turn)(asked)
            if not abs(self.state.x).max(initial=0.0) < _DIVERGED:
                return "diverged"
            if len(self._moves) > moves:
                smallest, stalled = np.inf, 0
                if self._has_cycled():
                    return "cycled"
                gain = max(turn.gain for turn in self.turns[turns:] if turn.action == "moves")
                task.detail = f"round {self.round}, largest gain {gain:.4g}"
                least, idle = (gain, 0) if gain < 0.9 * least else (least, idle + 1)
                if may_give_up and idle >= _MOST_IDLE_ROUNDS and not self.restart():
                    return "stalled"
                least, idle = (np.inf, 0) if idle >= _MOST_IDLE_ROUNDS else (least, idle)
                self._leap()
                continue
            step = self._distance(began.x, self.state.x)
            smallest, stalled = (step, 0) if step < smallest else (smallest, stalled + 1)
            if stalled >= _MOST_STALLED_ROUNDS:
                break
        return "time" if self.stuck and self.players.settings.deadline.passed else "rest"

    def take_up(self, certificate: Certificate) -> bool:
        """Make the best move that the certificate found and the loop's own solver missed."""
        names, state = self.players.game.agents.names, self.state
        gainers = [agent for agent in self.rules.order if names[agent] in certificate.better_moves]
        gains = {agent: certificate.gains[names[agent]] for agent in gainers}
        if (
            not gains
            or not np.isfinite(list(gains.values())).all()
            or certificate.after_moves is None
        ):
            return False
        agent, x = max(gains, key=gains.__getitem__), state.x.copy()
        # A leader's reply is now the thorough one, which also knows how its ties fall.
        if (
            len(self.players.game.leaders)
            and self._action(reply := self._ask((agent, state))) == "moves"
        ):
            self._apply({agent: reply})
            return not self._has_cycled()
        x[self.players.columns[agent]] = certificate.after_moves[self.players.columns[agent]]
        self._become(self.players.settle(replace(state, x=x)))
        self._moves.append(Move(agent, state, self.state))
        self._record(agent, "moves", gains[agent])
        return not self._has_cycled()

    def _leap(self) -> None:
        count = 2 * len(self.rules.order)
        if (
            self._leaps < _MOST_LEAPS
            and self.round >= 2 ** (self._leaps + 1)
            and len(self._moves) >= count
        ):
            state = self.players.leap(self._moves[-count // 2 - 1 :])
            if state is not None and self._distance(state.x, self.state.x) > _EXACT:
                self._leaps += 1
                self._become(state)
                for agent in self.rules.order:
                    self._record(agent, "leaps", np.nan)

    def visited(self) -> list[State]:
        """The states of the cycle, or of the last round."""
        moves = self._moves[-(len(self.cycle) or len(self.rules.order)) :]
        return [move.after for move in moves if move.after.settled]

    def ties(self) -> list[State]:
        """The visited states that differ from the last only in how the followers' ties fall."""
        decisions = self.players.decisions
        last = fingerprint(self.state.x[decisions])
        return [state for state in self.visited() if fingerprint(state.x[decisions]) == last]

    def _move_in_turn(self, order: list[int]) -> None:
        for agent in order:
            if agent not in self._content and not self.players.settings.deadline.passed:
                self._apply({agent: self._ask((agent, self.state))})

    def _move_at_once(self, order: list[int]) -> None:
        asked = [agent for agent in order if agent not in self._content]
        replies = self.workers.map(self._ask, [(agent, self.state) for agent in asked])
        self._apply(dict(zip(asked, replies, strict=True)))

    def _apply(self, replies: dict[int, Reply]) -> None:
        """Let each of these movers act on its reply to the present state."""
        players, before = self.players, self.state
        actions = {agent: self._action(reply) for agent, reply in replies.items()}
        x, duals, answered = before.x.copy(), before.duals.copy(), []
        for agent, reply in replies.items():
            self.stuck.pop(agent, None)
            if reply.state is None:
                self.stuck[agent] = reply
                continue
            own = players.game.constraints.owner == agent
            duals[own] = reply.state.duals[own]
            if actions[agent] != "stays":
                x[players.columns[agent]] = self._damped(agent, reply)
                answered.append(reply.state)
        self.state = replace(before, duals=duals)
        if answered:
            whole = len(answered) == 1 and (x == answered[0].x)[players.decisions].all()
            foreseen = whole and answered[0].settled
            self._become(answered[0] if foreseen else players.settle(State(x, duals)))
            if foreseen and not players.game.price_response().nnz:
                self._content = {agent for agent in actions if actions[agent] != "stays"}
        else:
            self._content.update(replies)
        for agent, action in actions.items():
            self._record(agent, action, replies[agent].gain)
            if action == "moves":
                self._moves.append(Move(agent, before, self.state))

    def _action(self, reply: Reply) -> Action:
        if reply.state is None:
            return "stays"
        if reply.gain > reply.rounding:
            return "moves"
        near = _EXACT < self._distance(self.state.x, reply.state.x) < _NEAR
        return "refines" if near and reply.curved and reply.gain >= -reply.noise else "stays"

    def _damped(self, agent: int, reply: Reply) -> Floats:
        """Part of the way to the reply; all of it if the points between may be infeasible."""
        assert reply.state is not None
        columns = self.players.columns[agent]
        old, new = self.state.x[columns], reply.state.x[columns]
        switches = (old != new)[self.players.game.variables.integer[columns]].any()
        return new if switches or np.isinf(reply.gain) else new + self.rules.damping * (old - new)

    def _become(self, state: State) -> None:
        self.state, self._content = state, set()

    def _record(self, agent: int, action: Action, gain: float) -> None:
        game, x = self.players.game, self.state.x
        objective, decision = float(game.objectives(x)[agent]), x[self._shown[agent]]
        name, names = game.agents.names[agent], self._names[agent]
        self.turns.append(
            Turn(self.round, name, action, max(gain, 0.0) + 0.0, objective, names, decision)
        )

    def _distance(self, x: Floats, y: Floats, prices: bool = False) -> float:
        """The largest relative change in any agent's variable, or also in any price."""
        chosen = (self.players.game.variables.owner >= 0) | prices
        size = np.maximum(abs(x), abs(y)) + self._unit
        return float((abs(x - y) / size)[chosen].max(initial=0.0))

    def _has_cycled(self) -> bool:
        """Whether play is back where it was, and nothing is left to break the cycle."""
        here, way = _Mark(self.state.x, len(self.turns), len(self._moves)), 0.0
        later = here
        for mark in reversed(self._marks):
            moves = self._moves[mark.moves : later.moves]
            way = max([way, *(self._distance(move.before.x, move.after.x) for move in moves)])
            later = mark
            if self._distance(mark.position, here.position) <= _CLOSED * way:
                cycle = [turn for turn in self.turns[mark.turns :] if turn.action == "moves"]
                if self._leave(self._moves[mark.moves :]) or self.restart():
                    return False
                self.cycle = cycle
                return True
        self._marks.append(here)
        return False

    def restart(self, starts: Iterator[tuple[Floats, tuple[int, ...]]] | None = None) -> bool:
        """From the next of the starts, if any is left."""
        for start, order in starts or self._starts:
            self.cycle, self._breaks_tried = [], [] if starts else self._breaks_tried
            self.rules = replace(self.rules, order=order)
            self._marks.clear()
            self._become(self.players.first_state(start))
            for agent in order:
                self._record(agent, "restarts", np.nan)
            return True
        return False

    def _leave(self, cycle: list[Move]) -> bool:
        if len(self._breaks_tried) >= _MOST_CYCLE_BREAKS:
            return False
        known = [*self._breaks_tried, *(move.after.x for move in cycle)]
        for agent, action, state in self.players.cycle_breakers(cycle):
            if all(self._distance(state.x, x, prices=True) > _CLOSED for x in known):
                self._breaks_tried.append(state.x)
                self._marks.clear()
                self._become(state)
                self._record(agent, action, np.nan)
                self._waiting = agent if action == "undercuts" else None
                return True
        return False
