"""Looks for a game's different equilibria, from many starts and orders of play."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from eqlib.errors import InputError, ModelError
from eqlib.forms.planner import derive_planner, offer_columns
from eqlib.game.game import DUAL, PRICE, Game
from eqlib.game.reader import Binding, read_model
from eqlib.game.sizes import small_amounts
from eqlib.methods.attempts import solve_game
from eqlib.methods.epec.enumeration import all_equilibria, equilibria_by_supports
from eqlib.methods.epec.stacked import SELECTIONS
from eqlib.methods.epec.starts import other_starts
from eqlib.methods.outcome import Outcome
from eqlib.methods.routes import pick_method
from eqlib.report.summary import Table, number, table_text
from eqlib.result import Result
from eqlib.settings import TOLERANCE, Settings, TimeLimit
from eqlib.workers.pool import Where, Workers
from eqsolvers.algebra.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Equilibria", "equilibria"]

Start = tuple[Floats, tuple[int, ...]]
_MOST_SHOWN_ROWS, _MOST_SHOWN_AGENTS = 10, 5


class Equilibria(Sequence[Result]):
    """The distinct certified equilibria found, best first.

    There may be others, unless the list is `complete`. `attempts` counts the starts by the status
    in which they ended.
    """

    def __init__(
        self,
        results: list[Result],
        rows: list[dict[str, float]],
        attempts: Mapping[str, int],
        complete: bool = False,
    ) -> None:
        self._results, self._rows, self.attempts = results, rows, dict(attempts)
        self.complete = complete

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, position: Any) -> Any:
        return self._results[position]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each: how many starts led to it, welfare, profit, and agents' objectives."""
        import pandas as pd

        return pd.DataFrame(self._rows, columns=None if self else ["starts", "welfare", "profit"])

    def __str__(self) -> str:
        tally = ", ".join(f"{count} {status}" for status, count in self.attempts.items())
        count = {0: "No equilibrium", 1: "1 certified equilibrium"}.get(
            len(self), f"{len(self)} distinct certified equilibria"
        )
        caveat = "There may be others." if self else "That does not prove that there is none."
        verdict = f"{count} found from {sum(self.attempts.values())} starts ({tally}). {caveat}"
        if self.complete:
            verdict = f"{count}. The list is complete: no other choices are a pure equilibrium."
        if not self:
            return verdict
        header = list(self._rows[0])[: 3 + _MOST_SHOWN_AGENTS]
        rows = [
            [str(k), *(number(row[column]) for column in header)]
            for k, row in enumerate(self._rows[:_MOST_SHOWN_ROWS])
        ]
        return f"{verdict}\n\n{table_text(Table(['', *header], rows))}"

    __repr__ = __str__


def equilibria(
    model: Any,
    starts: int | Iterable[Any] = 10,
    seed: int = 0,
    *,
    rank: Any = "welfare",
    method: str = "auto",
    solver: str | None = None,
    time_limit: TimeLimit = None,
    tolerance: float = TOLERANCE,
    solver_options: Mapping[str, Any] | None = None,
    executor: Where = None,
    **options: Any,
) -> Equilibria:
    """Solve from many starts, and keep the certified equilibria whose outcomes differ.

    Args:
        model: The game. It stays as it was: call `.load()` on a result.
        starts: A count, which begins with the model's own values; or a list of starts, each a
            mapping from variables or their names to values.
        seed: For the random starts and orders of play.
        rank: "welfare", "profit" (the leaders' together, or everyone's if none leads) or an agent.
        method: As in `solve`.
        solver: As in `solve`.
        time_limit: In seconds, for the whole search.
        tolerance: As in `solve`.
        solver_options: As in `solve`.
        executor: Where the starts run, as in `sweep`.
        **options: As in `solve`.

    Returns:
        A sequence of results, best first.
    """
    settings = Settings.checked(solver, time_limit, solver_options, tolerance)
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    binding = read_model(model)
    game = binding.game
    if method != "stages":
        game.require_one_stage("eq.equilibria without method='stages'")
    method, why = pick_method(game, method, solver)
    merit, points = _merit(game, rank), list(_starts(binding, starts, seed))
    with Workers(executor) as workers:
        runs = workers.map(partial(_attempt, game, method, settings, options), points)

    attempts, complete = Counter(outcome.status for outcome, _ in runs), False
    listed: list[Outcome] = []
    if method in ("diagonalization", "stacked") and not options.get("gap"):
        listed, complete = all_equilibria(game, settings)
    elif method == "mcp":
        listed, complete = equilibria_by_supports(game, settings)
    runs += [(outcome, 0.0) for outcome in listed]
    found: list[tuple[Outcome, float]] = []
    times: Counter[int] = Counter()
    same = _sameness(game, settings.tolerance)
    for position, (outcome, seconds) in enumerate(runs):
        if outcome.status == "solved":
            twin = next((k for k, (known, _) in enumerate(found) if same(known, outcome)), None)
            times[len(found) if twin is None else twin] += position < len(points)
            if twin is None:
                found.append((outcome, seconds))
    results = [Result(binding, one, settings, method, why, seconds) for one, seconds in found]
    points_found = [result._point() for result in results]
    order = sorted(range(len(found)), key=lambda k: -merit(points_found[k]))
    measures = {name: _merit(game, name) for name in ("welfare", "profit")}
    rows = [
        {"starts": times[k]}
        | {name: measure(points_found[k]) for name, measure in measures.items()}
        | _objectives(game, points_found[k])
        for k in order
    ]
    return Equilibria([results[k] for k in order], rows, attempts, complete)


