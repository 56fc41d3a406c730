"""Each pair as slack <= M * switch and multiplier <= M * (1 - switch), with a binary switch."""

from dataclasses import replace

import numpy as np

from eqlib.bilevel.pairs import Pairs
from eqlib.bilevel.reformulations.record import Context, Reformulation
from eqlib.caveats import Caveat
from eqsolvers.algebra.arrays import Floats, finite_or
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.propagation import interval, largest_values, propagated
from eqsolvers.backends import Role

_GUESS_OVER_DATA = 100.0
_MOST_BOUNDING_LPS = 400


def _build(pairs: Pairs, context: Context) -> tuple[Program, Caveat | None]:
    """Where no limit is proved, it is the user's, or a guess."""
    program, sides = pairs.program, np.r_[pairs.slack, pairs.multiplier]
    proved, columns = (
        _proved_limits(pairs, context.deadline)[sides],
        pairs.mpec.paired[pairs.source],
    )
    unit, common = context.units.columns[columns], context.units.common[columns]
    given = None if context.big_m is None else context.big_m * np.r_[1 / unit, unit * common]
    limits = finite_or(proved, _guess(program) if given is None else given)
    upper = program.upper.copy()
    upper[sides] = limits
    is_slack = program.start[pairs.slack] > program.start[pairs.multiplier]
    program, switch = replace(program, upper=upper).with_columns(0, 1, is_slack, integer=True)
    on = Expressions.variables(switch, program.width)
    allowed = Expressions.stack([on, (-on).shifted(1.0)]).scaled(limits)
    rows = Expressions.variables(sides, program.width) - allowed
    caveat = Caveat.GUESSED_M if given is None else Caveat.GIVEN_M
    return program.subject_to(rows, upper=0.0), caveat if np.isinf(proved).any() else None


def _proved_limits(pairs: Pairs, deadline: Deadline) -> Floats:
    """Upper bounds that hold at every feasible point."""
    program, functions = pairs.program, pairs.mpec.functions.widened(pairs.program.width)
    for _ in range(3):
        lower, upper = propagated(program)
        # One limit binds at a time, so a function's own range bounds each of its multipliers.
        least, most = (end[pairs.source] for end in interval(functions, lower, upper))
        reach = np.maximum(np.where(pairs.side > 0, most, -least), 0.0)
        upper[pairs.multiplier] = np.minimum(upper[pairs.multiplier], reach)
        for one, other in ((pairs.slack, pairs.multiplier), (pairs.multiplier, pairs.slack)):
            upper[other[lower[one] > 1e-6]] = 0.0
        program = replace(program, lower=np.minimum(lower, upper), upper=upper)
    sides = np.r_[pairs.slack, pairs.multiplier]
    if 0 < len(unknown := sides[np.isinf(upper[sides])]) <= _MOST_BOUNDING_LPS:
        upper[unknown] = largest_values(program, unknown, deadline)
    return np.maximum(upper, 0.0)


def _guess(program: Program) -> float:
    data = np.r_[
        program.constraints.constant,
        program.row_lower,
        program.row_upper,
        program.lower,
        program.upper,
    ]
    return _GUESS_OVER_DATA * float(abs(finite_or(data)).max(initial=1.0))


REFORMULATION = Reformulation(
    "big-m", _build, Role.MIP, options=("bits", "big_m"), bounds_multipliers=True
)
