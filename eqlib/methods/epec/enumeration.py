"""All equilibria of a game with only so many choices, or with only so many active sets."""

from dataclasses import replace

import numpy as np

from eqlib.bilevel.pairs import as_pairs
from eqlib.bilevel.problem import derive_mpec
from eqlib.errors import ModelError
from eqlib.forms.kkt import derive_kkt
from eqlib.game.game import Game
from eqlib.methods.epec.leaders import Leaders, leader_options
from eqlib.methods.epec.nash import NashPlayers
from eqlib.methods.epec.nikaido_isoda import NikaidoIsodaSearch
from eqlib.methods.outcome import Outcome
from eqlib.settings import Settings
from eqlib.verify.certificate import certify_followers
from eqsolvers.algebra.scaling import scaled_mcp
from eqsolvers.analysis.supports import complementary_points

_MOST_CANDIDATES, _MOST_PAIRS = 500, 16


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


@np.errstate(all="ignore")
def equilibria_by_supports(game: Game, settings: Settings) -> tuple[list[Outcome], bool]:
    """Of a small game with linear conditions and no prices, such as a bimatrix game."""
    if (game.variables.owner < 0).any() or (game.constraints.owner < 0).any():
        return [], False
    kkt, nobody = derive_kkt(game), np.zeros(0, dtype=np.int64)
    if not kkt.mcp.functions.is_affine or not game.constraints.bodies.is_affine or game.assumptions:
        return [], False
    in_units, units, _ = scaled_mcp(kkt.mcp)
    mpec = derive_mpec(replace(kkt, mcp=in_units), nobody, game.variables.start)
    if len(pairs := as_pairs(mpec)) > _MOST_PAIRS:
        return [], False
    shown, columns = np.flatnonzero(~game.variables.auxiliary), (pairs.slack, pairs.multiplier)
    points, complete = complementary_points(
        pairs.program, np.column_stack(columns), shown, settings.deadline
    )
    outcomes = []
    for z in (y[: len(kkt.mcp)] * units for y in points):
        x, duals = kkt.point(z), kkt.duals(z)
        check = certify_followers(
            game, x, tolerance=settings.tolerance, deadline=settings.deadline, duals=duals
        )
        complete &= check.scope == "global" if check.ok else bool(check.better_moves)
        outcomes += [Outcome("solved", str(check), "highs", x, duals, check)] if check.ok else []
    return outcomes, complete
