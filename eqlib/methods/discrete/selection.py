"""The best equilibrium by some measure, with a proof that none is better."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eqlib.errors import ModelError
from eqlib.forms.aims import aim_of
from eqlib.game.game import SHARED, Game
from eqlib.methods.discrete.search import CutSearch, checked_agents, suits_cuts
from eqlib.methods.epec.enumeration import all_equilibria
from eqlib.methods.outcome import Outcome
from eqlib.methods.stages.ties import certified_exactly
from eqlib.settings import Settings
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Stop

_NAMES = {"welfare": "more welfare", "profit": "more profit", "worst": "less welfare"}
_NONE = "No pure equilibrium exists. For a mixed one, pass mixed=True."


def select_equilibrium(game: Game, settings: Settings, select: Any, gap: float) -> Outcome:
    """In a game without leaders, or one in which the leaders have only so many choices."""
    aim, better = aim_of(game, select), _NAMES.get(select if isinstance(select, str) else "")
    better = better or "a larger value"
    sign = 1.0 if isinstance(select, str) and select == "worst" else -1.0
    if len(game.leaders) or not suits_cuts(game, checked := checked_agents(game)):
        return _from_the_list(game, settings, aim, better, sign)
    found = CutSearch(game, checked, aim, settings).run(gap)
    among = "equilibrium" if not checked.any() else "pure equilibrium"
    if (game.constraints.owner == SHARED).any() and not checked.all():
        among = "equilibrium with common multipliers on the shared constraints"
    if not game.constraints.bodies.is_affine:
        among += " at which the KKT conditions hold"
    if found.x is None or found.duals is None:
        if found.stop is Stop.INFEASIBLE and not found.is_boxed:
            is_proof = among in ("equilibrium", "pure equilibrium")
            message = _NONE if checked.any() and is_proof else f"There is no {among}."
            return Outcome(
                "failed", message, "scip", details={"exists": False if is_proof else None}
            )
        if found.stop is Stop.LIMIT:
            return Outcome("limit", "The search ended before it found an equilibrium.", "scip")
        message = f"The search stopped, because {found.message}. Bound the variables and prices."
        return Outcome("failed", message, "scip")
    late = replace(settings, deadline=settings.deadline.with_grace())
    outcome = certified_exactly(game, found.x, found.duals, late)
    assert outcome.x is not None
    cost = float(aim(outcome.x)[0])
    bound = -math.inf if found.is_boxed else min(found.bound, cost)
    share = (cost - bound) / (abs(cost) or 1.0)
    details = {"bound": sign * bound + 0.0, "gap": None}
    if outcome.status != "solved":
        return replace(outcome, details=details)
    if found.stop is Stop.CONVERGED and not found.is_boxed:
        message = f"No {among} has {better} than {sign * bound + 0.0:.8g}."
        return replace(outcome, message=f"{outcome.message} {message}", details=details)
    message = f"This is an equilibrium, but one with {better} was not ruled out"
    message += f" (the gap is {share:.2%})." if np.isfinite(share) else "."
    return replace(outcome, status="limit", message=message, details=details | {"exists": True})


def _from_the_list(
    game: Game, settings: Settings, aim: Expressions, better: str, sign: float
) -> Outcome:
    listed, is_complete = all_equilibria(game, settings)
    if not listed and is_complete:
        return Outcome("failed", _NONE, "scip", details={"exists": False})
    if not listed and not settings.deadline.passed and not game.variables.integer.any():
        raise ModelError(
            "select needs agents that are convex, or quadratic with linear constraints, or that "
            "have only so many choices. Use eq.equilibria with rank=, which proves nothing."
        )
    if not listed:
        status: Any = "limit" if settings.deadline.passed else "failed"
        return Outcome(status, "No equilibrium was found. Try eq.equilibria with rank=.", "scip")
    costs = [float(aim(one.x)[0]) for one in listed if one.x is not None]
    best = listed[int(np.argmin(costs))]
    if is_complete:
        message = f"{best.message} Of all {len(listed)} pure equilibria, none has {better}."
        return replace(best, message=message, details={"bound": sign * min(costs) + 0.0})
    message = f"This is the best of {len(listed)} equilibria, but there may be others."
    return replace(best, status="limit", message=message, details={"exists": True})
