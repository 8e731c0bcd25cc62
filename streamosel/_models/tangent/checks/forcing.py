"""How many substeps it takes to see a field's own changes in time.

Comparing two numbers of substeps cannot tell: both may step over a pulse, or meet a periodic force
at the same phase every time. So the field is looked at between them, at irregular times.
"""

import numpy as np

from streamosel._models.tangent.model import Model

_STEPS = 3  # that are looked at, since a forcing that matters shows from the start
# Times in each step, which find a pulse of 1% of it; for a large model, times in all.
_SAMPLES, _LARGE_SAMPLES = 512, 32
_UNSEEN = 0.02  # the share of the variation that may lie between the substeps
_ASIDE = 1e-3  # of each variable's size: enough to leave 0, and too little to leave the domain
_STEADY = 1e-9  # a variation that is no more than this share of the field is rounding


def substeps_for_forcing(model: Model, x: np.ndarray, first: int, count: int, most: int) -> int:
    """For the first few of `count` steps. It is 1 for a field that does not depend on time."""
    rng, steps = np.random.default_rng(2), min(_STEPS, count)
    # Beside the orbit, since a force that multiplies x does nothing where x is 0.
    x = x + _ASIDE * rng.uniform(0.5, 1, len(x)) * np.where(x, abs(x), abs(x).max() or 1)
    weights = rng.uniform(-1, 1, len(x)) / abs(x)

    def field(times: np.ndarray) -> np.ndarray:
        return np.array([weights @ model.quick_value((first + t) * model.dt, x) for t in times])

    samples = steps * (_SAMPLES if model.is_small else _LARGE_SAMPLES // _STEPS)
    times, substeps = (np.arange(samples) + rng.random(samples)) * steps / samples, 1
    try:
        with np.errstate(all="ignore"):
            true = field(times)
            if not (variation := abs(true - np.median(true)).mean()) > _STEADY * abs(true).max():
                return 1
            while substeps < most:
                seen = np.linspace(0, steps, 2 * substeps * steps + 1)
                missed = abs(true - np.interp(times, seen, field(seen))).mean()
                if not missed > _UNSEEN * variation:
                    break
                substeps *= 2
    except (ValueError, ArithmeticError, IndexError):  # that point is outside the function's domain
        return 1
    return substeps
