"""Verdicts and other claims on random models, against enumeration or finite differences.

python benchmarks/verdicts.py [games|leaders|claims|A_KIND_OF_CLAIM] [FIRST_SEED] [COUNT]
"""

import math
import sys
from collections import Counter
from pathlib import Path
from random import Random
from unittest.mock import patch

import eqlib as eq
from eqsolvers.search.branch_and_price import BranchAndPrice

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import random_claims
from random_models import (
    LEADER,
    Written,
    false_verdict,
    random_game,
    random_leader_problem,
    random_writing,
)

KINDS = {"games": random_game, "leaders": random_leader_problem}
CLAIMS = {
    "price_ranges": 700,
    "sensitivities": 600,
    "reservoir": 160,
    "stages": 200,
    "existence": 200,
    "completeness": 120,
    "entry": 20,
}


def model(kind, seed):
    random = Random(seed)
    problem = KINDS[kind](random)
    return Written(problem, random_writing(problem, random))


def has_answer(problem):
    if LEADER in problem.slopes:
        return math.isfinite(problem.leaders_minimum())
    return problem.has_equilibrium()


def run(kind, seeds):
    counts, false = Counter(), 0
    for seed in seeds:
        written = model(kind, seed)
        result = eq.solve(written.model, time_limit=10)
        if fault := false_verdict(written, result):
            false += 1
            print(f"False, {kind} {seed}: {fault}", flush=True)
        if result.solved:
            counts[result.certificate.scope] += 1
        elif result.status in ("infeasible", "unbounded"):
            counts[result.status] += 1
        else:
            counts["missed" if has_answer(written.problem) else "unproved"] += 1
    columns = ("global", "local", "infeasible", "unbounded", "missed", "unproved")
    cells = " | ".join(str(counts[column]) for column in columns)
    print(f"| {len(seeds):,} {kind} | {cells} | **{false}** |", flush=True)


def run_claims(kind, seeds):
    counts, false, advance = Counter(), 0, BranchAndPrice.advance
    for seed in seeds:
        with patch.object(BranchAndPrice, "advance", autospec=True, side_effect=advance) as priced:
            claim, fault = random_claims.KINDS[kind](Random(seed))
        if fault:
            false += 1
            print(f"False, {kind} {seed}: {fault}", flush=True)
        counts[claim + " by branch and price" * priced.called] += 1
    cells = ", ".join(f"{count} {claim}" for claim, count in counts.most_common())
    print(f"| {len(seeds):,} {kind} | {cells} | **{false}** |", flush=True)


def main(quick=False, kinds=(*KINDS, "claims"), first=0, count=None):
    if verdicts := [kind for kind in kinds if kind in KINDS]:
        print(
            "| models | solved, global | solved, local | infeasible | unbounded | unsolved, with "
            f"an answer | unsolved, without one | false verdicts |\n|---|{'--:|' * 7}"
        )
    for kind in verdicts:
        run(kind, range(first, first + (count or (25 if quick else 2500))))
    if claims := [kind for kind in CLAIMS if {kind, "claims"} & set(kinds)]:
        print("\n| models | what eqlib claimed | false claims |\n|---|---|--:|")
    for kind in claims:
        run_claims(kind, range(first, first + (count or (2 if quick else CLAIMS[kind]))))


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--quick"]
    main("--quick" in sys.argv, words[:1] or (*KINDS, "claims"), *map(int, words[1:]))
