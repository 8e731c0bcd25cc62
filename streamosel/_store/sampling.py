"""What the build of transfer matrices found out about them."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Sampling:
    """Shares are means over the boxes that held mass, in all steps. None stands for unknown."""

    error: float | None = None
    lost_by_edge: float | None = None
    lost_by_coast: float | None = None
    # The number of boxes that held mass at each step, over and over; empty if all always did.
    occupied: tuple[int, ...] = ()

    def boxes(self, steps: range, dim: int) -> int:
        """The number of boxes that held mass, summed over some steps."""
        cycle = self.from_step(steps.start).occupied or (dim,)
        turns, rest = divmod(len(steps), len(cycle))
        return turns * sum(cycle) + sum(cycle[:rest])

    def from_step(self, first: int) -> "Sampling":
        first %= len(self.occupied) or 1
        return replace(self, occupied=self.occupied[first:] + self.occupied[:first])

    def of_steps(self, steps: range) -> "Sampling":
        """For a cocycle that has just these steps, once or over and over."""
        cycle = self.from_step(steps.start).occupied
        if cycle and len(steps) % len(cycle):
            cycle = tuple(cycle[n % len(cycle)] for n in range(len(steps)))
        return replace(self, occupied=cycle)

    def followed_by(self, other: "Sampling", lengths: tuple[int, int], dim: int) -> "Sampling":
        parts = list(zip((self, other), map(range, lengths), strict=True))
        weights = [part.boxes(steps, dim) for part, steps in parts]

        def mean(first: float | None, second: float | None) -> float | None:
            if first is None or second is None:
                return None
            return (weights[0] * first + weights[1] * second) / max(1, sum(weights))

        occupied = []
        if self.occupied or other.occupied:
            cycles = [(part.occupied or (dim,), steps) for part, steps in parts]
            occupied = [cycle[n % len(cycle)] for cycle, steps in cycles for n in steps]
        return Sampling(
            mean(self.error, other.error),
            mean(self.lost_by_edge, other.lost_by_edge),
            mean(self.lost_by_coast, other.lost_by_coast),
            tuple(occupied),
        )

    def record(self) -> dict[str, Any]:
        return {**vars(self), "occupied": list(self.occupied)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Sampling":
        return cls(**{**record, "occupied": tuple(record.get("occupied", ()))})
