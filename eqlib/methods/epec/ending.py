"""The outcome of a search: an equilibrium, or the nearest point and what is known of it."""

from dataclasses import replace

import numpy as np

from eqlib import progress
from eqlib.forms.planner import social_cost
from eqlib.game.names import ByName
from eqlib.methods.epec.nikaido_isoda import Candidate, NikaidoIsodaSearch
from eqlib.methods.epec.players import State
from eqlib.methods.epec.shares import gain_shares
from eqlib.methods.outcome import Outcome
from eqlib.verify.certificate import Certificate

_MOST_SEEDS, _MOST_NAMED = 4, 5
_UNASKED_CANDIDATES = 3
_UNDECIDED = (
    "Whether an equilibrium exists is undecided: try eq.equilibria, gap= or a longer time_limit."
)


def seed(search: NikaidoIsodaSearch, visited: list[State], task: progress.Task) -> None:
    """Cuts from the states of a cycle often prove that there is nothing to find."""
    for state in visited[-_MOST_SEEDS:]:
        search.judge(state)
    search.least_gain(task, most=1)


def searched(search: NikaidoIsodaSearch, played: Outcome, task: progress.Task) -> Outcome:
    """After play that did not rest. Its status stands, unless the search decides."""
    task.title = "Play does not rest; searching"
    if search.suits_stacking and not search.proves_none:
        search.stack(social_cost(search.players.game), _UNASKED_CANDIDATES)
    means = (
        "The stacked conditions"
        if search.found and search.tried
        else "The search for the least gain"
    )
    search.least_gain(task)
    return concluded(search, played, f"{means} found it, since play did not rest.")


def _with_known_gains(certificate: Certificate, movers: list[str], known: Candidate) -> Certificate:
    """The time may have run out between the search's best responses and the certificate's."""
    gains = ByName(certificate.gains)
    for name, gain in zip(movers, known.gains, strict=True):
        if np.isnan(gains[name]) and np.isfinite(gain):
            gains[name] = max(gain, 0.0)
    return replace(certificate, gains=gains)


def concluded(search: NikaidoIsodaSearch, otherwise: Outcome, how: str) -> Outcome:
    players, details = search.players, dict(otherwise.details)
    if search.found:
        state, certificate = search.found
        details["cycle"] = type(details["cycle"])()
        message = f"{certificate} {how}"
        return Outcome(
            "solved", message, players.solver, state.x, state.duals, certificate, details
        )
    if search.nearest is None:
        return otherwise
    state, game = search.nearest.state, players.game
    movers = [game.agents.names[k] for k in np.flatnonzero(players.moving).tolist()]
    certificate = _with_known_gains(players.certify(state.x), movers, search.nearest)
    gains, shares = certificate.gains, gain_shares(game, state.x, certificate.gains)
    listed = ", ".join(
        f"'{name}' "
        + ("unknown" if np.isnan(gains[name]) else f"{gains[name]:.6g}")
        + (f" ({shares[name]:.2%} of its objective)" if np.isfinite(shares[name]) else "")
        for name in sorted(movers, key=lambda k: np.nan_to_num(gains[k], nan=-1))[::-1][
            :_MOST_NAMED
        ]
    )
    verdict, status = _UNDECIDED, otherwise.status
    lead = otherwise.message.replace(str(otherwise.certificate), "").strip()
    if search.proves_none:
        verdict = f"No pure equilibrium exists: somebody can always gain {search.bound:.4g}."
        verdict += " For a mixed one, pass mixed=True."
        details |= {"exists": False, "least_gain": search.bound}
        # Where play got stuck no longer matters, and other starts would not help.
        lead = "" if status == "failed" else lead
        status = "cycled" if status == "cycled" else "failed"
    are = "are at least" if search.cut_short else "are"
    message = f"{verdict} At the nearest point found, the gains {are}: {listed}. {lead}".strip()
    return replace(
        otherwise,
        status=status,
        message=message,
        x=state.x,
        duals=state.duals,
        certificate=certificate,
        details=details,
    )
