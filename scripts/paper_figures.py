"""Redraw the comparisons of Froyland, Hüls, Morriss and Watson, with the paper's parameters.

    python scripts/paper_figures.py [exact] [disks] [cylinder] [convergence] [--out docs/figures]

The cylinder also prints the angles between the methods' answers. The convergence study is our own,
and runs the methods at their defaults. The cocycles are generated in a temporary folder.
"""

import argparse
import io
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import streamosel as so

# Methods often agree, so each line is thinner than the one that it may cover.
STYLES = {
    "ginelli": {"color": "#0072b2", "linewidth": 4.0, "alpha": 0.55},
    "wolfe": {"color": "#009e73", "linewidth": 2.0},
    "svd": {"color": "#000000", "linewidth": 0.9},
    "dichotomy": {"color": "#d55e00", "linewidth": 1.8},
    "dichotomy-intersect": {"color": "#e69f00", "linewidth": 1.4, "linestyle": "--"},
    "ginelli, random start": {"color": "#56b4e9", "linewidth": 1.0, "linestyle": ":"},
    "svd-basic": {"color": "#cc79a7", "linewidth": 1.8},
}
COMPARED = list(STYLES)[:5]
METHODS = ["ginelli", "wolfe", "svd", "svd-basic", "dichotomy", "dichotomy-intersect"]


def solve(cocycle, name, steps, N, projections=5, tol=1e-13, **keywords):
    """The two leading vectors, from N matrices on either side of each step."""
    parameters = {
        "ginelli": {"start_length": min(5, N)},
        "ginelli, random start": {"start": "random"},
        "wolfe": {"start_length": min(5, N)},
        "svd": {"horizon": N, "projections": projections},
        "svd-basic": {"horizon": 2 * N},
        "dichotomy": {"tol": tol},
        "dichotomy-intersect": {"tol": tol},
    }.get(name, {})
    method = name.partition(",")[0]
    return so.oseledets_vectors(
        cocycle, 2, method, steps, window=N, progress=False, **parameters, **keywords
    )


def panels(rows, columns, size, **keywords):
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, **keywords)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def legend_below(figure, axes, columns):
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)


