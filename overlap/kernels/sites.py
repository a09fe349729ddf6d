"""Tables of sites: haul-outs, colonies and capture points."""

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, warn
from overlap.core.periods import Seasons
from overlap.tables import Source, read_table
from overlap.tables.periods import periods_of


def read_sites(source: Source, seasons: Seasons | None = None) -> pd.DataFrame:
    """Columns site, lon, lat, share (of its site) and animals, and any period."""
    table = read_table(source, ["site", "lon", "lat", "weight", "animals"], "table of sites")
    lon, lat = table.positions(required=True)
    sites = pd.DataFrame({"site": table.labels("site"), "lon": lon, "lat": lat})
    given = {
        name: table.numbers(column, required=True, least=0)
        for name, others in (("weight", ()), ("animals", ("count", "population")))
        if (column := table.find(name, *others))
    }
    weight = given.get("weight", given.get("animals", pd.Series(1.0, sites.index)))
    total = weight.groupby(sites["site"]).transform("sum")
    if "weight" in given:
        table.refuse(total == 0, "weight", "some row of each site needs a weight above 0")
    # A site with no animals still has an availability.
    sites["share"] = (weight / total).fillna(1 / sites.groupby("site")["site"].transform("size"))
    sites["animals"] = given.get("animals", given.get("weight", sites["share"]))
    if given.keys() == {"weight"} and not np.allclose(total, total.iloc[0]):
        warn(
            f"{table.label} has no column 'animals', so for the population its weights count as "
            "animals."
        )
    periods = periods_of(table, seasons or {})
    for name in periods:
        if blank := int(periods[name].isna().sum()):
            warn(f"{table.label}: {blank} rows have no {name}, and so get every {name}.")
        differing = periods[name].groupby(sites["site"]).transform("nunique", dropna=False) > 1
        if differing.any():
            raise InputError(
                f"{table.label}: the rows of site '{sites['site'][differing].iloc[0]}' differ in "
                f"{name}. Give each period's site its own name, or list each site once and give "
                "yearly counts to feeding.consumption."
            )
    return sites.join(periods).reset_index(drop=True)
