"""Declarations that are valid, but almost surely not what was meant. Each gives one sentence."""

import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr.numeric_expr import NegationExpression

from eqlib.game.game import DUAL, PRICE, Game
from eqlib.game.names import listing, subject
from eqlib.game.reader import Binding
from eqsolvers.algebra.arrays import Mask, entry_rows, group_sums, sparse

_GAIN = re.compile(r"(^|_)(profit|surplus|utility|welfare|revenue|payoff|rent)s?$", re.I)
_NEGATED = re.compile(r"neg|minus|loss|lost", re.I)
_COST = re.compile(r"(^|_)(cost|bill|expense)s?$", re.I)
_ADVICE = re.compile(r" (Add a bound|Try other starting values|No conflict among)[^.]*\.")


def find_slips(binding: Binding) -> list[str]:
    return [*_reversed_senses(binding), *_limits_on_others(binding.game)]


def without_general_advice(message: str) -> str:
    """Advice for any failure misleads once the likely cause is known."""
    return _ADVICE.sub("", message)


def _reversed_senses(binding: Binding) -> Iterator[str]:
    """An agent that loses by selling, or seeks the worst of what its objective is called."""
    game, objectives = binding.game, [own[0] for own in binding.survey.objectives]
    minimises = game.agents.sense > 0
    names = [objective.local_name for objective in objectives]
    misnamed = np.array(
        [
            bool((_GAIN if least else _COST).search(name))
            and not _NEGATED.search(name)
            and not isinstance(objective.expr, NegationExpression)
            for least, name, objective in zip(minimises, names, objectives, strict=True)
        ],
        dtype=bool,
    )
    convex, concave = _curvatures(game)
    earns, loses = _payment_signs(game)
    # If all lose by selling, supply and demand may just be swapped, which changes no equilibrium.
    oriented = earns.any() or _sides_are_known(binding)
    backwards = loses & ~earns & (oriented | misnamed | concave) & (concave | ~convex)
    # A cost with economies of scale bends as a revenue does, and only its name tells them apart.
    revenue = minimises & concave & np.array([not _COST.search(name) for name in names], bool)
    wrong = backwards | ((misnamed | revenue) & ~earns & ~loses & ~convex)
    for group, aim, cure in (
        (wrong & minimises, "minimise", "Add sense=pyo.maximize, as Pyomo minimises by default."),
        (wrong & ~minimises, "maximise", "Remove sense=pyo.maximize."),
    ):
        if len(agents := np.flatnonzero(group)):
            who = subject(game.agents.names, agents, f"{{}} {aim}s", f"{{}} {aim}")
            effect = ", and so would rather sell cheap or buy dear" * bool(backwards[agents[0]])
            sure = (misnamed | concave)[agents[0]]
            other = "" if sure else " Or else it is on the wrong side of clears."
            yield f"Check the sense: {who} '{names[agents[0]]}'{effect}. {cure}{other}"


def _sides_are_known(binding: Binding) -> bool:
    """Whether some demand falls with its price, or some trade was stated by sell or buy."""
    markets = binding.game.markets
    slopes = markets.excess_supply.linear[:, markets.price_column].diagonal()
    return bool((slopes > 0).any()) or any(market._trades for market in binding.survey.markets)


def _curvatures(game: Game) -> tuple[Mask, Mask]:
    """The agents whose cost bends up in some own variable, and those where it only bends down."""
    terms, count = game.agents.costs.products, len(game.agents)
    own = (terms.left == terms.right) & (game.variables.owner[terms.left] == terms.rows)
    squares = sparse(terms.rows[own], terms.left[own], terms.weights[own], (count, game.width))
    up, down = (
        group_sums(entry_rows(squares), k * 1.0, count) > 0
        for k in (squares.data > 0, squares.data < 0)
    )
    return up, down & ~up


def _payment_signs(game: Game) -> tuple[Mask, Mask]:
    """The agents that earn by some net sale in a market, and those that lose by one."""
    terms, markets, owner = game.agents.costs.products, game.markets, game.variables.owner
    market_of = np.full(game.width, -1)
    market_of[markets.price_column] = np.arange(len(markets))
    paid = sp.csr_array((len(markets), game.width))
    for price, amount in ((terms.left, terms.right), (terms.right, terms.left)):
        own = (market_of[price] >= 0) & (owner[amount] == terms.rows)
        paid += sparse(market_of[price[own]], amount[own], terms.weights[own], paid.shape)
    both, agents = sp.csr_array(paid * markets.excess_supply.linear), np.arange(len(game.agents))
    earns, loses = (np.isin(agents, owner[both.indices[k]]) for k in (both.data < 0, both.data > 0))
    return earns, loses


def _limits_on_others(game: Game) -> Iterator[str]:
    """A follower's row on prices alone, which no choice of its own can keep."""
    rows, owner = game.constraints, game.variables.owner
    follows = ~np.append(game.agents.is_leader, True)[rows.owner]
    priced = follows & rows.bodies.holds(np.isin(owner, (PRICE, DUAL)))
    if priced.any() and len(found := np.flatnonzero(priced & ~rows.bodies.holds(owner >= 0))):
        yield (
            f"Check {listing(rows.names, found)}: it limits a price from inside "
            f"{game.holder(rows.owner[found[0]])}, which takes prices as given and cannot keep it. "
            "For a price cap or floor, write eq.Market(price_bounds=(floor, cap))."
        )
