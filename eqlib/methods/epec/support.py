"""Other decisions, prices and multipliers under which the followers would do just the same."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.forms.kkt import KKT
from eqlib.game.game import PRICE
from eqlib.game.sizes import small_amounts
from eqlib.methods.epec.players import State
from eqsolvers.algebra.arrays import Floats, Mask, finite_or
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program

_BINDING = 1e-8
# An unbounded decision is moved by at most this many times its size.
_REACH = 10.0
# Beside a direction whose largest entry is 1, staying near the anchor only settles what is open.
_ANCHOR_WEIGHT = 1e-4
_ACCURATE = Controls(accuracy=1e-9)


class Support:
    """With the followers' quantities held, their conditions are linear in most of what is left.

    The marked `decisions` may change, and so may multipliers, and prices unless `hold_prices`.
    Whatever enters a condition or a limit nonlinearly is held too, so this is always an LP.
    """

    def __init__(self, kkt: KKT, state: State, decisions: Mask, hold_prices: bool = False) -> None:
        game, mcp = kkt.game, kkt.mcp
        known = game.constraints.dual_column
        duals = np.where(known >= 0, state.x[known], state.duals)
        self.kkt, self.z = kkt, kkt.lifted(state.x, duals)
        z, extra = self.z, len(mcp) - game.width
        self.small = np.r_[small_amounts(game, state.x), np.full(extra, 1e-2)]
        self.decisions = np.r_[decisions & ~game.variables.integer, np.zeros(extra, dtype=bool)]
        money = np.r_[game.variables.owner == PRICE, np.zeros(extra, dtype=bool)]
        money[kkt.multiplier[kkt.multiplier >= 0]] = True
        money[: game.width] &= not hold_prices
        money &= abs(mcp.functions(z)) <= _BINDING * mcp.functions.magnitude(z, self.small)
        self.free = money | self.decisions

        near = _BINDING * (abs(z) + self.small)
        self.rows = mcp.functions.take(kkt.unknown)
        self.lower = np.where(~money & (mcp.upper - z <= near), -np.inf, 0.0)[kkt.unknown]
        self.upper = np.where(~money & (z - mcp.lower <= near), np.inf, 0.0)[kkt.unknown]

    def keeping(self, rows: Expressions, lower: Floats, upper: Floats) -> "Support":
        """Add limits on functions of the game's columns."""
        self.rows = Expressions.stack([self.rows, rows])
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        return self

    def nearest(
        self, anchor: Floats, deadline: Deadline, direction: Floats | None = None
    ) -> State | None:
        """The state with decisions nearest the anchor, after minimising any `direction @ x`."""
        z, kkt = self.z.copy(), self.kkt
        columns = np.flatnonzero(self.free)
        rows = self.rows.restricted(columns, z).simplified()
        if not rows.is_affine:
            bent = np.r_[rows.products.left, rows.products.right, rows.nonlinear.columns]
            columns = np.delete(columns, bent)
            rows = self.rows.restricted(columns, z).linearized(z[columns])
        live = np.diff(rows.pattern.indptr) > 0
        excess = np.maximum(self.lower - rows.constant, rows.constant - self.upper)
        if not (live | (excess <= _BINDING * self.rows.magnitude(z, self.small))).all():
            return None
        chosen = np.flatnonzero(self.decisions[columns])
        reach = np.where(self.decisions, _REACH * np.maximum(abs(z), 1.0), np.inf)[columns]
        program = Program(
            Expressions.zeros(1, len(columns)),
            rows,
            self.lower,
            self.upper,
            finite_or(kkt.mcp.lower[columns], z[columns] - reach),
            finite_or(kkt.mcp.upper[columns], z[columns] + reach),
            z[columns],
        ).with_rows(live)
        program, away = program.with_columns(0.0, np.inf, np.zeros(2 * len(chosen)))
        above, below = (Expressions.variables(k, program.width) for k in np.split(away, 2))
        target = anchor[columns[chosen]]
        program = program.subject_to(
            Expressions.variables(chosen, program.width) - above + below, target, target
        )
        weights = np.zeros(program.width)
        weights[away] = 1.0
        if direction is not None and direction[columns[chosen]].any():
            weights[away] = _ANCHOR_WEIGHT
            weights[chosen] = direction[columns[chosen]] / abs(direction[columns[chosen]]).max()
        program = replace(program, objective=Expressions.affine(sp.csr_array(weights[None, :])))
        solution = solve_program(program, None, deadline, _ACCURATE)
        if not solution.converged or solution.x is None:
            return None
        z[columns] = np.clip(solution.x, program.lower, program.upper)[: len(columns)]
        return State(kkt.point(z), kkt.duals(z))
