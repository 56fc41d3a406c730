"""Equilibria at the tip of a norm or the apex of a cone, where the conditions have no solution.

Each norm |v| is rounded to sqrt(|v|**2 + e**2). The solution moves in a straight line as e falls,
and that line leads to the tip. The certificate then judges the game as it was declared.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from eqlib.forms.kkt import derive_kkt
from eqlib.game.game import Game
from eqlib.methods.outcome import Outcome
from eqlib.settings import Settings
from eqlib.verify.certificate import certify_followers
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.cones import with_norms
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.domains import as_rows, is_root, operate, rewritten
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.mcp.complementarity import BUILTIN, solve_complementarity

# The roundings e, as shares of each norm's usual size. A norm below _TIP times e is at its tip.
_RATIO, _TIP = 10.0, 100.0
_ROUNDINGS = _RATIO ** -np.arange(1, 12)
_BRIEF = {"restarts": 2}


def at_a_tip(game: Game, settings: Settings) -> Outcome | None:
    """The certified equilibrium, if the game has norms and one of them is zero there."""
    if len(game.leaders) or (settings.solver or BUILTIN) != BUILTIN:
        return None
    conic, cones = _in_norms(game)
    functions = Expressions.stack([conic.agents.costs, conic.constraints.bodies])
    squares, is_norm = _radicands(functions, game)
    if not is_norm.any():
        return None
    sizes, form = np.sqrt(squares.magnitude(game.variables.start, 1.0)), derive_kkt(conic)
    path, tips = [form.mcp.start], [np.full(len(form.mcp), np.nan)]
    for share in _ROUNDINGS:
        rounded = derive_kkt(_rounded(conic, functions, share * sizes * is_norm)).mcp
        problem = replace(rounded, start=path[-1])
        found = solve_complementarity(problem, BUILTIN, settings.deadline, _BRIEF)
        if not found.converged or (z := found.x) is None:
            break
        if not (is_norm & (squares(form.point(z)) < (_TIP * share * sizes) ** 2)).any():
            return None
        tip = z + (z - path[-1]) / (_RATIO - 1)
        tips.append(np.where(abs(tip) < 1e-2 * abs(z), 0.0, tip).clip(problem.lower, problem.upper))
        path.append(z)
        if np.allclose(form.point(tips[-1]), form.point(tips[-2]), rtol=1e-10, atol=0.0):
            break
    if len(path) < 3:
        return None
    x, duals = form.point(tips[-1]), form.duals(tips[-1])
    certificate = certify_followers(
        game, x, tolerance=settings.tolerance, finder=BUILTIN, deadline=settings.deadline
    )
    if not certificate.ok:
        return None
    duals[cones] = _for_squares(conic, cones, x) * duals[cones]
    return Outcome("solved", str(certificate), BUILTIN, x, duals, certificate)


def _in_norms(game: Game) -> tuple[Game, Ints]:
    """With each cone in squares as a norm, unless its dual is in use."""
    rows, variables, hidden = game.constraints, game.variables, game.constraints.dual_column < 0
    limits = np.where(hidden, rows.lower, -np.inf), np.where(hidden, rows.upper, np.inf)
    box = variables.lower, variables.upper, variables.start
    program, cones = with_norms(Program(game.agents.costs, rows.bodies, *limits, *box))
    lower, upper = rows.lower.copy(), rows.upper.copy()
    lower[cones], upper[cones] = program.row_lower[cones], program.row_upper[cones]
    rows = replace(rows, bodies=program.constraints, lower=lower, upper=upper)
    return replace(game, constraints=rows), cones


def _for_squares(conic: Game, cones: Ints, x: Floats) -> Floats:
    """From a norm's multiplier to that of the row in squares, which has none at the apex."""
    radii = abs(conic.constraints.bodies.take(cones).linear @ x)
    return np.divide(0.5, radii, out=np.full(len(cones), np.nan), where=radii > 0)


def _at_roots(functions: Expressions, root: Callable[[Any], Any]) -> Expressions:
    def apply(name: str, *arguments: Any) -> Any:
        return root(arguments[0]) if is_root(name, arguments) else operate(name, *arguments)

    return rewritten(functions, apply)


def _radicands(functions: Expressions, game: Game) -> tuple[Expressions, np.ndarray]:
    """What stands under each square root, and whether that root is convex and so a norm."""
    found: list[Any] = []

    def note(radicand: Any) -> Any:
        found.append(radicand)
        return ca.sqrt(radicand)

    _at_roots(functions, note)
    roots = as_rows([ca.sqrt(radicand) for radicand in found], functions)
    convex, concave = convex_rows(roots, game.variables.lower, game.variables.upper)
    return as_rows(found, functions), convex & ~concave


def _rounded(game: Game, functions: Expressions, roundings: Floats) -> Game:
    """`functions` are the game's costs and then its rows."""
    each, count = iter(roundings.tolist()), len(game.agents)
    smooth = _at_roots(functions, lambda radicand: ca.sqrt(radicand + next(each) ** 2))
    is_cost = np.arange(len(smooth)) < count
    return replace(
        game,
        agents=replace(game.agents, costs=smooth.take(is_cost)),
        constraints=replace(game.constraints, bodies=smooth.take(~is_cost)),
    )
