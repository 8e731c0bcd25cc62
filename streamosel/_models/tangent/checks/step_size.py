"""How many substeps a field needs, and what to say when its steps go wrong."""

import math

import numpy as np

from streamosel._errors import InputError
from streamosel._models.tangent.checks.forcing import substeps_for_forcing
from streamosel._models.tangent.checks.jumps import Jump, Search, about_jump
from streamosel._models.tangent.differences import calibrated
from streamosel._models.tangent.model import Model, Scheme

# Of a step's error, as a share of the way that it moves: so the relative error of the field.
TOLERANCE = 1e-6
TANGENT_TOLERANCE = 1e-5
MOST_SUBSTEPS = 4096
_MANY_SUBSTEPS, _ACROSS_JUMPS = 200, 64
_DECAY_PER_SUBSTEP = 0.3  # at which a mode's exponent is right to 1e-4
_PILOT_STEPS, _LARGE_PILOT_STEPS = 256, 4
OWN_STEPPER = "give a stepper of your own, such as an implicit one, with kind='map'"


def name_step(n: int, spin_up: int) -> str:
    return f"step {n} of the spin-up" if n < spin_up else f"step {n - spin_up}"


def sizes(magnitudes: np.ndarray) -> np.ndarray:
    """A variable that has only been 0 is taken to be like the others."""
    top = magnitudes.max()
    return np.where(magnitudes > 1e-100, magnitudes, top if top > 1e-100 else 1.0)


def disagreement(
    start: np.ndarray, coarse: np.ndarray, fine: np.ndarray, scale: np.ndarray
) -> float:
    """Between two ends of a step, relative to the way that it moves, and beyond rounding."""
    with np.errstate(all="ignore"):
        scale = np.maximum(scale, abs(fine))
        if start.size > 64:  # the far tails of a front have large relative errors, to no harm
            scale = np.maximum(scale, 1e-4 * scale.max())
        apart, moved = (np.linalg.norm((fine - other) / scale) for other in (coarse, start))
        error = apart / (moved + 1e-7 * math.sqrt(start.size))
    return float(error) if math.isfinite(error) else math.inf


def step_error(model: Model, x: np.ndarray, n: int, substeps: int, scale: np.ndarray) -> float:
    return disagreement(x, model.step(x, n, substeps), model.step(x, n, 2 * substeps), scale)


def tangent_error(model: Model, x: np.ndarray, n: int, scheme: Scheme) -> tuple[float, float]:
    """Overall, and in the worst variable. An orbit at rest has none, and yet its neighbours may."""
    v = probe(scheme.scale)
    finer = scheme._replace(substeps=2 * scheme.substeps)
    coarse, fine = (model.push(x, n, v, each)[1][:, 0] for each in (scheme, finer))
    with np.errstate(all="ignore"):
        worst = np.max(abs(coarse - fine) / np.maximum(scheme.scale, abs(fine)))
    return disagreement(v[:, 0], coarse, fine, scheme.scale), float(np.nan_to_num(worst))


def probe(scale: np.ndarray) -> np.ndarray:
    """A fixed column with something of every variable."""
    return (np.random.default_rng(1).uniform(-1, 1, len(scale)) * scale)[:, None]


def more_substeps(substeps: int, error: float, tolerance: float) -> int:
    """By the method's fourth order, while the error is small enough to follow it."""
    return math.ceil(substeps * (1.05 * (error / tolerance) ** 0.25 if error < 0.1 else 2))


def careful_step(
    model: Model, x: np.ndarray, n: int, substeps: int, scale: np.ndarray, spin_up: int
) -> tuple[np.ndarray, int, int]:
    """The next state, the substeps that it needed, and those to try for the one after."""
    history: list[tuple[int, float]] = []
    while True:
        fine = model.step(x, n, 2 * substeps)
        error = disagreement(x, model.step(x, n, substeps), fine, scale)
        if error <= TOLERANCE:
            return fine, substeps, min(max(more_substeps(substeps, error, TOLERANCE), 1), substeps)
        # A kink, a jump or a noisy function keeps the error from falling as it should.
        for fewer, before in history:
            if 4 * fewer <= substeps and error < 1e-3 and before < 30 * error:
                return fine, fewer, fewer
        if substeps >= MOST_SUBSTEPS:
            if error < 1e-3:
                return fine, substeps, substeps
            raise failure(model, x, n, substeps, spin_up)
        history.append((substeps, error))
        substeps = min(more_substeps(substeps, error, TOLERANCE), MOST_SUBSTEPS)


