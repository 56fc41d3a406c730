"""A first-stage leader's best decision, given those of its rivals in the same stage."""

from dataclasses import dataclass

import numpy as np

from eqlib.forms.allowance import Allowance
from eqlib.game.sizes import small_amounts
from eqlib.methods.stages.trials import FirstStage, Trial
from eqsolvers.algebra.arrays import Floats
from eqsolvers.analysis.direct_search import DirectSearch, Sample


@dataclass(frozen=True, eq=False)
class Reply:
    """`best` is None if none of the `trials` is feasible. `doubt` says why it may not be best."""

    best: Trial | None
    trials: list[Trial]
    searched: bool
    doubt: str


def best_reply(stage: FirstStage, place: int, values: Floats) -> Reply:
    decisions = stage.decisions
    own = decisions.owner == decisions.movers[place]
    discrete, free = own & decisions.discrete, own & ~decisions.discrete
    rivals = ~own[decisions.discrete]
    fitting = (decisions.choices[:, rivals] == np.round(values[decisions.discrete][rivals])).all(
        axis=1
    )
    starts = np.tile(values, (fitting.sum(), 1))
    starts[:, discrete] = decisions.choices[fitting][:, ~rivals]

    def tried(points: Floats) -> list[Trial]:
        return [trial.favouring(place) for trial in stage.trials(list(points))]

    trials, doubt = ([] if free.any() else tried(starts)), ""
    for start in starts if free.any() else ():

        def sample(points: list[Floats], start: Floats = start) -> list[Sample]:
            moved = np.tile(start, (len(points), 1))
            moved[:, free] = points
            trials.extend(found := tried(moved))
            return [trial.sample(place) for trial in found]

        search = DirectSearch(sample, start[free], decisions.lower[free], decisions.upper[free])
        search.run()
        if search.endless:
            doubt = "it still gains at the farthest decision tried, so give that a bound"
        elif (
            not search.rests and search.cost <= min(t.sample(place).merit for t in trials) < np.inf
        ):
            doubt = doubt or "the search for its decisions did not come to rest"
    trials = list({id(trial): trial for trial in trials}.values())
    best = min(trials, key=lambda trial: trial.sample(place).merit, default=None)
    feasible = best is not None and best.sample(place).merit < np.inf
    return Reply(best if feasible else None, trials, bool(free.any()), doubt)


def gain_of(stage: FirstStage, place: int, x: Floats, reply: Reply) -> tuple[float, float]:
    """What the reply gains over the point x, and how much of that errors would explain."""
    if reply.best is None or reply.best.x is None:
        return 0.0, 0.0
    game, movers = stage.game, stage.decisions.movers
    rivals = np.isin(game.variables.owner, np.delete(movers, place))
    cost, floor = game.agents.costs.take(movers[[place]]), small_amounts(game, x)
    judge = Allowance.at(cost, x, rivals, game.variables.integer, floor, stage.settings.tolerance)
    return max(float(judge.gain(reply.best.x)[0]), 0.0) + 0.0, float(judge.allowed(reply.best.x)[0])
