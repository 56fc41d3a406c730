"""Good points for a leader that is paid market prices: the penalty alternating direction method.

At every feasible point the leader's cost f equals the convex cost g that strong duality gives, and
elsewhere g - f is the followers' duality gap. So g - theta f is a penalty function, and exact as
theta nears 1. It is linear in the prices and in the quantities, which are optimised in turn
(Kleinert and Schmidt, 2021). At theta = 0 it is the convex relaxation.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from eqlib.bilevel.heuristics.neighbours import descend, recombined
from eqlib.bilevel.incumbent import Incumbent
from eqlib.bilevel.problem import decided_columns
from eqlib.forms.allowance import slopes_at
from eqsolvers.algebra.arrays import Floats, Mask, linked_columns
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline
from eqsolvers.search.budget import usual_nodes
from eqsolvers.search.lpcc import LPCC
from eqsolvers.search.relaxation import Relaxation

_EXACT = 0.9999
# At one theta short of the last, more sweeps than this gain nothing.
_SWEEPS, _LAST_SWEEPS = 2, 6
_MOST_ROUNDS, _PATIENCE, _ELITE = 40, 3, 3


class _Start(NamedTuple):
    """Theta rises from `theta` in steps of a tenth."""

    y: Floats
    theta: float


@dataclass(frozen=True, eq=False)
class _Penalty:
    problem: LPCC
    relaxation: Relaxation
    cost: Expressions
    quantities: Mask
    deadline: Deadline

    @np.errstate(all="ignore")
    def __call__(self, start: _Start) -> Floats | None:
        """A feasible point, unless some step has no optimum."""
        y, program, terms = start.y, self.problem.program, self.cost.products
        traded, slope = np.r_[terms.left, terms.right], None
        traded = traded[self.quantities[traded]]
        for theta in [*np.arange(start.theta, 0.96, 0.1), _EXACT]:
            for _ in range(_LAST_SWEEPS if theta == _EXACT else _SWEEPS):
                before = y[traded]
                for side in (~self.quantities, self.quantities):
                    if not side.any():
                        continue
                    wanted = self.relaxation.slope - theta * slopes_at(self.cost, y)
                    slope = wanted if slope is None else np.where(side, wanted, slope)
                    bound, x = self.relaxation.solve(
                        program.lower, program.upper, self.deadline, slope
                    )
                    if x is None or bound == -math.inf:
                        return None
                    y = np.where(side, x, y)
                if np.allclose(y[traded], before, rtol=1e-7, atol=1e-9):
                    break
        return descend(self.problem, self.relaxation, y, self.deadline)[0]


def alternate(incumbent: Incumbent, deadline: Deadline) -> None:
    """The relaxation gives a bound, and the price taker's quantities. Starts then vary the best."""
    route, workers = incumbent.route, incumbent.workers
    compact = route.compact
    program, relaxation = compact.problem.program, compact.relaxation
    bound, root = relaxation.solve(program.lower, program.upper, incumbent.deadline)
    incumbent.raise_bound(bound / route.units.cost)
    if root is None or bound == -math.inf or not compact.problem.weight.any():
        return
    cost = compact.narrowed(route.pairs.mpec.program.objective.summed())
    # Whatever shares a row with the agents' own variables is a quantity.
    _, part = linked_columns(program.constraints.pattern)
    quantities = np.isin(part, part[np.flatnonzero(decided_columns(incumbent.kkt)[route.kept])])
    penalty = _Penalty(compact.problem, relaxation, cost, quantities, deadline)

    known: dict[float, Floats] = {}

    def add(y: Any) -> None:
        if isinstance(y, np.ndarray):
            known[float(f"{relaxation.cost(y):.10g}")] = y
            if relaxation.cost(y) / route.units.cost < incumbent.cost:
                incumbent.accept(route, y)

    # The first point may take all the time there is.
    add(replace(penalty, deadline=incumbent.deadline)(_Start(root, _EXACT)))
    starts = [_Start(0 * root, 0.3), _Start(0.2 * root, 0.5)]
    if incumbent.has_start:
        starts.append(_Start(route.reduce(incumbent.mpec.program.start)[compact.columns], _EXACT))
    usual, random, idle = usual_nodes(program.width), np.random.default_rng(0), 0
    for count in range(_MOST_ROUNDS):
        before, elite = incumbent.cost, sorted(known)[:_ELITE]
        for _, y in workers.as_finished([(penalty, start) for start in starts]):
            add(y)
        if count and elite != sorted(known)[:_ELITE]:
            points = [known[cost] for cost in sorted(known)[:_ELITE]]
            add(recombined(compact.problem, relaxation, points, usual // 4, deadline))
        idle = 0 if incumbent.cost < before - incumbent.allowed else idle + 1
        if not known or incumbent.is_settled or deadline.passed or idle > _PATIENCE:
            return
        starts = _variations(known[min(known)], count, random)


def _variations(best: Floats, count: int, random: np.random.Generator) -> list[_Start]:
    """A theta below 1 shows the prices at smaller sales, so even the best point is a new start."""
    if count % 2 == 0:
        return [_Start(best, random.uniform(theta - 0.02, theta + 0.02)) for theta in (0.85, 0.92)]
    shares = random.uniform(0.3, 0.9), random.uniform(0.4, 1.1, len(best))
    return [_Start(share * best, random.uniform(0.55, 0.9)) for share in shares]
