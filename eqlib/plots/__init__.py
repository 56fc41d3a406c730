"""Textbook pictures, computed from any model. Each draws on matplotlib axes, and returns them."""

from eqlib.plots.market import supply_and_demand
from eqlib.plots.responses import leader_profit, reaction_curves

__all__ = ["leader_profit", "reaction_curves", "supply_and_demand"]
