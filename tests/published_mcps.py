"""Nine published complementarity problems. Each function takes numbers or Pyomo variables."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

POSITIVE, FREE, NUMERAIRE = (0, None), (None, None), (1, 1)


class Problem(NamedTuple):
    """`answer` has the first unknowns of the solution, if that is unique."""

    functions: Callable
    bounds: Sequence[tuple]
    answer: Sequence[float] = ()


def complementary(x, lower, upper, function):
    if lower is None:
        return (
            complements(function == 0, x)
            if upper is None
            else complements(x <= upper, function <= 0)
        )
    if upper is None:
        return complements(x >= lower, function >= 0)
    return complements(pyo.inequality(lower, x, upper), function)


def build(problem, start):
    m, places = pyo.ConcreteModel(), range(len(start))
    m.z = pyo.Var(places, bounds=dict(enumerate(problem.bounds)), initialize=dict(enumerate(start)))
    functions = problem.functions(*m.z.values())
    m.pair = Complementarity(
        places, rule=lambda _, k: complementary(m.z[k], *problem.bounds[k], functions[k])
    )
    return m


def clipped(x, lower, upper):
    return float(np.clip(x, lower, np.inf if upper is None else upper))


def is_solution(problem, z):
    """By the natural residual in plain Python arithmetic, and by any known answer."""
    triples = zip(z, problem.functions(*z), problem.bounds, strict=True)
    residual = max(abs(x - clipped(x - f, *bounds)) for x, f, bounds in triples)
    return bool(residual < 1e-6) and np.allclose(
        z[: len(problem.answer)], problem.answer, 1e-5, 1e-5
    )


def table(text):
    return np.loadtxt(text.strip().splitlines())


def dot(weights, values):
    return sum(float(w) * value for w, value in zip(weights, values, strict=True) if w)


def billups(x):
    """Billups (1995), in MCPLIB."""
    return [(x - 1) ** 2 - 1.01]


def capacity_investment(capacity, *rest):
    """De Maere d'Aertrycke et al. (2017), example 3.3.1, as in JuMP's documentation."""
    functions = [90000 - 8760 * 0.2 * sum(rest[3::4])]
    for k, choke in enumerate(range(300, 501, 50)):
        output, demand, price, rent = rest[4 * k : 4 * k + 4]
        functions += [60 - price + rent, price - choke + demand, output - demand, capacity - output]
    return functions


# A column for each good. Rows are activities (net output), and then households.
ACTIVITIES = table("""
        5  -0.9  -0.2    -1     0     0   0.4  -0.2    -1  -0.5     0  -0.5  -0.4     0
     -3.5     5  -0.5    -2     0     0   1.3  -0.4  -0.1  -0.4     0  -1.5  -0.2     0
     -0.1  -0.1     2    -2     0     0   1.2  -0.2  -0.1  -0.3     0  -1.5  -0.2     0
        0     0  -0.1     2     0  0.32     0  -0.1    -1  -0.3  -0.4  -0.1 -0.02     0
     -0.7  -0.8  -0.1    -2     4     0     0     0     0     0     0  -0.1  -0.4     0
        0     0  -0.8  -0.4     0   0.8   1.1    -1     0    -3     0  -1.5  -0.3     0
        0     0  -0.4  -1.8     0     0     6    -2  -0.2  -0.2     0  -2.5  -0.1     0
        0     0  -0.1  -1.6     0     0   1.8     2    -1  -0.2     0  -2.5  -0.1     0
        0     0  -0.1  -0.8     0     0   1.2  -0.5     2  -0.5     0  -1.5  -0.4     0
        0     0  -0.1  -0.2     0     0   0.4  -0.2  -0.2     1     0  -0.5  -0.4     0
        0     0     0     0     0     0   0.9     0     0     0     0    -1     0     0
        0     0     0     0     0  0.36     0     0     0     0  -0.4     0     0     0
        1     0     0  -0.4     0     0     0     0     0     0     0  -0.2 -0.04  -0.5
        0     1     0  -0.2     0     0     0     0     0     0     0  -0.1 -0.02  -0.4
        0     0     1  -0.2     0     0     0     0     0     0     0  -0.1 -0.02  -0.8
        0     0     0  -0.4     0     0     1     0     0     0     0  -0.2 -0.04  -1.2
        0     0     0  -0.4     0     0     0     1     0     0     0  -0.2 -0.04  -0.6
        0     0     0  -0.4     0     0     0     0     1     0     0  -0.2 -0.04  -0.7
        0     0     0  -0.4     0     0     0     0     0     1     0  -0.2 -0.04  -0.4
       -1     0     0  -0.2     0     0     0     0     0     0     0  -0.2 -0.04   0.5
        0    -1     0  -0.2     0     0     0     0     0     0     0  -0.1 -0.02   0.4
        0     0    -1  -0.2     0     0     0     0     0     0     0  -0.1 -0.02   0.8
        0     0     0  -0.4     0     0    -1     0     0     0     0  -0.2 -0.04   1.2
        0     0     0  -0.4     0     0     0    -1     0     0     0  -0.2 -0.04   0.6
        0     0     0  -0.4     0     0     0     0    -1     0     0  -0.2 -0.04   0.7
        0     0     0  -0.4     0     0     0     0     0    -1     0  -0.2 -0.04   0.4