def choose(
    model: Model, x: np.ndarray, spin_up: int, length: int, substeps: int | None
) -> tuple[Scheme, dict[str, str]]:
    """From a pilot run, whose length is fixed so that a longer orbit starts with a shorter one."""
    free = substeps is None and not model.is_map
    states, needs = _pilot(model, x, spin_up, length, None if free else substeps or 1)
    scale = sizes(abs(states).max(axis=0))
    picked = sorted({(len(states) - 1) * i // 5 for i in (1, 3, 4)})
    scheme = Scheme.plain(max(needs), scale)
    if model.derivative != "automatic":
        samples = [((spin_up + i) * model.dt, states[i]) for i in picked]
        spans = np.ptp(states, axis=0)
        scheme = scheme._replace(differences=calibrated(model, samples, scale, spans))
    if not free:
        return scheme, {}
    hardest = int(np.argmax(needs[:length]))
    if needs[hardest] > _ACROSS_JUMPS:
        few, n = scheme._replace(substeps=_ACROSS_JUMPS), spin_up + hardest
        if (
            jump := _jump_in(model, few, states[hardest], n)
        ) and jump.kind == "x":  # more would only be slow
            return few, {"jump": about_jump(jump, name_step(n, spin_up), few.substeps)}
    rate = 0.0
    for i in picked if model.is_small else picked[-1:]:
        rate = max(rate, fastest_rate(model, states[i], spin_up + i, scheme))
        # Every mode of a small model may be asked for. A large one's fastest need only decay.
        least = math.ceil(rate * model.dt / (_DECAY_PER_SUBSTEP if model.is_small else 2))
        if least > MOST_SUBSTEPS:
            if jump := _jump_in(model, scheme, states[i], spin_up + i):
                raise InputError(about_jump(jump, name_step(spin_up + i, spin_up), least))
            raise InputError(_stiff(model, rate, least))
        scheme = scheme._replace(substeps=max(scheme.substeps, least))
        error, _ = tangent_error(model, states[i], spin_up + i, scheme)
        if TANGENT_TOLERANCE < error < math.inf and scheme.differences.retries:
            wanted = more_substeps(scheme.substeps, error, TANGENT_TOLERANCE)
            scheme = scheme._replace(substeps=min(wanted, MOST_SUBSTEPS))
    speed = np.max(abs(model.value(spin_up * model.dt, x)) / scale)
    is_stiff = scheme.substeps > _MANY_SUBSTEPS and rate > 30 * max(speed, 1 / model.dt)
    return scheme, {"stiff": _stiff(model, rate, scheme.substeps)} if is_stiff else {}


def _jump_in(model: Model, scheme: Scheme, x: np.ndarray, n: int) -> Jump | None:
    with np.errstate(all="ignore"):
        return next((j for j in Search(model, scheme).in_step(x, n) if j.kind != "steep"), None)


def _pilot(
    model: Model, x: np.ndarray, spin_up: int, length: int, substeps: int | None
) -> tuple[np.ndarray, list[int]]:
    needs: list[int] = []
    least = substeps or substeps_for_forcing(model, x, spin_up, length, MOST_SUBSTEPS)
    states, trial, top = [x], least, abs(x)
    for i in range(_PILOT_STEPS if model.is_small else _LARGE_PILOT_STEPS):
        try:
            if substeps is None:
                x, need, trial = careful_step(model, x, spin_up + i, trial, sizes(top), spin_up)
                need, trial = max(need, least), max(trial, least)
            elif np.isfinite(after := model.step(x, spin_up + i, need := substeps)).all():
                x = after
            else:
                raise failure(model, x, spin_up + i, substeps, spin_up)
        except Exception:
            if i < length:
                raise
            # The model need not hold beyond the steps that were asked for.
            return np.array(states[: length + 1]), needs[:length]
        states.append(x)
        needs.append(need)
        top = np.maximum(top, abs(x))
        if sum(needs) > 16 * MOST_SUBSTEPS:
            break
    return np.array(states), needs


def fastest_rate(model: Model, x: np.ndarray, n: int, scheme: Scheme) -> float:
    """The spectral radius of the field's Jacobian."""
    t, scale = n * model.dt, scheme.scale[:, None]
    if model.is_small:
        J = model.slopes(t, x, np.diag(scheme.scale), scheme.differences) / scale
        return float(abs(np.linalg.eigvals(J)).max()) if np.isfinite(J).all() else 0.0
    v, logs = probe(scheme.scale), []
    for _ in range(12):
        v = model.slopes(t, x, v, scheme.differences)
        if not 0 < (size := abs(v).max()) < math.inf:
            return 0.0
        v /= size
        logs.append(math.log(size))
    return math.exp(np.mean(logs[-6:]))


def _stiff(model: Model, rate: float, substeps: int) -> str:
    return (
        f"The field is stiff: its fastest rate is {rate:.3g}, so dt={model.dt:g} takes {substeps} "
        f"Runge-Kutta substeps. Shorten dt, or {OWN_STEPPER}."
    )


def failure(model: Model, x: np.ndarray, n: int, substeps: int, spin_up: int) -> InputError:
    """Why the step from x fails."""
    t, top = n * model.dt, int(abs(x).argmax())
    where = f"at {name_step(n, spin_up)} (t = {t:g}), where x[{top}] = {x[top]:.3g}"
    value = model.value(t, x)
    if abs(x[top]) < 1e30 and np.isnan(value).any():
        i = int(np.isnan(value).argmax())
        return InputError(
            f"The function returns {value[i]} in entry {i} {where}. Check the equations and x0; "
            "if the orbit has overshot the function's domain, raise substeps or shorten dt."
        )
    if model.is_map:
        return InputError(f"The orbit blows up {where}. Check the map, its parameters and x0.")
    if substeps < MOST_SUBSTEPS:
        return InputError(
            f"The orbit blows up {where}, with substeps={substeps}. If the true solution stays "
            "finite, the steps are too long or the field is stiff: raise substeps, shorten dt, "
            f"or {OWN_STEPPER}. Otherwise check the equations and x0."
        )
    if np.isfinite(after := model.step(x, n, substeps)).all():
        scheme = Scheme.plain(substeps, sizes(np.maximum(abs(x), abs(after))))
        if jump := _jump_in(model, scheme, x, n):
            said = about_jump(jump, name_step(n, spin_up), substeps)
            return InputError(f"Even {substeps} substeps cannot follow the orbit. {said}")
    return InputError(
        f"Even {substeps} substeps cannot follow the orbit {where}. Either it blows up, so check "
        "the equations and x0; or dt is far too long, so shorten it; or the field is stiff, so "
        f"{OWN_STEPPER}."
    )
