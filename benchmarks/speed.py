"""eqlib beside PIQP, IPOPT and Pyomo on the same markets."""

import gc
import sys
import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from grid_market import build_game, build_qp, market_data
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

import eqlib as eq
from eqlib.forms.kkt import derive_kkt
from eqlib.game.reader import read_model
from eqsolvers.algebra.arrays import floats, ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import NEVER, Program
from eqsolvers.algebra.products import Products
from eqsolvers.backends import BACKENDS
from eqsolvers.mcp import solve_mcp


def timed(function, *arguments, repeats=1):
    """The least of some wall times, and the last value."""
    times = []
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        value = function(*arguments)
        times.append(time.perf_counter() - began)
    return min(times), value


def compiled_by_pyomo(m):
    """A Pyomo QP as arrays, by Pyomo's own fastest compiler. Pyomo has no link to PIQP itself."""
    m.cost.deactivate()
    form = LinearStandardFormCompiler().write(m, format="MIXED_STANDARD_FORM")
    m.cost.activate()
    column = {id(variable): k for k, variable in enumerate(form.columns)}
    cost = generate_standard_repn(m.cost.expr, quadratic=True)
    linear = np.zeros((1, len(column)))
    linear[0, [column[id(variable)] for variable in cost.linear_vars]] = cost.linear_coefs
    pairs = ints([[column[id(v)] for v in pair] for pair in cost.quadratic_vars])
    squares = Products(0 * pairs[:, 0], pairs[:, 0], pairs[:, 1], floats(cost.quadratic_coefs))
    bounds = floats([variable.bounds for variable in form.columns])
    lower, upper = np.nan_to_num(bounds[:, 0], nan=-np.inf), np.nan_to_num(bounds[:, 1], nan=np.inf)
    # Pyomo writes a range as two rows; PIQP is faster with one.
    once = [k for k, row in enumerate(form.rows) if row.bound_type <= 0]
    limits = floats([(form.rows[k].constraint.lb, form.rows[k].constraint.ub) for k in once])
    objective = replace(Expressions.affine(linear), products=squares)
    return Program(
        objective,
        Expressions.affine(form.A.tocsr()[once]),
        *limits.T.copy(),
        lower,
        upper,
        np.zeros(len(column)),
    )


def by_solver(program, name):
    """At its best: in this process, and with no estimate of its time."""
    return BACKENDS[name].solve(program, NEVER, {})


def solve_pyomo_qp(m):
    return by_solver(compiled_by_pyomo(m), "piqp")


def compare_solvers(buses, hours, variant, repeats):
    data = market_data(buses, hours)
    building, game = timed(build_game, data, variant, repeats=repeats)
    building_qp, qp = timed(build_qp, data, variant, repeats=repeats)
    binding = read_model(game)
    problem, program = derive_kkt(binding.game).mcp, compiled_by_pyomo(qp)
    ours, found = timed(solve_mcp, problem, repeats=repeats)
    piqp, optimum = timed(by_solver, program, "piqp", repeats=repeats)
    ipopt, other = timed(by_solver, program, "ipopt", repeats=1)
    whole_qp, _ = timed(solve_pyomo_qp, qp, repeats=repeats)
    whole, result = timed(eq.solve, game)
    assert found.converged and optimum.converged and other.converged and result.solved
    # The game and the optimisation must be the same market.
    for name in ("flow", "angle"):
        for index, variable in qp.component(name).items():
            variable.value = game.grid.component(name)[index].value
    qp.demand.set_values(game.consumers.demand.extract_values())
    for firm in game.firm.values():
        qp.output.set_values(firm.output.extract_values())
    assert np.isclose(pyo.value(qp.cost), program.cost(optimum.x), rtol=1e-7)
    print(
        f"| {buses} buses, {variant} | {len(problem):,} | {building:.2f} + {whole:.2f} "
        f"| {building_qp:.2f} + {whole_qp:.2f} "
        f"| **{(building + whole) / (building_qp + whole_qp):.2f}** "
        f"| {ours:.2f} | {piqp:.2f} | {ipopt:.1f} |",
        flush=True,
    )


def pyomo_kkt(m):
    references = [angle for angle in m.angle.values() if angle.fixed]
    pyo.TransformationFactory("core.kkt").apply_to(m, parameterize_wrt=references)


def compare_derivations(hours):
    m, data = pyo.ConcreteModel(), market_data(300, hours)
    m.planner = eq.Agent()
    m.planner.problem = build_qp(data)
    arrays, form = timed(lambda: derive_kkt(read_model(m).game))
    ours, _ = timed(lambda: eq.kkt(m).to_pyomo())
    theirs, _ = timed(pyomo_kkt, build_qp(data))
    print("\n| QP variables | `to_pyomo()`, s | `core.kkt`, s | ratio | as arrays, s |")
    print("|--:" * 5 + "|")
    size, ratio = form.game.width, ours / theirs
    print(f"| {size:,} | {ours:.2f} | {theirs:.2f} | **{ratio:.2f}** | {arrays:.2f} |")


def main(quick=False):
    print(
        "| market | unknowns | eqlib, s | Pyomo QP, s | ratio "
        f"| built-in, s | PIQP, s | IPOPT, s |\n|---|{'--:|' * 7}"
    )
    for buses in (24,) if quick else (24, 300, 1354):
        for variant in ("takers", "cournot"):
            compare_solvers(buses, 24, variant, repeats=3 if buses < 1000 else 1)
    compare_derivations(2 if quick else 38)


if __name__ == "__main__":
    main("--quick" in sys.argv)
