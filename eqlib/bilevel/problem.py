"""One leader's problem, with every other leader held still."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from eqlib.errors import ModelError
from eqlib.forms.kkt import KKT
from eqlib.game.checks import used_columns
from eqsolvers.algebra.arrays import Floats, Ints, Mask, floats
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import MCP, Program


@dataclass(frozen=True, eq=False)
class MPEC:
    """The leader's `program`, where `functions[k]` is also complementary to column `paired[k]`.

    `floor` and `cap` are that column's limits in the complementarity; the program's bounds may be
    tighter. Each row of `identities` is known to be zero at every feasible point.
    """

    program: Program
    functions: Expressions
    paired: Ints
    floor: Floats
    cap: Floats
    identities: Expressions

    @property
    def following(self) -> Mask:
        """The columns that the followers' conditions determine."""
        following = np.zeros(self.program.width, dtype=bool)
        following[self.paired] = True
        return following

    def followers(self, z: Floats) -> MCP:
        """The conditions on the paired columns, at the leader's decisions in z."""
        return MCP(self.functions.restricted(self.paired, z), self.floor, self.cap, z[self.paired])


def derive_mpec(kkt: KKT, leader: int | Ints, x: Floats) -> MPEC:
    """The columns are the KKT system's. Other leaders' are fixed at x, which is the start.

    Given several leaders, it holds the rows of them all, and one objective row for each.
    """
    game, size = kkt.game, len(kkt.mcp)
    if game.agents.is_pessimistic.any():
        raise ModelError("An MPEC lets ties fall the leader's way, but this one is pessimistic.")
    constraints = game.constraints
    start, lower, upper = kkt.lifted(x), kkt.mcp.lower.copy(), kkt.mcp.upper.copy()
    own = np.zeros(size, dtype=bool)
    own[: game.width] = np.isin(game.variables.owner, leader)
    held = np.flatnonzero(~kkt.unknown & ~own)
    start[held] = lower[held] = upper[held] = x[held]
    unpriced = np.flatnonzero((kkt.multiplier < 0) & (constraints.dual_column >= 0))
    idle = constraints.dual_column[unpriced]
    for row in unpriced[used_columns(game)[idle]][:1] if len(idle) else ():
        raise ModelError(
            f"eq.dual is used on '{constraints.names[row]}' of "
            f"{game.holder(constraints.owner[row])}, but a leader's constraints have no "
            "multipliers. Move the constraint to a follower."
        )
    start[idle] = lower[idle] = upper[idle] = 0.0

    moving = lower != upper
    keep, given = sp.diags_array(floats(moving), format="csr"), np.where(moving, 0.0, start)
    keep.eliminate_zeros()

    def seen(rows: Expressions) -> Expressions:
        return rows.widened(size).substitute(keep, given).simplified()

    rows, paired = np.isin(constraints.owner, leader), np.flatnonzero(kkt.unknown & moving)
    program = Program(
        seen(game.agents.costs.take(np.atleast_1d(leader))),
        seen(constraints.bodies.take(rows)),
        constraints.lower[rows],
        constraints.upper[rows],
        lower,
        upper,
        start,
        np.flatnonzero(game.variables.integer & own[: game.width]),
    )
    functions = seen(kkt.mcp.functions.take(paired))
    return MPEC(
        program, functions, paired, lower[paired], upper[paired], Expressions.zeros(0, size)
    )


def decided_columns(kkt: KKT) -> Mask:
    """Those that an agent chooses, as against prices and multipliers."""
    return np.r_[kkt.game.variables.owner >= 0, np.zeros(len(kkt.mcp) - kkt.game.width, bool)]
