"""What `select` asks for, as a cost."""

from typing import Any

from eqlib.errors import InputError
from eqlib.forms.planner import social_cost
from eqlib.game.game import Game
from eqsolvers.algebra.expressions import Expressions


def aim_of(game: Game, select: Any) -> Expressions:
    """What `select` asks to minimise. An expression has been read already."""
    if isinstance(select, Expressions):
        return -select
    if not (isinstance(select, str) and select in ("welfare", "profit", "worst")):
        raise InputError(
            f"select must be 'welfare', 'profit', 'worst' or an expression, not {select!r}."
        )
    if select == "profit":
        return game.agents.costs.take(game.agents.is_leader | (not len(game.leaders))).summed()
    return social_cost(game).scaled(-1.0 if select == "worst" else 1.0)
