"""`decentralize` and `write_back`."""

from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from eqlib.decentralization.answers import solved_model
from eqlib.decentralization.arguments import Owners, as_list
from eqlib.decentralization.components import DecentralizedModel
from eqlib.decentralization.linopy_models import LinopySplit
from eqlib.decentralization.pyomo_models import PyomoSplit
from eqlib.errors import InputError, ModelError


def decentralize(
    model: Any, markets: Any, owner: Any, leaders: Any = (), *, weights: Any = None
) -> Any:
    r"""Turn a planner's model into a market game. The model is left as it was.

    Say that the planner minimises $\sum_a c_a(x_a)$, and balances $\sum_a s_{ak}(x_a) = d_k$.
    Each balance $k$ becomes a market with the price $p_k$, and owner $a$ maximises

    $$\sum_k w_k \, p_k \, s_{ak}(x_a) - c_a(x_a).$$

    Any other constraint is its owner's if it holds one owner's variables, and is otherwise shared.
    A leader pays a shared constraint's multiplier for what it uses of it.

    Args:
        model: A Pyomo or a linopy model with one objective.
        markets: Its balance constraints, or their names.
        owner: A function that gives a variable's owner, as `lambda v: v.index()[0]`. Or a dict by
            variable or its name, of owners, such functions, or tables by index.
        leaders: The owners who anticipate their effect on prices.
        weights: $w$, the hours, probability or discount factor by which the objective counts each
            index of a market: a number, a function of the index, or a table. Or a dict of those by
            market. Without them, the prices are the planner's duals, weights included.

    Returns:
        A new Pyomo model with `agent[name]` and `leader[name]`, who hold their variables and
        constraints under the old names, and `cost` and `profit`. Each market has the name of its
        constraint. Print it to see who owns what.

    Raises:
        ModelError: A variable has no owner, a term joins two owners, or a market has no trader.
    """
    is_linopy = any(kind.__module__.startswith("linopy.model") for kind in type(model).__mro__)
    if not (is_linopy or isinstance(model, BlockData)):
        raise ModelError(f"Expected a Pyomo or a linopy model, not a {type(model).__name__}.")
    game = DecentralizedModel(name="unknown" if is_linopy else model.local_name)
    split = LinopySplit if is_linopy else PyomoSplit
    with PauseGC():
        game._split = split(game, model, as_list(markets), Owners(owner), as_list(leaders), weights)
    return game


def write_back(result: Any, model: Any) -> None:
    """Write the answer to a decentralised game into the planner's model, as its solver would.

    A Pyomo model gets its variables' values, and a Suffix `dual`. A linopy model gets `solution`,
    `dual` and the objective's value. Duals are in the planner's sign and unit, weights included.

    Args:
        result: A solved `Result`, or a `Pricing`, of a game that `decentralize` made.
        model: The model that the game was made from.
    """
    if (split := getattr(solved_model(result), "_split", None)) is None:
        raise InputError("write_back takes the result of a model that eq.decentralize made.")
    split.write_back(result, model)
