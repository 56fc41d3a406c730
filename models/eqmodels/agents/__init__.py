"""The papers' agents. Each builder fills an `eq.Agent` or an `eq.Leader`, and trades in the markets
that it is given. On a plain Block it makes a part of an agent, whose objective is an Expression."""

from eqmodels.agents.accounts import Contract
from eqmodels.agents.hub import add_energy_hub
from eqmodels.agents.nodal import add_nodal_agent
from eqmodels.agents.operators import add_gas_operator, add_heat_operator, add_power_operator

__all__ = [
    "Contract",
    "add_energy_hub",
    "add_gas_operator",
    "add_heat_operator",
    "add_nodal_agent",
    "add_power_operator",
]
