"""Checks of a model: of what its functions return, and of its steps at points along the orbit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._backends.compiled.gram_schmidt import EPS
from streamosel._engine.inexact.matrix_errors import SINGLE_ROUNDING, is_rounded_to_single
from streamosel._errors import InputError
from streamosel._models.tangent.checks import step_size
from streamosel._models.tangent.checks.jumps import Search, about_jump
from streamosel._models.tangent.checks.resets import about_reset, missed_reset
from streamosel._models.tangent.checks.roughness import roughness_near
from streamosel._models.tangent.checks.suspects import States
from streamosel._models.tangent.differences import changes_that_matter, coarser, missed_detail
from streamosel._models.tangent.model import Model, Scheme

# The errors of a step that are worth a warning, if we chose the substeps and if the user did.
_LAX, _GROSS = 1e-3, 0.1
_WIDEST_SPREAD = 1e12  # of the growth of modes in one step
_ROUGH_DIFFERENCES = 1e-4
_LEAST_EXAMINED = 32  # steps, so that an orbit that grows a step at a time still shows its corners


def check_start(x0: Any) -> np.ndarray:
    try:
        x = np.atleast_1d(np.asarray(x0))
    except ValueError:
        x = np.array([None])
    if x.dtype.kind == "c":
        raise InputError("x0 is complex. Make its real and imaginary parts separate variables.")
    if x.dtype.kind not in "biuf" or x.ndim != 1 or not x.size:
        raise InputError(
            f"x0 must be one state, as a flat array of numbers, not {x.dtype} of shape {x.shape}. "
            "Flatten a field with ravel, and reshape it inside the function."
        )
    if not np.isfinite(x).all():
        raise InputError(f"x0[{np.argmin(np.isfinite(x))}] is not finite. Give a finite state.")
    return x.astype(np.float64)


def check_answers(model: Model, x: np.ndarray) -> None:
    """Call each function at the start, to see that it returns the right kind of thing."""
    d = model.dim
    calls: list[tuple[str, Any, tuple, tuple]] = [
        ("function(t, x, *args)", lambda t, x, *_: model.answer(t, x), (), (d,)),
        ("jacobian(t, x, *args)", model.jacobian, (), (d, d)),
        ("tangent(t, x, V, *args)", model.tangent, (np.ones((d, 2)),), (d, 2)),
    ]
    for name, function, block, shape in calls:
        if function is None:
            continue
        try:
            with np.errstate(all="ignore"):
                answer = function(0.0, x.copy(), *block, *model.args)
        except TypeError as error:
            raise InputError(
                f"Calling {name} at x0 failed: {error}. The time comes first, as in solve_ivp, "
                "and parameters go in args."
            ) from error
        if answer is None:
            raise InputError(f"{name} returned None. It must return its answer.")
        try:
            answer = answer if sp.issparse(answer) else np.asarray(answer)
        except ValueError:
            answer = np.array(None)
        if answer.dtype.kind not in "biuf":
            raise InputError(
                f"{name} must return real numbers of shape {shape}, not {answer.dtype}. Make real "
                "and imaginary parts separate variables; give an operator's product as tangent."
            )
        if answer.shape != shape and not (shape[-1] == 1 == d and answer.shape in [(), (1,)]):
            raise InputError(
                f"{name} returned shape {answer.shape}, and x0 has {d} entries. Return {shape}."
            )
    if not np.array_equal(model.value(0.0, x), model.value(0.0, x), equal_nan=True):
        raise InputError(
            "The function gave two answers for the same t and x. Draw any noise beforehand, and "
            "look it up by t."
        )


@dataclass
class Findings:
    """What the checks along an orbit have found so far."""

    relative_error: float = 0.0
    warnings: dict[str, str] = field(default_factory=dict)  # the first of each kind
    step_error: float = 0.0  # that the integrator leaves in a mode's growth over one step
    roughness: float | None = None  # the relative error that a map's small jumps show, once sought

    def inspect(
        self, model: Model, scheme: Scheme, x: np.ndarray, n: int, spin_up: int, chosen: bool
    ) -> None:
        """Check the step from x. `chosen` says that the substeps are our own choice."""
        where = step_size.name_step(n, spin_up)
        scale = np.maximum(scheme.scale, abs(x))
        if model.derivative == "differences":
            self._measure(model, scheme, x, n, where)
        for name in ("jacobian", "tangent"):
            if getattr(model, name):
                other: dict[str, Any] = {"jacobian" if name == "tangent" else "tangent": None}
                _check_derivative(replace(model, **other), scheme, n * model.dt, x, scale, where)
                if _is_single(getattr(model, name), name, model, n * model.dt, x):
                    self.relative_error = max(self.relative_error, SINGLE_ROUNDING)
        if model.derivative == "automatic" and (doubt := _doubt_of_jax(model, x, n, scale, where)):
            self.warnings.setdefault("automatic", doubt)
        if model.is_map:
            return
        error, growth = step_size.tangent_error(model, x, n, scheme)
        error = max(error, step_size.step_error(model, x, n, scheme.substeps, scale))
        if model.is_small:
            growth = _growth_error(model, scheme, x, n, 2 * scheme.substeps)
        else:  # these are nearly as good, and cost nothing more
            growth = max(error, 2 * growth)
        self.step_error = max(self.step_error, min(growth, 1.0))
        if error > (_LAX if chosen else _GROSS):
            wanted = step_size.more_substeps(scheme.substeps, min(error, 0.09), 1e-5)
            self.warnings.setdefault(
                "substeps",
                f"With substeps={scheme.substeps}, {where} has a relative error of {error:.1g}, "
                f"so the exponents are those of the integrator. Pass substeps={wanted} or more; "
                f"if the field is stiff, {step_size.OWN_STEPPER}.",
            )
        if (spread := _spread(model, scheme, x, n, scale)) > _WIDEST_SPREAD:
            self.warnings.setdefault(
                "dt",
                f"dt={model.dt:g} is so long that modes are lost: in {where} some outgrow others "
                f"by a factor of {spread:.0e} or more, and rounding hides the weaker. Only the "
                "leading exponents can be trusted. Shorten dt, and raise length to match.",
            )

    def look_for_jumps(self, model: Model, scheme: Scheme, states: States) -> None:
        """Of a field, along the whole orbit."""
        if "jump" in self.warnings:
            return
        in_time: set[int] = set()
        with np.errstate(all="ignore"):
            for jump, x, n in Search(model, scheme).along(states):
                is_tiny = jump.size * model.dt < 1e-6 * scheme.scale[jump.entry]
                if is_tiny and "differences" in self.warnings:  # rounding, which is warned of
                    continue
                message = about_jump(jump, step_size.name_step(n, states.first), scheme.substeps)
                if jump.kind != "t":
                    self.warnings["jump"] = message
                    for symptom in ("substeps", "differences", "stiff"):
                        self.warnings.pop(symptom, None)
                    return
                if n not in in_time and len(in_time) < 3:
                    in_time.add(n)
                    # Twice the substeps may miss the moment by just as much.
                    error = _growth_error(model, scheme, x, n, 4 * scheme.substeps + 1)
                    self.step_error = max(self.step_error, error)
                    if error > _LAX:
                        self.warnings["substeps"] = f"{message} That step is off by {error:.1g}."

    def examine_map(self, model: Model, scheme: Scheme, states: States, done: int) -> None:
        """A map may be a stepper, whose derivative is not that of the system which it steps.

        The first `done` steps are left out if they have been examined before.
        """
        done = 0 if self.roughness is None else max(min(done, states.length - _LEAST_EXAMINED), 0)
        rest, self.roughness = states.since(done), self.roughness or 0.0
        with np.errstate(all="ignore"):
            # Differences that are themselves noise cannot say what the matrices miss.
            if self.relative_error < _GROSS and (reset := missed_reset(model, scheme, rest)):
                where = step_size.name_step(rest.first + reset.step, states.first)
                self.warnings.setdefault("reset", about_reset(reset.entry, where))
            elif model.derivative == "differences":
                self.roughness = max(self.roughness, roughness_near(model, scheme, rest))

    def _measure(self, model: Model, scheme: Scheme, x: np.ndarray, n: int, where: str) -> None:
        schemes = scheme, scheme._replace(differences=coarser(scheme.differences))
        scale = changes_that_matter(model, scheme, x, n)
        if model.is_small:
            one, two = (model.matrices(x[None], n, s)[1][0] * scale for s in schemes)
        else:
            one, two = (model.push(x, n, step_size.probe(scale), s)[1] for s in schemes)
        apart, size = (np.linalg.norm(each / scale[:, None]) for each in (one - two, one))
        if not 0 < size < np.inf:
            return  # a product that is not finite is reported when it is used
        how = scheme.differences
        grains = 2.0**-54 * abs(x) / how.reaches(x)
        error = max(float(apart / size), float(grains.max()), EPS)
        # A kink that the orbit only touches does no harm.
        if (missed := missed_detail(model, n * model.dt, x, how, error)) > _LAX:
            later = model.step(x, n, scheme.substeps)
            missed = min(missed, missed_detail(model, (n + 1) * model.dt, later, how, error))
        self.relative_error = max(self.relative_error, error, missed * (missed > _LAX))
        if missed > _LAX:
            self.warnings.setdefault(
                "differences",
                f"Finite differences have a relative error of {missed:.1g} at {where}: the orbit "
                "stays on a kink of the function, or has sunk to a scale that they cannot see. "
                "Give jacobian or tangent.",
            )
        elif error > _ROUGH_DIFFERENCES and grains.max() > error / 300:
            i = int(grains.argmax())
            self.warnings.setdefault(
                "differences",
                f"Finite differences have a relative error of {error:.1g} at {where}: x[{i}] = "
                f"{x[i]:.3g} is so far from 0 that float64 keeps few digits of its changes. "
                "Subtract its offset, or give jacobian or tangent.",
            )
        elif error > _ROUGH_DIFFERENCES:
            self.warnings.setdefault(
                "differences",
                f"Finite differences have a relative error of {error:.1g} at {where}: the "
                "function is noisy or not smooth there, or the orbit has left the scales at which "
                "it began. Compute in float64, raise spin_up, or give jacobian or tangent.",
            )


def _is_single(derivative: Any, name: str, model: Model, t: float, x: np.ndarray) -> bool:
    """Whether a given jacobian or tangent computes in single precision."""
    block = [step_size.probe(np.ones(model.dim))] if name == "tangent" else []
    with np.errstate(all="ignore"):
        answer = derivative(t, x.copy(), *block, *model.args)
        values = sp.coo_array(answer).data if sp.issparse(answer) else np.ravel(answer)
        return is_rounded_to_single(values.astype(np.float64))


def _growth_error(model: Model, scheme: Scheme, x: np.ndarray, n: int, finer: int) -> float:
    """By how much `finer` substeps change the logarithm of a mode's growth over the step."""
    schemes, scale = (scheme, scheme._replace(substeps=finer)), scheme.scale[:, None]
    if model.is_small:
        one, two = (model.matrices(x[None], n, s)[1][0] * scale.T / scale for s in schemes)
    else:
        one, two = (model.push(x, n, step_size.probe(scheme.scale), s)[1] / scale for s in schemes)
    if not (np.isfinite(one - two).all() and two.any()):
        return 0.0
    if not model.is_small:
        return float(np.linalg.norm(one - two) / np.linalg.norm(two))
    return float(abs(np.linalg.eigvals(np.linalg.lstsq(two, one - two, rcond=1e-9)[0])).max())


