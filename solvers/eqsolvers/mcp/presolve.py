"""The unknowns of an MCP that can be settled without solving it."""

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Mask, entry_rows, group_maxima, group_sums
from eqsolvers.algebra.problems import MCP


class Presolved:
    """`start` holds the values of the `settled` unknowns, until `completed` corrects them.

    Equal bounds settle an unknown, and so does the sign of a constant row. So does a capacity that
    is free and unlimited: its constraints never bind, and their multipliers are zero. Left in, it
    would draw an interior point method out towards infinity, where all accuracy is lost.
    """

    def __init__(self, problem: MCP) -> None:
        functions, lower, upper = problem.functions, problem.lower, problem.upper
        constant = functions.affine_rows & (abs(functions.linear) @ np.ones(len(lower)) == 0)
        floor = constant & (functions.constant > 0) & np.isfinite(lower)
        cap = constant & (functions.constant < 0) & np.isfinite(upper)
        self._problem, self._free = problem, np.flatnonzero(_free_capacities(problem))
        self._relaxed = sp.csr_array(functions.linear[:, self._free].T)
        self._relaxed.eliminate_zeros()
        self.start = np.where(floor, lower, np.where(cap, upper, problem.start.clip(lower, upper)))
        self.settled = floor | cap | (lower == upper)
        self.settled[self._free] = self.settled[self._relaxed.indices] = True
        self.start[self._relaxed.indices] = 0.0

    def completed(self, z: Floats) -> Floats:
        """With each free capacity just large enough."""
        if not len(self._free):
            return z
        z, lower = z.copy(), self._problem.lower[self._free]
        z[self._free] = np.where(np.isfinite(lower), lower, z[self._free])
        lacking = -self._problem.functions(z)[self._relaxed.indices] / self._relaxed.data
        z[self._free] += group_maxima(entry_rows(self._relaxed), lacking, len(self._free))
        return z


def _free_capacities(problem: MCP) -> Mask:
    """Unknowns without a cost or a cap, whose rise only loosens inequalities."""
    functions, lower, upper = problem.functions, problem.lower, problem.upper
    free = functions.affine_rows & (functions.constant == 0) & (upper == np.inf)
    products = functions.products
    free[np.r_[products.left, products.right, functions.nonlinear.columns]] = False
    # A row's sense is 1 if it is paired with a multiplier from 0 up, and -1 if from 0 down.
    sense = 1.0 * ((lower == 0) & (upper == np.inf)) - ((upper == 0) & (lower == -np.inf))
    linear = functions.linear
    loosens = linear.data * sense[entry_rows(linear)] > 0
    free &= group_sums(linear.indices, ~loosens & (linear.data != 0), len(free)) == 0
    chosen = np.flatnonzero(free)
    # Its own row must be the sum of those multipliers, each of which then has to be zero.
    effects = sp.csr_array(linear[:, chosen].T)
    mismatch = abs(effects.sign() + linear[chosen].sign())
    free[chosen] = (mismatch.sum(axis=1) == 0) & (abs(effects).sum(axis=1) > 0)
    return free
