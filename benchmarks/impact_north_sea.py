"""What 239 wind farm areas add to a run, and the use inside them against a direct sum.

Usage: python benchmarks/impact_north_sea.py [FOLDER]

It runs examples/north_sea_wind.toml on one core, without its impact and then with it.
"""

import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from common import data_folder
from pyproj import Transformer

import overlap
from grids.grid import Grid

STUDY = (Path(__file__).parent.parent / "examples/north_sea_wind.toml").read_text(encoding="utf-8")


def seconds(folder, name, text):
    (folder / f"{name}.toml").write_text(text, encoding="utf-8")
    start = time.process_time()
    overlap.run_study(folder / f"{name}.toml", folder / name, jobs=1, progress=False)
    return time.process_time() - start


def direct_share(folder, grid):
    """Sum the raster's pixels by their area inside the polygons, over the sea of the grid."""
    crs = tomllib.loads(STUDY)["predators"]["guillemot"]["crs"]
    with rasterio.open(folder / "guillemot-usage.tif") as file:
        use = file.read(1)
        rows, columns = np.nonzero(use > 0)
        (x, y), half = map(np.array, file.xy(rows, columns)), file.res[0] / 2
    to_grid = Transformer.from_crs(crs, grid.crs, always_xy=True)
    cells = grid.locate(np.column_stack(to_grid.transform(x, y)))
    use = use[rows, columns] * ((cells >= 0) & grid.sea[cells])
    farms = gpd.read_file(folder / "wind-areas/lease_areas.shp").to_crs(crs).make_valid()
    pixels, union = shapely.box(x - half, y - half, x + half, y + half), farms.union_all()
    shapely.prepare(union)
    met = shapely.intersects(union, pixels)
    inside = shapely.area(shapely.intersection(pixels[met], union)) / (2 * half) ** 2
    return use[met] @ inside / use.sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp())
    for source in [*data_folder().iterdir(), data_folder().parent / "studies/seal-haulouts.csv"]:
        (folder / source.name).symlink_to(source.resolve())
    without = seconds(folder, "without", STUDY.partition("[impacts")[0])
    with_all = seconds(folder, "with", STUDY)
    print(f"{without:.0f} s without, and {with_all:.0f} s with: {with_all / without - 1:+.0%}")
    table = pd.read_csv(folder / "with/impacts.csv").query("quantity == 'usage_share'")
    print(table[["predator", "site", "estimate"]])
    grid = Grid.of(xr.open_dataset(folder / "with/layers/usage_guillemot.nc", decode_coords="all"))
    print(f"The direct sum for guillemots: {direct_share(folder, grid):.5f}")