def _strategists(game: Game) -> list[int]:
    return game.leaders.tolist() or list(range(len(game.agents)))


def _objectives(game: Game, x: Floats) -> dict[str, float]:
    values, taken = game.objectives(x), ("starts", "welfare", "profit")
    names = {agent: game.agents.names[agent] for agent in _strategists(game)}
    return {f"agent {n}" if n in taken else n: float(values[k]) for k, n in names.items()}


def _merit(game: Game, rank: Any) -> Callable[[Floats], float]:
    """What ranks the points. A cost counts as negative."""
    name, counted = str(getattr(rank, "name", rank)), _strategists(game)
    if isinstance(rank, str) and rank == "welfare":
        try:
            return derive_planner(game).welfare
        except ModelError:
            counted = list(range(len(game.agents)))
    elif not (isinstance(rank, str) and rank == "profit"):
        if name not in (names := list(game.agents.names)):
            raise InputError(f"rank must be 'welfare', 'profit' or one agent, not '{name}'.")
        counted = [names.index(name)]
    return lambda x: -float(game.agents.costs(x)[counted].sum()) + 0.0


def _starts(binding: Binding, starts: Any, seed: int) -> Iterator[Start]:
    game, order = binding.game, tuple(_strategists(binding.game))
    if isinstance(starts, Integral) and int(starts) >= 1:
        varied = game.owned_by(game.agents.is_leader) | (not len(game.leaders))
        yield game.variables.values, order
        yield from islice(other_starts(game, varied, order, seed), int(starts) - 1)
        return
    listed = list(starts) if isinstance(starts, Iterable) else []
    if not listed or not all(isinstance(start, Mapping) for start in listed):
        raise InputError(
            "starts must be a whole number above zero, or a list of mappings such as "
            f"{{'firm.output': 5}}, not {starts!r}."
        )
    columns = {name: column for column, name in enumerate(game.variables.names)}
    for start in listed:
        x = game.variables.values.copy()
        for variable, value in start.items():
            if (name := str(getattr(variable, "name", variable))) not in columns:
                raise InputError(f"A start sets '{name}', which is no free variable of the game.")
            if not (isinstance(value, Real) and np.isfinite(float(value))):
                raise InputError(f"A start sets '{name}' to {value!r}, which is not a number.")
            x[columns[name]] = value
        yield x, order


def _attempt(
    game: Game, method: str, settings: Settings, options: dict[str, Any], start: Start
) -> tuple[Outcome, float]:
    (x, order), began = start, time.perf_counter()
    if settings.deadline.passed:
        return Outcome("limit", "The time limit had passed.", ""), 0.0
    if method == "diagonalization":
        names = [game.agents.names[agent] for agent in order]
        options = {"order": names, "executor": "serial"} | options
    elif method == "stacked":
        options = {
            "select": SELECTIONS[order != tuple(sorted(order))],
            "executor": "serial",
        } | options
    game = replace(game, variables=replace(game.variables, values=x))
    return solve_game(game, method, settings, options), time.perf_counter() - began


def _sameness(game: Game, tolerance: float) -> Callable[[Outcome, Outcome], bool]:
    """Offers, prices and auxiliary variables count only if they change somebody's lot."""
    money = np.isin(game.variables.owner, (PRICE, DUAL))
    real = ~(money | offer_columns(game, money) | game.variables.auxiliary)
    agents = _strategists(game)
    # A gain within the tolerance leaves a decision open by about its square root.
    near, costs = tolerance**0.5, game.agents.costs

    def same(one: Outcome, other: Outcome) -> bool:
        x, y = one.x, other.x
        assert x is not None and y is not None
        small = small_amounts(game, x)
        decided = abs(x - y) <= near * (np.maximum(abs(x), abs(y)) + small)
        decided &= ~game.variables.integer | (abs(x - y) < 0.5)
        paid = abs(costs(x) - costs(y)) <= near * costs.shifted(-costs.constant).magnitude(x, small)
        return bool(decided[real].all() and paid[agents].all())

    return same
