"""How long each route takes to stop, at a time limit and after Ctrl-C."""

import select
import signal
import subprocess
import sys
import time

import numpy as np
import pyomo.environ as pyo
from gas_trade import World, build_game

import eqlib as eq

SECONDS, PATIENCE = 4, 10
ROUTES = {
    "gas trade": [
        {},
        *({"solver": name} for name in ("piqp", "highs", "ipopt", "scip")),
        {"method": "centralized"},
    ],
    "gas trade, price takers": [{"method": "admm"}],
    "tariffs": [{}],
}


def tariff_trade(regions=300):
    """Tariffs that are shares of a price make the conditions asymmetric under any weights."""
    random, m, every = np.random.default_rng(0), pyo.ConcreteModel(), range(regions)
    choke, cost = random.uniform(80, 120, regions), random.uniform(5, 40, regions)
    abroad = 1 - np.eye(regions)
    freight = (random.uniform(1, 10, abroad.shape) * abroad).tolist()
    duty = (1 + random.uniform(0, 0.3, abroad.shape) * abroad).tolist()
    m.origin, m.destination = (eq.Market(every, price_bounds=(0, None)) for _ in range(2))
    m.trader, buys, sells = eq.Agent(), m.origin.price, m.destination.price
    x = m.trader.shipped = pyo.Var(every, every, bounds=(0, None))
    profit = sum((sells[j] - duty[i][j] * (buys[i] + freight[i][j])) * x[i, j] for i, j in x)
    m.trader.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.origin.clears(supply=lambda i: buys[i] - cost[i], demand=lambda i: sum(x[i, :]))
    m.destination.clears(supply=lambda j: sum(x[:, j]), demand=lambda j: choke[j] - sells[j])
    return m


def build(name):
    if name == "tariffs":
        return tariff_trade()
    if name == "gas trade":
        return build_game(World(5, 0.75))
    world = World(5, 1.0)
    world.conjecture = [0.0] * len(world.conjecture)
    return build_game(world)


def after_ctrl_c(name, number):
    """The seconds from the signal to the KeyboardInterrupt, in another process."""
    command = [sys.executable, __file__, name, str(number)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        time.sleep(SECONDS)
        process.send_signal(signal.SIGINT)
        began = time.perf_counter()
        select.select([process.stdout], [], [], PATIENCE)
        waited = time.perf_counter() - began
        process.kill()
    return waited


def main(quick=False):
    print(f"| market | route | status | s under a limit of {SECONDS} | s after Ctrl-C |")
    print("|---|---|---|--:|--:|")
    for name, routes in ROUTES.items():
        m = build(name)
        for number, route in enumerate(routes[: 1 if quick else None]):
            result = eq.solve(m, time_limit=SECONDS, **route)
            print(
                f"| {name} | {next(iter(route.values()), 'default')} | {result.status} "
                f"| {result.seconds:.1f} | {after_ctrl_c(name, number):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    model = build(sys.argv[1])
    print("built", flush=True)
    try:
        eq.solve(model, **ROUTES[sys.argv[1]][int(sys.argv[2])])
    finally:
        print("stopped", flush=True)
        sys.stderr = None
