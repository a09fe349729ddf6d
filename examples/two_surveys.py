"""An inshore survey fills the shallows that the main one avoids. Both are simulated.

The inshore survey starts in 2023, and its net catches four times as much. Taken as one survey, the
two would make the later years look too rich.
"""

import numpy as np
import pandas as pd

import overlap

stations = overlap.simulated_survey()
inshore = (stations["depth"] < 65) & (stations["year"] >= 2023) & (stations.index % 2 == 0)
table = stations.assign(survey=np.where(inshore, "inshore", "offshore"))
table.loc[inshore, "whiting"] *= 4
table = table[inshore | (table["depth"] > 45)]

keys = {"grid": {"cell_km": 20}, "uncertainty": {"draws": 100}}
reference = {"reference": {"survey": "offshore"}}  # results are what this survey would catch
joint = overlap.fit_surfaces(overlap.read_survey(table, ["whiting"]), surface=reference, **keys)
catchability = joint.catchability().set_index("survey")
print(catchability[["estimate", "lower", "upper", "shared_in_time", "shared_in_place"]])

unlabelled = overlap.read_survey(table.drop(columns="survey"), ["whiting"])
fits = {
    "each with its catchability": joint,
    "taken as one": overlap.fit_surfaces(unlabelled, **keys),
}
indices = pd.concat(overlap.survey_indices(fit).assign(surveys=name) for name, fit in fits.items())
means = indices[indices["index"] == "mean_density"]
figure = overlap.report.plot_series(
    means, line="surveys", label="mean catch per hour", credit="Simulated data"
)
figure.savefig("two_surveys.png")
