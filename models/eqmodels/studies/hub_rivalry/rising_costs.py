"""The paper's Figure 10: the first player's power offer in each period, as its costs rise."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from eqlib.cases import Case
from eqlib.study import Request
from eqmodels.studies.hub_rivalry.day import Day
from eqmodels.studies.hub_rivalry.model import build_model
from eqmodels.studies.hub_rivalry.tables import players_of, rising_blocks

if TYPE_CHECKING:
    import pandas as pd


def offers_as_costs_rise(case: Case, day: Day, request: Request) -> "pd.DataFrame":
    """It alone is strategic, and nothing is congested. Without a certified sale the offer is NaN.

    An offer below the price has no one best value, so each period has the highest that is accepted.
    """
    import pandas as pd

    own, rows = [block.id for block in rising_blocks(case)], []
    for rise in case.settings.cost_rises:
        blocks = tuple(
            k.model_copy(update={"cost": k.cost + rise * (k.id in own)}) for k in case["blocks"]
        )
        dearer = replace(case, tables={**case.tables, "blocks": blocks})
        m = build_model(dearer, day, players_of(case)[:1], congested=False)
        result = replace(request, method="diagonalization").solve(m)
        for t in day.periods:
            accepted = [
                result[m.offer[block, t, s]]
                for (carrier, s), market in m.operator.market.items()
                for block in (own if result.solved and carrier == "power" else ())
                if result[market.sold[block, t]] > 1e-6
            ]
            rows.append((rise, t, max(accepted, default=math.nan)))
    return pd.DataFrame(rows, columns=["cost_rise", "period", "offer"])
