"""Write the files in this folder. Run it once under Parcels 3 (Zarr) and once under 4 (Parquet).

One particle starts at the centre of each of 6 x 4 unit boxes. A uniform flow moves it one box
east a day, for three days, and it is deleted when it passes x = 6.
"""

import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import parcels
import xarray as xr

HERE = Path(__file__).parent
X, Y = (values.ravel() + 0.5 for values in np.meshgrid(np.arange(6), np.arange(4)))
RUN = {"runtime": timedelta(days=3, hours=1), "dt": timedelta(hours=1), "verbose_progress": False}


def currents(mesh):
    lon, lat = np.linspace(-1, 9, 11), np.linspace(-1, 5, 25)
    box = 1852 * 60 * np.cos(np.radians(lat)) if mesh == "spherical" else np.ones_like(lat)
    u = np.broadcast_to(box[:, None] / 86400, (2, len(lat), len(lon))).copy()
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {"U": (dims, u), "V": (dims, 0 * u)},
        {
            "time": ("time", np.array(["2020-01-01", "2020-01-09"], "M8[ns]"), {"axis": "T"}),
            "lat": ("lat", lat, {"axis": "Y", "units": "degrees_north"}),
            "lon": ("lon", lon, {"axis": "X", "units": "degrees_east"}),
        },
    )


def leave_3(particle, fieldset, time):
    if particle.lon > 6:
        particle.delete()


def leave_4(particles, fieldset):
    particles.state = np.where(particles.x > 6, parcels.StatusCode.Delete, particles.state)


def write_zarr(mesh):
    names = {name: name for name in ("lon", "lat", "time")}
    fieldset = parcels.FieldSet.from_xarray_dataset(
        currents(mesh), {"U": "U", "V": "V"}, names, mesh=mesh
    )
    particles = parcels.ParticleSet(fieldset, parcels.ScipyParticle, lon=X, lat=Y)
    path = HERE / f"{mesh}.zarr"
    shutil.rmtree(path, ignore_errors=True)
    output = particles.ParticleFile(path, outputdt=timedelta(hours=12), chunks=(len(X), 8))
    particles.execute([parcels.AdvectionRK4, leave_3], output_file=output, **RUN)


def write_parquet(mesh):
    data = currents(mesh)
    grid = parcels.convert.copernicusmarine_to_sgrid(fields={"U": data.U, "V": data.V})
    fieldset = parcels.FieldSet.from_sgrid_conventions(grid, mesh=mesh)
    particles = parcels.ParticleSet(fieldset, x=X, y=Y)
    output = parcels.ParticleFile(HERE / f"{mesh}.parquet", timedelta(hours=12), mode="w")
    particles.execute([parcels.kernels.AdvectionRK4, leave_4], output_file=output, **RUN)


if __name__ == "__main__":
    for mesh in ("spherical", "flat"):
        (write_zarr if parcels.__version__.lstrip("v").startswith("3") else write_parquet)(mesh)
