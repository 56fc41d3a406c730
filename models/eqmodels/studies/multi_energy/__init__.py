"""Three price-taking operators of power, gas and heat (Xi et al., Energy 206, 2020)."""

from pathlib import Path
from typing import Any

from eqlib.study import Request, Study
from eqmodels.studies.multi_energy.findings import run
from eqmodels.studies.multi_energy.model import build_model, data_of
from eqmodels.studies.multi_energy.tables import SCHEMA, carriers_of

__all__ = ["STUDY", "build", "operator_data"]


def build(
    scenario: str | None = None,
    *,
    case: str | Path | None = None,
    power_scale: float = 1.0,
    money_scale: float = 1.0,
    **settings: Any,
) -> Any:
    """The study's Pyomo model, on the bundled case or on `case`. `settings` are those of --set.

    For each carrier it has an agent, such as `power_operator`, and a market over nodes and
    `periods`, such as `power_market`, which others can trade in. Quantities are in MW
    and prices per MWh; `power_scale=1000` restates them in kW, and `money_scale=100` in cents.
    """
    request = Request(None if case is None else Path(case), scenario, settings)
    return build_model(SCHEMA.read(request).rescaled(power_scale, money_scale))


def operator_data(
    scenario: str | None = None, *, case: str | Path | None = None, **settings: Any
) -> dict[str, dict[str, Any]]:
    """By carrier, the keyword arguments of its operator's builder in `eqmodels.agents`."""
    read = SCHEMA.read(Request(None if case is None else Path(case), scenario, settings))
    return {carrier: data_of(read, carrier) for carrier in carriers_of(read)}


STUDY = Study(
    "multi-energy",
    "Power, gas and heat operators trade at nodal prices (Xi et al. 2020)",
    SCHEMA.bundled,
    lambda request: build_model(SCHEMA.read(request)),
    run,
)
