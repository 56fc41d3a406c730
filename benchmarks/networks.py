"""PyPSA networks: eqlib beside PyPSA's own optimisation, with each of HiGHS's methods."""

import logging
import math
import os
import time
import warnings
from pathlib import Path

from speed import timed

import eqlib as eq

FOLDER = Path(os.environ.get("EQLIB_NETWORKS", "networks"))
NETWORK = Path(os.environ.get("EQLIB_SCIGRID", FOLDER / "scigrid-de.nc"))
# Once a method has taken this many times eqlib's time, it is stopped.
PATIENCE = 2.5


def has_network() -> bool:
    if not NETWORK.is_file():
        print(
            'Fetch the network with pypsa.examples.scigrid_de().export_to_netcdf("scigrid-de.nc"), '
            "or name such a file in EQLIB_SCIGRID."
        )
    return NETWORK.is_file()


def quietly():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")


def by_pypsa(network, method, seconds=math.inf):
    """The cost, or None if HiGHS was stopped."""
    options = {"solver": method, "time_limit": seconds, "output_flag": False}
    _, condition = network.optimize(io_api="direct", log_to_console=False, **options)
    return network.objective if condition == "optimal" else None


def compare(path, repeats):
    import pypsa

    from eqmodels import from_pypsa, to_pypsa

    ours, peers = [], {"simplex": [], "ipm": []}
    for _ in range(repeats):
        network, began = pypsa.Network(path), time.perf_counter()
        result = eq.solve(from_pypsa(network))
        solved = time.perf_counter() - began
        assert result.solved, result.message
        ours.append((solved, timed(to_pypsa, result, network)[0]))
        del result
        for method, times in peers.items():
            if not times or times[0] < math.inf:
                seconds, cost = timed(by_pypsa, pypsa.Network(path), method, PATIENCE * solved)
                assert cost is None or math.isclose(cost, network.objective, rel_tol=1e-6)
                times.append(math.inf if cost is None else seconds)
    (solved, written), best = min(ours), [min(times) for times in peers.values()]
    cells = [f"{k:.1f}" if k < math.inf else f"over {PATIENCE * solved:.0f}" for k in best]
    ratio = f"{solved / min(best):.2f}" if min(best) < math.inf else f"under {1 / PATIENCE:.2f}"
    print(
        f"| {path.stem} | {network.objective:,.2f} | {solved:.1f} | {written:.1f} "
        f"| {' | '.join(cells)} | **{ratio}** |",
        flush=True,
    )


def main(quick=False):
    if not (paths := sorted(FOLDER.glob("*.nc"))):
        print(
            "Name a folder of PyPSA networks (.nc) in EQLIB_NETWORKS. docs/performance.md says "
            "where those of its table come from."
        )
        return
    quietly()
    print("| network | cost | eqlib, s | `to_pypsa`, s | simplex, s | interior point, s | ratio |")
    print("|---" + "|--:" * 6 + "|")
    for path in paths:
        compare(path, 1 if quick else 2)
