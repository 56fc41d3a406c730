"""Cournot owners on SciGRID-DE beside its competitive run, and a calibration for 30 regions."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from networks import NETWORK, has_network

import eqlib as eq

COURNOT = ["conduct=cournot", "strategic=East,North,South,West", "elasticity=0.2"]
RUNS = {
    "price takers, fixed demand": [],
    "Cournot, reference price 30": [*COURNOT, "reference_price=30"],
    "Cournot, competitive reference prices": COURNOT,
    "one zone, redispatch at cost": ["design=zonal"],
}


def commands(repeats: int) -> None:
    """The thermal plants go to four made-up owners by region."""
    import pypsa

    network = pypsa.Network(NETWORK)
    plants = network.generators
    x, y = plants.bus.map(network.buses.x), plants.bus.map(network.buses.y)
    region = np.select([x > 11.5, y < 50, x < 7.5], ["East", "South", "West"], "North")
    is_thermal = plants.carrier.isin(["Brown Coal", "Hard Coal", "Gas", "Nuclear", "Oil"])
    plants["owner"] = np.where(is_thermal, region, "fringe")
    print("| `eqlib run` | seconds | mean price | total cost |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        network.export_to_netcdf(file := Path(folder) / "owned.nc")
        for name, settings in RUNS.items():
            words = [sys.executable, "-m", "eqlib", "run", file, "--json"]
            words += [word for setting in settings for word in ("--set", setting)]
            seconds = []
            for _ in range(repeats):
                began = time.perf_counter()
                printed = subprocess.run(words, check=True, capture_output=True).stdout
                seconds.append(time.perf_counter() - began)
            found = json.loads(printed)["figures"]
            print(
                f"| {name} | {statistics.median(seconds):.1f} | {found['mean_price']:.3f} | "
                f"{found['total_cost']:,.2f} |",
                flush=True,
            )


def calibration(count: int = 30) -> None:
    """A ring of regions over a day, each with a firm of three plants and its own conjecture."""
    import pypsa

    from eqmodels import from_pypsa, run_pypsa

    draw, n, names = np.random.default_rng(0), pypsa.Network(), [f"r{k}" for k in range(count)]
    n.set_snapshots(range(24))
    n.add("Bus", names)
    ends = {"bus0": names, "bus1": [*names[1:], names[0]]}
    n.add("Line", names, **ends, x=0.1, s_nom=draw.uniform(10, 60, count))
    demand = pd.DataFrame(draw.uniform(50, 150, (24, count)), columns=names)
    n.add("Load", names, bus=names, p_set=demand)
    for k in range(3):
        costs = {
            "marginal_cost": draw.uniform(5, 25, count) + 15 * k,
            "marginal_cost_quadratic": 0.05,
        }
        sizes = draw.uniform(40, 100, count)
        n.add("Generator", names, f" {k}", bus=names, p_nom=sizes, owner=names, **costs)
    true = dict(zip(names, draw.uniform(0, 1, count), strict=True))
    market = {"conduct": "cournot", "strategic": names, "elasticity": 0.3, "reference_price": 40}
    m = from_pypsa(n, **market, conjectures=true)
    seen, began = eq.solve(m)[m.market.price], time.perf_counter()
    found = run_pypsa(n, **market, observed_prices=seen, calibrate="conjectures").figures
    miss = max(abs(found[f"conjecture[{name}]"] - value) for name, value in true.items())
    print(f"\n{count} conjectures to within {miss:.0e} in {time.perf_counter() - began:.1f} s.")


def main(quick: bool = False) -> None:
    warnings.simplefilter("ignore")
    if has_network():
        commands(1 if quick else 3)
    calibration(5 if quick else 30)
