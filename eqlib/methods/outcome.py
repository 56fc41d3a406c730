"""What every method takes and returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, cast

from eqlib.stats import StageStats
from eqlib.verify.certificate import Certificate
from eqlib.verify.diagnosis import Diagnosis
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline

Status = Literal["solved", "stationary", "infeasible", "unbounded", "cycled", "limit", "failed"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """`x` is a point of the game, and `duals` has each constraint's dual or NaN.

    `details` holds what only some methods know, such as `bound`, `gap` or `history`. Each entry
    is an attribute of the `Result`, which documents it.
    """

    status: Status
    message: str
    solver: str
    x: Floats | None = None
    duals: Floats | None = None
    certificate: Certificate | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    # The method that took over from the one picked, and why.
    rerouted: tuple[str, str] | None = None
    stats: tuple[StageStats, ...] = ()

    def __post_init__(self) -> None:
        if self.status == "solved" and not (self.certificate and self.certificate.ok):
            raise AssertionError("An outcome was called solved without a certificate.")

    @property
    def shown_point(self) -> Floats | None:
        """The point, unless it is only where a solver happened to give up."""
        gave_up = self.status == "failed" and self.details.get("exists") is not False
        return None if gave_up or self.status in ("infeasible", "unbounded") else self.x

    @staticmethod
    def diagnosed(diagnosis: Diagnosis, solver: str, x: Floats | None = None) -> "Outcome":
        status = cast(Status, diagnosis.status)
        return Outcome(
            status, diagnosis.message, solver, x, details={"conflict": diagnosis.conflict}
        )


def status_of(certificate: Certificate, deadline: Deadline) -> Status:
    """The status of a point at which a solver stopped content."""
    if certificate.ok:
        return "solved"
    if certificate.feasible and certificate.better_moves:
        return "stationary"
    return "limit" if deadline.passed else "failed"
