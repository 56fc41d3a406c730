"""The search for the least gain, and the stacked conditions: what follows when play does not rest.

The largest gain that any player has at a point is a Nikaido-Isoda function: zero exactly at an
equilibrium. A master problem proposes a point, and each player's best response to it becomes a
cut. So the master's minimum is a lower bound on that function, and if it is above the tolerance
the game has no pure equilibrium.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqlib import progress, stats
from eqlib.bilevel.bounds.irregular import irregular_points
from eqlib.methods.epec.joint.deviations import deviation
from eqlib.methods.epec.joint.master import Master
from eqlib.methods.epec.joint.problem import Joint
from eqlib.methods.epec.joint.profiles import master_of
from eqlib.methods.epec.joint.stationarity import stationary_near
from eqlib.methods.epec.players import Players, State
from eqlib.verify.certificate import Certificate
from eqlib.verify.leaders import nonconvex_followers
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Stop

_MOST_CANDIDATES, _MOST_STATIONARY = 40, 12
# The nearest point is sought until its gain is within this share of the bound, or for so long.
_NEAR_ENOUGH, _MOST_AFTER_PROOF = 0.1, 6
# Without a time limit, the search ends once this many master problems have run out of nodes.
_MOST_UNFINISHED = 2
# In fitted units, the master's bound is good to this much.
_RESOLUTION = 1e-4
# Beyond this many columns in all players' conditions, the stacked problem is not tried unasked.
_MOST_STACKED_COLUMNS = 1500


class Candidate(NamedTuple):
    """`gains` has each player's in money, or NaN. The point is `refuted` if some gain counts."""

    state: State
    gains: tuple[float, ...]
    refuted: bool

    @property
    def gain(self) -> float:
        return math.inf if np.isnan(self.gains).any() else max(*self.gains, 0.0)


