"""Turns a planner's model into a game, and writes the game's answer back into it."""

from eqlib.decentralization.answers import solved_model
from eqlib.decentralization.array_models import ArrayModel, Axis, Family
from eqlib.decentralization.array_split import NOBODY, ArraySplit
from eqlib.decentralization.components import DecentralizedModel
from eqlib.decentralization.entry import decentralize, write_back
from eqlib.decentralization.linopy_models import read_linopy, write_linopy

__all__ = [
    "NOBODY",
    "ArrayModel",
    "ArraySplit",
    "Axis",
    "DecentralizedModel",
    "Family",
    "decentralize",
    "read_linopy",
    "solved_model",
    "write_back",
    "write_linopy",
]