""")
ENDOWMENTS = table("""
        0     0     0     0     0     0     0     0     0     0     2     3   0.6     0
        0     0     0     0     0     0     0     0     0     0   0.4     2   0.8     0
        0     0     0     0     0     0     0     0     0     0     0     0     1     0
        0     0     0     0     0     0     0     0     0     0   0.8   7.5   0.6     0
""")
BUDGET_SHARES = table("""
      0.1   0.2   0.1   0.1   0.1   0.3   0.1     0     0     0     0     0     0     0
      0.2   0.2   0.1   0.1   0.1   0.1   0.2     0     0     0     0     0     0     0
      0.3   0.2   0.3   0.1   0.1     0     0     0     0     0     0     0     0     0
      0.1   0.2   0.1   0.1   0.1   0.1   0.3     0     0     0     0     0     0     0
""")


def hansmcp(*z):
    """Scarf and Hansen (1973), in the GAMS model library."""
    prices, levels, incomes = z[:14], z[14:40], z[40:]
    excess = [
        dot(made, levels) + float(owned.sum()) - (dot(shares, incomes) / p if shares.any() else 0)
        for made, owned, shares, p in zip(
            ACTIVITIES.T, ENDOWMENTS.T, BUDGET_SHARES.T, prices, strict=True
        )
    ]
    budgets = [have - dot(owned, prices) for have, owned in zip(incomes, ENDOWMENTS, strict=True)]
    return [*excess, *(-dot(activity, prices) for activity in ACTIVITIES), *budgets]


def kojshin(a, b, c, d):
    """Kojima and Shindo (1986), in MCPLIB."""
    return [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]


def lcp4_box(a, b, c, d):
    """From JuMP's documentation."""
    return [2 - c - d, c - 2 * d + 2, a - b + 2 * c - 2 * d - 2, a + 2 * b - 2 * c + 4 * d - 6]


def mathiesen(level, good, labour, capital):
    """Mathiesen's (1987) Walrasian example. The last three unknowns are prices."""
    income = 5 * labour + 3 * capital
    return [
        labour + capital - good,
        level - 0.9 * income / good,
        5 - level - 0.1 * income / labour,
        3 - level,
    ]


def munson1(a, b, c):
    """Munson, in MCPLIB."""
    return [a + 2 * b + 3 * c - 1, b - c + 1, a + b + 1]


def nash10(*outputs):
    """Ten Cournot firms, after Murphy, Sherali and Soyster (1982), in MCPLIB."""
    costs, betas = [5, 3, 8, 5, 1, 3, 7, 4, 6, 3], [1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75]
    total = sum(outputs)
    price = (5000 / total) ** (1 / 1.2)
    return [
        cost + (10 * q) ** (1 / beta) - price * (1 - q / (1.2 * total))
        for q, cost, beta in zip(outputs, costs, betas, strict=True)
    ]


def transmcp(*z):
    """Dantzig's (1963) transport problem, in the GAMS model library."""
    shipped, rents, prices = (z[:3], z[3:6]), z[6:8], z[8:]
    freight = [[0.225, 0.153, 0.162], [0.225, 0.162, 0.126]]
    return [
        *(rents[i] + freight[i][j] - prices[j] for i in range(2) for j in range(3)),
        *(stock - sum(shipped[i]) for i, stock in enumerate([350, 600])),
        *(shipped[0][j] + shipped[1][j] - need for j, need in enumerate([325, 300, 275])),
    ]


PROBLEMS = [
    Problem(billups, [POSITIVE], [1 + 1.01**0.5]),
    Problem(
        capacity_investment, [POSITIVE, *[POSITIVE, POSITIVE, FREE, POSITIVE] * 5], [389.315068]
    ),
    Problem(
        hansmcp,
        [NUMERAIRE, *[(1e-5, None)] * 6, *[POSITIVE] * 37],
        [1.0, 0.9386858, 1.5359048, 1.14965, 1.0596642],
    ),
    Problem(kojshin, [POSITIVE] * 4),
    Problem(lcp4_box, [(0, 10)] * 4, [2.8, 0, 0.8, 1.2]),
    Problem(mathiesen, [POSITIVE, POSITIVE, NUMERAIRE, POSITIVE], [3, 6, 1, 5]),
    Problem(munson1, [POSITIVE] * 3, [1, 0, 0]),
    Problem(nash10, [POSITIVE] * 10, [7.441547, 4.097810, 2.590644, 0.935386, 17.948952]),
    Problem(transmcp, [POSITIVE] * 11),
]
