"""The paper's check that the outcome does not depend on where the solvers start."""

from typing import TYPE_CHECKING

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Request
from eqmodels.studies.multi_energy.model import build_model
from eqmodels.studies.multi_energy.tables import carriers_of

if TYPE_CHECKING:
    import pandas as pd


def from_many_starts(case: Case, request: Request) -> "pd.DataFrame":
    """For the equilibrium and for the planner: the starts that end certified, and their range."""
    import pandas as pd

    m, settings, columns = build_model(case), case.settings, {}
    figures = {"welfare": "welfare"}
    if settings.linking == "markets":
        figures |= {f"{name}_operator": f"{name} operator's profit" for name in carriers_of(case)}
    for problem, method in (("equilibrium", "mcp"), ("planner", "centralized")):
        found = eq.equilibria(
            m,
            settings.starts,
            settings.seed,
            method=method,
            time_limit=request.time_limit,
            executor=request.executor,
        )
        ends = found.to_frame().reindex(columns=list(figures))
        columns[problem] = {
            "starts": settings.starts,
            "certified": found.attempts.get("solved", 0),
            "distinct outcomes": len(found),
        } | {
            f"{label}, {end}": ends[name].agg(extreme)
            for name, label in figures.items()
            for end, extreme in (("least", "min"), ("most", "max"))
        }
    return pd.DataFrame(columns).rename_axis("figure").reset_index()
