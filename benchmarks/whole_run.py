"""Time, memory and the soundness of the results for one whole study.

Usage: python benchmarks/whole_run.py STUDY [OUT]
"""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr
from common import watched

with tempfile.TemporaryDirectory() as scratch:
    out = Path(sys.argv[2] if len(sys.argv) > 2 else scratch)
    seconds, peak = watched([sys.executable, "-m", "overlap", "run", sys.argv[1], "--out", out])
    record = json.loads((out / "run.json").read_text())
    stages = record["stages"]
    models = stages["models"]["models"]
    print(f"{seconds:.0f} s, and at most {peak:.2f} GB over all processes")
    print("seconds by stage:", {name: stage["seconds"] for name, stage in stages.items()})
    page_mb = (out / "report.html").stat().st_size / 1e6
    print(f"figures take {record['figure_seconds'] / seconds:.0%}; the page is {page_mb:.1f} MB")
    converged = [flag for model in models for flag in model["converged"].values()]
    print(f"{sum(converged)} of {len(converged)} stages converged")
    print(
        f"{sum(m['failed_draws'] for m in models)} of {sum(m['draws'] for m in models)} refits "
        "failed"
    )
    density = xr.load_dataset(out / "surfaces.nc")["density"]
    highest = density.max([dim for dim in density.dims if dim != "prey"]).to_series()
    print(
        "highest density over largest catch:",
        (highest / pd.read_csv(out / "hauls.csv")[highest.index].max()).round(2).to_dict(),
    )
    moran = pd.read_csv(out / "checks/models.csv").set_index("prey")["moran_i"]
    print("Moran's I of the residuals:", moran.round(3).to_dict())
    for file in [*sorted(out.glob("availability/*.nc")), *out.glob("rectangles.nc")]:
        found = xr.load_dataset(file)
        low, high = found["availability"].quantile([0.25, 0.75], "draw")
        central = ((low <= found["estimate"]) & (found["estimate"] <= high)).mean().item()
        print(f"{file.stem}: the estimate is in the central half of its draws in {central:.1%}")
    for file in sorted(out.glob("availability/*.csv")):
        table = pd.read_csv(file)
        ratio = (table["upper"] / table["estimate"]).groupby(table["prey"]).max()
        print(f"{file.stem}, highest upper limit over estimate:", ratio.round(1).to_dict())
