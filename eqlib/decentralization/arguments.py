"""Reads the arguments of `decentralize`, and words the faults that both kinds of model share."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import pyomo.environ as pyo

from eqlib.errors import ModelError
from eqlib.game.names import listing, subject


def as_list(given: Any) -> list[Any]:
    """One name or component, or a collection of them."""
    is_one = isinstance(given, str) or hasattr(given, "name") or not hasattr(given, "__iter__")
    return [given] if is_one and not hasattr(given, "tolist") else list(given)


def name_of(thing: Any) -> str:
    return str(getattr(thing, "name", thing))


class Owners:
    """Asks `owner` about each variable, and remembers why it first gave no answer."""

    def __init__(self, owner: Any) -> None:
        if not (callable(owner) or isinstance(owner, Mapping)):
            raise ModelError(
                "owner must be a function of a variable or a dict by variable, not a "
                f"{type(owner).__name__}."
            )
        self._ask: Callable[[Any], Any] = owner
        self._failures: dict[str, str] = {}
        if isinstance(owner, Mapping):
            self._rules = {name_of(key): rule for key, rule in owner.items()}
            self._names_members = any(name.endswith("]") for name in self._rules)
            self._ask = self._look_up

    def _look_up(self, variable: Any) -> Any:
        rule = self._rules.get(variable.name) if self._names_members else None
        rule = self._rules.get(variable.parent_component().name) if rule is None else rule
        if callable(rule):
            return rule(variable)
        if rule is None or not hasattr(rule, "keys"):
            return rule
        dimension = getattr(getattr(rule, "index", None), "name", None)
        return rule[getattr(variable, "coords", {}).get(dimension, variable.index())]

    def of(self, variable: Any) -> Any:
        """None if it has none."""
        try:
            name = self._ask(variable)
            hash(name)
        except (LookupError, TypeError, AttributeError, ValueError) as error:
            self._failures.setdefault(variable.parent_component().name, repr(error))
            return None
        return None if isinstance(name, float) and math.isnan(name) else name

    def missing(self, variables: Sequence[Any]) -> ModelError:
        failure = self._failures.get(variables[0].parent_component().name)
        which = subject([one.name for one in variables], None, "{} has", "{} have")
        cause = f" (owner raised {failure})" if failure else ""
        return ModelError(f"{which} no owner{cause}. Let `owner` give each variable a name.")


def weights_of(weights: Any, market: str, markets: Sequence[str]) -> Any:
    """A dict whose keys all name markets gives each its own."""
    if isinstance(weights, Mapping) and weights and {*map(name_of, weights)} <= {*markets}:
        weights = {name_of(key): value for key, value in weights.items()}.get(market)
    return 1.0 if weights is None else weights


def weight_at(weights: Any, market: str, index: Any) -> Any:
    """From a number or a Param, a function of the index, or a table by index."""
    is_pyomo = hasattr(weights, "is_numeric_type")
    try:
        if callable(weights) and not is_pyomo:
            weights = weights(
                *(() if index is None else index if type(index) is tuple else [index])
            )
        elif weights.is_indexed() if is_pyomo else hasattr(weights, "__getitem__"):
            weights = weights[index]
    except (LookupError, TypeError) as error:
        raise ModelError(
            f"The weights of market '{market}' give nothing at {index!r} ({error!r}). Index them "
            "like the constraint, or give a function of its index."
        ) from None
    is_given = hasattr(weights, "is_fixed") and weights.is_fixed()
    if not (is_given or isinstance(weights, Real)) or not 0 < pyo.value(weights) < math.inf:
        raise ModelError(f"The weight of market '{market}' at {index!r} is {weights}, not above 0.")
    return weights if is_given else float(weights)


def unknown_market(name: str, known: Sequence[str]) -> ModelError:
    return ModelError(
        f"The market '{name}' is no active constraint of this model, which has "
        f"{listing(known, most=12) or 'none'}."
    )


def idle_market(name: str) -> ModelError:
    return ModelError(f"Nobody trades in the market '{name}': it holds no variable that is free.")


def joined_term(place: str, variables: Sequence[str], owners: Sequence[Any]) -> ModelError:
    return ModelError(
        f"A term of {place} joins {listing(variables)}, of the owners "
        f"{listing([str(owner) for owner in owners])}, so it is nobody's own. Give them one owner, "
        "or give one owner a new variable for the term, tied to the others by a constraint."
    )
