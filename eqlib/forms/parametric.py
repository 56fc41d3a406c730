"""The equilibrium conditions with chosen Params as variables, linearised at a solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import RangedExpression

from eqlib.errors import ModelError
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.game.game import PARAMETER
from eqlib.game.reader import Binding, read_model
from eqlib.game.walker import Rows, Walker
from eqsolvers.algebra.arrays import Floats, Ints, floats, ints, sparse
from eqsolvers.mcp import solve_mcp

# A parameter varies by this share of its size, or of 1, to see which side of a kink it leads to.
_NUDGE = 1e-9


class Shifts(NamedTuple):
    """By MCP unknown and parameter: how functions and bounds shift, with the unknowns held."""

    functions: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Parametric:
    """At z. The parameters are its `columns`, and move by `nudges` to leave a kink."""

    binding: Binding
    form: KKT
    z: Floats
    columns: Ints
    nudges: Floats

    @cached_property
    def shifts(self) -> dict[int, Shifts]:
        """Those from below under -1, and those from above under 1."""
        at = self.binding, self.form, self.z, self.columns
        return {side: _shifts(*at, side * self.nudges) for side in (-1, 1)}


def derive_parametric(
    solved: Binding,
    x: Floats,
    duals: Floats | None,
    parameters: Sequence[Any],
    only: tuple[int, int] | None = None,
) -> Parametric:
    """It holds as any parameter falls or rises, or `only` as one moves to one side, -1 or 1.

    Raises `ModelError` if an agent's problem then has a kink that is not convex.
    """
    values = floats([pyo.value(parameter) for parameter in parameters])
    nudges = _NUDGE * np.maximum(abs(values), values == 0)
    ranges = {
        id(parameter): tuple(
            values[k] + side * nudges[k] * (only in (None, (k, side))) for side in (-1, 1)
        )
        for k, parameter in enumerate(parameters)
    }
    binding = read_model(solved.model, parameters, ranges)
    form = derive_kkt(binding.game)
    z, columns = (
        _carried_over(solved, x, duals, binding, form),
        np.flatnonzero(binding.game.variables.owner == PARAMETER),
    )
    return Parametric(binding, form, z, columns, nudges)


def _carried_over(
    solved: Binding, x: Floats, duals: Floats | None, binding: Binding, form: KKT
) -> Floats:
    """The solution in the new reading's unknowns. Each reading makes its own auxiliary ones."""
    game, old = binding.game, solved.game
    added = {old.variables.names[k]: k for k in np.flatnonzero(old.variables.auxiliary).tolist()}
    point, is_added = game.variables.start, game.variables.auxiliary
    for column, variable in enumerate(binding.variables):
        known = added.get(variable.name) if is_added[column] else solved.position(variable)
        if known is not None:
            point[column] = x[known]
    given = int((game.variables.owner == PARAMETER).sum())
    if (game.width - given, len(game.constraints)) == (old.width, len(old.constraints)):
        return form.lifted(point, duals)
    # It has pieces of kinks that the parameters' present values had hidden.
    rows = [solved.position(row) for row in binding.constraints]
    carried = floats([0.0 if k is None or duals is None else duals[k] for k in rows])
    z, is_new = form.lifted(game.tightened(point), carried), np.zeros(len(form.mcp), dtype=bool)
    is_new[: game.width] = is_added
    is_new[form.multiplier[[k is None for k in rows]]] = True
    for columns in (np.flatnonzero(is_new), np.arange(len(z))):
        found = solve_mcp(replace(form.mcp, start=z).restricted(columns, z))
        if found.converged and found.x is not None:
            z[columns] = found.x
    if not found.converged:
        raise ModelError("The equilibrium could not be found again with the parameters set free.")
    return form.lifted(game.tightened(form.point(z)), form.duals(z))


def _shifts(binding: Binding, form: KKT, z: Floats, columns: Ints, nudges: Floats) -> Shifts:
    parameters = [binding.variables[column] for column in columns]
    walker = Walker({id(p): k for k, p in enumerate(parameters)}, parametric=True)

    def rates(nodes: Sequence[Any]) -> tuple[Floats, Floats]:
        """The values of expressions in the parameters, and their derivatives."""
        rows = Rows(walker)
        for node in nodes:
            rows.add(0.0 if node is None else node)
            rows.close()
        read = rows.finish(len(parameters))
        slopes = read.jacobian(z[columns]).toarray()
        for k, nudge in enumerate(np.diag(nudges)) if walker.symbolic.kinks else ():
            slopes[:, k] = read.jacobian(z[columns] + nudge)[:, [k]].toarray().ravel()
        return read(z[columns]), slopes

    limits: list[list[Any]] = [[None, None] for _ in z]
    for column, variable in enumerate(binding.variables):
        if column not in columns:
            limits[column] = [variable._lb, variable._ub]
    function_shift = form.mcp.functions.jacobian(z)[:, columns].toarray()
    for row, constraint in enumerate(binding.constraints):
        if isinstance(relation := binding.survey.expression(constraint), RangedExpression):
            lower, _, upper = relation.args
            if form.slack[row] >= 0:
                limits[form.slack[row]] = [lower, upper]
            else:
                limit = lower if np.isfinite(binding.game.constraints.lower[row]) else upper
                function_shift[form.multiplier[row]] -= (
                    binding.game.constraints.sense[row] * rates([limit])[1][0]
                )
    shifts = []
    for side, bounds in enumerate((form.mcp.lower, form.mcp.upper)):
        values, slopes = rates([pair[side] for pair in limits])
        # A declared bound that a domain overrides moves nothing.
        shifts.append(np.where(np.isclose(values, bounds, 1e-12, 0)[:, None], slopes, 0.0))
    function_shift += _through_slopes(binding, form, z, rates)
    return Shifts(function_shift, *shifts)


def _through_slopes(binding: Binding, form: KKT, z: Floats, rates: Any) -> Floats | float:
    """The conditions are linear in anticipated slopes, so a unit change gives the derivative."""
    game = binding.game
    declared: dict[Any, Any] = {}
    market_row = {column: row for row, column in enumerate(game.markets.price_column.tolist())}
    for market in binding.survey.markets:
        for agent, slopes in market._slopes:
            for index, price in market.price.items():
                pair: Any = binding.position(agent), market_row.get(binding.position(price))
                if None not in pair and id(slopes[index]) not in binding.survey.slope_variables:
                    declared[pair[0], binding.pool_markets.get(pair, pair[1])] = slopes[index]
    changes = rates(list(declared.values()))[1]
    if not changes.any():
        return 0.0
    agents, rows = ints(list(declared)).T
    shift, base = np.zeros((len(z), changes.shape[1])), form.mcp.functions(z)
    for k in np.flatnonzero(changes.any(axis=0)):
        slopes = game.markets.slopes + sparse(
            agents, rows, changes[:, k], game.markets.slopes.shape
        )
        moved = replace(game, markets=replace(game.markets, slopes=slopes))
        shift[:, k] = derive_kkt(moved).mcp.functions(z) - base
    return shift
