"""The certificate: a point is an equilibrium if it is feasible, clears, and nobody can gain.

It is computed from the declared problems, never from the derived conditions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from eqlib import stats
from eqlib.forms.responses import Responses, best_responses
from eqlib.game.game import SHARED, Game
from eqlib.game.names import ByName, listing
from eqlib.game.sizes import small_amounts
from eqlib.settings import TOLERANCE
from eqlib.verify.findings import Gains
from eqlib.verify.gains import find_gains
from eqlib.verify.violations import find_violations
from eqsolvers.algebra.arrays import Floats, Mask, group_sums
from eqsolvers.algebra.problems import NEVER, Deadline, Proof

_MOST_NAMED_MOVES = 10_000


@dataclass(frozen=True, eq=False)
class Certificate:
    """The verdict on whether one point is an equilibrium.

    Attributes:
        gains: By agent, how much it could improve its own objective by acting alone. It is NaN
            where neither a better move nor a proof was found, as after a time limit.
        scope: "global" if every agent's optimality was proved globally, and otherwise "local".
        faults: In words, why the point was rejected. Empty if it passed.
        better_moves: For each agent whose gain is more than rounding, its variables' new values.
        tolerance: The relative error that was allowed in each value.
        solvers: Those that solved an agent's problem again. Empty if weak duality sufficed.
        caveats: In words, why the scope is only "local".
    """

    gains: Mapping[Any, float]
    scope: Literal["global", "local"]
    faults: tuple[str, ...]
    better_moves: Mapping[Any, Mapping[Any, float]]
    tolerance: float
    solvers: tuple[str, ...]
    _feasible: bool = field(default=True, repr=False)
    _unbounded: tuple[str, ...] = field(default=(), repr=False)
    _moved: Any = field(default=None, repr=False)
    caveats: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def ok(self) -> bool:
        """Whether the point is certified. `bool(certificate)` is the same."""
        return not self.faults

    @property
    def feasible(self) -> bool:
        """Whether every constraint and clearing condition holds at the point."""
        return self._feasible

    @property
    def unbounded(self) -> tuple[str, ...]:
        """The agents that can gain without limit."""
        return self._unbounded

    @property
    def after_moves(self) -> Floats:
        """The point with all `better_moves` made, as an array in the methods' order."""
        return self._moved

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if not self.ok:
            return "Not certified: " + "; ".join(self.faults) + "."
        if not self.gains:
            return f"Certified: every condition holds to {self.tolerance:g}, relative."
        means = f"re-solved by {' and '.join(self.solvers)}" if self.solvers else "by duality"
        return " ".join(
            [
                f"Certified ({self.scope}): {means}, no agent gains more than errors of "
                f"{self.tolerance:g} explain (largest gain {max(self.gains.values()):.2g}).",
                *self.caveats,
            ]
        )