def _spread(model: Model, scheme: Scheme, x: np.ndarray, n: int, scale: np.ndarray) -> float:
    """How much more one step stretches one mode than another."""
    if not model.is_small:  # the leading mode against a neutral one
        v = model.push(x, n, step_size.probe(scale), scheme)[1]
        return float(abs(model.push(x, n, v, scheme)[1]).max() / max(abs(v).max(), 1e-300))
    A = model.matrices(x[None], n, scheme)[1][0]
    if not np.isfinite(A).all():
        return 0.0
    moduli = abs(np.linalg.eigvals(A * scale / scale[:, None]))  # which no choice of units changes
    return float(moduli.max() / max(moduli.min(), 1e-16 * moduli.max(), 1e-300))


def _check_derivative(
    model: Model, scheme: Scheme, t: float, x: np.ndarray, scale: np.ndarray, where: str
) -> None:
    """Compare a given derivative with differences, wherever those agree among themselves."""
    bare, how = replace(model, jacobian=None, tangent=None), scheme.differences
    noise = (1e-13 if how.retries else 1e-5) * abs(model.value(t, x))[:, None]

    def compared(V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        given = model.slopes(t, x, V, how)
        found, again = bare.slopes(t, x, V, how), bare.slopes(t, x, V, coarser(how))
        size = np.maximum(abs(found), how.typical[:, None])
        allowed = (1e-5 if how.retries else 1e-2) * size + 30 * abs(found - again) + noise
        with np.errstate(all="ignore"):
            excess = np.where(np.isfinite(given), abs(given - found) / (allowed + 1e-300), np.inf)
        for i, j in np.argwhere(excess > 1)[:8]:
            if _has_kink(model, t, x, V[:, j], i, abs(given - found)[i, j]):
                excess[:, j] = 0
        return np.where(np.isfinite(found), np.nan_to_num(excess), 0), given, found

    # Differences cannot judge a variable that has sunk far below its earlier size.
    reach = np.where((x != 0) & (abs(x) < 1e-8 * scale), 0, how.reaches(x))
    excess = compared(V := step_size.probe(reach))[0]
    if model.is_small and (model.dim <= 8 or excess.max() > 1):
        excess = compared(np.diag(reach))[0]
    if not excess.max() > 1:
        return
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    if not model.is_small:  # halve the columns, keeping those that spoil this row the most
        columns = np.arange(model.dim)
        while len(columns) > 1:
            halves, parts = np.array_split(columns, 2), np.zeros((model.dim, 2))
            for j, half in enumerate(halves):
                parts[half, j] = V[half, 0]
            columns = halves[compared(parts)[0][row].argmax()]
        column = columns[0]
    unit = np.zeros((model.dim, 1))
    unit[column] = 1
    given, found = (each.slopes(t, x, unit, how)[row, 0] for each in (model, bare))
    count, hint = np.count_nonzero(excess > 1), ""
    if model.is_small:
        J, D = (each.slopes(t, x, np.eye(model.dim), how) for each in (model, bare))
        hint = " It looks transposed." if np.allclose(J.T, D, 1e-4, 1e-7 * abs(D).max()) else ""
    raise InputError(
        f"The {model.derivative} does not match the function at {where}: in row {row}, column "
        f"{column} it gives {given:.8g}, but the derivative of entry {row} by x[{column}] is "
        f"{found:.8g}. {'Entries' if model.is_small else 'Rows'} that differ: {count}.{hint} "
        f"Correct it, or leave {model.derivative} out."
    )


def _doubt_of_jax(model: Model, x: np.ndarray, n: int, scale: np.ndarray, where: str) -> str:
    """JAX differentiates the operations, which for a search or a table is not the function."""
    t, v = n * model.dt, step_size.probe(scale * 2.0**-17)
    given, middle = model.slopes(t, x, v, None)[:, 0], model.quick_value(t, x)  # type: ignore[arg-type]
    up, down, near, back = (model.quick_value(t, x + by * v[:, 0]) for by in (1, -1, 0.1, -0.1))
    with np.errstate(all="ignore"):
        found, again = (up - down) / 2, (near - back) * 5
        rounding = 1e-13 * abs(middle) + 1e-6 * scale * np.max(abs(given) / scale)
        unsure = 30 * abs(found - again) + 2 * abs(up - 2 * middle + down) + rounding
        wrong = abs(given - found) > 1e-3 * abs(found) + unsure
    if not wrong.any():
        return ""
    i = int(wrong.argmax())
    return (
        f"JAX's derivative does not match the function at {where}, so the exponents and vectors "
        f"are wrong: a small move changes entry {i} by {found[i]:.4g}, and JAX gives "
        f"{given[i]:.4g}. A search, a sign or stop_gradient can hide a dependence from it. Give "
        "jacobian or tangent, or write the function in NumPy to get finite differences."
    )


def _has_kink(model: Model, t: float, x: np.ndarray, v: np.ndarray, row: int, gap: float) -> bool:
    """On a kink, either side's slope is a fair answer."""
    try:
        up, middle, down = (model.value(t, x + side * v)[row] for side in (1, 0, -1))
    except (ValueError, ArithmeticError):
        return True
    return bool(np.isfinite(gap) and not abs(up - 2 * middle + down) < gap)
