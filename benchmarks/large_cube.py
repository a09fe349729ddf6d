"""`overlap run` on a simulated cube of 8 GB, whose availability has a closed form.

Usage: python benchmarks/large_cube.py [netcdf | zarr]
"""

import sys
import tempfile
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from common import watched
from scipy import special

PLANE = "+proj=laea +lat_0=25 +lon_0=-45 +datum=WGS84 +units=m"  # open ocean
SIDE, YEARS, DRAWS = 1000, 10, 200
SLOPE, RANGE_KM = 0.004, 150
STUDY = """
[density]
file = "{file}"
[predators.bird]
sites = "sites.csv"
kernel = "range"
range_km = {range_km}
[predators.seal]
sites = "sites.csv"
kernel = "power-law"
"""

km = np.arange(SIDE) - SIDE / 2 + 0.5
factors = np.random.default_rng(1).lognormal(0, 0.3, (YEARS, DRAWS)).astype("f4")
slope = np.tile(np.exp(SLOPE * km, dtype="f4"), (SIDE, 1))
values = dask.array.from_array(factors, chunks=(1, 4))[..., None, None] * slope
axes = {name: (name, km, {"units": "km"}) for name in "yx"}
coords = {"year": 2001 + np.arange(YEARS), "draw": np.arange(DRAWS), **axes}
cube = xr.DataArray(values, coords, name="fish", attrs={"crs": PLANE})

with tempfile.TemporaryDirectory() as scratch:
    folder, as_zarr = Path(scratch), sys.argv[1:] == ["zarr"]
    file = folder / ("cube.zarr" if as_zarr else "cube.nc")
    if as_zarr:
        cube.to_zarr(file, consolidated=False)
    else:
        cube.to_netcdf(file, encoding={"fish": {"chunksizes": (1, 1, SIDE, SIDE)}})
    (folder / "sites.csv").write_text("site,lon,lat\nmiddle,-45,25\n")
    (folder / "study.toml").write_text(STUDY.format(file=file.name, range_km=RANGE_KM))
    command = [
        sys.executable,
        "-m",
        "overlap",
        "run",
        folder / "study.toml",
        "--out",
        folder / "out",
    ]
    seconds, peak = watched(command)
    found = pd.read_csv(folder / "out/availability/bird.csv")["estimate"]
    disc = 2 * special.i1(SLOPE * RANGE_KM) / (SLOPE * RANGE_KM)
    error = abs(found / factors.mean(axis=1) / disc - 1).max()
    print(f"{cube.nbytes / 1e9:.0f} GB in {seconds:.0f} s and {peak:.2f} GB; error {error:.1e}")
