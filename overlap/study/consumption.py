"""What a study's predators take, in each scenario and in all."""

import warnings
from typing import Any

import pandas as pd
import xarray as xr

from overlap.core.errors import collected, warn
from overlap.core.periods import TIME
from overlap.core.seeds import generator
from overlap.core.summaries import summarise
from overlap.diet.availability import as_array
from overlap.diet.samples import read_both
from overlap.feeding.intake import by_site, scenario_consumption
from overlap.response.fitted_rows import row_keys
from overlap.response.predict import MOST_DRAWS, Response
from overlap.response.result import ResponseFit
from overlap.study.file import Study


def met_availability(study: Study, source: Any) -> xr.DataArray:
    """Availability with its error as draws: a predator's own, or ones made from a table's SDs."""
    if isinstance(source, xr.Dataset):
        return as_array(source)
    assert study.response is not None
    availability = read_both(study.diet, source, study.response)[1]
    drawn = availability.draws is None and availability.cv.any()
    return availability.array(
        availability.sampled(MOST_DRAWS, generator(study.seed, "consumption")) if drawn else None
    )


def sampled_availability(fit: ResponseFit) -> xr.DataArray:
    """That of each sampled place, in a fit to positions."""
    keys = row_keys(fit.groups.posterior).members
    met = fit.groups.constant_data["availability"].drop_vars("row").rename(row="sample")
    return met.assign_coords({name: ("sample", labels) for name, labels in keys.items()})


def mean_of_places(values: xr.DataArray) -> xr.DataArray:
    """From each sampled place to each period's mean over them."""
    periods = pd.DataFrame({name: values[name] for name in TIME if name in values.coords})
    if periods.columns.empty:
        return values.mean("sample")
    groups = periods.groupby(list(periods))
    period = xr.DataArray(groups.ngroup().to_numpy(), dims="sample", name="period")
    means = values.groupby(period).mean()
    labels = groups.size().index.to_frame(index=False)
    means = means.drop_vars("period").rename(period="sample")
    return means.assign_coords({n: ("sample", labels[n].to_numpy(str)) for n in labels})


def scenario_take(
    study: Study, fit: Response, available: xr.DataArray, animals: Any = 1.0
) -> xr.DataArray:
    assert study.consumption is not None
    needs = {key: value for key, value in study.consumption if key != "units"}
    needs["animals"] = animals if needs["animals"] is None else needs["animals"]
    return scenario_consumption(fit, available, study.scenarios, seed=study.seed, **needs)


def summary(draws: xr.DataArray) -> pd.DataFrame:
    """With the median as the estimate, which a few wild draws cannot move."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # rows outside a site's period are empty
        return summarise(xr.Dataset({"draws": draws, "estimate": draws.median("draw")}))


def total(take: xr.DataArray) -> xr.DataArray:
    """Summed within each period, then averaged over periods. A failed draw stays failed."""
    keys = [dim for dim in take.dims if dim not in ("scenario", "prey", "draw")]
    flat = take.stack(row=keys).reset_index("row") if keys else take.expand_dims("row")
    flat = flat.isel(row=flat.notnull().any(["scenario", "prey", "draw"]).to_numpy())
    time = pd.DataFrame({key: flat[key] for key in (*TIME, "month", "date") if key in flat.coords})
    sizes = time.value_counts() if len(time) else pd.Series([flat.sizes["row"]])
    if sizes.nunique() > 1:
        warn(
            "consumption-assumption",
            f"Periods hold from {sizes.min()} to {sizes.max()} sites, so the totals of consumption "
            "average unlike things. Use consumption.csv.",
        )
    return flat.sum("row", skipna=False) / len(sizes)


def population(study: Study, take: xr.DataArray, animals: Any) -> float:
    """The number of animals behind `total`: those of every row, in the mean period."""
    assert study.consumption is not None
    stated = animals if study.consumption.animals is None else study.consumption.animals
    each = (
        take.notnull().any(["scenario", "prey", "draw"]).expand_dims(["scenario", "prey", "draw"])
    )
    with collected():  # the take itself has warned
        numbers = by_site(stated, "animals", take)
        return total((each * numbers).where(each)).item()
