"""What a reformulation says of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from eqlib.bilevel.pairs import Pairs
from eqlib.bilevel.presolve.units import Units
from eqlib.caveats import Caveat
from eqsolvers.algebra.problems import Deadline, Program, Proof
from eqsolvers.backends import Feature


class Context(NamedTuple):
    """`relaxation` shrinks from one solve to the next, for a reformulation that is local."""

    units: Units
    deadline: Deadline
    big_m: float | None = None
    relaxation: float = 0.0


@dataclass(frozen=True)
class Reformulation:
    """`build` gives the program, and what may keep its optimum from being the true one, if any.

    `refusal` gives the reason why it does not accept a problem, or "". It `needs` these features
    of a solver, and takes these `options` of method='mpec'. `on_curves` has blocks of followers
    replaced by their curves first. If it `bounds_multipliers`, its search cannot diverge.
    """

    name: str
    build: Callable[[Pairs, Context], tuple[Program, Caveat | None]]
    needs: Feature
    proves: Proof = Proof.GLOBAL
    refusal: Callable[[Pairs], str] = lambda _: ""
    options: tuple[str, ...] = ("bits",)
    on_curves: bool = False
    bounds_multipliers: bool = False
