"""Leaders at a paper's size: against hand-derived MILPs, on tied hours, and on a road network.

Name `milps`, `windows` or `smooth` to run only that table.
"""

import os
import re
import sys
import time
from pathlib import Path

from leader_markets import quantity_market

import eqlib as eq

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import literature_leaders as papers

FETCH = (
    "For Sioux Falls, clone the GitHub repository bstabler/TransportationNetworks, and name its "
    "folder SiouxFalls in EQLIB_SIOUX_FALLS."
)
# The links that may be widened, by their place in the file, and the cost of that.
WIDENED = {16: 26, 17: 40, 19: 26, 20: 40, 25: 25, 26: 25, 29: 48, 39: 34, 48: 48, 74: 34}


def sioux_falls(folder):
    """In thousands of vehicles and in hours, with a tenth more trips than the file has."""
    lines = (folder / "SiouxFalls_net.tntp").read_text().splitlines()
    links = [line.split() for line in lines if re.match(r"\s+\d", line)]
    roads = {(int(k[0]), int(k[1])): (float(k[2]) / 1000, float(k[4]) / 100) for k in links}
    trips = {
        (int(block.split()[0]), int(end)): 1.1 * float(count) / 1000
        for block in (folder / "SiouxFalls_trips.tntp").read_text().split("Origin")[1:]
        for end, count in re.findall(r"(\d+)\s*:\s*([\d.]+)", block)
    }
    widening = {list(roads)[place - 1]: cost / 1000 for place, cost in WIDENED.items()}
    return papers.road_design(roads, trips, widening)


def _solved(name, m, leader, **options):
    result = eq.solve(m, progress=False, **options)
    verdict = result.certificate.scope if result.solved else result.status
    cells = f"| {name} | {verdict} | {result.objective(leader):,.2f} | {result.seconds:.1f} |"
    return cells, result.seconds


def milps(quick):
    print("| model | verdict | objective | seconds | MILP's objective | MILP, s | ratio |")
    print("|---|---|--:|--:|--:|--:|--:|")
    rows = {
        "wind, 10 scenarios, 4 hours": papers.wind_offer,
        "wind, 20 scenarios, 24 hours": lambda: papers.wind_offer(20, 24),
        "investor, 96 hours": papers.investor,
        "tolls, 60 nodes, 10 trips": papers.tolls,
        "interdiction, 102 nodes": papers.interdiction,
    }
    for name, build in list(rows.items())[: 1 if quick else None]:
        m, milp = build()
        (cells, seconds), began = _solved(name, m, m.leader), time.perf_counter()
        optimum, peer = papers.solve_milp(milp), time.perf_counter() - began
        print(f"{cells} {optimum:,.2f} | {peer:.1f} | **{seconds / peer:.2f}** |", flush=True)


def windows(quick):
    print("| model | verdict | objective | seconds |\n|---|---|--:|--:|")
    for hours in (2,) if quick else (4, 6):
        m = quantity_market(24, hours, ramp=0.1, first=10)
        print(_solved(f"24 buses, {hours} tied hours", m, m.firm[0], time_limit=120)[0], flush=True)


def smooth(quick):
    print("| model | verdict | objective | seconds |\n|---|---|--:|--:|")
    models, folder = (
        {"a quartic follower": papers.quartic_follower()},
        os.getenv("EQLIB_SIOUX_FALLS"),
    )
    if folder and not quick:
        models["Sioux Falls"] = sioux_falls(Path(folder))
    for name, m in models.items():
        print(_solved(name, m, m.leader)[0], flush=True)
    if not folder:
        print(f"\n{FETCH}")


def main(quick=False, tables=(milps, windows, smooth)):
    for table in tables:
        table(quick)
        print()


if __name__ == "__main__":
    chosen = [table for table in (milps, windows, smooth) if table.__name__ in sys.argv]
    main("--quick" in sys.argv, *([chosen] if chosen else []))
