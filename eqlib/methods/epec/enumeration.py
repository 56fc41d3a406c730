"""All pure equilibria of a game in which the players have only so many choices."""

import numpy as np

from eqlib.errors import ModelError
from eqlib.game.game import Game
from eqlib.methods.epec.leaders import Leaders, leader_options
from eqlib.methods.epec.nash import NashPlayers
from eqlib.methods.epec.nikaido_isoda import NikaidoIsodaSearch
from eqlib.methods.outcome import Outcome
from eqlib.settings import Settings

_MOST_CANDIDATES = 500


@np.errstate(all="ignore")
def all_equilibria(game: Game, settings: Settings) -> tuple[list[Outcome], bool]:
    """Those found, and whether the list is complete. Nothing unless the game is finite."""
    if not game.variables.integer.any() or settings.deadline.passed:
        return [], False
    leads = len(game.leaders)
    try:
        players = (
            Leaders(game, settings, leader_options("auto", 0.0))
            if leads
            else NashPlayers(game, settings)
        )
        if not players.joint.is_finite:
            return [], False
        found, complete = NikaidoIsodaSearch(players).all_equilibria(_MOST_CANDIDATES)
    except ModelError:  # No one program holds these players, so only the starts count.
        return [], False
    outcomes = [
        Outcome("solved", str(certificate), players.solver, state.x, state.duals, certificate)
        for state, certificate in found
    ]
    return outcomes, complete
