"""The share of random starts from which each MCP solver reaches a true solution."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import eqlib as eq
from eqsolvers.mcp.complementarity import solve_complementarity

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import classic_mcps
from published_mcps import PROBLEMS, build, is_solution


def tally(problem, solver, starts, options=None):
    """(solved, falsely solved), with every coordinate log-uniform in [0.01, 100]."""
    random, solved, false = np.random.default_rng(0), 0, 0
    for _ in range(starts):
        start = [float(np.clip(10 ** random.uniform(-2, 2), *ends)) for ends in problem.bounds]
        m = build(problem, start)
        if eq.solve(m, solver=solver, solver_options=options).solved:
            true = is_solution(problem, [z.value for z in m.z.values()])
            solved, false = solved + true, false + (not true)
    return solved, false


def tally_classic(make, solver, starts, options=None):
    """The same, on arrays. A seeded family gets a new member for each start."""
    random, solved, false = np.random.default_rng(0), 0, 0
    for seed in range(starts):
        problem = make(seed) if make in classic_mcps.SEEDED else make()
        problem = replace(problem, start=classic_mcps.random_start(problem, random))
        solution = solve_complementarity(problem, solver, options=options)
        if solution.converged:
            true = classic_mcps.is_solution(problem, solution.x)
            solved, false = solved + true, false + (not true)
    return solved, false


def table(title, problems, count, starts):
    routes = {"built-in": ("builtin", None), "without restarts": ("builtin", {"restarts": 0})}
    if os.environ.get("EQLIB_PATH_LIBRARY"):
        routes["PATH"] = ("path", None)
    print(f"| {title}, {starts} starts each | {' | '.join(routes)} |\n|---|{'--:|' * len(routes)}")
    totals = np.zeros((len(routes), 2), dtype=int)
    for name, problem in problems.items():
        counts = [count(problem, solver, starts, options) for solver, options in routes.values()]
        totals += counts
        print(f"| {name} | {' | '.join(str(solved) for solved, _ in counts)} |", flush=True)
    shares = (f"{solved} ({solved / (starts * len(problems)):.1%})" for solved in totals[:, 0])
    print(f"| **solved** | {' | '.join(shares)} |")
    print(f"| **falsely solved** | {' | '.join(map(str, totals[:, 1]))} |\n")


def main(quick=False):
    published = {problem.functions.__name__: problem for problem in PROBLEMS}
    table("published problem", published, tally, 3 if quick else 100)
    harder = {make.__name__: make for make in classic_mcps.CLASSICS + classic_mcps.SEEDED}
    table("harder problem", harder, tally_classic, 3 if quick else 40)


if __name__ == "__main__":
    main("--quick" in sys.argv)
