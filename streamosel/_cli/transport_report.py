"""What the four commands of transport print."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel._transport.summaries import lag_text, mean_over_time, printable, time_unit

if TYPE_CHECKING:
    import xarray as xr

_MOST_TIMES, _MOST_COLUMNS, _MOST_LINKS = 7, 8, 20


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]


def _figure(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"


def _percent(share: float) -> str:
    return "-" if np.isnan(share) else f"{100 * share:.3g}%" if share > 1e-5 else "0%"


def _by_time(result: "xr.Dataset", columns: dict[str, tuple[Any, Callable]]) -> list[str]:
    """A few of the times, from the first to the last. A periodic answer needs only one period."""
    steps = result["step"].values
    count = int(np.sum(steps < steps[0] + result.attrs.get("period_steps", np.inf)))
    rows = [["step", *columns]]
    for at in np.unique(np.linspace(0, count - 1, _MOST_TIMES).round().astype(int)):
        time = result.indexes["time"][at]
        date = f" ({time})".replace(" 00:00:00", "") if hasattr(time, "year") else ""
        cells = (text(float(values[at])) for values, text in columns.values())
        rows.append([f"{steps[at]}{date}", *cells])
    return _table(rows)


def release_lines(result: "xr.Dataset") -> list[str]:
    names = result["source"].values
    shown = range(min(len(names), _MOST_COLUMNS))
    lines = _by_time(
        result, {printable(names[j]): (result.remaining[:, j], _figure) for j in shown}
    )
    rest = "The rest is lost to edges and coasts, or to gaps in the data."
    if result.attrs["backward"]:
        rest = "It is under 1 if water had yet to come in or spreads out, and over 1 if it gathers."
    lines += ["This is the mass of each source that is in the boxes.", rest]
    if len(names) > len(shown):
        lines.append(f"These are the first of {len(names)} sources; --json lists them all.")
    return lines + _loss_lines(result)


def connectivity_lines(result: "xr.Dataset") -> list[str]:
    names = [printable(name) for name in result["source"].values]
    shares, lost = mean_over_time(result.share), 1 - mean_over_time(result.remaining)
    if len(names) <= _MOST_COLUMNS:
        rows = [["from \\ to", *names, "lost"]]
        rows += [[name, *map(_percent, [*shares[i], lost[i]])] for i, name in enumerate(names)]
        lines = _table(rows)
    else:
        links = np.nan_to_num(shares) * (1 - np.eye(len(names)))
        strongest = np.argsort(-links, axis=None, kind="stable")[:_MOST_LINKS]
        pairs = (divmod(link, len(names)) for link in strongest if links.flat[link])
        rows = [[names[i], names[j], _percent(shares[i, j]), _percent(lost[i])] for i, j in pairs]
        lines = _table([["from", "to", "share", "lost"], *rows])
        lines.append(f"These are the strongest links among {len(names)} regions; --json has all.")
    starts = result.sizes["time"]
    mean = f", as means over {starts} starting times" if starts > 1 else ""
    lines.append(f"Shares of each region's water after {lag_text(result)}{mean}.")
    return lines + _loss_lines(result)


def residence_lines(result: "xr.Dataset") -> list[str]:
    columns = {
        f"mean residence time{time_unit(result)}": (result.mean_residence_time, _figure),
        "unfinished": (result.mean_unfinished, _percent),
        "lost": (result.mean_lost, _percent),
    }
    return [*_by_time(result, columns), _ending(result), *_loss_lines(result)]


def pathway_lines(result: "xr.Dataset") -> list[str]:
    columns = {
        "arriving": (result.arriving, _percent),
        f"mean transit time{time_unit(result)}": (result.mean_transit_time, _figure),
        "unfinished": (result.mean_unfinished, _percent),
    }
    meaning = "Arriving: the share of the source's water that leaves in a step, for the target."
    return [*_by_time(result, columns), meaning, _ending(result), *_loss_lines(result)]


def _ending(result: "xr.Dataset") -> str:
    if period := result.attrs.get("period_steps"):
        flow = "is steady" if period == 1 else f"repeats every {period} steps"
        return f"The flow {flow}, so no time is cut short."
    return "Unfinished water is still on its way when the data end, which cuts its time short."


def _loss_lines(result: "xr.Dataset") -> list[str]:
    edge, coast = (result.attrs.get(f"lost_by_{way}", 0) for way in ("edge", "coast"))
    if not (edge or coast):
        return []
    return [f"In a step, the mean box loses {edge:.2%} by open edges and {coast:.2%} by the coast."]


LINES = {
    "transport": release_lines,
    "connectivity": connectivity_lines,
    "residence": residence_lines,
    "pathways": pathway_lines,
}
