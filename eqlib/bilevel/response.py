"""What a leader's search gives back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from eqlib.caveats import Caveat
from eqlib.declare.curve import Curve
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Proof, Stop


@dataclass(frozen=True, eq=False)
class Response:
    """The best point found, with the followers' answer to it. `x` is None if there is none.

    `cost` and `bound` are in what the leader minimises: no decision costs less than `bound`.
    `allowed` is the gain that counts as rounding, and `proof` says how far it is proved that no
    more can be gained. `caveat` says why not globally, and `local` what was proved instead.
    If `stop` is UNBOUNDED, the cost falls without limit in the direction `ray`. `grid_cost` is the
    best cost on a grid of `bits`. `route` says in words how the problem was solved, and why.
    """

    stop: Stop
    reformulation: str
    route: str
    solver: str
    x: Floats | None = None
    duals: Floats | None = None
    cost: float = math.inf
    bound: float = -math.inf
    allowed: float = 0.0
    proof: Proof = Proof.NONE
    caveat: Caveat | None = None
    ray: Floats | None = None
    curves: Mapping[Any, Curve] = field(default_factory=dict)
    grid_cost: float = math.nan
    local: str = ""
    accepted: float = 0.0
    interrupted: bool = False
    provisional: bool = False
