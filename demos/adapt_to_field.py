"""Adapt an icosahedral grid to a field in a NetCDF file, with the ``sphereot adapt`` command.

The field is made up: the wind speed of two meandering jets and a few tropical cyclones. The grid keeps its cells and
their connections, and only its nodes move, until the cells under the strongest winds are `ratio` times smaller than
those in calm air. Run ``python demos/adapt_to_field.py``, and look at ``output/demo.png``.
"""

import shlex
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from mpi4py import MPI

from firedrake_sphereot.cli import main


def wind_speed():
    """In m/s, on a one-degree latitude-longitude grid."""
    lat = xr.DataArray(np.arange(-89.5, 90), dims="lat", attrs={"units": "degrees_north"})
    lon = xr.DataArray(np.arange(0.0, 360), dims="lon", attrs={"units": "degrees_east"})
    north, east = np.radians(lat), np.radians(lon)

    def jet(latitude, waves, swing):
        axis = latitude + swing * np.sin(waves * east) + 3 * np.cos(2 * east)
        return (48 + 12 * np.cos(waves * east + 1)) * np.exp(-(((lat - axis) / 6) ** 2))

    def cyclone(latitude, longitude, size):
        centre = np.radians(latitude)
        cosine = np.sin(north) * np.sin(centre) + np.cos(north) * np.cos(centre) * np.cos(east - np.radians(longitude))
        r = np.degrees(np.arccos(cosine.clip(-1, 1))) / size
        return 55 * r**2 * np.exp(1 - r**2)

    speed = jet(44, 5, 10) + jet(-48, 4, 8) + cyclone(8, 135, 7) + cyclone(-12, 75, 5) + cyclone(4, 300, 8)
    return speed.transpose("lat", "lon").assign_coords(lat=lat, lon=lon).rename("speed").assign_attrs(units="m s-1")


def adapt_to_field(folder="output", level=5, ratio=10):
    """Write the field in `folder`, adapt a grid to it, and return the command's exit status."""
    folder = Path(folder)
    field = folder / "wind.nc"
    arguments = ["adapt", f"icosahedral:{level}", "--monitor", f"{field}:speed", "--ratio", str(ratio)]
    arguments += ["-o", str(folder / "demo.nc"), "-o", str(folder / "demo.png")]
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        wind_speed().to_netcdf(field)
        print("sphereot", shlex.join(arguments), flush=True)
    return main(arguments)


if __name__ == "__main__":
    sys.exit(adapt_to_field())