class NikaidoIsodaSearch:
    """No point has a largest gain below `bound`. `tried` has the stacked problem's candidates."""

    def __init__(self, players: Players) -> None:
        self.players, self.deadline = players, players.settings.deadline
        self.nearest: Candidate | None = None
        self.found: tuple[State, Certificate] | None = None
        self.tried: list[Candidate] = []
        self.bound, self._allowed, self._seen = 0.0, 0.0, set[bytes]()
        self._unfinished, self.cut_short = 0, False
        # The master's bound does not cover the points that no-good cuts remove.
        self._least_cut_off = math.inf
        # Better moves that are not cuts yet. In a large game a cut takes seconds to derive.
        self._moves: list[tuple[int, State]] = []

    @property
    def joint(self) -> Joint:
        return self.players.joint

    @cached_property
    def master(self) -> Master:
        return master_of(self.joint, self.deadline, self.players.settings.solver)

    def _with_cuts(self) -> Master:
        while self._moves and not self.deadline.passed:
            place, state = self._moves.pop(0)
            y = self.joint.reduce(state.x, state.duals)
            self.master.cut(deviation(self.joint, place, y, self.deadline))
        return self.master

    @property
    def is_cheap(self) -> bool:
        """Whether a step of the search costs less than more play would."""
        return self.joint.program.width * len(self.joint.players) <= _MOST_STACKED_COLUMNS

    @property
    def can_prove(self) -> bool:
        """Whether the followers' conditions describe all their answers, and nothing else."""
        kkt = self.joint.kkt
        start = kkt.game.variables.start
        regular = irregular_points(kkt, int(self.joint.players[0]), start) is None
        return (
            regular
            and not kkt.game.assumptions
            and self.master.exact
            and not nonconvex_followers(kkt.game, start)
        )

    @property
    def proves_none(self) -> bool:
        return self.found is None and self.bound > self._threshold and self.can_prove

    @property
    def _threshold(self) -> float:
        return max(10 * self._allowed, self._resolution)

    @property
    def _resolution(self) -> float:
        return _RESOLUTION / self.joint.units.cost

    def _learn(self, place: int, state: State) -> None:
        """From the state after a better move of the player in that place."""
        self._moves.append((place, state))

    @stats.stage("gains")
    def judge(self, state: State) -> Candidate:
        """The gains at a point. Better moves become cuts, and an equilibrium is `found`."""
        gains, gaining = [], False
        for place, agent in enumerate(np.flatnonzero(self.players.moving).tolist()):
            move = self.players.best_move(agent, state)
            gains.append(math.nan if move.state is None else move.gain)
            self._allowed = max(self._allowed, move.allowed)
            if move.state is not None and move.counts:
                gaining = True
                self._learn(place, move.state)
            elif move.state is not None:
                self._allowed = max(self._allowed, move.gain)
        judged = Candidate(state, tuple(gains), gaining)
        # A search that the time limit cut short may have missed a gain.
        if self.nearest is None or (judged.gain < self.nearest.gain and not self.deadline.passed):
            self.nearest, self.cut_short = judged, self.deadline.passed
        if gaining or math.isinf(judged.gain):
            return judged
        certificate = self.players.certify(state.x)
        if certificate.ok:
            self.found = state, certificate
        return judged._replace(refuted=bool(certificate.better_moves))

    def _examine(self, y: Floats) -> Candidate:
        judged = self.judge(State(*self.joint.restore(y)))
        key = np.round(y[: len(self.joint.kkt.mcp)], 5).tobytes()
        if key in self._seen and self.found is None:
            self.master.add_no_good_cut(y, judged.refuted and not self._has_followers)
            self._least_cut_off = min(self._least_cut_off, judged.gain)
        self._seen.add(key)
        return judged

    @property
    def _has_followers(self) -> bool:
        """Then another of their answers to the same decisions may still pass."""
        return bool(len(self.joint.pairs.mpec.paired))

    @property
    def suits_stacking(self) -> bool:
        joint = self.joint
        return joint.lead and joint.program.is_quadratic and not joint.is_finite and self.is_cheap

    @stats.stage("stacked_conditions")
    def stack(self, aim: Expressions | None, most: int = _MOST_STATIONARY) -> None:
        """Try the best stationary points, until one is an equilibrium or none is left."""
        joint, allowed = self.joint, _RESOLUTION / 10
        if not joint.program.is_quadratic:
            first = self.players.first_state(joint.kkt.game.variables.values)
            y = stationary_near(joint, joint.reduce(first.x, first.duals), self.deadline)
            if y is not None:
                self.tried.append(self._examine(y[: joint.program.width]))
        for _ in range(most):
            if self.found or self.deadline.passed:
                return
            gain = allowed + self._allowed * joint.units.cost
            if (y := self._with_cuts().best_stationary(aim, gain).x) is None:
                return
            exact = stationary_near(joint, y, self.deadline)
            self.tried.append(self._examine(y if exact is None else exact[: len(y)]))

    @stats.stage("least_gain")
    def least_gain(self, task: progress.Task, most: int = _MOST_CANDIDATES) -> None:
        after_proof, unit = 0, self.joint.units.cost
        for _ in range(most):
            if self.found or self.deadline.passed or after_proof >= _MOST_AFTER_PROOF:
                return
            if self._unfinished >= _MOST_UNFINISHED and self.deadline.seconds is None:
                break
            answer = self._with_cuts().least_gain(self._threshold * unit / 10)
            self._unfinished += not answer.converged
            if self.master.exact and answer.stop in (Stop.CONVERGED, Stop.LIMIT):
                self.bound = max(self.bound, min(answer.bound / unit, self._least_cut_off))
            if answer.x is None or self._is_near_enough():
                break
            self._examine(answer.x)
            after_proof += self.bound > self._threshold or not answer.converged
            if self.nearest:
                task.detail = f"least gain between {self.bound:.4g} and {self.nearest.gain:.4g}"
        if self.nearest and self.bound > (1 + _NEAR_ENOUGH) * self.nearest.gain + self._threshold:
            self.bound = 0.0  # A known point refutes the solver's bound.

    def _is_near_enough(self) -> bool:
        return self.nearest is not None and self.bound > max(
            self._threshold, (1 - _NEAR_ENOUGH) * self.nearest.gain
        )

    def all_equilibria(self, most: int) -> tuple[list[tuple[State, Certificate]], bool]:
        """Of a finite game, one for each profile of decisions; and whether that is all of them."""
        listed: list[tuple[State, Certificate]] = []
        unit, complete = self.joint.units.cost, True
        for _ in range(most):
            answer = self._with_cuts().least_gain(math.inf, cutoff=self._threshold * unit)
            if answer.x is None:
                return listed, complete and answer.stop is Stop.INFEASIBLE and self.can_prove
            self.found = None
            judged = self._examine(answer.x)
            if self.found or not self._has_followers:
                self.master.add_no_good_cut(answer.x, bool(self.found or judged.refuted))
            if self.found:
                listed.append(self.found)
                complete &= self.found[1].scope == "global"
        return listed, False
