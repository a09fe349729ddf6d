"""Export availability, and optionally diet, in formats that R, JAGS and Stan read."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import warn
from overlap.core.periods import TIME
from overlap.core.settings import warn_unused
from overlap.core.storage import atomic
from overlap.diet.availability import AvailabilitySource, read_availability
from overlap.diet.availability_table import AvailabilityTable
from overlap.diet.samples import Diet, read_diet
from overlap.diet.settings import DietSettings, Measure
from overlap.tables import Source
from overlap.tables.write import csv_text

_MOST_ROWS = 5_000_000
_OPTIONAL = {"draws.csv", "loadings.csv", "samples.csv", "predicted.csv"}
# Model keywords that the export ignores, so that it can be given the same settings as the fit
_OF_THE_MODEL = {"model", "likelihood", "availability_error", "method", "priors", "shared"}
_OF_THE_MODEL |= {"effects", "depletion", "draws", "tune", "chains", "imputations", "starts"}
_OF_THE_MODEL |= {"scatter", "scales_km"}
_README = """Availability for other fitting packages. Export format version 2.

rows.csv        the order of the rows in every array
prey.csv        the order of the prey in every array
summary.csv     mean, sd, gamma shape and rate, and lognormal meanlog and sdlog
covariance.csv  between prey within a row, on the natural and the log scale
draws.csv       every draw, if there are draws
loadings.csv    the draws' whole covariance, between rows too; see below
predicted.csv   any prey and periods with few hauls or none, whose values are only predicted
stan.json       data for Stan
jags.R          data for JAGS; in R, rjags::read.jagsdata("jags.R")

The two data files hold n_rows and n_prey; avail_mean, avail_sd, shape, rate, meanlog and sdlog
over [row, prey]; and log_covariance over [row, prey, prey]. Shape and rate are missing where the
sd is 0, and meanlog where the mean is 0.

For availability that overlap made, the mean is its estimate, as in its tables and charts. The sd,
shape, rate and covariance keep the draws' relative error about it. Where there are draws and none
is zero, meanlog and sdlog are those of their logs.

With draws they also hold n_factors, log_loading over [row, prey, factor], and log_own_sd over
[row, prey]. With u and z standard normal, a joint prior for all rows and prey is

    log N[r, j] = meanlog[r, j] + sum_k log_loading[r, j, k] u[k] + log_own_sd[r, j] z[r, j]

Errors are often shared between rows, so use this in place of independent priors.

