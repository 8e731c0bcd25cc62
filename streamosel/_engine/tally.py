"""What a source measures of each transfer matrix, added up over a build."""

from dataclasses import dataclass, field
from typing import Any

from scipy.sparse import csr_array

from streamosel._errors import warn
from streamosel._store.sampling import Sampling

_SCALE = (
    2**30
)  # sums are whole numbers, so that they do not depend on how the steps were shared out
# A move of x boxes leaves 1 - x behind and spreads the mass by sqrt(x (1 - x)), which exceeds x
# once half stays.
_MOST_STAYING = 0.6


class Measured(csr_array):
    """A transfer matrix with its `masses`, in boxes: "held" at the start, "misplaced" by sampling,
    and where the source can tell, lost by "edge" and by "coast"."""

    masses: dict[str, float]


@dataclass
class Tally:
    sums: dict[str, int] = field(default_factory=dict)
    occupied: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, matrix: Any) -> "Tally":
        masses = {**matrix.masses, "stayed": matrix.trace()}
        sums = {name: round(mass * _SCALE) for name, mass in masses.items()}
        return cls(sums, [round(masses["held"])])

    def add(self, other: "Tally") -> None:
        for name, mass in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + mass
        self.occupied += other.occupied

    def _share(self, name: str) -> float | None:
        held = self.sums.get("held")
        return self.sums[name] / held if held and name in self.sums else None

    def sampling(self, dim: int) -> Sampling:
        occupied = () if set(self.occupied) == {dim} else tuple(self.occupied)
        error, edge, coast = map(self._share, ("misplaced", "edge", "coast"))
        return Sampling(error, edge, coast, occupied)

    def warn_of_diffusion(self) -> None:
        if (stayed := self._share("stayed") or 0) > _MOST_STAYING:
            warn(
                f"{stayed:.0%} of the mass stays in its box over a step. Each step spreads mass "
                "evenly over a box, and with boxes this large that diffusion outweighs the flow. "
                "Use more boxes, or a longer dt."
            )
