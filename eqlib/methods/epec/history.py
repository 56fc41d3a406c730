"""The record of a diagonalization: whose turn it was, what it could gain, and what it did."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from eqlib.game.names import ByName
from eqsolvers.algebra.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

Action = Literal["stays", "moves", "refines", "undercuts", "shares", "restarts", "leaps"]
_COLUMNS = ("part", "round", "agent", "action", "gain", "objective")
_MOST_LABELS = 10


@dataclass(frozen=True, eq=False)
class Turn:
    """`gain` is what the agent's best response offered, and `objective` what it had afterwards.

    The gain is infinite if the agent had to move to keep its constraints, and NaN if it had no best
    response. Objectives count only the terms in this `part` of the game.
    """

    round: int
    agent: str
    action: Action
    gain: float
    objective: float
    _names: Sequence[str] = field(repr=False)
    _values: Floats = field(repr=False)
    part: int = 0

    @property
    def decision(self) -> dict[str, float]:
        """The agent's variables after its turn, by name."""
        return ByName(zip(self._names, self._values.tolist(), strict=True))


class History(tuple[Turn, ...]):
    """Turns, in the order of play."""

    def to_frame(self) -> "pd.DataFrame":
        """One row for each turn: part, round, agent, action, gain and objective."""
        import pandas as pd

        rows = [[getattr(turn, column) for column in _COLUMNS] for turn in self]
        return pd.DataFrame(rows, columns=list(_COLUMNS))

    def plot(self, ax: Any = None) -> Any:
        """Draw each agent's largest gain by round, and return the matplotlib axes."""
        from matplotlib.ticker import MaxNLocator

        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots()[1]
        turns = self.to_frame()
        turns = turns[turns.gain < float("inf")]
        for agent, own in turns.groupby("agent", sort=False):
            gains = own.groupby("round").gain.max()
            ax.plot(gains.index, gains, marker="o", markersize=4, label=agent)
        largest = turns.gain.max()
        if largest > 0:
            # Linear near zero, so that an agent at rest still shows.
            moved = turns.gain[(turns.action != "stays") & (turns.gain > 0)]
            smallest = max(min(moved, default=largest) / 2, 1e-12 * largest)
            ax.set_yscale("symlog", linthresh=smallest)
            ax.set_ylim(-smallest / 5, 3 * largest)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlabel="round", ylabel="gain from a best response")
        if 0 < turns.agent.nunique() <= _MOST_LABELS:
            ax.legend()
        return ax

    def __repr__(self) -> str:
        return str(self.to_frame()) if self else "No turns."
