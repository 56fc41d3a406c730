"""The master problem of a small finite game, as a table of all its profiles.

SCIP's bound on functions with roots and poles is at times wrong, and a table needs no solver.
"""

import itertools
import math

import numpy as np

from eqlib.methods.epec.joint.deviations import OUTSIDE, Deviation
from eqlib.methods.epec.joint.master import Master
from eqlib.methods.epec.joint.problem import Joint
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.problems import Deadline, Solution, Stop
from eqsolvers.analysis.polish import is_feasible

_MOST_PROFILES = 1024
# In fitted units, a gain of this share of a cost is rounding.
_TIE = 1e-9


def master_of(joint: Joint, deadline: Deadline, solver: str | None = None) -> Master:
    program, decisions = joint.program, joint.decisions
    nothing_responds = (program.lower < program.upper).sum() == len(decisions)
    is_curved = program.objective.nonlinear or program.constraints.nonlinear
    if not (is_curved and nothing_responds and joint.is_finite):
        return Master(joint, deadline, solver)
    lower, upper = (end[decisions].tolist() for end in joint.box)
    choices = [
        range(math.ceil(low - 1e-9), math.floor(high + 1e-9) + 1)
        for low, high in zip(lower, upper, strict=True)
    ]
    if math.prod(map(len, choices)) > _MOST_PROFILES:
        return Master(joint, deadline, solver)
    return _Table(joint, deadline, choices)


class _Table(Master):
    """`_gains` has each feasible profile's largest gain by a known move."""

    def __init__(self, joint: Joint, deadline: Deadline, choices: list[range]) -> None:
        super().__init__(joint, deadline)
        program, profiles = joint.program, list(itertools.product(*choices))
        points = np.tile(program.lower, (len(profiles), 1))
        points[:, joint.decisions] = np.reshape(profiles, (len(profiles), len(choices)))
        self._points = points[[is_feasible(program, y) for y in points]]
        costs = [program.objective(y) for y in self._points]
        self._costs = np.reshape(costs, (len(self._points), len(joint.players)))
        self._gains = np.where(np.isfinite(self._costs).all(axis=1), 0.0, np.inf)

    def cut(self, move: Deviation) -> None:
        super().cut(move)
        for k, y in enumerate(self._points):
            if (move.outside(y) < OUTSIDE).all():
                gain = self._costs[k, move.place] - move.cost(y)[0]
                self._gains[k] = np.fmax(self._gains[k], gain)

    def add_no_good_cut(self, y: Floats, settled: bool) -> None:
        super().add_no_good_cut(y, settled)
        self._gains[(abs(self._points - y) < 0.5).all(axis=1)] = np.inf

    def least_gain(self, gap: float, cutoff: float | None = None) -> Solution:
        return self._least(self._gains, cutoff)

    def best_for(self, places: Ints, cutoff: float | None) -> Solution:
        stable = self._gains <= _TIE * (1 + abs(self._costs).max(axis=1, initial=0.0))
        stable &= np.isfinite(self._gains)
        return self._least(np.where(stable, self._costs[:, places].sum(axis=1), np.inf), cutoff)

    def _least(self, values: Floats, cutoff: float | None) -> Solution:
        least = float(values.min(initial=np.inf))
        if not least < (np.inf if cutoff is None else cutoff):
            return Solution(Stop.INFEASIBLE, "", bound=np.inf)
        return Solution(Stop.CONVERGED, "", self._points[values.argmin()], bound=least)
