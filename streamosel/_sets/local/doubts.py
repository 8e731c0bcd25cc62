"""Warnings that the boxes or the window do not suit the eddies in the data."""

from functools import partial

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._sets.local.carrying import Eddies
from streamosel._sets.local.census import census
from streamosel._sets.local.compact import LEAST_BOXES
from streamosel._sets.local.surface import Surface
from streamosel._sets.local.tracks import Measures, at_step
from streamosel._sets.transfer import LITTLE_WATER

_RESOLVED_BOXES = 20  # a disc five boxes wide; the census misses many that are smaller
_ENOUGH_SETS = 10  # for a share of them to mean something
_STEPS_PER_TRIAL, _MOST_TRIALS = 12, 4  # of a shorter window, each of which costs a census
_FAR_MORE = 4  # times as many eddies, for that window to be worth suggesting


def warn_of_no_sets(run: Run, still: bool, min_radius: float | None, any_found: bool) -> None:
    if any_found and min_radius:
        run.warn(
            f"No vortex has a radius of {min_radius:g} or more, though smaller ones were found. "
            "Lower min_radius, which is in km on the sphere and otherwise in the axes' units."
        )
    elif still:
        run.warn(
            "No vortex was found. Some sets stay compact (see `still`), but none shows a quarter "
            "turn over the window as a solid, roughly round body. Try a longer window, or matrices "
            "with another dt. Rings and long ellipses need a spectral method."
        )
    else:
        run.warn(
            f"No set of {LEAST_BOXES} boxes or more stays compact over the window. Try a shorter "
            "window or smaller boxes; from trajectories, boxes large enough to hold several each."
        )


def warn_of_coarse_boxes(
    run: Run, measures: Table[list[Measures]], min_radius: float | None
) -> None:
    assert run.grid
    box = float(np.median(run.grid.areas))
    if min_radius:
        if (boxes := np.pi * min_radius**2 / box) < _RESOLVED_BOXES:
            run.warn(
                f"The boxes are too coarse for min_radius={min_radius:g}: such an eddy covers "
                f"{boxes:.2g} of them, and many of under {_RESOLVED_BOXES} are missed. Use smaller "
                f"boxes, or a min_radius of at least {np.sqrt(_RESOLVED_BOXES * box / np.pi):.3g}."
            )
        return
    small = total = 0
    for row in (row for rows in measures for row in rows):
        small, total = small + int(np.sum(row.area < _RESOLVED_BOXES * box)), total + len(row.area)
    if total >= _ENOUGH_SETS and small > total / 2:
        run.warn(
            f"The boxes are too coarse for these eddies: {small / total:.0%} of them cover under "
            f"{_RESOLVED_BOXES} boxes, so many others are missed. Use smaller boxes, or give a "
            "min_radius to count only the larger eddies."
        )


def warn_of_leaks(run: Run, measures: Table[list[Measures]], window: int) -> None:
    """By the water that tracks keep for as long as one side of the window."""
    ages: dict[int, int] = {}
    total, count = 0.0, 0
    for row in (row for rows in measures for row in rows):
        ages = {track: ages.get(track, -1) + 1 for track in row.track.tolist()}
        of_age = np.array(list(ages.values()), int) == window
        total, count = total + row.retained[of_age].sum(), count + of_age.sum()
    if total < LITTLE_WATER * count:
        run.warn(
            f"These eddies keep little of their water: on average {total / count:.0%} of it after "
            f"{window} steps (see `retained`). A longer window, such as {2 * window}, admits only "
            "tighter ones, and smaller boxes leak less."
        )


def warn_of_a_long_window(
    run: Run, found: Table[list[Eddies]], window: int, least_area: float
) -> None:
    """Tries half the window at a few steps."""
    whole, shorter = range(window, run.length - window + 1) or [run.length // 2], window // 2
    if not shorter:
        return
    trials = min(len(whole) // _STEPS_PER_TRIAL + 1, _MOST_TRIALS)
    steps = [whole[int((i + 0.5) * len(whole) / trials)] for i in range(trials)]
    work = partial(_count, run, shorter, least_area)
    more = sum(run.map(work, [range(step, step + 1) for step in steps], "A shorter window"))
    own = sum(np.sum(at_step(found, step).sizes >= least_area) for step in steps)
    if more >= _ENOUGH_SETS and more > _FAR_MORE * own:
        run.warn(
            f"The window is too long for most eddies in this flow: at steps where it finds {own}, "
            f"a window of {shorter} finds {more}. Only those that hold together for {2 * window} "
            "steps are counted. Shorten it if you want the others too."
        )


def _count(run: Run, window: int, least_area: float, steps: range) -> int:
    assert run.grid
    every, step = range(run.length), steps.start
    before, after = every[max(step - window, 0) : step], every[step : step + window]
    found, _ = census(run, Surface.of(run.grid), before, after)
    return int(np.sum(found.sizes >= least_area))
