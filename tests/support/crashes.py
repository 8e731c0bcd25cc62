"""Runs that die at a chosen write."""

import itertools

import numpy as np
import pytest
import xarray as xr

from streamosel._filesystems.location import Location


class Crash(BaseException):
    """Like a kill, it gives the run no chance to save anything."""


def failing_writes(patch, after, error):
    calls, write = itertools.count(), Location.write

    def failing(*given, **keywords):
        if next(calls) >= after:
            raise error
        write(*given, **keywords)

    patch.setattr(Location, "write", failing)


def until_it_finishes(monkeypatch, out, run):
    """Crash `run` at random writes until `out` is finished, and return how often."""
    rng, crashes = np.random.default_rng(0), 0
    while not (out / "zarr.json").exists():
        with monkeypatch.context() as patch:
            failing_writes(patch, rng.integers(5, 40) + 4 * crashes, Crash)
            try:
                run()
            except Crash:
                crashes += 1
                with pytest.raises((FileNotFoundError, ValueError)):
                    xr.open_zarr(out)
    return crashes
