"""Textbook pictures, computed from any model. Each draws on matplotlib axes, and returns them."""

from eqlib.plots.market import supply_and_demand
from eqlib.plots.mixtures import mixed_strategies
from eqlib.plots.responses import leader_profit, reaction_curves

__all__ = ["leader_profit", "mixed_strategies", "reaction_curves", "supply_and_demand"]
