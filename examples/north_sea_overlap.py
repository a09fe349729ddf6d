"""Seal-sandeel and whiting-sprat overlap by year, from real North Sea trawl surveys.

Usage: python examples/north_sea_overlap.py "data/*.zip"

The seal numbers are those of 2002 (Smout 2005); the haul-outs' positions are approximate.
"""

import sys

import pandas as pd

import overlap

hauls = overlap.read_survey(sys.argv[1], ["sandeel", "whiting", "sprat"], quarters=[3])
formula = "te(x, y, k=12) + te(x, y, k=4, by=year) + s(log(depth), k=8) + f(year)"
surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 10}, surface={"formula": formula})
sites = pd.DataFrame(
    {
        "site": ["orkney", "farnes", "donna_nook"],
        "lon": [-2.6, -1.63, 0.17],
        "lat": [59.0, 55.63, 53.48],
        "animals": [62775, 11871, 2269],
    }
)
seals = overlap.predator_weights(surfaces, sites, kernel="power-law")

pairs = {
    "seal and sandeel": overlap.compute_overlap(surfaces, seals, prey=["sandeel"], by_site=False),
    "whiting and sprat": overlap.compute_overlap(surfaces, "whiting", prey=["sprat"]),
}
table = pd.concat(pairs, names=["pair"]).reset_index("pair")
print(table.query("metric == 'bhattacharyya'").to_string(index=False))
shown = table[table["metric"].isin(["schoener", "bhattacharyya", "global_collocation"])]
figure = overlap.report.plot_series(
    shown, panel="metric", line="pair", title="Overlap in the third quarter", credit=hauls.credit
)
figure.savefig("north_sea_overlap.png")
