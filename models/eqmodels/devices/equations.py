"""The equations that every generator, converter and store is written with.

Quantities are by period, in order. A coefficient is a number or {period: number}.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

ByPeriod = Mapping[Any, Any]


def running_costs(rates: ByPeriod, hours: Any, *coefficients: Any) -> list[Any]:
    """The terms of hours (c1 rate + c2 rate^2 + ...), over all periods."""
    lengths, terms = _each(hours, rates), []
    for degree, coefficient in enumerate(coefficients, 1):
        if coefficient:
            cost = _each(coefficient, rates)
            raised = rates if degree == 1 else {t: rate**degree for t, rate in rates.items()}
            terms += [lengths[t] * cost[t] * term for t, term in raised.items() if cost[t]]
    return terms


def changes(rates: ByPeriod) -> Iterator[tuple[Any, Any]]:
    """rate[t] - rate[t-1], which a ramp limits, from the second period on."""
    return ((t, rates[t] - rates[before]) for before, t in pairwise(rates))


def level_balances(
    store: Any,
    level: ByPeriod,
    charge: Any,
    discharge: ByPeriod,
    hours: Any,
    initial: float | None,
    inflow: Any = 0.0,
    standing_loss: Any = 0.0,
) -> Iterator[tuple[Any, Any]]:
    """level[t] = (1 - loss)^hours level[t-1] + hours (inflow + stored - withdrawn)

    `store` has the two efficiencies. With `initial` None, the first period follows the last.
    """
    given = hours, charge, inflow, standing_loss
    hours, charge, inflow, loss = (_each(series, level) for series in given)
    filling = _each(store.charge_efficiency, level)
    emptying = _each(store.discharge_efficiency, level)
    before = [*level.values()][-1] if initial is None else None
    for t, now in level.items():
        held = initial if before is None else (1 - loss[t]) ** hours[t] * before
        gained = inflow[t] + filling[t] * charge[t] - discharge[t] / emptying[t]
        yield t, now == held + hours[t] * gained
        before = now


def _each(series: Any, periods: ByPeriod) -> ByPeriod:
    return series if isinstance(series, Mapping) else dict.fromkeys(periods, series)
