"""What commands print: a summary for people, or one JSON object."""

import json
import math
from typing import TYPE_CHECKING, Any

import click

from streamosel._cli.options import Shared

if TYPE_CHECKING:
    import xarray as xr

    from streamosel._cocycle.cocycle import Cocycle

_TRUSTED = 1e-3
_MOST_RUNS = 3  # of trusted steps, which fit on a line
_ERRORS_AT_ONCE = 1 << 18  # two megabytes, however many steps there are
# Longer variables stay in the store, so that printing needs no memory to speak of.
_MOST_JSON_VALUES = 1_000_000
_LABELS = ("step", "source", "sink")


def _plain(value: Any) -> Any:
    """JSON has no infinities, so they become the strings that Python and JavaScript parse."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def _counted(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"


def print_json(values: dict[str, Any]) -> None:
    click.echo(json.dumps(_plain(values), default=str))


def result_values(result: "xr.Dataset", out: str | None) -> dict[str, Any]:
    """A result's variables by name, but for those with a value per state."""
    values = {
        str(name): result[name].values
        for name in [*result.data_vars, *(name for name in _LABELS if name in result.coords)]
        if "state" not in result[name].dims and result[name].size <= _MOST_JSON_VALUES
    }
    hidden = ("grid", "streamosel_")
    attributes = {key: value for key, value in result.attrs.items() if not key.startswith(hidden)}
    attributes["warnings"] = attributes.get("warnings", "").splitlines()
    return {**attributes, **values, "path": out}


def cocycle_values(cocycle: "Cocycle") -> dict[str, Any]:
    from streamosel._cocycle.cocycle import description_of, store_of
    from streamosel._diagnostics.store_checks import describe_cocycle

    if not cocycle._source.has_states:
        return describe_cocycle(cocycle)
    sizes = {"length": len(cocycle), "dim": cocycle.dim}
    return {
        "path": str(store_of(cocycle)),
        "kind": "orbit",
        **sizes,
        **description_of(cocycle).record(),
    }


def cocycle_lines(about: dict[str, Any]) -> list[str]:
    if about["kind"] == "orbit":
        return [
            f"{about['path']}: an orbit of {_counted(about['length'], 'step', 'steps')}, "
            f"{about['dim']} states, dt = {about['dt']:g}",
            "No matrices are stored, so other commands need the model's file too: --model FILE.",
        ]
    dated = f" days from {about['epoch']}" if about["epoch"] else ""
    lines = [
        f"{about['path']}: {_counted(about['length'], 'matrix', 'matrices')}, "
        f"{about['dim']} x {about['dim']}, "
        f"{about['nonzeros'] / about['length']:,.0f} non-zeros each, dt = {about['dt']:g}{dated}"
    ]
    if grid := about["grid"]:
        axes = (
            f"{a['count']} in {a['name']} from {a['lower']:g} to {a['upper']:g}"
            for a in grid["axes"]
        )
        lines.append(f"Boxes: {', '.join(axes)}")
    if about["lost_share"] is not None:
        edge, coast = about["lost_by_edge"], about["lost_by_coast"]
        ways = f" ({edge:.2%} by open edges, {coast:.2%} by the coast)" if edge or coast else ""
        lines.append(f"Mass lost per step: {about['lost_share']:.2%}{ways}")
    if (error := about["sampling_error"]) is not None:
        lines.append(f"Sampling error: about {error:.1%} of each box's mass is misplaced in a step")
    return lines + _diffusivity_lines(about) + about["provenance"].get("read", [])


def _diffusivity_lines(about: dict[Any, Any]) -> list[str]:
    if "box_diffusivity" not in about:
        return []
    unit = "" if about["diffusivity_units"] == "1" else f" {about['diffusivity_units']}"
    return [f"The boxes themselves add a diffusivity of about {about['box_diffusivity']:.3g}{unit}"]


def report_cocycle(cocycle: "Cocycle", shared: Shared) -> None:
    about = cocycle_values(cocycle)
    if shared.json:
        print_json(about)
    else:
        click.echo("\n".join(cocycle_lines(about)))


