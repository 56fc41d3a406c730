"""A market: prices, and the condition that clears it."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.visitor import identify_variables

from eqlib.declare.agents import AgentData
from eqlib.errors import ModelError


class Market(ScalarBlock):
    r"""A price for each index of `sets`, which adjusts until supply meets demand.

    The clearing condition is complementary to the price $p$:

    $$\text{supply} - \text{demand} \;\perp\; p_{\min} \le p \le p_{\max}.$$

    So a price at its floor allows a surplus, and at its cap a shortage. A fixed price is taken as
    given, and the market need not clear there.

    Args:
        *sets: Index sets, such as buses and hours. With none there is a single price.
        price_bounds: The floor and the cap, as a Var's `bounds`. None is no limit.
        **block_options: Passed to Pyomo's Block.

    Attributes:
        price: The Var to use in the agents' objectives. No agent chooses it.
    """

    def __init__(self, *sets: Any, price_bounds: Any = (None, None), **block_options: Any) -> None:
        super().__init__(**block_options)
        self.price = pyo.Var(*sets, bounds=price_bounds)
        self._cleared = self._stated = False
        # (sign, {index: expression}): +1 for supply, -1 for demand.
        self._sides: list[tuple[float, dict[Any, Any]]] = []
        self._slopes: list[tuple[Any, dict[Any, Any]]] = []
        self._pools = ComponentMap()  # By agent: {index: key}.
        # By sign: the side that sums all trades, and what was stated, to catch a repetition.
        self._trades: dict[float, dict[Any, Any]] = {}
        self._counted = {1.0: ComponentSet(), -1.0: ComponentSet()}

    def sell(self, quantity: Any, weights: Any = None) -> Any:
        r"""Add a sale to the supply, and return its revenue for the seller's objective:

        $$\sum_k w_k \, p_k \, q_k.$$

        A market whose trades are all stated by `sell` and `buy` needs no `clears`.

        Args:
            quantity: $q$, in any form that `clears` takes. A Var or a dict may leave out the
                indices at which nothing is traded. A negative sale is a purchase.
            weights: $w$, in the same forms, such as the hours or the probability of each index.
        """
        return self._trade(1.0, quantity, weights, "sale")

    def buy(self, quantity: Any, weights: Any = None) -> Any:
        """Add a purchase to the demand, and return its cost for the buyer's objective.

        Args:
            quantity: As in `sell`. A number is a fixed demand.
            weights: As in `sell`.
        """
        return self._trade(-1.0, quantity, weights, "purchase")

    def _trade(self, sign: float, quantity: Any, weights: Any, role: str) -> Any:
        amounts = self._by_index(quantity, role, self._indices_of(quantity, role))
        factors = self._by_index(1 if weights is None else weights, "weight", amounts)
        self._count_once(sign, quantity, [quantity])
        if sign not in self._trades:
            self._trades[sign] = dict.fromkeys(self.price, 0)
            self._sides.append((sign, self._trades[sign]))
        side, self._cleared = self._trades[sign], True
        for index, amount in amounts.items():
            side[index] = side.get(index, 0) + amount
        return sum(factors[k] * self.price[k] * amount for k, amount in amounts.items())

    def _indices_of(self, quantity: Any, role: str) -> Any:
        if not (_is_table(quantity) and self.price.is_constructed()):
            return None
        for index in (indices := list(quantity.keys())):
            if index not in self.price:
                raise ModelError(
                    f"Market '{self.name}': the {role} has an entry at {index!r}, where the market "
                    "has no price. Index it like the market, or give a function of the index."
                )
        return indices

    def _count_once(self, sign: float, source: Any, parts: Iterable[Any]) -> None:
        counted = self._counted[sign]
        for part in parts:
            if _is_decision(part) and part in counted:
                raise ModelError(
                    f"Market '{self.name}' already counts '{part.name}' as "
                    f"{'supply' if sign > 0 else 'demand'}. State each trade once, by sell, buy or "
                    "clears, and reuse the payment that sell or buy returns."
                )
        if _is_decision(source):
            counted.add(source)

    def clears(self, *, supply: Any, demand: Any) -> None:
        """State the clearing condition, once. It adds to any trades by `sell` and `buy`.

        Args:
            supply: A number, an expression, a function of the index, or anything indexed like the
                price, such as a Var, a Param or a dict.
            demand: In the same forms. It may depend on the price.
        """
        if self._stated:
            raise ModelError(
                f"Market '{self.name}' is already cleared. Add to it with .include(...)."
            )
        sides = self._by_index(supply, "supply"), self._by_index(demand, "demand")
        for sign, source, side in zip((1.0, -1.0), (supply, demand), sides, strict=True):
            terms = filter(_is_pyomo, side.values()) if sign in self._trades else ()
            held = (variable for term in terms for variable in identify_variables(term))
            self._count_once(sign, source, (k for v in held for k in (v, v.parent_component())))
        self._sides += zip((1.0, -1.0), sides, strict=True)
        self._cleared = self._stated = True

    def include(self, *, supply: Any = 0, demand: Any = 0) -> None:
        """Add a further seller or buyer to the clearing condition.

        Args:
            supply: Added to the supply, in any form that `clears` takes.
            demand: Added to the demand.
        """
        self._sides += [
            (1.0, self._by_index(supply, "supply")),
            (-1.0, self._by_index(demand, "demand")),
        ]

    def anticipate(self, agent: Any, slope: Any, pool: Any = None) -> None:
        r"""Give an agent market power, as a conjectured slope of the price.

        The agent expects $\partial p / \partial q = -s$ for its own net sales $q$. A producer with
        cost $c$ then sells until $p - s q = c'(q)$. A later call replaces an earlier one.

        Args:
            agent: An agent, or an indexed one for all its members.
            slope: $s$, in any form that `clears` takes. 0 is a price taker, and the size of the
                inverse demand's slope is Cournot. It may hold variables, as `price / (e * total)`
                does for a constant elasticity $e$; the agent takes its value as given.
            pool: A function or a table that gives a key for each index, as `lambda bus, t: t`. All
                prices with one key then fall by $s$ for each unit of the agent's total sales under
                that key, so it takes their differences as given. A table of slopes may go by key.
        """
        family = isinstance(agent, IndexedComponent) and agent.is_indexed()
        agents = list(agent.values()) if family else [agent]
        if not all(isinstance(member, AgentData) for member in agents):
            raise ModelError(f"Market '{self.name}': anticipate takes an eq.Agent, not '{agent}'.")
        keys = None if pool is None else self._pool_keys(pool)
        slopes = self._by_index(slope, "slope") if keys is None else self._pool_slopes(slope, keys)
        for member in agents:
            self._slopes.append((member, slopes))
            if keys is None:
                self._pools.pop(member, None)
            else:
                self._pools[member] = keys

    def _pool_keys(self, pool: Any) -> dict[Any, Any]:
        if not (callable(pool) or _is_table(pool)):
            raise ModelError(
                f"Market '{self.name}': pool must give a key for each index, as a function or a "
                "table. For one pool of all prices, write pool=lambda *index: 0."
            )
        keys = self._spread(pool, "pool")
        return {index: pyo.value(key) if _is_pyomo(key) else key for index, key in keys.items()}

    def _pool_slopes(self, slope: Any, keys: dict[Any, Any]) -> dict[Any, Any]:
        """One object for each pool, so that a slope that varies is one variable."""
        is_by_key = _is_table(slope) and all(key in slope for key in keys.values())
        if is_by_key and not all(index in slope for index in keys):
            slope = {index: slope[key] for index, key in keys.items()}
        slopes, first = self._by_index(slope, "slope"), dict[Any, Any]()
        for index, key in keys.items():
            one, other = slopes[index], slopes[first.setdefault(key, index)]
            if _is_pyomo(one) or _is_pyomo(other):
                is_same = one is other or compare_expressions(one, other)
            else:
                is_same = not abs(one - other) > 1e-9 * abs(one)
            if not is_same:
                raise ModelError(
                    f"Market '{self.name}': the prices of the pool {key!r} fall by one slope, but "
                    f"it is {other}{_at(first[key])} and {one}{_at(index)}. Give the slope of the "
                    "pool's total demand."
                )
        return {index: slopes[first[key]] for index, key in keys.items()}

    def _spread(self, source: Any, role: str, indices: Any = None) -> dict[Any, Any]:
        if not self.price.is_constructed():
            raise ModelError(
                f"Add the Market to a concrete model before giving it a {role}. In an "
                "AbstractModel, do this in a BuildAction or on the instance."
            )
        indices = self.price if indices is None else indices
        if inspect.isfunction(source) or (callable(source) and not _is_pyomo(source)):
            return dict(self._called(source, role, indices))
        if _is_table(source):
            return dict(self._looked_up(source, role, indices))
        return dict.fromkeys(indices, source)

    def _by_index(self, source: Any, role: str, indices: Any = None) -> dict[Any, Any]:
        values = self._spread(source, role, indices)
        for index, value in values.items():
            numeric = _is_pyomo(value) and value.is_numeric_type() and not _is_table(value)
            if not numeric and not isinstance(value, Real):
                raise ModelError(
                    f"Market '{self.name}': the {role}{_at(index)} must be a number or an "
                    f"expression, not a {type(value).__name__}."
                )
        return values

    def _called(self, rule: Any, role: str, indices: Any) -> Iterator[tuple[Any, Any]]:
        lead: tuple[Any, ...] | None = None
        for index in indices:
            arguments = () if index is None else index if isinstance(index, tuple) else (index,)
            if lead is None:  # A Pyomo-style rule takes the block first.
                forms = [(), (self.parent_block(),)]
                lead = next((form for form in forms if _accepts(rule, form + arguments)), None)
            if lead is None:
                raise ModelError(
                    f"Market '{self.name}': the {role} function must take the market's "
                    f"{len(arguments)} index value(s) as its arguments."
                )
            yield index, rule(*lead, *arguments)

    def _looked_up(self, table: Any, role: str, indices: Any) -> Iterator[tuple[Any, Any]]:
        for index in indices:
            try:
                yield index, table[index]
            except (KeyError, ValueError):
                raise ModelError(
                    f"Market '{self.name}': the {role} has no entry{_at(index)}. Index it like the "
                    "market, or give a sum or a function of the index."
                ) from None


def _is_pyomo(value: Any) -> bool:
    return hasattr(value, "is_numeric_type")


def _is_decision(value: Any) -> bool:
    return getattr(value, "ctype", None) in (pyo.Var, pyo.Expression)


def _is_table(value: Any) -> bool:
    if isinstance(value, IndexedComponent):
        return value.is_indexed()
    return isinstance(value, Mapping) or hasattr(value, "to_dict")


def _accepts(rule: Any, arguments: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(rule).bind(*arguments)
    except TypeError:
        return False
    return True


def _at(index: Any) -> str:
    return "" if index is None else f" at {index!r}"
