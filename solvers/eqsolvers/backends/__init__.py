"""One adapter and one record for each outside solver."""

from eqsolvers.backends import cyipopt, gurobi, highs, ipopt, path, piqp, scip, xpress
from eqsolvers.backends.record import Backend, Controls, Feature, Role

__all__ = ["BACKENDS", "Backend", "Controls", "Feature", "Role", "has", "register", "solvers_with"]

# In order of preference.
BACKENDS = {
    one.BACKEND.name: one.BACKEND
    for one in (highs, piqp, ipopt, cyipopt, scip, path, gurobi, xpress)
}


def register(backend: Backend) -> None:
    BACKENDS[backend.name] = backend


def solvers_with(features: Feature) -> list[str]:
    return [name for name, backend in BACKENDS.items() if features in backend.features]


def has(solver: str | None, features: Feature) -> bool:
    return solver in solvers_with(features)
