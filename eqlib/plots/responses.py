"""What happens in a game as one decision is held at each of its values."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from eqlib.charts import COLOURS
from eqlib.errors import InputError, ModelError, SolverError
from eqlib.game.reader import Binding, read_model
from eqlib.plots.tracing import axes_or_new, broken_at_jumps, checked_span, solve_unloaded, trace
from eqlib.result import Result
from eqsolvers.algebra.arrays import Floats

_MOST_WHOLE_VALUES = 150


def reaction_curves(
    model: Any,
    x: Any,
    y: Any,
    *,
    xlim: Any = None,
    ylim: Any = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw two agents' best responses to each other, and the equilibrium if one is found.

    One decision is held at each of its values, and the rest of the game is solved and certified.
    Where an agent has several best responses, one is drawn. The model keeps its values.

    Args:
        model: The game, or a `Result` whose point is to be marked.
        x: One agent's variable, for the horizontal axis.
        y: Another agent's.
        xlim: The least and the greatest `x`. By default its bounds, or up to three times the
            equilibrium.
        ylim: The same for `y`.
        ax: The axes to draw on. By default those of a new figure.
        **options: Passed to `eq.solve`.
    """
    binding = read_model(model.model if isinstance(model, Result) else model)
    first, second = _owner(binding, x), _owner(binding, y)
    if first is second:
        raise ModelError(
            f"'{x.name}' and '{y.name}' both belong to '{first.name}'. Take two agents."
        )
    result = model if isinstance(model, Result) else solve_unloaded(model, **options)
    point = [result[x], result[y]] if result.solved else []
    spans = _span(x, xlim, point, "xlim"), _span(y, ylim, point, "ylim")
    curves = []
    for held, reply, span in ((y, x, spans[1]), (x, y, spans[0])):
        with _set_aside(binding, held):
            curves.append(_along(binding.model, held, span, lambda r, k=reply: r[k], (), options))
    ax = axes_or_new(ax)
    for agent, (across, up), held, colour in zip(
        (first, second), (curves[0][::-1], curves[1]), (y, x), COLOURS, strict=False
    ):
        ax.plot(
            across, up, _style(held), color=colour, lw=2, label=f"best response of {agent.name}"
        )
    if point:
        ax.plot(*point, "ko", label="equilibrium")
    ax.set(xlabel=x.name, ylabel=y.name)
    ax.legend()
    return ax


def leader_profit(
    model: Any, decision: Any, *, xlim: Any = None, ax: Any = None, **options: Any
) -> Any:
    """Draw a leader's objective along one of its decisions, as the followers respond.

    The leader makes its other decisions as well as it can, and other leaders respond too. The model
    keeps its values.

    Args:
        model: The game, or a `Result` whose point is to be marked.
        decision: One of the leader's variables.
        xlim: Its least and greatest value. By default its bounds, or up to three times the optimum.
        ax: The axes to draw on. By default those of a new figure.
        **options: Passed to `eq.solve`.
    """
    binding = read_model(model.model if isinstance(model, Result) else model)
    leader = _owner(binding, decision)
    result = model if isinstance(model, Result) else solve_unloaded(model, **options)
    best = [result[decision]] if result.solved else []
    span = _span(decision, xlim, best, "xlim")
    curve = _along(binding.model, decision, span, lambda r: r.objective(leader), best, options)
    ax = axes_or_new(ax)
    ax.plot(*curve, _style(decision), color=COLOURS[0], lw=2)
    if best:
        ax.plot(*best, result.objective(leader), "ko", label=f"the choice of {leader.name}")
        ax.legend()
    (objective,) = binding.survey.objectives[binding.position(leader) or 0]
    ax.set(xlabel=decision.name, ylabel=objective.name)
    return ax


def _owner(binding: Binding, variable: Any) -> Any:
    column = binding.position(variable)
    if column is None or column >= binding.game.width or binding.variables[column] is not variable:
        raise ModelError(
            f"'{variable}' is not one free variable of this model. Does it need an index?"
        )
    if (owner := binding.game.variables.owner[column]) < 0:
        raise ModelError(f"No agent chooses '{variable.name}'. Give an agent's own variable.")
    return binding.agents[owner]


def _span(variable: Any, given: Any, point: list[float], name: str) -> tuple[float, float]:
    if given is not None:
        return checked_span(given, name)
    (low, high), reach = variable.bounds, 3 * max(map(abs, point), default=0.0)
    if None in (low, high) and not reach:
        raise InputError(f"'{variable.name}' has no bounds to draw it between. Give {name}.")
    if low is None:
        low = 0.0 if point and min(point) > 0 else -reach
    return checked_span((low, reach if high is None else high), name)


def _style(variable: Any) -> str:
    return "-" if variable.is_continuous() else "o"


@contextmanager
def _set_aside(binding: Binding, decision: Any) -> Iterator[None]:
    """An agent with nothing else to choose leaves, so that its constraints bind nobody."""
    owners, agent = binding.game.variables.owner, _owner(binding, decision)
    leaves = (owners == binding.position(agent)).sum() == 1
    try:
        if leaves:
            agent.deactivate()
        yield
    finally:
        if leaves:
            agent.activate()


def _along(
    model: Any,
    decision: Any,
    span: tuple[float, float],
    read: Callable[..., float],
    through: Any,
    options: dict[str, Any],
) -> tuple[Floats, Floats]:
    def at(value: float) -> float:
        decision.fix(value, skip_validation=True)
        result = solve_unloaded(model, **options)
        return read(result) if result.solved else math.nan

    before = decision.value
    try:
        if decision.is_continuous():
            points, values = trace(at, *span, through)
        else:
            whole = np.linspace(math.ceil(span[0]), math.floor(span[1]), _MOST_WHOLE_VALUES)
            points = np.unique(whole.round())
            values = np.array([[at(point)] for point in points.tolist()])
    finally:
        decision.unfix()
        decision.set_value(before, skip_validation=True)
    if np.isnan(values).all():
        raise SolverError(f"The game is not solved at any value of '{decision.name}'.")
    return broken_at_jumps(points, values[:, 0])
