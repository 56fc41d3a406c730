"""The set of prices and duals that support one dispatch."""

import math
from dataclasses import replace

import numpy as np
import qdldl
import scipy.sparse as sp

from eqlib.bilevel.compact import as_compact
from eqlib.bilevel.pairs import as_pairs
from eqlib.bilevel.problem import MPEC
from eqlib.errors import ModelError
from eqlib.explain.activity import activity
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.forms.responses import best_responses
from eqlib.game.game import DUAL, PRICE, Game
from eqsolvers.algebra.arrays import Floats, Ints, Mask, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import NEVER, Program, Solution, SolverError, Stop
from eqsolvers.algebra.scaling import scaled_mcp
from eqsolvers.backends.programs import solve_program
from eqsolvers.search.decomposition import part_trees

_REGULARISATION, _PASSES, _NO_MOVE = 1e-9, 8, 1e-11
_MOST_NODES, _ROOM = 5000, 1e-5


class SupportingPrices:
    """With quantities held, the conditions are linear in prices and multipliers: a polyhedron.

    Where a price enters a kink or an inequality, which piece or limit binds may change with it.
    Those conditions stay complementarity pairs, and the set is a union of polyhedra.
    """

    def __init__(self, game: Game, x: Floats, duals: Floats | None) -> None:
        form = self.form = derive_kkt(game)
        self._point = form.lifted(x, duals)
        mcp, self._units, _ = scaled_mcp(replace(form.mcp, start=self._point))
        z, state = mcp.start, activity(mcp, mcp.start)
        movable, switching = _moving_with_prices(form)
        self._columns = np.flatnonzero(movable)
        # A slack row keeps its multiplier at zero, and a surplus keeps its price on the floor.
        held = movable & ~state.balanced & ~switching
        rows = mcp.functions.restricted(self._columns, z).simplified()
        if not rows.is_affine:
            raise ModelError("Price ranges need conditions that are linear in the prices.")
        may_exceed = state.at_lower & (~movable | held)
        may_fall_short = state.at_upper & (~movable | held)
        # Written in changes from the point, which then keeps every row exactly.
        # Beside a huge price a whole margin looks like rounding, but it is room to move in.
        values = mcp.functions(z)
        has_room = (state.at_lower | state.at_upper) & (abs(values) > _ROOM)
        values[state.balanced & ~has_room] = 0.0
        lower = np.where(held | (switching & state.at_lower), 0.0, mcp.lower - z)
        upper = np.where(held | (switching & state.at_upper), 0.0, mcp.upper - z)
        program = Program(
            Expressions.zeros(1, len(self._columns)),
            Expressions.affine(rows.linear),
            np.where(may_fall_short, -np.inf, np.minimum(-values, 0.0)),
            np.where(may_exceed, np.inf, np.maximum(-values, 0.0)),
            lower[movable],
            upper[movable],
            np.zeros(len(self._columns)),
        ).with_rows(form.unknown & ~switching & (np.diff(rows.linear.indptr) > 0))
        # Most prices follow from the equations alone, and the linear programs need only the rest.
        free = np.flatnonzero(_undetermined(program) | switching[movable])
        self._free, origin = self._columns[free], program.start
        program = program.restricted(free, origin)
        self._set = MPEC(
            program.with_rows(np.diff(program.constraints.linear.indptr) > 0),
            Expressions.affine(rows.linear, values).take(switching).restricted(free, origin),
            np.flatnonzero(switching[self._free]),
            lower[switching],
            upper[switching],
            Expressions.zeros(0, len(free)),
        )

    def _farthest(self, within: MPEC, columns: Ints, weights: Floats) -> Floats | None:
        """The change that minimises the weighted columns; None if there is no end to it."""
        change, free = np.zeros(len(columns)), np.isin(columns, self._free)
        if not free.any():
            return change
        places, program = np.searchsorted(self._free, columns[free]), within.program
        aim = Expressions.affine(sparse(0 * places, places, weights[free], (1, program.width)))
        solution = _minimised(replace(within, program=replace(program, objective=aim)))
        if solution.stop is Stop.UNBOUNDED:
            return None
        if not solution.converged or solution.x is None:
            raise SolverError(f"The range of a price could not be found: {solution.message}")
        change[free] = solution.x[places]
        return change

    def range_of(self, column: int) -> tuple[float, float]:
        if column not in self._columns:
            raise ModelError(f"'{self.form.names[column]}' is not a market price or a dual.")
        ends = []
        for sign in (1.0, -1.0):
            change = self._farthest(self._set, np.array([column]), np.array([sign]))
            end = -sign * math.inf if change is None else change[0] * self._units[column]
            ends.append(float(self._point[column] + end))
        if ends[1] - ends[0] > 1e-7 * self._units[column] and not self._is_convex():
            raise ModelError(
                "Price ranges need convex agents. For others, a price can fit the first-order "
                "conditions and still make the agent move."
            )
        game, at_zero = self.form.game, ends[0] <= 1e-7 * self._units[column]
        if game.assumptions and at_zero and self.form.mcp.lower[column] < 0:
            raise ModelError(
                f"To remove a kink, it was assumed that {game.assumptions[0]}. So the range of "
                f"'{self.form.names[column]}' is not known below 0: give the market price_bounds."
            )
        return ends[0], ends[1]

    def _is_convex(self) -> bool:
        game = self.form.game
        return best_responses(
            game, self.form.point(self._point), ~game.agents.is_leader
        ).program.is_convex()

    def not_unique(self, columns: Ints) -> Mask:
        """Marks columns that can differ, by pushing them both ways along a random line.

        One may stay put so that others can go further, so the rest are pushed until none moves.
        """
        program = self._set.program
        lower, upper = program.lower.copy(), program.upper.copy()
        asked = np.isin(self._free, columns)
        lower[asked], upper[asked] = np.maximum(lower[asked], -1), np.minimum(upper[asked], 1)
        near = replace(self._set, program=replace(program, lower=lower, upper=upper))
        loose, random = np.zeros(len(columns), dtype=bool), np.random.default_rng(0)
        while len(rest := np.flatnonzero(~loose)):
            weights = random.uniform(1, 2, len(rest))
            for sign in (1, -1):
                change = self._farthest(near, columns[rest], sign * weights)
                assert change is not None
                loose[rest] |= abs(change) > 1e-5
            if not loose[rest].any():
                break
        return loose


