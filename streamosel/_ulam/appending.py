"""The store that `ulam --append` grows: where its steps lie, and what new input must agree with."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from streamosel._building.continuation import check_continuation
from streamosel._building.recipe import Recipe
from streamosel._cocycle.stored import StoredMatrices
from streamosel._errors import InputError, inform
from streamosel._filesystems.location import Location
from streamosel._readers.cf.clock import Clock, Schedule, schedule
from streamosel._readers.cf.units import DAY
from streamosel._store.grid import Grid
from streamosel._store.matrices.restart import restart_array, restart_damage
from streamosel._store.results.arrays import Array
from streamosel._ulam.options import Options

STEADY = "The velocities do not change with time: one matrix serves for every step."
# The options that decide what the matrices mean. The others only say how some files are spelled.
_BINDING = (
    *("boxes", "samples", "polygon", "region", "z_range", "periodic", "select", "zero_is_land"),
    *("coast", "diffusion", "directions", "u_along", "ignore_ended"),
)
_FLAGS = {
    "polygon": "The hash of the polygon in --region",
    "z_range": "The vertical part of --region",
}


class GrowingStore:
    """A finished store that `ulam` made, from the `kind` of input and with the options given."""

    def __init__(self, place: Location, kind: str, options: Options) -> None:
        stored = StoredMatrices(place)
        self.place, self.length, self.description = place, stored.length, stored.description
        self._restart: dict[str, Any] | None = stored.record.get("restart")
        then, now = self.description.provenance, options.provenance(kind, [], [])
        if then.get("source") != now["source"]:
            self.refuse(
                f"It was not made by ulam from {kind}. Build the new matrices in a store of their "
                "own, and add them with append_cocycle."
            )
        if then.get("pool") or options.pool or STEADY in then.get("read", []):
            self.refuse(
                "One matrix that stands for all times cannot grow. Build it again from all the "
                "files, with --overwrite."
            )
        if self.description.sampling.error is None:
            self.refuse(
                "Its matrices were made otherwise, as by version 0.1. Build it again from all the "
                "files, with --overwrite."
            )
        for name in (name for name in _BINDING if then.get(name) != now.get(name)):
            flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
            old, new = (each.get(name, "not given") for each in (then, now))
            self.refuse(f"{flag} was {old}, and is now {new}. Give the options that built it.")

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"Nothing was appended to {self.place}. {problem}")

    @property
    def grid(self) -> Grid:
        assert self.description.grid
        return self.description.grid

    def restart(self) -> tuple[Array, dict[str, Any]] | None:
        """The input that the store has kept, and the facts about it."""
        if not self._restart:
            return None
        if damage := restart_damage(self.place, self._restart):
            inform(f"The input that the store had kept is damaged, and is not used: {damage}.")
            return None
        return restart_array(self.place, self._restart), self._restart["facts"]

    def own_steps(self, clock: Clock, options: Options) -> Schedule:
        """The steps that the store has, on the new input's clock."""
        old, unit = self.description, DAY if clock.has_unit else 1.0
        dated = Clock(True, old.calendar)
        if not (clock.agrees_with(dated) if old.epoch else clock.calendar is None):
            own = dated.describe() if old.epoch else "times without a date"
            self.refuse(f"It has {own}, and the new input has {clock.describe()}.")
        dt = clock.duration("--dt", options.dt)
        if not math.isclose(dt, old.dt * unit):
            self.refuse(f"It was built with --dt {clock.span(old.dt * unit)}. Give the same.")
        first = old.t0 * unit + (clock.moment("The store's epoch", old.epoch) if old.epoch else 0)
        steps = Schedule(clock, first, dt, self.length)
        start = first if options.start is None else clock.moment("--start", options.start)
        if abs(start - first) > steps.slack:
            self.refuse(
                f"It starts at {clock.label(first)}, and grows from its end. Leave out --start."
            )
        return steps

    def all_steps(self, own: Schedule, first: float, last: float, options: Options) -> Schedule:
        """The store's steps, and those that input from `first` to `last` adds."""
        clock, end = own.clock, own.time(own.length)
        if first > end + own.slack:
            self.refuse(
                f"It ends at {clock.label(end)}, and the input begins at {clock.label(first)}. "
                "Give the files that reach back to its end too, or all the files."
            )
        steps = schedule(clock, own.first, last, options.dt, None, options.end)
        return replace(steps, length=max(steps.length, own.length))

    def continued(self, recipe: Recipe) -> Recipe:
        """From a recipe for all the steps, one for the new steps alone."""
        assert recipe.length is not None and recipe.identity is not None
        whole = recipe.description
        old, new = self.description.provenance["files"], whole.provenance["files"]
        files = new if new[0] == old[0] else [old[0], "... more", new[-1]]
        later = replace(whole, t0=whole.t0 + self.length * whole.dt)
        recipe = replace(
            recipe,
            identity={"ulam": recipe.identity, "length": recipe.length},
            matrices=partial(_shifted, recipe.matrices, self.length),
            description=later,
            length=recipe.length - self.length,
            updates={"files": files},
        )
        check_continuation(self.place, self.description, self.length, recipe)
        return recipe


def _shifted(
    matrices: Callable[[int, int], Iterable[Any]], offset: int, start: int, stop: int
) -> Iterable[Any]:
    return matrices(offset + start, offset + stop)
