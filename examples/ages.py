"""Indices at age, from catches at length and otoliths to a file for SAM. All are simulated."""

from math import inf

import overlap

catches, otoliths = overlap.simulated_ages()  # DATRAS files with CA records hold both
prey = {f"cod{age}": {"species": "cod", "age": age} for age in (1, 2, 3)}
prey["cod4"] = {"species": "cod", "age": [4, inf]}

hauls = overlap.read_survey(catches, prey, ages=otoliths)
surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 25}, uncertainty={"draws": 50})
indices = overlap.age_indices(surfaces)
print(indices.consistency)
indices.write_sam("survey.dat")
overlap.report.plot_cohorts(indices.table, credit="Simulated data").savefig("ages.png")
