"""From a real trawl survey and real stomachs to the diet of cod, by mass and by length.

Usage: python examples/cod_stomachs.py FOLDER

FOLDER holds your copies of NS-IBTS_1991.zip and cod-stomachs-1991.csv.gz.
"""

import sys
import tomllib
from pathlib import Path

import overlap

folder = Path(sys.argv[1])
study = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
study["survey"]["files"] = [folder / name for name in study["survey"]["files"]]
study["response"]["diet"] = folder / study["response"]["diet"]
results = overlap.run_study(study, "cod_stomachs")

fit = overlap.load_response(results / "response/posterior.nc")
print(fit.summary(), fit.evidence(), sep="\n")
typical = fit.inference.constant_data["availability"].median("row")
shares = fit.predict(typical, covariates={"length": [200, 400, 600, 900]})  # mm
print(overlap.summarise(shares))
overlap.report.plot_effects(fit, "length").savefig("cod_stomachs.png")
