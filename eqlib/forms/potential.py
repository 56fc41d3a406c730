"""A symmetric game as the one optimisation problem that has the same conditions."""

from eqlib.errors import ModelError
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.game.game import Game
from eqsolvers.mcp.potential import Potential, find_potential


def derive_potential(form: KKT) -> Potential | None:
    return find_potential(form.mcp, form.game.agents.costs.widened(len(form.mcp)).nonlinear)


def has_potential(game: Game) -> bool:
    try:
        return derive_potential(derive_kkt(game)) is not None
    except ModelError:
        return False
