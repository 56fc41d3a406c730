"""All solutions of a small linear complementarity problem, by enumerating its supports."""

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.problems import Deadline, Program, Stop
from eqsolvers.backends.programs import open_session

_MOST_NODES = 20_000


def complementary_points(
    program: Program, pairs: Ints, shown: Ints, deadline: Deadline
) -> tuple[list[Floats], bool]:
    """Points of a linear program at which one column of each pair is zero.

    They differ in the `shown` columns. Also whether there are no others that do.
    """
    session, points, is_complete = open_session(program), list[Floats](), True
    # A face is one point if a random direction neither rises nor falls on it.
    slope = np.zeros(program.width)
    slope[shown] = np.random.default_rng(0).uniform(1, 2, len(shown))
    waiting = [(0, program.upper)]
    for _ in range(_MOST_NODES):
        if not waiting or deadline.passed:
            break
        depth, upper = waiting.pop()
        found = session.solve(0 * slope, program.lower, upper, deadline)
        if not found.converged or found.x is None:
            is_complete &= found.stop is Stop.INFEASIBLE
        elif depth < len(pairs):
            for column in pairs[depth]:
                waiting.append((depth + 1, np.where(np.arange(len(upper)) == column, 0.0, upper)))
        else:
            ends = [session.solve(side * slope, program.lower, upper, deadline) for side in (1, -1)]
            corners = [end.x for end in ends if end.converged and end.x is not None]
            is_complete &= len(corners) == 2 and np.allclose(
                corners[0][shown], corners[1][shown], 1e-7
            )
            for x in corners or [found.x]:
                if not any(np.allclose(x[shown], known[shown], 1e-7) for known in points):
                    points.append(x)
    return points, is_complete and not waiting
