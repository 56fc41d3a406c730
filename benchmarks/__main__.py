"""`python benchmarks [--quick] [NAME ...]` prints the tables of docs/performance.md."""

import sys
from importlib import import_module

NAMES = [
    "robustness",
    "verdicts",
    "speed",
    "scale",
    "hard_markets",
    "non_monotone",
    "public_grids",
    "unit_commitment",
    "hub_bidding",
    "one_leader",
    "paper_leaders",
    "ablation",
    "macmpec",
    "leaders",
    "discrete_games",
    "hub_sharing",
    "admm",
    "sweep",
    "networks",
    "gas_trade",
    "year",
    "time_limits",
    "screen",
    "oligopoly",
]

if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if word != "--quick"] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(
            f"No benchmark named {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}."
        )
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        import_module(name).main(quick="--quick" in sys.argv)
