"""The 94 small problems of Leyffer's MacMPEC collection, each as one leader over its conditions.

macmpec_best.csv has the collection's best known values, as minimisations. For bilevel1m, ex9.2.3
and ex9.2.5 it has the optimum of the file as it stands, which differs from the collection's table.
"""

import csv
import json
import operator
import os
import sys
from collections import defaultdict
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity

import eqlib as eq

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from published_mcps import complementary

SECONDS = 10
FETCH = (
    "Clone the GitHub repository mrsaurabhtanwar/MPECSSCODEPAPER, and name its folder "
    "benchmarks/macmpec/macmpec-json in EQLIB_MACMPEC."
)
OPERATIONS = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_NEG: operator.neg,
    ca.OP_ASSIGN: operator.pos,
    ca.OP_FABS: abs,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_SQRT: pyo.sqrt,
    ca.OP_EXP: pyo.exp,
    ca.OP_LOG: pyo.log,
    ca.OP_SIN: pyo.sin,
    ca.OP_COS: pyo.cos,
}


def read(path):
    """min f(w), with lbw <= w <= ubw, lbg <= g(w) <= ubg, and G(w) against lbH <= H(w) <= ubH."""
    stored = json.loads(path.read_text())
    arrays = ("w0", "lbw", "ubw", "lbg", "ubg", "lbH", "ubH")
    problem = {key: np.array(stored.get(key, []), float, ndmin=1) for key in arrays}
    w = ca.SX.sym("w", len(problem["w0"]))
    for key in "fgGH":
        text = stored.get(f"{key}_fun")
        body = ca.densify(ca.Function.deserialize(text)(w)) if text else ca.SX(0, 1)
        problem[key] = ca.Function(key, [w], [body])
    return problem


def expressions(function, w):
    """Replays a CasADi function's instructions on Pyomo variables."""
    outputs, registers = [0.0] * function.nnz_out(0), {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        target, operands = function.instruction_output(k), function.instruction_input(k)
        if code == ca.OP_OUTPUT:
            outputs[target[1]] = registers[operands[0]]
        elif code == ca.OP_INPUT:
            registers[target[0]] = w[operands[1]]
        elif code == ca.OP_CONST:
            registers[target[0]] = function.instruction_constant(k)
        else:
            registers[target[0]] = OPERATIONS[code](*(registers[j] for j in operands))
    return outputs


def limits(problem, of):
    pairs = zip(problem[f"lb{of}"].tolist(), problem[f"ub{of}"].tolist(), strict=True)
    return [tuple(end if np.isfinite(end) else None for end in pair) for pair in pairs]


def paired_columns(problem):
    """{column of w: pair}, where a pair's H is that column, and the column has no tighter bound."""
    paired, sides = {}, ca.vertsplit(problem["H"](ca.SX.sym("w", len(problem["w0"]))))
    for j, side in enumerate(sides):
        if side.is_symbolic():
            i = int(side.name().removeprefix("w_"))
            if problem["lbw"][i] <= problem["lbH"][j] and problem["ubw"][i] >= problem["ubH"][j]:
                paired.setdefault(i, j)
    return paired


def build(problem):
    """Each pair determines a variable of its own. If H is more than that, the leader ties them."""
    paired, ranges, m = paired_columns(problem), limits(problem, "H"), pyo.ConcreteModel()
    start = np.clip(problem["w0"], problem["lbw"], problem["ubw"])
    sides = np.clip(problem["H"](problem["w0"]).full().ravel(), problem["lbH"], problem["ubH"])
    own = {i: ends for i, ends in enumerate(limits(problem, "w")) if i not in paired}
    leader = m.leader = eq.Leader()
    leader.x = pyo.Var(list(own), bounds=own, initialize=lambda _, i: float(start[i]))
    m.y = pyo.Var(range(len(ranges)), initialize=lambda _, j: float(sides[j]))
    w = [m.y[paired[i]] if i in paired else leader.x[i] for i in range(len(start))]
    f, g, functions, gauges = (expressions(problem[key], w) for key in "fgGH")
    leader.cost, leader.rows = pyo.Objective(expr=f[0]), pyo.ConstraintList()
    for body, (low, high) in zip(g, limits(problem, "g"), strict=True):
        if not isinstance(body, float) and (low, high) != (None, None):
            leader.rows.add(body == low if low == high else (low, body, high))
    m.pair = Complementarity(range(len(ranges)))
    for j, y in m.y.items():
        m.pair[j] = complementary(y, *ranges[j], functions[j])
        if j not in paired.values():
            leader.rows.add(y == gauges[j])
    return m, w


def verdict(problem, best):
    """A solved point is checked with the problem's own functions."""
    m, variables = build(problem)
    result = eq.solve(m, time_limit=SECONDS, progress=False)
    if not result.solved:
        return result.status
    w = np.array([variable.value or 0.0 for variable in variables])
    f, g, functions, gauges = (problem[key](w).full().ravel() for key in "fgGH")
    error = np.r_[
        w - np.clip(w, problem["lbw"], problem["ubw"]),
        g - np.clip(g, problem["lbg"], problem["ubg"]),
        gauges - np.clip(gauges - functions, problem["lbH"], problem["ubH"]),
    ]
    reached = f[0] <= best + 1e-3 * max(1, abs(best))
    if abs(error).max() > 1e-4 or (result.certificate.scope == "global" and not reached):
        return "FALSELY SOLVED"
    return f"best known value, {result.certificate.scope}" if reached else "a worse local optimum"


def main(quick=False):
    folder = Path(os.environ.get("EQLIB_MACMPEC", ""))
    if not (folder / "bard1.nl.json").is_file():
        print(FETCH)
        return
    _, *known = csv.reader(Path(__file__).with_name("macmpec_best.csv").read_text().splitlines())
    names = defaultdict(list)
    for name, best in known[:3] if quick else known:
        names[verdict(read(folder / f"{name}.nl.json"), float(best))].append(name)
    print("| verdict | problems | |\n|---|--:|---|")
    for found, some in names.items():
        print(f"| {found} | {len(some)} | {', '.join(some) if len(some) < 6 else ''} |")


if __name__ == "__main__":
    main("--quick" in sys.argv)
