"""Switches off each stage of a leader's search in turn, to see what it buys.

A line is printed where a model then ends worse, or takes half as long again. Times are those of
the processor, in one process. Name some rows to run only those. One row is empty unless
EQLIB_MACMPEC is set, as for the benchmark macmpec.
"""

import math
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import macmpec
import pyomo.environ as pyo
from leader_markets import quantity_market
from pool_offers import offer_market

import eqlib as eq
from eqlib.bilevel.pipeline import NAMES
from eqmodels.studies import hub_bidding

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import literature_leaders as papers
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


def from_macmpec(*names):
    folder = Path(os.environ.get("EQLIB_MACMPEC", ""))
    return [
        macmpec.build(macmpec.read(path))[0] for k in names for path in folder.glob(f"{k}.*json")
    ]


def ring_roads(nodes=20):
    roads = {
        (k, (k + step) % nodes): (4 + k % 3, 1 + abs(step) / 2)
        for k in range(nodes)
        for step in (-3, -1, 1, 3)
    }
    trips = {(k, j): 1 + k * j % 3 / 2 for k in range(nodes) for j in range(nodes) if j != k}
    return papers.road_design(roads, trips, dict.fromkeys(list(roads)[::7], 0.2))


def price_setters():
    m = pyo.ConcreteModel()
    m.operator, m.leader = eq.Agent(), eq.Leader(range(2))
    sold = m.operator.sold = pyo.Var(range(2), range(6), bounds=(0, 70))
    m.operator.need = pyo.Constraint(range(6), rule=lambda _, s: sum(sold[:, s]) == 80 + 10 * s)
    for k, firm in m.leader.items():
        firm.offer = pyo.Var(bounds=(0, 30), initialize=10 + 5 * k)
        margins = (eq.dual(m.operator.need[s]) - 10 - 5 * k for s in range(6))
        papers.maximize(firm, sum(margin * sold[k, s] for s, margin in enumerate(margins)))
    m.operator.cost = pyo.Objective(expr=sum(m.leader[k].offer * sold[k, s] for k, s in sold))
    return m


# Each row's models, and the time limit of each.
ROWS = {
    "published": (lambda: [problem.build()[0] for problem in PROBLEMS.values()], 5),
    "curved": (lambda: [quartic(), risk_budget(), no_interior(), papers.quartic_follower()], 3),
    "roads": (lambda: [ring_roads()], 10),
    "tolls": (lambda: [papers.tolls(4, 8, 6)[0]], 4),
    "interdiction": (lambda: [papers.interdiction(7, 7, 4)[0]], 4),
    "MacMPEC's gnash15": (lambda: from_macmpec("gnash15"), 2),
    "wind, a short limit": (lambda: [papers.wind_offer(20, 24)[0]], 2),
    "offers": (lambda: [offer_market(24, range(8, 14), True)], 6),
    "hub": (lambda: [hub_bidding.build(periods=12)], 5),
    "price setters": (lambda: [price_setters()], 5),
    "3 tied hours": (lambda: [quantity_market(24, 3, ramp=0.1, first=10)], 6),
    "a tied day": (lambda: [quantity_market(24, ramp=0.1)], 12),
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
        leaders = [k for k in m.block_data_objects() if isinstance(k.parent_component(), eq.Leader)]
        senses = [next(k.component_data_objects(pyo.Objective)).sense for k in leaders]
        merits = (-sense * result.objective(k) for sense, k in zip(senses, leaders, strict=True))
        merit = -math.inf if result.certificate is None else sum(merits)
        proved = result.solved and result.certificate.scope == "global"
        figures = proved, result.solved, merit, result.gap or 0.0, time.process_time() - began
        totals = Run(*map(sum, zip(totals, figures, strict=True)))
        stages |= {stage.name for stage in result.stats}
    return totals, stages


def main(quick=False, names=()):
    print("| models | without | verdicts | objective | gap | seconds |\n|---|---|---|--:|--:|--:|")
    run(lambda: [stackelberg(2)], 5)  # The first solve also pays for imports.
    chosen, useful = [name for name in ROWS if not names or name.startswith(tuple(names))], set()
    for name in ["tolls"] if quick else chosen:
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