def _moving_with_prices(form: KKT) -> tuple[Mask, Mask]:
    """The unknowns that may change at the same dispatch, and those whose active limit may too.

    They are the prices, the multipliers, and what eqlib added to stand for a function of prices.
    """
    game, size = form.game, len(form.mcp)
    rows, conditions, functions = game.constraints, game.conditions, form.mcp.functions
    is_price, follows = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
    is_price[: game.width] = np.isin(game.variables.owner, (PRICE, DUAL))
    added = np.r_[game.variables.auxiliary, np.ones(size - game.width, dtype=bool)]
    while True:
        driven = (is_price | follows)[: game.width]
        priced_rows = rows.bodies.holds(driven)
        written = conditions.functions.holds(driven) | conditions.gauges.holds(driven)
        reached = np.r_[
            rows.defined_column[priced_rows],
            form.slack[priced_rows],
            conditions.column[written],
            form.gauge[written],
        ]
        reached = reached[(reached >= 0) & added[reached] & ~follows[reached]]
        if not len(reached):
            break
        follows[reached] = True
    is_multiplier = np.isin(np.arange(size), form.multiplier)
    limited = np.isfinite(form.mcp.lower) | np.isfinite(form.mcp.upper)
    switching = follows | (is_multiplier & functions.holds(is_price | follows))
    return is_price | follows | is_multiplier, switching & limited


def _minimised(problem: MPEC) -> Solution:
    """From a feasible point of zeros, by branch and bound on the pairs if there are any."""
    if not len(problem.paired):
        return solve_program(problem.program)
    compact = as_compact(as_pairs(problem))
    whole, aim = compact.problem, compact.problem.program.objective
    x = whole.program.start.copy()
    for columns, search in part_trees(
        whole, np.zeros_like(compact.leaders_rows), compact.relaxation
    ):
        if not aim.linear[:, columns].count_nonzero():
            continue
        search.offer(x[columns])
        search.advance(_MOST_NODES, _NO_MOVE, NEVER)
        if search.unbounded_point is not None:
            return Solution(Stop.UNBOUNDED, "")
        if search.point is None or search.bound < search.cost - 1e-7 * (1 + abs(search.cost)):
            return Solution(Stop.LIMIT, "", message="the prices enter too many kinks")
        x[columns] = search.point
    return Solution(Stop.CONVERGED, "", x)


def _undetermined(program: Program) -> Mask:
    """The columns that a random vector keeps when projected on the null space of the equations.

    An inexact projection keeps too many, which costs only time.
    """
    free = program.lower < program.upper
    equations = program.constraints.linear[np.flatnonzero(program.row_lower == program.row_upper)]
    equations = equations[:, np.flatnonzero(free)]
    height, width = equations.shape
    if not (height and width):
        return free
    blocks = [
        [sp.eye_array(width), equations.T],
        [equations, -_REGULARISATION * sp.eye_array(height)],
    ]
    system = sp.csc_matrix(sp.block_array(blocks))
    try:
        factors = qdldl.Solver(system)
    except (RuntimeError, ValueError):
        return free
    vector = np.random.default_rng(0).standard_normal(width)
    for _ in range(_PASSES):  # Each subtracts only what still breaks the equations.
        vector = vector - factors.solve(np.r_[np.zeros(width), equations @ vector])[:width]
    free[free] = ~(abs(vector) <= _NO_MOVE)
    return free
