"""Published bilevel problems, with their global optimistic optima. Both levels minimise.

Each names its publication, and the collection that its data were read from: BASBLib
(basblsolver/test-problems), BOLIB (ShenglongZhou/BOLIB), BilevelJuMP's tests or PAO's examples.
"""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import pyomo.environ as pyo

import eqlib as eq

FREE, POSITIVE = (None, None), (0, None)


class Problem(NamedTuple):
    """`levels` gives the leader's and then the follower's objective, each followed by its rows.

    `x` and `y` have the bounds of their variables, and `point` is the optimum if it is unique.
    """

    levels: Callable
    x: list
    y: list
    optimum: float
    point: tuple | None = None

    def build(self):
        m, variables = pyo.ConcreteModel(), []
        agents = m.leader, m.follower = eq.Leader(), eq.Agent()
        names = iter(inspect.signature(self.levels).parameters)
        for agent, own in zip(agents, (self.x, self.y), strict=True):
            for bounds in own:
                variables.append(pyo.Var(bounds=bounds))
                agent.add_component(next(names), variables[-1])
        for agent, (cost, *rows) in zip(agents, self.levels(*variables), strict=True):
            agent.cost, agent.rows = pyo.Objective(expr=cost), pyo.ConstraintList(rule=rows)
        return m, variables


PROBLEMS = {}


def problem(*data, **more):
    return lambda levels: PROBLEMS.setdefault(levels.__name__, Problem(levels, *data, **more))


@problem([(0, 10), (0, 5), (0, 15), (0, 20)], [(0, 20), (0, 20), (0, 40), (0, 40)], -6600)
def aiyoshi_shimizu_1981(x1, x2, x3, x4, y1, y2, y3, y4):
    """Aiyoshi and Shimizu, 1981 (Bard 1988 Example 2); BOLIB."""
    leader = [-(200 - y1 - y3) * (y1 + y3) - (160 - y2 - y4) * (y2 + y4), x1 + x2 + x3 + x4 <= 40]
    return leader, [
        (y1 - 4) ** 2 + (y2 - 13) ** 2 + (y3 - 35) ** 2 + (y4 - 2) ** 2,
        0.4 * y1 + 0.7 * y2 <= x1,
        0.6 * y1 + 0.3 * y2 <= x2,
        0.4 * y3 + 0.7 * y4 <= x3,
        0.6 * y3 + 0.3 * y4 <= x4,
    ]


@problem([(0, 50)], [(0, 50)], -49, (16, 11))
def anandalingam_white_1990(x, y):
    """Anandalingam and White, 1990, Example E1; BASBLib."""
    leader = [-x - 3 * y]
    return leader, [
        -x + 3 * y,
        x + 2 * y >= 10,
        x - 2 * y <= 6,
        2 * x - y <= 21,
        x + 2 * y <= 38,
        -x + 2 * y <= 18,
    ]


@problem([(0, 10)], [(0, 10)], 3.111111111, (0.8888889, 2.222222))
def bard_1984(x, y):
    """Bard, 1984, Example 1; BASBLib."""
    leader = [x + y]
    return leader, [
        -5 * x - y,
        x + 0.5 * y >= 2,
        -0.25 * x + y <= 2,
        x + 0.5 * y <= 8,
        x - 2 * y <= 2,
    ]


@problem([(0, 10)], [(0, 10)], 17, (1, 0))
def bard_1988(x, y):
    """Bard, 1988, Example 1; BASBLib."""
    leader = [(x - 5) ** 2 + (2 * y + 1) ** 2]
    return leader, [(y - 1) ** 2 - 1.5 * x * y, 3 * x - y >= 3, x - 0.5 * y <= 4, x + y <= 7]


@problem([(2, 4)], [(0, 10)] * 2, 2, (2, 6, 0))
def bard_1991(x, y1, y2):
    """Bard, 1991, Example 2.1; BASBLib."""
    leader = [x + y2]
    return leader, [2 * y1 + x * y2, y1 + y2 >= x + 4]


