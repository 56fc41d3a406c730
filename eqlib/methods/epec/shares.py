"""Gains as shares of the agents' objectives."""

import math
from collections.abc import Mapping

from eqlib.game.game import Game
from eqlib.game.names import ByName
from eqlib.game.sizes import small_amounts
from eqsolvers.algebra.arrays import Floats

# What is less than this share of an objective's terms is zero, but for a solver's rounding.
_ZERO = 1e-7


def gain_shares(game: Game, x: Floats, gains: Mapping[str, float]) -> ByName[float]:
    """By agent. Any gain on an objective of zero is an infinite share, and NaN stays."""
    costs = game.agents.costs
    sizes, zeros = abs(costs(x)), _ZERO * costs.magnitude(x, small_amounts(game, x))
    shares: ByName[float] = ByName()
    for name, size, zero in zip(game.agents.names, sizes.tolist(), zeros.tolist(), strict=True):
        endless = 0.0 if gains[name] <= zero else gains[name] * math.inf
        shares[name] = gains[name] / size if size > zero else endless
    return shares
