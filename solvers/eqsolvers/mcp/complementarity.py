"""Sends an MCP to a back end."""

from collections.abc import Callable, Mapping
from typing import Any

from eqsolvers.algebra.problems import MCP, NEVER, Deadline, Solution, SolverError
from eqsolvers.backends import BACKENDS, Backend, Feature, has, register, solvers_with
from eqsolvers.mcp.batches import Mapper, solve_in_batches
from eqsolvers.mcp.driver import NAME, solve_mcp

BUILTIN = NAME
register(Backend(BUILTIN, "MCP", Feature.COMPLEMENTARITY, solve_mcp))


def solve_complementarity(
    problem: MCP,
    solver: str | None = None,
    deadline: Deadline = NEVER,
    options: Mapping[str, Any] | None = None,
    is_settled: Callable[[], bool] = lambda: False,
    may_hand_over: bool = False,
    each: Mapper | None = None,
) -> Solution:
    if solver is None or solver == BUILTIN:
        return solve_in_batches(problem, each, deadline, options or {}, is_settled, may_hand_over)
    if not has(solver, Feature.COMPLEMENTARITY):
        known = ", ".join(sorted(solvers_with(Feature.COMPLEMENTARITY)))
        raise SolverError(
            f"'{solver}' is not a solver for method='mcp'. Choose from {known}, pathampl or "
            "gams:path, or name an optimisation solver; `eqlib solvers` lists them all."
        )
    return BACKENDS[solver].solve(problem, deadline, dict(options or {}))