@problem([(0, 10)], [(0, 10)] * 2, -1)
def bard_1991_ties(x, y1, y2):
    """Bard, 1991, Example 2.2; BASBLib."""
    leader = [-x + 10 * y1 - y2]
    return leader, [-y1 - y2, x + y1 <= 1, x + y2 <= 1, y1 + y2 <= 1]


@problem([(-100, 100)], [(-100, 100)], 81.32786885, (10.01639, 0.8196721))
def bard_1998(x, y):
    """Bard, 1998, Example 8.1.3; BASBLib."""
    leader = [(x - 1) ** 2 + (y - 1) ** 2]
    return leader, [0.5 * y**2 + 500 * y - 50 * x * y]


@problem([(0, 10)] * 2, [(0, 10)] * 3, -26, (0, 0.9, 0, 0.6, 0.4))
def bard_falk_1982(x1, x2, y1, y2, y3):
    """Bard and Falk, 1982, Example 1; BASBLib."""
    leader = [-8 * x1 - 4 * x2 + 4 * y1 - 40 * y2 + 4 * y3]
    return leader, [
        x1 + 2 * x2 + y1 + y2 + 2 * y3,
        -y1 + y2 + y3 <= 1,
        2 * x1 - y1 + 2 * y2 - 0.5 * y3 <= 1,
        2 * x2 + 2 * y1 - y2 - 0.5 * y3 <= 1,
    ]


@problem([(0, 30)], [(0, 30)], -37, (19, 14))
def clark_westerberg_1988(x, y):
    """Clark and Westerberg, 1988; BASBLib."""
    leader = [x - 4 * y]
    return leader, [y, y <= 2 * x, 2 * x + 5 * y <= 108, 2 * x - 3 * y <= -4]


@problem([(0, 8)], [(0, 4)] * 2, -13, (5, 4, 2))
def clark_westerberg_1990(x, y1, y2):
    """Clark and Westerberg, 1990, Section 3.1; BASBLib."""
    leader = [-x - 3 * y1 + 2 * y2]
    return leader, [
        -y1,
        -2 * x + y1 + 4 * y2 <= 16,
        8 * x + 3 * y1 - 2 * y2 <= 48,
        -2 * x + y1 - 3 * y2 <= -12,
    ]


@problem([FREE], [POSITIVE], 23, (1, 6))
def conejo_2006(x, y):
    """Conejo et al., 2006, Decomposition Techniques, Section 7.2; BilevelJuMP."""
    leader = [-x + 4 * y, y + 2 * x <= 8]
    return leader, [-x - y, x + y <= 7, x >= 0, x <= 4]


@problem(
    [(0, 250)],
    [POSITIVE, (0, 150), (0, 100), FREE, POSITIVE, POSITIVE, POSITIVE],
    -190000,
    (50, 50, 150, 0, 15, 5, 3, 0),
)
def conejo_2016_investment(x, y1, y2, y3, lam, m1, m2, m3):
    """Conejo, Baringo, Kazempour and Siddiqui, 2016, strategic investment; BilevelJuMP."""
    leader = [40000 * x + 8760 * (10 - lam) * y1]
    return leader, [
        10 * y1 + 12 * y2 + 15 * y3 - 200 * lam + x * m1 + 150 * m2 + 100 * m3,
        y1 + y2 + y3 == 200,
        y1 <= x,
        lam - m1 <= 10,
        lam - m2 <= 12,
        lam - m3 <= 15,
    ]


@problem([(0, 10)] * 2, [(0.5, 1.5)] * 2, -1, (0.5, 0.5, 0.5, 0.5))
def de_silva_1978(x1, x2, y1, y2):
    """De Silva, 1978; BASBLib."""
    leader = [x1**2 - 2 * x1 + x2**2 - 2 * x2 + y1**2 + y2**2]
    return leader, [(y1 - x1) ** 2 + (y2 - x2) ** 2]


