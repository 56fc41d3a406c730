"""A mixed equilibrium of a game in normal form."""

import numpy as np

from eqsolvers.algebra.arrays import Floats, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import MCP, Deadline
from eqsolvers.mcp import solve_mcp


def mixed_equilibrium(costs: Floats, deadline: Deadline) -> list[Floats] | None:
    """Each player's probabilities. `costs[..., i]` is player i's, with one axis for each player.

    A move is played only if its expected cost is the least, v_i:  0 <= p_i(s) _|_ c_i(s, p) >= v_i.
    """
    *sizes, count = costs.shape
    firsts, moves = np.cumsum([0, *sizes]), sum(sizes)
    width, profiles = moves + count, np.indices(sizes).reshape(count, -1) + firsts[:-1, None]
    player = np.repeat(np.arange(count), sizes)
    membership = sparse(moves + player, np.arange(moves), 1.0, (width, width))
    functions = Expressions.affine(
        membership - membership.T, np.r_[np.zeros(moves), -np.ones(count)]
    )
    for i in range(count):
        # What a player cannot change is taken out, and the rest is scaled to [1, 2].
        own = costs[..., i] - costs[..., i].min(axis=i, keepdims=True)
        terms = Expressions.zeros(own.size, width).shifted(1 + own.ravel() / (own.max() or 1.0))
        for others in np.delete(profiles, i, axis=0):
            terms = terms.times_variables(others)
        functions += terms.summed(profiles[i], width)
    lower = np.r_[np.zeros(moves), np.full(count, -np.inf)]
    start = np.r_[1 / np.array(sizes)[player], np.ones(count)]
    found = solve_mcp(MCP(functions, lower, np.full(width, np.inf), start), deadline)
    if not found.converged or found.x is None:
        return None
    played = np.split(np.where(found.x > 1e-10, found.x, 0.0)[:moves], firsts[1:-1])
    return [shares / shares.sum() for shares in played]
