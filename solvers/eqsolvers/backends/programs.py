"""Sends an optimisation problem to a back end."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, Matrix
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import NEVER, Deadline, Program, Solution, SolverError, Stop
from eqsolvers.algebra.scaling import scaled_program
from eqsolvers.backends import BACKENDS, Controls, Feature, Role, has, solvers_with
from eqsolvers.backends.apart import may_be_slow, solve_apart
from eqsolvers.backends.record import Session
from eqsolvers.tolerances import SOLVERS_INFINITY

_USUAL = Controls()


def solver_with(role: Feature, named: str | None = None) -> str:
    """The user's solver if it can play the role, and otherwise the first that can."""
    return named if named and has(named, role) else solvers_with(role)[0]


def second_solver(role: Feature, first: str) -> str | None:
    """A free solver that shares no code with the first, and so can check it."""
    free = (name for name in solvers_with(role) if not BACKENDS[name].licence)
    return next((name for name in free if not same_engine(name, first)), None)


def default_solver(program: Program) -> str:
    """The back end for the problem's class. A non-convex continuous one gets a local solver."""
    if program.is_linear and not program.sos1:
        return solver_with(Role.MIP)
    if not program.is_continuous:
        return solver_with(Role.MINLP)
    convex = program.is_quadratic and program.is_convex()
    return solver_with(Role.QP if convex else Role.NLP)


def same_engine(one: str | None, other: str | None) -> bool:
    engines = {name: backend.engine or name for name, backend in BACKENDS.items()}
    return engines.get(one or "", one) == engines.get(other or "", other)


def solve_program(
    program: Program,
    solver: str | Feature | None = None,
    deadline: Deadline = NEVER,
    controls: Controls = _USUAL,
) -> Solution:
    """Solve with the named back end, or the first that has the features, or the usual one."""
    name = solver_with(solver) if isinstance(solver, Feature) else solver or default_solver(program)
    if name not in (known := solvers_with(Feature.LINEAR)):
        raise SolverError(f"'{name}' is not an optimisation solver; choose from {', '.join(known)}")
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return Solution(Stop.INFEASIBLE, name, message="a lower bound exceeds its upper bound")
    if not program.width:
        return _without_variables(program, name)
    if not _in_range(program):
        return Solution(Stop.FAILED, name, message="a coefficient is undefined, or 1e20 or more")
    backend = BACKENDS[name]
    options = backend.options(controls)
    try:
        if not controls.progress and backend.stops_late(program) and may_be_slow(program):
            return solve_apart(backend, program, deadline, options)
        return backend.solve(program, deadline, options)
    except Exception as error:
        # The solvers' bindings raise these on numerical trouble, which is a way to fail.
        if type(error) not in (Exception, RuntimeError, OverflowError):
            raise
        return Solution(Stop.FAILED, name, message=" ".join(str(error).split()))


def _in_range(program: Program) -> bool:
    """Solvers take a larger coefficient for infinity, and complain of it on the terminal."""
    functions = program.objective, program.constraints
    numbers = [k for rows in functions for k in (rows.linear.data, rows.products.weights)]
    return all((abs(k) < SOLVERS_INFINITY).all() for k in numbers)


def solve_rescaled(
    program: Program,
    solver: str | Feature | None = None,
    deadline: Deadline = NEVER,
    controls: Controls = _USUAL,
) -> Solution:
    """As `solve_program`, in units that suit the back ends' absolute tolerances."""
    if not program.width:
        return solve_program(program, solver, deadline, controls)
    with np.errstate(all="ignore"):
        in_units, back = scaled_program(program)
    return back(solve_program(in_units, solver, deadline, controls))


def open_session(program: Program, named: str | None = None) -> Session:
    name = solver_with(Role.LP, named)
    session = BACKENDS[name].session
    return session(program) if session else ColdSession(program, name)


class ColdSession:
    """A `Session` for any continuous program and any solver: each solve starts afresh."""

    def __init__(self, program: Program, solver: str | None = None) -> None:
        self._program, self._solver = replace(program, objective=program.objective.summed()), solver

    def solve(self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> Solution:
        cost = replace(self._program.objective, linear=sp.csr_array(slope[None, :]))
        program = replace(self._program, objective=cost, lower=lower, upper=upper)
        found = solve_rescaled(program, self._solver, deadline, Controls(accuracy=1e-10))
        return found if found.converged else Solution(found.stop, found.solver)

    def set_equations(self, rows: Ints, values: Floats) -> None:
        lower, upper = self._program.row_lower.copy(), self._program.row_upper.copy()
        lower[rows] = upper[rows] = values
        self._program = replace(self._program, row_lower=lower, row_upper=upper)

    def add_columns(self, entries: Matrix) -> None:
        program, new = self._program.with_columns(0.0, 0.0, np.zeros(entries.shape[1]))
        added = Expressions.variables(new, program.width).combine(entries)
        self._program = replace(program, constraints=program.constraints + added)


def _without_variables(program: Program, solver: str) -> Solution:
    x = np.zeros(0)
    values = program.constraints(x)
    if not np.allclose(values, np.clip(values, program.row_lower, program.row_upper), 1e-9, 1e-12):
        return Solution(Stop.INFEASIBLE, solver)
    return Solution(Stop.CONVERGED, solver, x, np.zeros(len(values)), program.cost(x))
