"""What a search can claim of its result."""

from dataclasses import dataclass
from enum import StrEnum


class Claim(StrEnum):
    ALL_FITTED = "all fitted"
    PROVED = "proved"  # the winner at least, given that the bounding fits are at their highest maxima
    FOUND = "found"


class Ending(StrEnum):
    FINISHED = "finished"
    STOPPED = "stopped"  # by the time limit or Ctrl-C
    GAVE_UP = "gave up"  # `auto` predicted no end


@dataclass(frozen=True)
class Coverage:
    claim: Claim
    ending: Ending
    n_proved: int  # leading ranks
    gap: float | None  # the most by which an unseen model can beat the best, on the scale of −2ℓ
    n_false_bounds: int = 0  # that were found to rest on a local maximum

    @property
    def exact(self) -> bool:
        """Whether the whole top list is proved."""
        return self.ending == Ending.FINISHED and self.claim != Claim.FOUND