@stats.stage("certificate")
def certify_followers(
    game: Game,
    x: Floats,
    *,
    tolerance: float = TOLERANCE,
    finder: str | None = None,
    deadline: Deadline = NEVER,
    duals: Floats | None = None,
) -> Certificate:
    """Check everyone's rows, and each non-leader's optimality. Leaders' gains are left at zero.

    The finder's `duals`, by constraint, spare a convex agent its re-solve if they prove it best.
    """
    x = game.tightened(x)
    floor, agents = small_amounts(game, x), ~game.agents.is_leader
    names = list(game.agents.names)
    faults = [violation.description for violation in find_violations(game, x, tolerance, floor)]
    feasible = not faults

    def search(responses: Responses) -> Gains:
        return find_gains(game, x, responses, tolerance, deadline, finder, duals, floor)

    responses = best_responses(game, x, agents)
    found, owner = search(responses), _part_owners(game, responses)
    gains = group_sums(owner, np.where(found.unbounded, np.inf, found.gain), len(names))
    gainers = np.unique(owner[found.gaining])
    gains[np.setdiff1d(owner[found.proof == Proof.NONE], gainers)] = np.nan
    gainers = gainers[np.argsort(-gains[gainers], kind="stable")]
    faults += [_gain_in_words(names[agent], gains[agent]) for agent in gainers[:3].tolist()]
    if len(gainers) > 3:
        faults.append(f"{len(gainers) - 3} more agents can gain")
    if len(unchecked := np.unique(owner[(found.proof == Proof.NONE) & ~found.gaining])):
        why = [found.caveats.get(int(part)) for part in np.flatnonzero(found.proof == Proof.NONE)]
        cause = next((f" ({text})" for text in why if text), "")
        who = listing(names, unchecked)
        faults.append(f"no solver could confirm the best response of {who}{cause}")
    if not faults:
        faults += _multiplier_faults(game, x, agents, search)

    changed = found.gaining[responses.part]
    moved = x.copy()
    moved[responses.columns[changed]] = found.moves[changed]
    return Certificate(
        ByName(zip(names, gains.tolist(), strict=True)),
        "global" if ((found.proof == Proof.GLOBAL) | found.gaining).all() else "local",
        tuple(faults),
        named_moves(game, responses.columns[changed], moved),
        tolerance,
        tuple(sorted(found.solvers)),
        feasible,
        tuple(names[agent] for agent in np.unique(owner[found.unbounded])),
        moved,
        caveats=_caveats(found, owner, names),
    )


def _caveats(found: Gains, owner: np.ndarray, names: list[str]) -> tuple[str, ...]:
    """One sentence for each reason. An agent is named under that of its first unproved part."""
    local = np.flatnonzero((found.proof == Proof.LOCAL) & ~found.gaining)
    agents: dict[str, list[int]] = {}
    for part in local[np.unique(owner[local], return_index=True)[1]].tolist():
        agents.setdefault(found.caveats[part], []).append(int(owner[part]))
    return tuple(
        f"The problem of {listing(names, who)} is proved only locally: {why}."
        for why, who in agents.items()
    )


def named_moves(
    game: Game, columns: np.ndarray, moved: Floats
) -> Mapping[Any, Mapping[Any, float]]:
    """The moved columns by agent and name. Every agent is listed, but of a huge move the start."""
    moves: ByName[ByName[float]] = ByName()
    for column in columns.tolist():
        own = moves.setdefault(game.agents.names[game.variables.owner[column]], ByName())
        if len(own) < _MOST_NAMED_MOVES and not game.variables.auxiliary[column]:
            own[game.variables.names[column]] = float(moved[column])
    return moves


def _gain_in_words(name: str, gain: float) -> str:
    return f"'{name}' can gain " + ("without limit" if np.isinf(gain) else f"{gain:.6g}")


def _part_owners(game: Game, responses: Responses) -> np.ndarray:
    owner = np.zeros(responses.count, dtype=np.int64)
    owner[responses.part] = game.variables.owner[responses.columns]
    return owner


def _multiplier_faults(
    game: Game, x: Floats, agents: Mask, search: Callable[[Responses], Gains]
) -> list[str]:
    """Shared rows need one common multiplier, and an exposed dual must be a true multiplier.

    Both are first-order matters, so integers are held, and a problem that is not convex is
    linearised.
    """
    constraints = game.constraints
    exposed = (constraints.dual_column >= 0) & np.append(agents, True)[constraints.owner]
    shared = constraints.owner == SHARED
    if not (exposed.any() or shared.any()):
        return []
    responses = best_responses(game, x, agents, priced=exposed, together=True)
    if not responses.program.is_convex():
        responses = responses.to_first_order()
    found = search(responses)
    doubtful = found.gaining | (found.proof == Proof.NONE)
    if not doubtful.any():
        return []
    columns = np.zeros(game.width, dtype=bool)
    columns[responses.columns[doubtful[responses.part]]] = True
    touched = constraints.bodies.holds(columns)
    if (exposed & touched).any():
        rows = listing(constraints.names, np.flatnonzero(exposed & touched))
        return [f"the duals of {rows} are not multipliers at this point"]
    rows = listing(constraints.names, np.flatnonzero(shared & touched))
    return [f"nobody gains alone, but no common multiplier of {rows} supports this point"]
