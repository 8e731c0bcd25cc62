"""`residence_time`: how long the water in a region stays there."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel._cocycle.cocycle import description_of
from streamosel._engine.job import Setting
from streamosel._engine.run import Run
from streamosel._filesystems.location import PathLike
from streamosel._store.description import Description
from streamosel._store.results.arrays import Array
from streamosel._store.results.result import Result
from streamosel._transport.coasts import water_areas
from streamosel._transport.cut_boxes import (
    BLUR_OF_JOURNEYS,
    mean_where_inside,
    nested,
    warn_if_blurred,
)
from streamosel._transport.fates import FEWEST_STEPS, NOTABLE_SHARE, Plan, answer_by_plan
from streamosel._transport.gaps import ALL, warn_of_gaps
from streamosel._transport.journeys import LOST, RETURNED, TIME, UNFINISHED, UNSEEN, Journey
from streamosel._transport.places import Place
from streamosel._transport.question import Question, check_matrices, label_times, time_units
from streamosel._transport.sweeping import Observation

if TYPE_CHECKING:
    import xarray as xr

_FIELDS = {"residence_time": TIME, "unfinished": UNFINISHED, "lost": LOST}
# Of the time that returns are seen to add, the share that unseen returns have added. Richardson's
# rule gives 1/2 if the bias is in proportion to dt, and more if it levels off, as it does once a
# step outlasts many excursions. This value fits particles in ocean currents at 2 and 7 days.
_UNSEEN_RETURNS = 0.75
_TOLERANCE = 0.1  # of a mean time
_MARGIN = 2  # times the excess, for the error that remains without it; also fitted to particles


def residence_time(
    c: Any,
    region: Any,
    *,
    periodic: bool | None = None,
    steps: Any = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> "xr.Dataset":
    """The mean time until the water in each box of a region first leaves the region.

    Parameters
    ----------
    c
        A cocycle of transfer matrices, its path, or a sequence of them.
    region
        A region in any form that `transport` takes. A track moves with its set.
    periodic
        Whether the matrices repeat for ever, so that the answer is exact and not cut short. By
        default they do if there is only one, or if they come from `repeat` or `climatology`.
    steps
        A list or slice of the steps or dates to keep. The default is all.
    out
        A store for the result, which makes the run resumable and the result lazy.
    overwrite
        Replace a store at `out` that was made from other input or options.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    client
        A `distributed.Client` to run on, instead of threads.
    seed
        Has no effect, since nothing here is random.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    xarray.Dataset
        `residence_time(time, state)`, in the units of `dt`, counted up to the end of the data;
        `unfinished(time, state)`, the share that is still in the region then; and
        `lost(time, state)`, the share whose stay ends at an open edge or a coast. All are 0
        outside the region. Their means over it are `mean_residence_time(time)`,
        `mean_unfinished(time)` and `mean_lost(time)`. In a periodic flow the unfinished water
        never leaves, and the time is infinite where there is any. If the matrices were made from
        velocities, the times are corrected for water that leaves and returns within a step, and
        `mean_correction(time)` is what that took off the mean.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> A = np.array([[0.9, 0.0], [0.1, 1.0]])  # a tenth of the bay is flushed in each step
    >>> so.residence_time([A], [True, False]).residence_time.values[0]
    array([9.5, 0. ])
    """
    question = Question.about(c, region, Setting(out, overwrite, memory, client, seed, progress))
    place = question.reader().one(region, "The region")
    request = {"kind": "residence", "region": place.digest()}
    weights, levels = nested([place])
    corrects = _is_from_velocities(description_of(question.cocycle))
    program = partial(_Residence, place, weights, [whole for (whole,) in levels], corrects)
    return answer_by_plan(
        question, request, program, len(_FIELDS), len(levels), steps, periodic, place.moves
    )


def _is_from_velocities(description: Description) -> bool:
    """Whether the water is known to move on smoothly between the steps."""
    made = description.origin
    source = made.get("source"), made.get("kind")
    return source in (("ulam, from velocities", None), ("ulam_from_flow", "field"))


def _excess(times: np.ndarray, returned: np.ndarray) -> np.ndarray:
    """How much too long the times are, because water leaves and returns between two steps.

    The rate of leaving is extrapolated to dt = 0, so the time stays positive. The rate is at most
    doubled, since a rare return to a long stay would otherwise wipe the time out.
    """
    unseen = np.minimum(_UNSEEN_RETURNS * returned, times)
    return np.divide(times * unseen, times + unseen, out=np.zeros(len(times)), where=times > 0)


@dataclass(frozen=True)
class _Residence:
    region: Place
    weights: np.ndarray
    levels: list[Place]  # the region in whole boxes
    corrects: bool
    plan: Plan

    def __call__(self, run: Run, result: Result, _previous: dict[str, Array]) -> None:
        plan, region, areas = self.plan, self.region, water_areas(run)
        journeys = [
            Journey(
                level.shares,
                lambda step: np.zeros(1),
                times_all_water=True,
                # Chains without a grid have nothing between their steps.
                returns_to=region.shares if run.grid else None,
            )
            for level in self.levels
        ]
        units = {name: time_units(result) if name == "residence_time" else {} for name in _FIELDS}
        shape = len(plan.steps), run.dim
        arrays = [
            result.declare(name, ("time", "state"), shape, plan.rows, **units[name])
            for name in _FIELDS
        ]

        def observe(X: np.ndarray, step: int) -> Observation:
            states, shares = region.entries(step)
            inside = mean_where_inside(self.weights, self.levels, X, step, states)
            water = shares * areas[states]
            excess = _excess(inside[:, TIME], inside[:, RETURNED])
            if self.corrects:
                inside[:, TIME] -= excess
            if plan.period:
                inside[inside[:, UNFINISHED] > 0, TIME] = np.inf
            known = inside[:, UNSEEN] < ALL
            unseen = water @ inside[:, UNSEEN] / water.sum() if len(states) else 0.0
            inside[~known] = np.nan
            fields = np.zeros((len(_FIELDS), run.dim))
            fields[:, states] = values = inside[:, list(_FIELDS.values())].T
            values, water = np.vstack([values, excess])[:, known], water[known]
            means = values @ water / water.sum() if known.any() else np.full(len(values), np.nan)
            return Observation(list(fields), np.append(means, unseen))

        def keep(chunk: range, fields: list[np.ndarray]) -> None:
            for array, rows in zip(arrays, fields, strict=True):
                run.write(array, chunk, rows)

        check_matrices(run, range(run.length))
        periods = (plan.solved_period(run, journey) for journey in journeys)
        ends = [run.once(period.fates)[0] for period in periods if period]
        *means, excess, unseen = plan.sweep_back(run, journeys, ends, observe, keep).T
        for name, values in zip(_FIELDS, means, strict=True):
            result.put(f"mean_{name}", ("time",), values.copy(), **units[name])
        result.put("mean_correction", ("time",), excess * self.corrects, **time_units(result))
        label_times(result, plan.steps)
        if plan.period:
            result.attributes["period_steps"] = plan.period
        self._warn(run, means[0], means[1])
        self._warn_if_returning(run, means[0], means[1], excess)
        warn_if_blurred(run, {"the region": region}, areas, BLUR_OF_JOURNEYS)
        warn_of_gaps(
            run,
            unseen,
            lambda at: f"the water in the region at {plan.timeline.name(plan.steps[at])}",
            "So the times are too short, and they are NaN where that befalls all of a box's water.",
        )

    def _warn(self, run: Run, times: np.ndarray, unfinished: np.ndarray) -> None:
        plan, first = self.plan, np.argmax(~np.isnan(times))
        if plan.period and unfinished[first] > 0:
            run.warn(
                f"{100 * unfinished[first]:.3g}% of the water in the region never leaves it, so "
                "the residence time is infinite wherever `unfinished` is not 0."
            )
        elif unfinished[first] > NOTABLE_SHARE:
            run.warn(
                f"{unfinished[first]:.0%} of the water in the region at "
                f"{plan.timeline.name(plan.steps[first])} is still there when the data end, so the "
                "residence times are too short: see `unfinished`. Use more data, or --periodic "
                "(periodic=True) if these matrices repeat."
            )
        plan.warn_if_brief(run, times, unfinished, "residence time")

    def _warn_if_returning(
        self, run: Run, times: np.ndarray, unfinished: np.ndarray, excess: np.ndarray
    ) -> None:
        """For the times that span enough steps, and so have had no warning."""
        resolved = (unfinished <= NOTABLE_SHARE) & (times >= FEWEST_STEPS * run.dt)
        from_returns = (_MARGIN if self.corrects else _MARGIN + 1) * excess[resolved]
        from_steps = _TOLERANCE * FEWEST_STEPS * run.dt  # not knowing when in a step water leaves
        errors = (from_returns + from_steps) / times[resolved]
        if doubtful := int(((errors > _TOLERANCE) & (from_returns > 0)).sum()):
            when = "" if doubtful == len(errors) else f" at {doubtful} of {len(errors)} times"
            even = ", even after its correction" if self.corrects else ""
            run.warn(
                f"The mean residence time may be wrong by more than a tenth{when} (an estimate is "
                f"{errors.max():.0%}){even}. Some water leaves the region and returns, which is "
                "missed if it happens within a step. Build the matrices with a shorter dt."
            )