def save(figure, path):
    """With a palette, which makes the file a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    print(f"{path}: {path.stat().st_size // 1000} KB")


def exact(folder, out):
    cocycle = so.generate("exact", folder / "exact.zarr", length=700, progress=False)
    true = so.true_vectors(cocycle, 2, [350])[0, 1]
    sizes = range(10, 351, 10)
    errors, seconds = {name: [] for name in STYLES}, {name: [] for name in STYLES}
    for name in STYLES:
        for N in sizes:
            times = []
            for _ in range(3):
                began = time.process_time()
                result = solve(cocycle[350 - N : 350 + N], name, [N], N)
                times.append(time.process_time() - began)
            found = result.vectors.values[0, 1]
            errors[name].append(min(np.linalg.norm(found - sign * true) for sign in (1, -1)))
            seconds[name].append(min(times))

    figure, (left, right) = panels(1, 2, (10, 4.3), sharey=True)
    for axes, names in ((left, list(STYLES)[:6]), (right, ["svd", "svd-basic"])):
        for name in names:
            axes.semilogy(sizes, errors[name], label=name, **STYLES[name])
        axes.set_xlabel("N")
        axes.legend(frameon=False)
    left.set(title="Exact model: error in the second vector", ylabel="distance from the true one")
    right.set_title("Basic and improved SVD")
    save(figure, out / "exact-error.png")

    figure, axes = panels(1, 1, (7.5, 3.8))
    for name in COMPARED:
        axes.semilogy(sizes, seconds[name], label=name, **STYLES[name])
    axes.set(
        title="Exact model: time for two vectors at one step", xlabel="N", ylabel="CPU seconds"
    )
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, out / "exact-time.png")
    for name in STYLES:
        at = ", ".join(f"{errors[name][sizes.index(N)]:.0e} at N = {N}" for N in (50, 150, 350))
        print(f"{name:22} error {at}; {seconds[name][-1]:.3f} s")


def disks(folder, out):
    cocycle = so.generate("hard-disks", folder / "disks.zarr", length=4646, progress=False)
    middle = len(cocycle) // 2

    figure, row = panels(1, 3, (10, 3.9))
    for axes, N in zip(row, (75, 150, 225), strict=True):
        for name in COMPARED:
            result = solve(cocycle, name, range(middle, middle + 31), N)
            check = so.equivariance(cocycle, result, middle, progress=False).sel(mode=2)
            axes.semilogy(check.step - middle, check.distance, label=name, **STYLES[name])
        axes.set(title=f"N = {N}", xlabel="collisions")
    row[0].set_ylabel("distance from the pushed vector")
    figure.suptitle("Hard disks: equivariance of the second vector")
    legend_below(figure, row[0], 5)
    save(figure, out / "disks-equivariance.png")

    figure, row = panels(1, 3, (10, 3.9), sharey=True)
    for axes, N in zip(row, (25, 75, 150), strict=True):
        for name in COMPARED:
            result = solve(cocycle, name, [middle], N)
            check = so.expansion_rate(cocycle, result, length=600, progress=False)
            axes.plot(check.elapsed, check.rate.sel(mode=2), label=name, **STYLES[name])
        for mode, rate in enumerate(check.exponents.values):
            label = None if mode else "exponents 1 and 2"
            axes.axhline(rate, color="0.6", linewidth=0.8, zorder=0, label=label)
        axes.set(title=f"N = {N}", xlabel="collisions", ylim=(0.1, 0.4))
    row[0].set_ylabel("mean growth per collision")
    figure.suptitle("Hard disks: expansion rate of the second vector")
    legend_below(figure, row[0], 6)
    save(figure, out / "disks-expansion.png")


def cylinder(folder, out):
    cocycle = so.generate("cylinder", folder / "cylinder.zarr", length=97, progress=False)
    for N, projections in ((4, [2, 0]), (48, 5)):
        # The next step's answer is independent, and needs one more matrix.
        now, then = (
            {name: solve(cocycle[a : a + 2 * N], name, [N], N, projections) for name in METHODS}
            for a in (0, 1)
        )
        figure, grid = panels(len(METHODS), 3, (8.2, 8.6))
        for row, name in zip(grid, METHODS, strict=True):
            vector, following = (each[name].vectors.values[0, 1] for each in (now, then))
            pushed = cocycle[N] @ vector
            following = following * np.copysign(1, following @ pushed)
            for axes, field in zip(row, (vector, pushed, following), strict=True):
                draw_map(axes, field.reshape(cocycle.grid.mask.shape))
            row[0].set_ylabel(name, fontsize=9)
        titles = (f"step {N}", f"pushed to step {N + 1}", f"computed at step {N + 1}")
        for axes, title in zip(grid[0], titles, strict=True):
            axes.set_title(title, fontsize=10)
        figure.suptitle(f"Cylinder: the second vector with N = {N}")
        save(figure, out / f"cylinder-{N}.png")
        print_angles(now, N)
        if N == 4:
            for name in METHODS:
                again = solve(cocycle[:8], name, [N], N, projections, seed=1)
                turn = np.degrees(so.vector_angles(now[name], again).angle.values[0, 1])
                print(f"{name:22} another seed turns the second vector by {turn:.1f} degrees")


def convergence(folder, out):
    cocycle = so.generate("cylinder", folder / "long.zarr", length=4000, progress=False)
    draw_convergence(*measure_convergence(cocycle), out)


def measure_convergence(cocycle):
    """Each method's sine from the long orbit's second vector, by N and by step."""
    steps, sizes = [1600, 1800, 2000, 2200, 2400], [24, 48, 96, 192, 384, 768]
    long = so.oseledets_vectors(cocycle, 4, steps=steps, progress=False)
    print(f"The long orbit's vector_error is at most {long.vector_error[:, 1].max().item():.0e}.")
    sines = {name: np.empty((len(sizes), len(steps))) for name in STYLES}
    for row, N in enumerate(sizes):
        for column, step in enumerate(steps):
            part, true = cocycle[step - N : step + N], long.vectors.values[column, 1]
            for name in STYLES:
                method, _, random = name.partition(",")
                start = "random" if random else None
                result = so.oseledets_vectors(part, 2, method, [N], start=start, progress=False)
                found = result.vectors.values[0, 1]
                sines[name][row, column] = np.linalg.norm(found - true * (found @ true))
        for name in STYLES:
            cells = " ".join(f"{sine:8.1e}" for sine in sines[name][row])
            print(f"N = {N:3} {name:22} {cells}", flush=True)
    return sizes, sines, (long.exponents[1] - long.exponents[2]).item() * cocycle.dt


def draw_convergence(sizes, sines, gap, out):
    figure, axes = panels(1, 1, (7.5, 4.2))
    for name in STYLES:
        axes.semilogy(sizes, np.median(sines[name], axis=1), marker=".", label=name, **STYLES[name])
    label = f"exp(-{gap:.3f} N)"
    axes.semilogy(sizes, np.exp(-gap * np.array(sizes)), ":", color="0.5", label=label)
    axes.set(
        title="Cylinder: error in the second vector",
        xlabel="N",
        ylabel="sine of the angle to the long orbit's vector",
    )
    axes.legend(frameon=False, loc="lower left")
    save(figure, out / "cylinder-convergence.png")


def draw_map(axes, field):
    limit = np.percentile(abs(field), 99.5)
    axes.imshow(field, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", interpolation="none")
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color="0.7")


def print_angles(results, N):
    print(
        f"\n{2 * N} cylinder matrices, N = {N}, in degrees. Above the diagonal, the angle between"
    )
    print("second vectors; below it, the largest between the planes of the first two.\n")
    print("| | " + " | ".join(f"`{name}`" for name in results) + " |")
    print("|---" * (len(results) + 1) + "|")
    for i, (name, one) in enumerate(results.items()):
        cells = []
        for j, other in enumerate(results.values()):
            if i < j:
                angles = so.vector_angles(one, other, pairs=[(2, 2)])
            else:
                angles = so.subspace_angles(one, [1, 2], [1, 2], other)
            cells.append("" if i == j else f"{np.degrees(angles.angle.values.max()):.1f}")
        print(f"| `{name}` | " + " | ".join(cells) + " |")
    print()


def main():
    studies = {study.__name__: study for study in (exact, disks, cylinder, convergence)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"{', '.join(studies)}; all by default")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(studies)}")
    options.out.mkdir(parents=True, exist_ok=True)
    # Too little data and the breakdown of svd-basic are what these figures are meant to show.
    warnings.simplefilter("ignore", so.StreamoselWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.studies or studies:
            studies[name](Path(folder), options.out)


if __name__ == "__main__":
    main()
