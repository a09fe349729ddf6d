"""The grey seal and minke whale tables of Smout (2005)."""

from importlib import resources

import pandas as pd

from overlap.core.arguments import public
from overlap.core.errors import InputError, suggestion


@public()
def published_table(name: str) -> pd.DataFrame:
    """Return a table from S. Smout's PhD thesis (University of St Andrews, 2005).

    The names are seal_diet, seal_daily_consumption, seal_availability, minke_stomachs,
    minke_availability_sigma1.8 and minke_availability_sigma2.5.

    Parameters
    ----------
    name
        One of the names above.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> published_table("minke_stomachs").shape
    (26, 4)
    """
    folder = resources.files("overlap.diet") / "published"
    names = sorted(file.name[:-4] for file in folder.iterdir() if file.name.endswith(".csv"))
    if name not in names:
        raise InputError(f"There is no published table '{name}'. {suggestion(name, names)}")
    with (folder / f"{name}.csv").open() as file:
        return pd.read_csv(file)
