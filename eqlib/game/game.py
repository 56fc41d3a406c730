"""The compiled game: arrays only, immutable, and able to travel to another process."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eqlib.errors import ModelError
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, entry_rows, finite_or, sparse
from eqsolvers.algebra.expressions import Expressions

# Owners other than an agent's number.
PRICE, DUAL, PAIRED, PARAMETER = -1, -2, -3, -4
SHARED = -1
_DEEPEST_KINK = 20


@dataclass(frozen=True, eq=False)
class Variables:
    """The columns: every unfixed variable in use. `values` is NaN where the model has none.

    An `auxiliary` one is eqlib's own, such as the value of a kink, and is not shown to the user.
    """

    names: Sequence[str]
    owner: Ints
    lower: Floats
    upper: Floats
    values: Floats
    integer: Mask
    auxiliary: Mask

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def start(self) -> Floats:
        return np.clip(np.nan_to_num(self.values), self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Agents:
    """Row a of `costs` is what agent a minimises; `sense[a]` times it is the declared objective.

    `stage` says when a leader moves, and is 0 for the others.
    """

    names: Sequence[str]
    costs: Expressions
    sense: Floats
    is_leader: Mask
    stage: Ints
    is_pessimistic: Mask

    def __len__(self) -> int:
        return len(self.sense)


@dataclass(frozen=True, eq=False)
class Constraints:
    """lower <= bodies <= upper, each owned by an agent or SHARED.

    A row's dual, in the user's sign, is `sense` times the rise in the owner's cost per unit of
    bound. `dual_column` is its column where `eq.dual` exposes it, and -1 elsewhere. Likewise
    `defined_column` is the variable whose value the row sets: see `Game.tightened`.
    """

    names: Sequence[str]
    bodies: Expressions
    lower: Floats
    upper: Floats
    owner: Ints
    sense: Floats
    dual_column: Ints
    defined_column: Ints

    def __len__(self) -> int:
        return len(self.owner)


@dataclass(frozen=True, eq=False)
class Markets:
    """One row for each unfixed price. `slopes[a, k]` is the fall that a expects in price k.

    Where `slope_columns[a, k]` is not 0, that fall is times the variable in that column less one.
    """

    names: Sequence[str]
    excess_supply: Expressions
    price_column: Ints
    slopes: Matrix
    slope_columns: Matrix

    def __len__(self) -> int:
        return len(self.price_column)

    def slopes_at(self, x: Floats) -> Matrix:
        if not self.slope_columns.nnz:
            return self.slopes
        factors = self.slope_columns.astype(float)
        factors.data = x[self.slope_columns.data - 1] - 1
        return self.slopes + self.slopes * factors

    def renumbered_slope_columns(self, new_column: Ints) -> Matrix:
        renumbered = self.slope_columns.copy()
        renumbered.data = new_column[renumbered.data - 1] + 1
        return renumbered


@dataclass(frozen=True, eq=False)
class Conditions:
    """Hand-written rows: lower <= gauges <= upper, complementary to `functions`.

    Each determines the variable in `column`. Where `direct`, the gauge is that variable itself.
    """

    names: Sequence[str]
    functions: Expressions
    gauges: Expressions
    lower: Floats
    upper: Floats
    column: Ints
    direct: Mask

    def __len__(self) -> int:
        return len(self.column)


@dataclass(frozen=True, eq=False)
class Game:
    """Everything that a model declares. All expressions are over the same columns.

    `kinks` lists (owner, refusal) for each use of a function with no derivative. Kinks were
    removed under the `assumptions`. A certificate does not rest on them, but any other proof would.
    """

    variables: Variables
    agents: Agents
    constraints: Constraints
    markets: Markets
    conditions: Conditions
    kinks: tuple[tuple[int, str], ...] = ()
    notes: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return len(self.variables)

    @property
    def leaders(self) -> Ints:
        return np.flatnonzero(self.agents.is_leader)

    @property
    def is_staged(self) -> bool:
        return len(np.unique(self.agents.stage[self.leaders])) > 1

    @cached_property
    def defined(self) -> Mask:
        """The columns that stand for kinks, and so follow from the others."""
        return np.isin(np.arange(self.width), self.constraints.defined_column)

    def require_one_stage(self, what: str) -> None:
        if self.is_staged:
            raise ModelError(
                f"{what} would let all leaders move at once, but they have different stages. Use "
                "eq.solve with method='auto', or fix the decisions of the earlier stages and "
                "deactivate those leaders."
            )

    def tightened(self, x: Floats) -> Floats:
        """With each variable that stands for a kink at the kink's value, as the user wrote it."""
        constraints = self.constraints
        rows = np.flatnonzero(constraints.defined_column >= 0)
        if not len(rows):
            return x
        columns, bodies = constraints.defined_column[rows], constraints.bodies.take(rows)
        weights, x = bodies.linear[np.arange(len(rows)), columns], x.copy()
        for _ in range(_DEEPEST_KINK):
            excess = np.full(len(x), -np.inf)
            np.fmax.at(excess, columns, bodies(x) - constraints.upper[rows])
            moves = finite_or(excess[columns]) / weights
            x[columns] -= moves
            if (abs(moves) <= 1e-14 * abs(x[columns])).all():
                break
        return x

    def owned_by(self, agents: Mask) -> Mask:
        """The columns that the marked agents choose."""
        return np.isin(self.variables.owner, np.flatnonzero(agents))

    def objectives(self, x: Floats) -> Floats:
        """Each agent's objective, in its declared sense."""
        return self.agents.sense * self.agents.costs(x) + 0.0

    def holder(self, owner: int) -> str:
        return f"agent '{self.agents.names[owner]}'" if owner >= 0 else "the model"

    def price_response(self, x: Floats | None = None) -> Matrix:
        """R[p, j]: the change in price column p that j's owner expects per unit of column j.

        Without x, each slope that varies counts as 1.
        """
        if x is None or not self.markets.slope_columns.nnz:
            return self._constant_response
        return self._response(self.markets.slopes_at(x))

    @cached_property
    def _constant_response(self) -> Matrix:
        return self._response(self.markets.slopes)

    def _response(self, slopes: Matrix) -> Matrix:
        markets, owner = self.markets, self.variables.owner
        sales, shape = markets.excess_supply.linear, (self.width, self.width)
        owned = owner[sales.indices] >= 0
        if not slopes.nnz or not owned.any():
            return sparse((), (), 0.0, shape)
        rows, columns = entry_rows(sales)[owned], sales.indices[owned]
        changes = -slopes[owner[columns], rows] * sales.data[owned]
        response = sparse(markets.price_column[rows], columns, changes, shape)
        response.eliminate_zeros()
        return response

    def require_smooth(self, agents: Mask | None = None) -> None:
        """Raise unless the marked agents' optimality conditions exist; by default, everyone's."""
        agents = np.ones(len(self.agents), dtype=bool) if agents is None else agents
        variables = self.variables
        conditioned = self.owned_by(agents) | (variables.owner < 0)
        for column in np.flatnonzero(variables.integer & conditioned)[:1]:
            raise ModelError(
                f"'{variables.names[column]}' of {self.holder(variables.owner[column])} is an "
                "integer variable, and optimality conditions do not describe integer choices. "
                "Make it continuous or fix it. A Leader may have integer variables. Under "
                "method='auto' so may the followers of one leader, and any agent of a game without "
                "leaders."
            )
        for owner, refusal in self.kinks:
            if owner < 0 or agents[owner]:
                raise ModelError(refusal)
