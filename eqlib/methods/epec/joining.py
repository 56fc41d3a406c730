"""The outcome of a whole game, from the outcomes of its independent parts."""

from collections import Counter
from dataclasses import replace

import numpy as np

from eqlib.game.game import Game
from eqlib.game.names import ByName, listing
from eqlib.game.parts import Part
from eqlib.methods.epec.history import History
from eqlib.methods.outcome import Outcome, Status
from eqlib.verify.certificate import Certificate

# When parts end differently, the whole takes the first of these that any part has. Parts that are
# proved to have no equilibrium go before all others, since they decide the whole.
_PRECEDENCE: tuple[Status, ...] = (
    "infeasible",
    "unbounded",
    "failed",
    "limit",
    "stationary",
    "cycled",
    "solved",
)
_MOST_FAULTS = 5


def joined(game: Game, parts: list[Part], outcomes: list[Outcome]) -> Outcome:
    """The outcome of the whole game, which is solved only if every part is."""
    x, duals = game.variables.start, np.full(len(game.constraints), np.nan)
    for part, outcome in zip(parts, outcomes, strict=True):
        x[part.columns] = outcome.x
        duals[part.rows] = np.nan if outcome.duals is None else outcome.duals
    statuses = [outcome.status for outcome in outcomes]
    ranks = [(not _is_proof(one), _PRECEDENCE.index(one.status)) for one in outcomes]
    worst = ranks.index(min(ranks))
    details = dict(outcomes[worst].details)
    if "candidates" in details:
        details["candidates"] = tuple(
            k for one in outcomes for k in one.details.get("candidates", ())
        )
    details["rounds"] = max(outcome.details["rounds"] for outcome in outcomes)
    details["cycle"] = History(replace(turn, part=worst) for turn in details["cycle"])
    details["history"] = History(
        replace(turn, part=k) for k, one in enumerate(outcomes) for turn in one.details["history"]
    )
    certificates = [outcome.certificate for outcome in outcomes if outcome.certificate is not None]
    certificate = _summed(game, certificates) if len(certificates) == len(parts) else None
    if statuses[worst] == "solved":
        message = f"{certificate} No part took over {in_words(details['rounds'])}."
    else:
        tally = ", ".join(f"{count} {status}" for status, count in Counter(statuses).items())
        message = (
            f"Of {len(parts)} independent parts: {tally} (see .parts). In the one with "
            f"{listing(parts[worst].game.variables.names, most=1)}: {outcomes[worst].message}"
        )
    return Outcome(statuses[worst], message, outcomes[0].solver, x, duals, certificate, details)


def _is_proof(outcome: Outcome) -> bool:
    return outcome.status == "infeasible" or outcome.details.get("exists") is False


class _SummedCertificate(Certificate):
    def __str__(self) -> str:
        if not self.ok:
            return super().__str__()
        return (
            f"Certified ({self.scope}) in each independent part: re-solved by "
            f"{' and '.join(self.solvers) or 'inspection'}, no leader or follower gains more than "
            f"rounding (largest gain {max(self.gains.values()):.2g})."
        )


def in_words(rounds: int) -> str:
    return "1 round" if rounds == 1 else f"{rounds} rounds"


def _summed(game: Game, certificates: list[Certificate]) -> Certificate:
    gains: ByName[float] = ByName(dict.fromkeys(game.agents.names, 0.0))
    moves: ByName[ByName[float]] = ByName()
    for certificate in certificates:
        for name, gain in certificate.gains.items():
            gains[name] += gain
        for name, move in certificate.better_moves.items():
            moves.setdefault(name, ByName()).update(move)
    faults = [fault for certificate in certificates for fault in certificate.faults]
    if len(faults) > _MOST_FAULTS:
        faults[_MOST_FAULTS:] = [f"and {len(faults) - _MOST_FAULTS} more faults"]
    return _SummedCertificate(
        gains,
        "global" if all(one.scope == "global" for one in certificates) else "local",
        tuple(faults),
        moves,
        certificates[0].tolerance,
        tuple(sorted({solver for one in certificates for solver in one.solvers})),
        all(one.feasible for one in certificates),
    )
