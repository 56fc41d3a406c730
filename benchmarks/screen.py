"""`eqlib screen` on ten owners of SciGRID-DE: the ranking, the time and the memory."""

import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from networks import NETWORK, has_network

# The data name no owners, so each kind of plant stands for one.
OWNERS = {
    "* Brown Coal": "lignite",
    "* Hard Coal": "coal",
    "* Nuclear": "nuclear",
    "* Gas": "gas",
    "* Oil": "oil",
    "* Wind Onshore": "onshore",
    "* Wind Offshore": "offshore",
    "* Solar": "solar",
    "* Pumped Hydro": "pumped",
    "* Run of River": "hydro",
    "* Storage Hydro": "hydro",
}


def main(quick: bool = False) -> None:
    if not has_network():
        return
    with tempfile.TemporaryDirectory() as folder:
        (network := Path(folder, NETWORK.name)).write_bytes(NETWORK.read_bytes())
        rows = "".join(f"{pattern},{owner}\n" for pattern, owner in OWNERS.items())
        Path(folder, "owners.csv").write_text(f"pattern,owner\n{rows}")
        short = ["--top", "2", "--set", "periods=2", "--time-limit", "10"] if quick else []
        began, peak = time.perf_counter(), 0
        command = psutil.Popen([sys.executable, "-m", "eqlib", "screen", network, *short])
        while command.poll() is None:
            with suppress(psutil.Error):
                family = [command, *command.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.5)
    print(
        f"\n{time.perf_counter() - began:.0f} s, and at most {peak / 1e9:.1f} GB in all processes."
    )
