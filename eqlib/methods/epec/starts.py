"""Other places from which to look for an equilibrium."""

from collections.abc import Iterator, Sequence

import numpy as np

from eqlib.game.game import Game
from eqsolvers.algebra.arrays import Floats, Mask, finite_or


def other_starts(
    game: Game, varied: Mask, order: Sequence[int], seed: int
) -> Iterator[tuple[Floats, tuple[int, ...]]]:
    """Endless pairs of a point and an order of play, with new values in the `varied` columns.

    The lower bounds come first, in the order given and reversed: where rivals offer at the floor,
    the first to move sets the price. Then come the upper bounds, and then seeded random draws.
    """
    variables, random = game.variables, np.random.default_rng(seed)
    x, order = variables.start, tuple(order)

    def placed(values: Floats) -> Floats:
        values = np.where(variables.integer, np.round(values), values)
        return np.where(varied, np.clip(values, variables.lower, variables.upper), x)

    if np.isfinite(variables.lower[varied]).any():
        for turns in dict.fromkeys([order, order[::-1]]):
            yield placed(finite_or(variables.lower, x)), turns
    if np.isfinite(variables.upper[varied]).any():
        yield placed(finite_or(variables.upper, x)), order
    while True:
        # An unbounded variable has no scale but its value, so several are tried.
        reach = np.maximum(abs(x), 1.0) * 10 ** random.uniform(0, 2)
        low, high = finite_or(variables.lower, x - reach), finite_or(variables.upper, x + reach)
        edge = np.where(variables.integer, 0.499, 0.0)
        yield (
            placed(random.uniform(low - edge, high + edge)),
            tuple(random.permutation(order).tolist()),
        )
