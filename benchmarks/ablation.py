"""Switches off each stage of a leader's search in turn, to see what it buys.

A line is printed where a model then ends worse, or takes half as long again. Times are those of
the processor, in one process. Name some rows to run only those.
"""

import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pyomo.environ as pyo
from leader_markets import quantity_market
from pool_offers import offer_market

import eqlib as eq
from eqlib.bilevel.pipeline import NAMES
from eqmodels.studies import hub_bidding

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from published_bilevel import PROBLEMS
from textbook_games import quartic, risk_budget, stackelberg


def no_interior():
    """At x = 0 the follower's only point has no multiplier, and that is the leader's best."""
    m = pyo.ConcreteModel()
    m.leader, m.follower = eq.Leader(), eq.Agent()
    x, y = m.leader.x, m.follower.y = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.leader.cost, m.follower.cost = pyo.Objective(expr=x - y), pyo.Objective(expr=y)
    m.follower.room = pyo.Constraint(expr=y**2 <= x)
    return m


# Each row's models, and the time limit of each.
ROWS = {
    "published": (lambda: [problem.build()[0] for problem in PROBLEMS.values()], 5),
    "textbook": (lambda: [stackelberg(40), quartic(), risk_budget(), no_interior()], 5),
    "offers, 6 buses": (lambda: [offer_market(6, range(24), True)], 10),
    "offers, 24 buses": (lambda: [offer_market(24, range(8, 14), True)], 10),
    "hub, 12 hours": (lambda: [hub_bidding.build(periods=12)], 15),
    "24 buses, 2 tied hours": (lambda: [quantity_market(24, 2, ramp=0.1)], 10),
    "24 buses, a tied day": (lambda: [quantity_market(24, ramp=0.1)], 20),
}


class Run(NamedTuple):
    """Sums over a row's models. `merit` is the leaders' objective, with more for better."""

    proved: int
    solved: int
    merit: float
    gap: float
    seconds: float

    def __str__(self):
        verdicts = f"{self.proved} global, {self.solved - self.proved} local"
        return f"{verdicts} | {self.merit:,.2f} | {self.gap:.1%} | {self.seconds:.1f}"

    def is_worse_than(self, usual):
        return (
            self.proved < usual.proved
            or self.solved < usual.solved
            or self.merit < usual.merit - 1e-5 * abs(usual.merit)
            or self.gap > 1.1 * usual.gap + 1e-4
            or self.seconds > 1.5 * usual.seconds + 0.1
        )


def run(build, limit, skip=()):
    """The totals, and the stages that ran."""
    totals, stages = Run(0, 0, 0.0, 0.0, 0.0), set()
    for m in build():
        began = time.process_time()
        result = eq.solve(m, time_limit=limit, skip=skip, executor="serial", progress=False)
        (leader,) = (
            one for one in m.block_data_objects() if isinstance(one.parent_component(), eq.Leader)
        )
        (objective,) = leader.component_data_objects(pyo.Objective)
        merit = (
            -math.inf if result.certificate is None else -objective.sense * result.objective(leader)
        )
        proved = result.solved and result.certificate.scope == "global"
        figures = proved, result.solved, merit, result.gap, time.process_time() - began
        totals = Run(*map(sum, zip(totals, figures, strict=True)))
        stages |= {stage.name for stage in result.stats}
    return totals, stages


def main(quick=False, names=()):
    print("| models | without | verdicts | objective | gap | seconds |\n|---|---|---|--:|--:|--:|")
    run(lambda: [stackelberg(2)], 5)  # The first solve also pays for imports.
    chosen, useful = [name for name in ROWS if not names or name.startswith(tuple(names))], set()
    for name in ["offers, 6 buses"] if quick else chosen:
        usual, stages = run(*ROWS[name])
        print(f"| **{name}** | | {usual} |", flush=True)
        for stage in [stage for stage in NAMES if stage in stages][: 1 if quick else None]:
            without = run(*ROWS[name], stage)[0]
            if without.is_worse_than(usual):
                useful.add(stage)
                print(f"| | `{stage}` | {without} |", flush=True)
    print("\nStages that bought nothing:", ", ".join(sorted(set(NAMES) - useful)) or "none")


if __name__ == "__main__":
    main("--quick" in sys.argv, [word for word in sys.argv[1:] if word != "--quick"])
