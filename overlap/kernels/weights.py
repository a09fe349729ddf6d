"""`Weights`, the site-by-cell matrix that every kernel, rectangle and polygon is turned into."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from grids.grid import Grid
from overlap.core.arguments import public
from overlap.core.display import Displayed
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import Axes, period_numbers, period_table, period_texts
from overlap.core.seeds import generator
from overlap.kernels import reach
from overlap.kernels.kernel import Kernel

_KERNEL_VARIANTS = 21


@dataclass(frozen=True, eq=False, repr=False)
class Weights(Displayed):
    """For each site, the share of its weight at sea that lies in each cell of a grid.

    A row sums to less than 1 where the weight goes beyond the grid. The public members are
    `sites`, `usage` and `distance_km`.

    Attributes
    ----------
    sites
        A table indexed by the sites' names, with their `animals`, their `total` weight, and any
        period.
    """

    grid: Grid
    sites: pd.DataFrame
    matrix: Any  # shape (site, cell), dense or sparse
    kernel: Kernel
    places: pd.DataFrame  # the positions behind the sites, if they have any
    remake: Callable[[Kernel], "Weights"] = field(compare=False)
    counts: pd.Series | None = None  # animals by site and period, whose mean is in `sites`

    described_as: ClassVar = "weights, from predator_weights or rectangle_weights"

    def _headline(self) -> str:
        stated = [
            f"{key} {value:g}" for key, value in self.kernel if type(value) is float and value
        ]
        counted = "" if self.counts is None else ", with animals by period"
        kernel = " ".join([self.kernel.name, *([f"({', '.join(stated)})"] if stated else [])])
        return f"Weights: {kernel}; {len(self.sites):,} {self.sites.index.name}s{counted}"

    def _overview(self) -> pd.DataFrame:
        sites = self.sites.drop(columns="total").assign(on_the_grid=self.matrix.sum(axis=1))
        if "year" in sites:
            sites["year"] = sites["year"].map("{:.0f}".format, na_action="ignore")
        return sites.reset_index()

    @property
    def nbytes(self) -> int:
        return 8 * self.matrix.nnz if sparse.issparse(self.matrix) else self.matrix.nbytes

    def check_grid(self, grid: Grid) -> None:
        if not self.grid.same_cells(grid):
            raise InputError(
                "The weights were made for another grid. Make them from these surfaces."
            )

    def at(self, cells: np.ndarray) -> Any:
        """Return the matrix's columns for `cells`, keeping its rows contiguous in memory."""
        return self.matrix[:, cells] if sparse.issparse(self.matrix) else self.matrix.take(cells, 1)

    def rows(self, sites: Any) -> np.ndarray:
        """Return the matrix's rows for `sites`, as a dense array."""
        return self.matrix[sites].toarray() if sparse.issparse(self.matrix) else self.matrix[sites]

    def period_mask(self, axes: Axes) -> np.ndarray:
        """Return a mask of the periods that apply to each site, with shape (site, period).

        A site with a date or period has only that period. Other sites have them all.
        """
        periods = period_table(axes)
        wanted = np.ones((len(self.sites), len(periods)), dtype=bool)
        for name in set(self.sites) & set(periods):
            stated = self.sites[name].to_numpy(dtype=object)[:, None]
            wanted &= pd.isna(stated) | (stated == periods[name].to_numpy(dtype=object))
        return wanted

    def wanted_periods(self, axes: Axes) -> np.ndarray:
        """Return `period_mask(axes)`, and refuse any site that matches no period."""
        wanted = self.period_mask(axes)
        if len(lost := self.sites.index[~wanted.any(axis=1)]):
            known = "; ".join(f"{name}s {listed(values, 30)}" for name, values in axes.items())
            raise InputError(
                f"The sites {listed(lost)} have a period that the surfaces lack. Those have "
                f"{known}. Correct the sites' dates, or remove that column to get every period."
            )
        return wanted

    def animals(self, axes: Axes) -> np.ndarray:
        """Return the number of animals, with shape (site, period).

        It is NaN where a site was not counted, and 0 outside a site's own period.
        """
        if self.counts is None:
            return self.sites["animals"].to_numpy()[:, None] * self.period_mask(axes)
        periods, times = period_table(axes), self.counts.index.names[1:]
        shared = [name for name in times if name in periods]
        if extra := [name for name in times if name not in periods]:
            warn(
                "incomplete-counts",
                f"The density does not vary by {listed(extra)}, so each site has its mean count.",
            )
        counts = self.counts.groupby(["site", *shared]).mean().reset_index()
        wanted = pd.DataFrame({"site": self.sites.index}).merge(periods, how="cross")
        row = period_numbers(counts[["site", *shared]], wanted)
        animals = np.append(counts["animals"], np.nan)[row].reshape(len(self.sites), len(periods))
        if (unknown := np.isnan(animals)).any():
            when = period_texts(periods.loc[unknown.any(axis=0), shared])
            warn(
                "incomplete-counts",
                f"There is no count of {listed(self.sites.index[unknown.any(axis=1)])} in some of "
                f"{when or 'the periods'}. What needs the whole population is empty there.",
                sites=self.sites.index[unknown.any(axis=1)],
                periods=periods.loc[unknown.any(axis=0), shared].to_dict("records"),
            )
        return animals

    @public()
    def usage(self, *, by_site: bool = False) -> xr.DataArray:
        """Return a map of the predators' density at sea.

        Parameters
        ----------
        by_site
            Give each site's share of its own time per km2, in place of the population.

        Returns
        -------
        xarray.DataArray
            Animals per km2 over (y, x), and over periods too if sites were counted by period.

        Examples
        --------
        >>> import overlap, pandas as pd
        >>> sites = pd.DataFrame({"site": ["may"], "lon": [-2.0], "lat": [56.2], "animals": [80]})
        >>> cube = overlap.simulated_cube()
        >>> birds = overlap.predator_weights(cube, sites, kernel="range", range_km=20)
        >>> round(birds.usage().sum().item() * birds.grid.cell_km**2)
        80
        """
        leading: Axes = {}
        if by_site:
            leading, amount = {"site": self.sites.index.to_numpy(dtype=str)}, self.rows(slice(None))
        else:
            if self.counts is not None:
                index = self.counts.index
                leading = {n: np.array(sorted(index.unique(n))) for n in index.names[1:]}
            animals = self.animals(leading).T
            amount = np.nan_to_num(animals).astype(np.float32) @ self.matrix
            amount[np.isnan(animals).any(axis=1)] = np.nan
        values = np.where(self.grid.sea, amount / self.grid.area_km2, np.nan)
        array = self.grid.label(values.reshape(*map(len, leading.values()), -1), **leading)
        what = "share of time at sea" if by_site else "animals at sea"
        return array.rename("usage").assign_attrs(long_name=what, units="km-2")

    def distance_km(self) -> xr.DataArray:
        """Return the distance from each cell to each site's nearest position, as the kernel uses.

        Returns
        -------
        xarray.DataArray
            Over (site, y, x), with NaN out of reach.

        Examples
        --------
        >>> import overlap, pandas as pd
        >>> sites = pd.DataFrame({"site": ["may"], "lon": [-2.0], "lat": [56.2]})
        >>> overlap.predator_weights(overlap.simulated_cube(), sites).distance_km().dims
        ('site', 'y', 'x')
        """
        if not isinstance(self.kernel, reach.DistanceKernel):
            raise InputError(f"The {self.kernel.name} kernel has no positions to measure from.")
        grid = reach.grid_for(self.grid, self.places, self.kernel)
        cells = grid.locate(self.grid.centres)
        km = np.full((len(self.sites), self.grid.size), np.inf)
        rows = self.sites.index.get_indexer(self.places["site"])
        distances = reach.distances(grid, self.places, self.kernel)
        for row, (_, to_cells) in zip(rows, distances, strict=True):
            km[row] = np.minimum(km[row], to_cells[cells])
        km[np.isinf(km)] = np.nan
        array = self.grid.label(km, site=self.sites.index.to_numpy(dtype=str))
        return array.rename("distance").assign_attrs(long_name="distance from the site", units="km")

    def variants(self, draws: int, seed: int) -> Iterator[tuple["Weights", list[int]]]:
        """Yield each variant of an uncertain kernel's weights, with the draws that use it.

        Each draw is assigned at random to one of 21 quantiles of the uncertain parameter.
        """
        z = special.ndtri((np.arange(_KERNEL_VARIANTS) + 0.5) / _KERNEL_VARIANTS)
        choice = generator(seed, f"{self.kernel.name} parameter").integers(len(z), size=draws)
        for number in np.unique(choice):
            kernel = self.kernel.varied(z[number] / z.std())
            yield self.remake(kernel), np.flatnonzero(choice == number).tolist()


def weight_matrix(rows: list[tuple[np.ndarray, np.ndarray]], size: int, *, dense: bool) -> Any:
    """Stack rows of (cells, weights) into a matrix with `size` columns, for `Weights`."""
    if dense:
        matrix = np.zeros((len(rows), size), np.float32)
        for row, (cells, values) in zip(matrix, rows, strict=True):
            row[cells] = values
        return matrix
    cells, values = map(np.concatenate, zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(row[0]) for row in rows)])
    return sparse.csr_array((values, cells, starts), (len(rows), size))
