"""From hauls to availability, rectangle indices and a map. The survey is simulated."""

import pandas as pd

import overlap

survey = overlap.simulated_survey()  # or your own DataFrame, or "data/*.zip" from DATRAS
sites = pd.DataFrame({"site": ["orkney", "farnes"], "lon": [-2.6, -1.63], "lat": [59.0, 55.63]})

hauls = overlap.read_survey(survey, ["cod", "sandeel"])
surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 10}, uncertainty={"draws": 200})
seals = overlap.predator_weights(surfaces, sites, kernel="power-law", exponent=1.98)
availability = overlap.compute_availability(surfaces, seals)
rectangles = overlap.compute_availability(surfaces, overlap.rectangle_weights(surfaces))
print(overlap.summarise(availability).head())
overlap.report.plot_map(surfaces.density("cod"), credit="Simulated data").savefig("cod.png")
