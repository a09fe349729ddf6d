"""The grey seal and minke whale responses of Smout (2005), from the tables in the package."""

import numpy as np
import pandas as pd
import pytest
from diets import MINKE, SEAL

import overlap

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("brief_evidence")]
TABLE_4_8 = {
    "a": (
        [0.00502, 0.00529, 0.00126, 0.000596, 0.0094, 0.0482],
        [0.00132, 0.00127, 0.000523, 0.000208, 0.00186, 0.0103],
    ),
    "m": (
        [1.45, 1.52, 1.30, 2.12, 1.43, 2.02, 2.40],
        [0.129, 0.165, 0.141, 0.169, 0.142, 0.159, 0.170],
    ),
}


def parameters(response, folder):
    overlap.run_study({"response": response, "output": {"figures": []}}, folder, progress=False)
    return pd.read_csv(folder / "response/parameters.csv")


def test_seal_diet_gives_table_4_8(tmp_path):
    table = parameters(SEAL, tmp_path)
    means, sds = np.hstack([TABLE_4_8["a"], TABLE_4_8["m"]])
    assert (abs(table["mean"] - means) < 0.3 * sds).all()
    assert table["rhat"].max() <= 1.01
    assert table["ess"].min() >= 1000


def test_minke_gives_table_5_5(tmp_path):
    found = parameters(MINKE, tmp_path)["mean"]
    means, sds = (
        [7130, 27900, 7430, 125, 52, 10, 1.69, 1.60, 3.98],
        [1490, 12200, 711, 19.5, 12.7, 0.617, 0.156, 0.361, 0.356],
    )
    assert (abs(found[:9] - means) < 2 * np.array(sds)).all()
    assert found[9] == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(
    ("m", "error", "reference"),
    [
        (1, "fixed", [25700, 66200, 5750, 109, 45.7, 11.6, 0.53]),
        (None, "latent", [9890, 56300, 36000, 104, 48.6, 67.2, 3.96, 2.08, 4.40, 0.65]),
    ],
)
def test_minke_variants_agree_with_other_samplers(m, error, reference):
    priors = MINKE["priors"] | {"m": m or MINKE["priors"]["m"]}
    settings = MINKE | {"availability_error": error, "priors": priors}
    table = overlap.fit_response(**settings, progress=False).summary()
    assert (abs(table["mean"] - reference) < 0.2 * table["sd"]).all()
