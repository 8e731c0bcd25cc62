"""Draws the maps of real eddies in the README and docs/, and times a whole ocean's.

    python scripts/map_figures.py DATA [WORK]

DATA/altimetry holds a day of the Copernicus Marine Service's global altimetry (nrt_global_*.nc),
and DATA/agulhas holds GlobCurrent's daily files for 2002. The stores are kept in WORK.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import streamosel as so
from streamosel._plots.movie import in_few_colours

DOCS = Path(__file__).parents[1] / "docs"


def save(figure, name, heading):
    figure.suptitle(heading, fontsize=11)
    figure.savefig(path := DOCS / name, dpi=160, bbox_inches="tight")
    with Image.open(path) as image:
        small = in_few_colours(image)
    small.save(path, optimize=True)


def main(data, work):
    (day,) = (data / "altimetry").glob("nrt_global_*.nc")

    def eddies(name, files, window, **options):
        c = so.ulam(files, work / f"{name}.zarr", **options)
        return so.coherent_sets(c, method="local", window=window, out=work / f"{name}-sets.zarr")

    cape = eddies("cape", day, 10, boxes="720x264", dt="1.5d", region=(-10, 50, -48, -26))
    figure = so.plot(cape, region=(-8, 48, -46, -28), field=f"{day}:adt")
    save(figure, "eddies.png", "Eddies south of Africa, in one day's currents held steady")
    figure = so.plot(cape, region=(5, 35, -44, -31), field="spread")
    save(figure, "barriers.png", "Eddies, and the barriers between them")

    year = so.ulam(data / "agulhas", work / "agulhas.zarr", boxes="160x80", dt="7d")
    tiles = so.coherent_sets(year, 12, method="finite-time", window=3, out=work / "tiles.zarr")
    figure = so.plot(tiles, steps=range(23, 27))
    save(figure, "agulhas-sets.png", figure.get_suptitle())

    tracks = so.coherent_sets(year, method="local", window=3, min_radius=40)
    figure = so.plot(tracks, tracks=True)
    save(figure, "tracks.png", figure.get_suptitle())

    ocean = eddies("ocean", day, 3, boxes="1440x720", dt="7d")
    figure = so.plot(ocean, region=(20, 380, -78, 78))
    save(figure, "ocean.png", f"{ocean.attrs['tracks']} eddies, in one day's currents held steady")
    plot = [sys.executable, "-m", "streamosel", "plot", work / "ocean-sets.zarr"]
    for flags in ([], ["--field", f"{day}:adt"]):
        measure = [sys.executable, __file__, "--measure", *plot, "-o", work / "ocean.png", *flags]
        subprocess.run(measure, check=True)


def measure(command):
    """From a fresh process, since a child's peak starts at its parent's size."""
    subprocess.run(command, check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{used.ru_utime + used.ru_stime:.1f} s of processor time, {used.ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2:])
    elif len(sys.argv) in (2, 3):
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(sys.argv[1]), Path([*sys.argv[2:], scratch][0]))
    else:
        sys.exit(__doc__)
