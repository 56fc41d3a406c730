"""The options of one leader's search."""

from dataclasses import dataclass
from numbers import Integral, Real

from eqlib.bilevel.reformulations import REFORMULATIONS
from eqlib.errors import InputError
from eqlib.workers.pool import Where


@dataclass(frozen=True)
class LeaderOptions:
    """The options of method='mpec'."""

    reformulation: str = "auto"
    big_m: float | None = None
    bits: int | None = None
    gap: float = 0.0
    progress: bool = True
    executor: Where = "serial"
    # For a turn in a longer game: a short search, and a local answer if that does not end.
    quick: bool = False
    skip: tuple[str, ...] = ()

    @property
    def names_form(self) -> bool:
        """Whether the user has said how to reformulate, so that this form runs alone."""
        return self.reformulation != "auto" or bool(self.big_m or self.bits)

    def __post_init__(self) -> None:
        name, known = self.reformulation, ["auto", *REFORMULATIONS]
        if not isinstance(name, str) or name not in known:
            raise InputError(f"Unknown reformulation {name!r}. Choose from {', '.join(known)}.")
        for option in ("big_m", "bits") if name in REFORMULATIONS else ():
            if getattr(self, option) is not None and option not in REFORMULATIONS[name].options:
                raise InputError(f"reformulation='{name}' has no use for {option}.")
        if self.big_m is not None and not (isinstance(self.big_m, Real) and 0 < self.big_m < 1e15):
            raise InputError(f"big_m must be a positive number below 1e15, not {self.big_m!r}.")
        if self.bits is not None and not (isinstance(self.bits, Integral) and 1 <= self.bits <= 20):
            raise InputError(f"bits must be a whole number from 1 to 20, not {self.bits!r}.")
        if not (isinstance(self.gap, Real) and 0 <= self.gap < 1):
            raise InputError(f"gap must be a share from 0 to below 1, not {self.gap!r}.")
