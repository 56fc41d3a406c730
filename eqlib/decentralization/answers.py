"""What a `Result` or a `Pricing` says of the game's constraints."""

import math
from collections.abc import Sequence
from typing import Any

from eqlib.errors import InputError
from eqlib.result import Result
from eqlib.uplift import Pricing


def solved_model(answer: Any) -> Any:
    """The game of an answer that may be written back."""
    if not isinstance(answer, Result | Pricing):
        raise InputError(
            f"Pass what eq.solve or eq.pricing returns, not a {type(answer).__name__}."
        )
    if isinstance(answer, Result) and not answer.solved:
        lumpy = answer._binding.game.variables.integer.any() and answer.status == "stationary"
        raise InputError(
            f"Only a solved result can be written back. This one is {answer.status}."
            + (" Pass eq.pricing(model) for the efficient dispatch and its prices." * bool(lumpy))
        )
    return answer._binding.model


def multipliers(answer: Any, rows: Sequence[Any]) -> list[float]:
    """The rise in profit per unit of each row's bound, or NaN where the answer has none."""
    binding = answer._binding
    constraints = binding.game.constraints
    if isinstance(answer, Pricing):
        priced = ((constraints.owner < 0) | (constraints.dual_column >= 0)).nonzero()[0].tolist()
        known = {
            id(binding.constraints[k]): -constraints.sense[k] * answer.prices[name]
            for k in priced
            if (name := constraints.names[k]) in answer.prices
        }
    elif answer._outcome.duals is None:
        known = {}
    else:
        values = (-constraints.sense * answer._outcome.duals).tolist()
        known = dict(zip(map(id, binding.constraints), values, strict=True))
    return [known.get(id(row), math.nan) for row in rows]
