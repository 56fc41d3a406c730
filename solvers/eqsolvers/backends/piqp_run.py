"""One run of PIQP. It imports little, because it also serves as a script in a new process."""

import os
import pickle
import sys
from typing import Any

import piqp


def run(data: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    solver = piqp.SparseSolver()
    for name, value in options.items():
        setattr(solver.settings, name, value)
    solver.setup(*data)
    status, result = solver.solve(), solver.result
    return {
        "status": status.name,
        "x": result.x.copy(),
        "y": result.y.copy(),
        "z": result.z_l - result.z_u,
        "bound": result.info.dual_obj,
        "iterations": result.info.iter,
    }


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # PIQP's own log must not get into the answer.
        pickle.dump(run(*pickle.load(sys.stdin.buffer)), answer)