def exponent_lines(result: "xr.Dataset") -> list[str]:
    """The table of modes; for vectors, with the steps at which each can be trusted."""
    unit = "per day" if result.exponents.attrs.get("units") else "per unit of time"
    lines = [f"{'mode':>4} {'exponent':>13} {'error':>9}"]
    pairs = zip(result.exponents.values, result.exponent_error.values, strict=True)
    lines += [f"{j:>4} {value:>13.6g} {error:>9.2g}" for j, (value, error) in enumerate(pairs, 1)]
    if "vector_error" in result:
        lines[0] += f" {'subspace':>9}  steps with vector error below {_TRUSTED:g}"
        for j, space in enumerate(result.subspace.values):
            lines[j + 1] += f" {space:>9}  {_trusted_steps(result, j)}"
    count, dropped = result.sizes["interval"], result.attrs["transient"]
    steps = _counted(count, "step", "steps")
    lines.append(f"Exponents are {unit}, from {steps} less a transient of {dropped}.")
    if "multiplicity" in result and (result.multiplicity > 1).any():
        repeated = ", ".join(map(str, result["mode"].values[result.multiplicity.values > 1]))
        lines.append(f"Modes {repeated} have repeated exponents: their errors are their spaces'.")
    if count == 1:
        lines.append("For one matrix they are logarithms of singular values, not of eigenvalues.")
    return lines


def _trusted_steps(result: "xr.Dataset", j: int) -> str:
    if result.exponents.values[j] == -math.inf:
        return "no vector: the mode is annihilated"
    errors, steps = result.vector_error.variable[:, j], result.step.variable
    longest, count, least = _trusted_runs(errors)
    if not count:
        return f"none (least error {float(errors[least]):.1g}, at step {int(steps[least])})"
    runs = [
        f"{int(steps[a])}" + (f" to {int(steps[b - 1])}" if b - a > 1 else "") for a, b in longest
    ]
    others = _counted(count - len(longest), "shorter run", "shorter runs")
    return ", ".join(runs) + (f" and {others}" if count > len(longest) else "")


def _trusted_runs(errors: "xr.Variable") -> tuple[list[list[int]], int, int]:
    """The longest runs of trusted positions, the number of runs, and where the error is least."""
    import numpy as np

    longest, opened = np.empty((0, 2), int), np.empty(0, int)  # opened: the start of a run
    count, least = 0, (math.inf, 0)
    for start in range(0, len(errors), _ERRORS_AT_ONCE):
        block = errors[start : start + _ERRORS_AT_ONCE].values
        least = min(least, (block.min(), start + int(block.argmin())))
        trusted = block < _TRUSTED
        if start + len(block) == len(errors):
            trusted = np.append(trusted, False)
        changes = start + np.flatnonzero(np.diff(trusted, prepend=bool(len(opened))))
        edges = np.append(opened, changes)
        closed, opened = np.split(edges, [len(edges) // 2 * 2])
        count += len(closed) // 2
        runs = np.vstack([longest, closed.reshape(-1, 2)])
        longest = runs[np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:_MOST_RUNS]]
    return sorted(longest.tolist()), count, least[1]


def spectrum_lines(result: "xr.Dataset") -> list[str]:
    pairs = zip(result.lower.values, result.upper.values, strict=True)
    return [
        f"{'mode':>4} {'lower':>13} {'upper':>13}",
        *(f"{j:>4} {lower:>13.6g} {upper:>13.6g}" for j, (lower, upper) in enumerate(pairs, 1)),
        f"From moving means over {result.attrs['window']} steps.",
    ]


def floquet_lines(result: "xr.Dataset") -> list[str]:
    unit = "per day" if result.exponents.attrs.get("units") else "per unit of time"
    names = ("mode", "exponents", "exponent_error", "phase", "residual")
    rows = zip(*(result[name].values for name in names), strict=True)
    return [
        f"{'mode':>4} {'exponent':>13} {'error':>9} {'phase':>10} {'residual':>9}",
        *("{:>4} {:>13.6g} {:>9.2g} {:>10.6f} {:>9.2g}".format(*row) for row in rows),
        f"Exponents are {unit}, and phases in radians per period of {result.attrs['period']:g}.",
    ]


def seam_lines(result: "xr.Dataset") -> list[str]:
    if "seams" not in result.attrs:
        return []
    repaired, seams = result.attrs["seams_repaired"], result.attrs["seams"]
    return [f"Parallel in time: {repaired} of {seams} seams needed repair."]


def sampling_lines(result: "xr.Dataset") -> list[str]:
    if "sampling_error" not in result.attrs:
        return []
    return [
        f"Sampling error: the matrices misplace about {result.attrs['sampling_error']:.1%} of each "
        "box's mass, which no error above includes.",
        *(f"{line}." for line in _diffusivity_lines(result.attrs)),
    ]


def report_result(result: "xr.Dataset", lines: list[str], out: str | None, shared: Shared) -> None:
    if shared.json:
        print_json(result_values(result, out))
        return
    lines = lines + seam_lines(result) + sampling_lines(result)
    click.echo("\n".join([*lines, f"Written to {out}"] if out else lines))