@problem([(1, 10)], [(1, 10)], 31.25, (1, 1))
def dempe_1992(x, y):
    """Dempe, 1992, Example 4.1; BASBLib."""
    leader = [(x - 3.5) ** 2 + (y + 4) ** 2]
    return leader, [(y - 3) ** 2, y**2 <= x]


@problem([(0, 200)], [POSITIVE], -3266.666667, (93.33333, 26.66667))
def henderson_quandt_1958(x, y):
    """Henderson and Quandt, 1958, Stackelberg duopoly; BOLIB."""
    leader = [(0.5 * (x + y) - 95) * x]
    return leader, [(y + 0.5 * x - 100) * y]


@problem([(0, 10)], [POSITIVE] * 2, 3.207700023, (4.060406, 2.682244, 1.487147))
def outrata_1994(x, y1, y2):
    """Outrata, 1994, Example 3.1; BOLIB."""
    leader = [0.5 * ((y1 - 3) ** 2 + (y2 - 4) ** 2)]
    return leader, [
        0.5 * (1 + 0.2 * x) * y1**2 + 0.5 * (1 + 0.1 * x) * y2**2 - (3 + 1.333 * x) * y1 - x * y2,
        -0.333 * y1 + y2 + 0.1 * x <= 1,
        y1**2 + y2**2 <= 9 + 0.1 * x,
    ]


@problem([(0, 2)], [POSITIVE], -102, (2, 100))
def pineda_morales(x, y):
    """Pineda and Morales, 2018, big-M counterexample; PAO."""
    leader = [-(x + y)]
    return leader, [y, 100 * x - y <= 100]


@problem([(0, 8)], [(0, 10)], 9, (3, 5))
def sahin_ciric_1998(x, y):
    """Sahin and Ciric, 1998, Example 3; BASBLib."""
    leader = [(x - 3) ** 2 + (y - 2) ** 2, y <= 2 * x + 1, 2 * y >= x + 2, x + 2 * y <= 14]
    return leader, [(y - 5) ** 2]


@problem([(0, 10)] * 2, [(0, 10)] * 3, -14.6, (0, 0.65, 0, 0.3, 0))
def savard_1989(x1, x2, y1, y2, y3):
    """Savard, 1989, thesis example; BASBLib."""
    leader = [-8 * x1 - 4 * x2 + 4 * y1 - 40 * y2 + 4 * y3, x1 + 2 * x2 - y3 <= 1.3]
    return leader, [
        2 * y1 + y2 + 2 * y3,
        -y1 + y2 + y3 <= 1,
        4 * x1 - 2 * y1 + 4 * y2 - y3 <= 2,
        4 * x2 + 4 * y1 - 2 * y2 - y3 <= 2,
    ]


@problem([(0, 15)], [(0, 20)], 100, (10, 10))
def shimizu_aiyoshi_1981(x, y):
    """Shimizu and Aiyoshi, 1981, Example 1; BASBLib."""
    leader = [x**2 + (y - 10) ** 2, y <= x]
    return leader, [(x + 2 * y - 30) ** 2, x + y <= 20]


@problem([(0, 10)], [(0, 10)], -12, (4, 4))
def shimizu_ishizuka_bard_1997(x, y):
    """Shimizu, Ishizuka and Bard, 1997, Example 16.1.1; BASBLib."""
    leader = [x - 4 * y]
    return leader, [y, x + y >= 3, y <= 2 * x, 2 * x + y <= 12, 3 * x - 2 * y <= 4]


@problem([(0, 10)], [(0, 10)], 22.5)
def tuy_2007(x, y):
    """Tuy, Migdalas and Hoai-Phuong, 2007, Example 1; BASBLib."""
    leader = [x**2 + y**2]
    return leader, [-y, 3 * x + y <= 15, x + y <= 7, x + 3 * y <= 15]