With a diet they also hold n_samples, sample_row, exposure and total over [sample], and eaten over
[sample, prey]; unidentified, energy, correction and item_mass if given.
An unknown amount is missing, and shares are multiplied by their sample size.
samples.csv has the order of the samples.
"""


@public(DietSettings, ignoring=_OF_THE_MODEL)
def export_availability(
    availability: AvailabilitySource,
    folder: str | Path,
    *,
    diet: Source | xr.DataArray | None = None,
    prey: Sequence[str] | None = None,
    join_on: Sequence[str] | None = None,
    unmatched: Literal["error", "drop"] = "error",
    columns: Mapping[str, str | list[str]] | None = None,
    missing: Sequence[float | str] | Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: Sequence[str] | None = None,
    column_units: Mapping[str, str] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
    samples: Source | None = None,
    groups: Mapping[str, str | int | Sequence[str | int]] | None = None,
    other: str | None = None,
    unidentified: str | None = None,
    measure: Measure | None = None,
    shares: bool | None = None,
    sample_size: float | str | None = None,
    exposure: float | str | None = None,
    predators: float | str | None = None,
    energy: Mapping[str, float | str] | None = None,
    correction: Mapping[str, float | str] | None = None,
    item_mass: Mapping[str, float | str] | None = None,
) -> None:
    """Write tidy draws, summaries, and Stan and JAGS data into a folder, with a README.

    Parameters
    ----------
    availability
        The result of `compute_availability`, or a table.
    folder
        The output folder, which is created if necessary.
    diet
        If given, the diet is exported too, and only the rows of availability that it uses.
    prey, join_on, unmatched, columns, groups, other, unidentified, measure, shares, sample_size
        These describe the diet, as in `fit_response`, whose model keywords are ignored here.
    missing, where, ignore, column_units, crs, xy_units
        As in `fit_response`.
    samples, exposure, predators, energy, correction, item_mass
        As in `fit_response`.

    Examples
    --------
    >>> import overlap
    >>> overlap.export_availability(overlap.published_table("seal_availability"), "export")
    """
    described = DietSettings.given(locals())
    if diet is None:
        warn_unused(DietSettings(**described), described.keys() - {"unmatched"}, "without a diet")
        files = export_files(read_availability(availability))
    else:
        joined = read_diet(diet, availability, DietSettings(**described))
        files = export_files(joined.availability, joined)
    files |= predicted_file(availability)
    for name, text in files.items():
        with atomic(Path(folder) / name) as temporary:
            temporary.write_text(text, encoding="utf-8")
    if stale := [name for name in sorted(_OPTIONAL - set(files)) if Path(folder, name).exists()]:
        warn(
            "unusual-output",
            f"{folder} also holds {' and '.join(stale)}, which is not part of this export.",
        )


def export_files(availability: AvailabilityTable, diet: Diet | None = None) -> dict[str, str]:
    """Return the text of each exported file, by file name."""
    complete = ~np.isnan(availability.mean).any(axis=1)
    if not complete.all():
        warn(
            "unmatched",
            f"{(~complete).sum():,} rows lack some prey's availability, and are not exported.",
        )
    availability = availability.take(np.flatnonzero(complete)).complete_draws()
    prey, mean, draws = availability.prey, availability.mean, availability.draws
    sd = availability.cv * mean
    meanlog, sdlog = availability.lognormal
    spread = np.where(sd > 0, sd, np.nan)
    summaries = {
        "mean": mean,
        "sd": sd,
        "shape": (mean / spread) ** 2,
        "rate": mean / spread**2,
        "meanlog": meanlog,
        "sdlog": sdlog,
    }
    between_prey = availability.correlation_in_rows
    log_covariance = between_prey * sdlog[:, :, None] * sdlog[:, None]
    covariance = between_prey * sd[:, :, None] * sd[:, None]
    if draws is not None:
        draw_mean = draws.mean(axis=0)
        centred = (draws - draw_mean) * mean / np.where(draw_mean > 0, draw_mean, 1)
        covariance = np.einsum("dri,drj->rij", centred, centred) / (len(centred) - 1)
    rows = availability.keys.assign(row=np.arange(len(mean)) + 1)[["row", *availability.keys]]
    long = rows.merge(pd.DataFrame({"prey": prey}), how="cross")
    pairs = long.merge(pd.DataFrame({"other_prey": prey}), how="cross")
    tables = {
        "rows.csv": rows,
        "prey.csv": pd.DataFrame({"column": np.arange(len(prey)) + 1, "prey": prey}),
        "summary.csv": long.assign(**{name: values.ravel() for name, values in summaries.items()}),
        "covariance.csv": pairs.assign(
            covariance=covariance.ravel(), log_covariance=log_covariance.ravel()
        ),
    }
    data: dict[str, Any] = {
        "n_rows": len(mean),
        "n_prey": len(prey),
        "log_covariance": log_covariance,
    }
    if draws is not None and draws.size > _MOST_ROWS:
        warn(
            "unusual-output",
            f"draws.csv would have {draws.size:,} rows, so neither it nor the whole "
            "covariance is written. The NetCDF file has the draws.",
        )
    elif draws is not None:
        drawn = long.merge(pd.DataFrame({"draw": np.arange(len(draws))}), how="cross")
        drawn["availability"] = np.moveaxis(draws, 0, -1).ravel()
        tables["draws.csv"] = drawn.drop(columns="row")
        loading, own_sd = _loadings(availability)
        names = [f"factor_{number + 1}" for number in range(loading.shape[1])]
        factors = pd.DataFrame(loading, columns=names)
        tables["loadings.csv"] = long.assign(own_sd=own_sd.ravel()).join(factors)
        data["n_factors"] = loading.shape[1]
        data |= {"log_loading": loading.reshape(*mean.shape, -1), "log_own_sd": own_sd}
    data |= {
        f"avail_{name}" if name in ("mean", "sd") else name: values
        for name, values in summaries.items()
    }
    if diet is not None:
        eaten, rest = np.split(diet.eaten, [len(prey)], axis=1)
        data |= {"n_samples": len(eaten), "sample_row": diet.row + 1, "eaten": eaten}
        data |= {"total": np.nansum(diet.eaten, axis=1), "exposure": diet.exposure}
        data |= {"unidentified": rest[:, 0]} if rest.size else {}
        data |= diet.traits
        tables["samples.csv"] = pd.DataFrame(
            {"sample": np.arange(len(eaten)) + 1, "label": diet.labels, "row": diet.row + 1}
        )
    arrays = {name: _numbers(values) for name, values in data.items()}
    files = {name: csv_text(table) for name, table in tables.items()}
    stan = json.dumps({name: values.tolist() for name, values in arrays.items()})
    jags = "".join(f'"{name}" <- {_r_dump(values)}\n' for name, values in arrays.items())
    files["stan.json"] = stan.replace("NaN", '"NaN"')
    return files | {"jags.R": jags, "README.txt": _README}


def predicted_file(source: object) -> dict[str, str]:
    """Return the text of `predicted.csv` by name, if `source` is an array with such periods."""
    if not isinstance(source, xr.Dataset | xr.DataArray) or "surveyed" not in source.coords:
        return {}
    if source["surveyed"].all():
        return {}
    selected = [name for name in TIME if name in source.coords and not source[name].ndim]
    marks = source["surveyed"].broadcast_like(source["prey"]).expand_dims(selected)
    table = marks.reset_coords(drop=True).to_dataframe().reset_index()
    return {"predicted.csv": csv_text(table[~table["surveyed"].astype(bool)])}


def _loadings(availability: AvailabilityTable) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-scale factor loadings, shape (cell, factor), and residual SDs (row, prey).

    If the errors are independent, there is one factor of zeros.
    """
    correlation, sdlog = availability.correlation, availability.lognormal[1]
    loading = sdlog.reshape(-1, 1) * correlation.loadings
    if not loading.size:
        loading = np.zeros((sdlog.size, 1))
    return loading.round(7), sdlog * correlation.residual_sd.reshape(sdlog.shape)


def _numbers(values: Any) -> np.ndarray:
    """Convert whole numbers to integers: Stan accepts integers as reals, but not the reverse."""
    array = np.asarray(values)
    return array.astype(int) if (array % 1 == 0).all() and (abs(array) < 2**31).all() else array


def _r_dump(values: np.ndarray) -> str:
    cells = ", ".join(
        "NA" if np.isnan(value) else repr(value) for value in values.ravel(order="F").tolist()
    )
    if values.ndim < 2:
        return f"c({cells})" if values.ndim else cells
    return f"structure(c({cells}), .Dim = c({', '.join(map(str, values.shape))}))"
