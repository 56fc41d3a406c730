"""Integer followers, fortification, the best equilibrium and mixed prices."""

import csv
import os
import sys
from collections import defaultdict
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from speed import timed

import eqlib as eq

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import discrete_models as models

LIBRARY = Path(os.environ.get("EQLIB_BILEVELLIB", "BilevelLib")) / "general"
GAMES = Path(os.environ.get("EQLIB_ZERO_REGRETS", "ZeroRegretsAlgorithm"))
# As MibS 1.2.2 proves them.
OPTIMA = {
    "moore90": -22,
    "milp_4_20_10_0110": -375,
    **{f"MIBLP-XU/bmilplib_{n}_1": k for n, k in ((10, -351.833), (60, -153.197), (110, -181.667))},
    "MIBLP-XU/bmilplib_160_1": -165,
    "RANDOM/RAND_BILEVEL/miblp_20_15_50_0110_10_1": -388,
    **{
        f"RANDOM/RAND_BILEVEL/miblp_20_20_50_0110_{n}_1": k
        for n, k in ((5, -548), (10, -359), (15, -450))
    },
    "IBLP-FIS/p0033-0.100000": 3089,
    "IBLP-FIS/p0033-0.900000": 4679,
    "IBLP-FIS/lseu-0.100000": 1120,
    "IBLP-FIS/stein27-0.100000": 18,
}


def bilevel_instance(stem):
    """The .aux file lists the follower's columns (LC), rows (LR), costs (LO) and sense (OS)."""
    words, listed = Path(f"{stem}.aux").read_text().split(), defaultdict(list)
    for key, word in zip(words[::2], words[1::2], strict=True):
        listed[key].append(float(word))
    (highs := highspy.Highs()).silent()
    highs.readModel(f"{stem}.mps")
    lp, m = highs.getLp(), pyo.ConcreteModel()
    m.leader, m.follower = eq.Leader(), eq.Agent()
    for agent in (m.leader, m.follower):
        agent.x, agent.rows = pyo.VarList(), pyo.ConstraintList()
    x = [(m.follower if j in listed["LC"] else m.leader).x.add() for j in range(lp.num_col_)]
    for one, kind, *ends in zip(x, lp.integrality_, lp.col_lower_, lp.col_upper_, strict=True):
        one.domain, one.bounds = pyo.Integers if int(kind) else pyo.Reals, ends
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = sp.csc_matrix(entries, (lp.num_row_, lp.num_col_)).tocsr()
    for i, (row, low, high) in enumerate(zip(matrix, lp.row_lower_, lp.row_upper_, strict=True)):
        if row.nnz:
            body = sum(k * x[j] for j, k in zip(row.indices, row.data.tolist(), strict=True))
            (m.follower if i in listed["LR"] else m.leader).rows.add((low, body, high))
    own = zip(listed["LO"], listed["LC"], strict=True)
    m.leader.cost = pyo.Objective(
        expr=sum(float(k) * v for k, v in zip(lp.col_cost_, x, strict=True))
    )
    m.follower.cost = pyo.Objective(expr=listed["OS"][0] * sum(k * x[int(j)] for k, j in own))
    return m


def published_game(path):
    """Each item's line has every player's profit and weight, and then the synergies."""
    lines = [list(map(int, line.split())) for line in path.read_text().splitlines() if line.strip()]
    count, columns = lines[0][0], np.array(lines[2:]).T[1:]
    synergy = np.zeros((count, count, columns.shape[1]), int)
    synergy[~np.eye(count, dtype=bool)] = columns[2 * count :]
    own = (columns[first : 2 * count : 2].tolist() for first in (0, 1))
    return models.knapsack_game(lines[1], *own, synergy.tolist())


def show(name, m, known, **options):
    seconds, result = timed(lambda: eq.solve(m, progress=False, **options))
    found = "none" if result.exists is False else result.status
    if result.solved:
        found = f"{result.objective('seller[0]') if result.is_mixed else result.bound:g}"
    print(f"| {name} | {found} | {known} | {seconds:.1f} |", flush=True)


def own_models():
    show("knapsack interdiction, 25 items", models.knapsack_interdiction(25), 601, time_limit=60)
    show(
        "fortification, 7 x 7",
        models.fortification(models.road_grid(7, 7), 3, 3),
        14,
        time_limit=60,
    )
    show("Edgeworth's prices", models.edgeworth(6), 9, mixed=True, gap=0.02, time_limit=120)


def library():
    if not LIBRARY.is_dir():
        return print("Clone the repository tkralphs/BilevelLib, and name it in EQLIB_BILEVELLIB.")
    for stem, optimum in OPTIMA.items():
        show(Path(stem).name, bilevel_instance(LIBRARY / stem), optimum, time_limit=60)
    return None


def games(sizes=("2-25-", "2-50-", "3-25-")):
    if not GAMES.is_dir():
        return print("Clone gdragotto/ZeroRegretsAlgorithm, and name it in EQLIB_ZERO_REGRETS.")
    with (GAMES / "results/ResultsKP-resultsKP.csv").open() as results:
        for row in (row for row in csv.DictReader(results) if row["Instance"].startswith(sizes)):
            m = published_game(
                GAMES / "instance_generators/instances_kp/generated" / row["Instance"]
            )
            known = row["BestPNE"].replace("-", "none")
            show(row["Instance"][:-4], m, known, select="welfare", time_limit=120)
    return None


def main(quick=False):
    print("| game | found | known | seconds |\n|---|--:|--:|--:|")
    if quick:
        return show("knapsack interdiction, 10 items", models.knapsack_interdiction(10), 206)
    for table in (own_models, library, games):
        table()
    return None
