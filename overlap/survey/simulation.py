"""Simulated trawl surveys over the real North Sea coast, with a known truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import special

from grids.grid import Grid
from overlap.core.seeds import generator

_WEST, _SOUTH, _EAST, _NORTH = -3.5, 53.3, 7.0, 60.3
_WAVES, _PATCHY_WAVES = 60, 256


@cache
def _north_sea() -> Grid:
    return Grid.around([_WEST, _EAST], [_SOUTH, _NORTH], cell_km=50)


def _field(seed: int, name: str, lon: np.ndarray, lat: np.ndarray, scale_km: float) -> np.ndarray:
    """Return a smooth random field of unit variance, made from waves, not the model's splines."""
    random = generator(seed, name)
    return _sum_of_waves(lon, lat, random.normal(0, 1 / scale_km, (2, _WAVES)), random)


def patches(seed: int, name: str, lon: np.ndarray, lat: np.ndarray, range_km: float) -> np.ndarray:
    """Return a rough random field of unit variance, with Matern covariance of smoothness 1.

    The wavenumbers are a stratified sample of the spectrum, with one in each quantile interval.
    """
    random = generator(seed, name)
    quantile = (np.arange(_PATCHY_WAVES) + random.random(_PATCHY_WAVES)) / _PATCHY_WAVES
    wavenumber = np.sqrt(8 * quantile / (1 - quantile)) / range_km
    heading = random.uniform(0, np.pi, _PATCHY_WAVES)
    return _sum_of_waves(lon, lat, wavenumber * [np.cos(heading), np.sin(heading)], random)


def _sum_of_waves(
    lon: np.ndarray, lat: np.ndarray, waves: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Sum cosines with random phases. `waves` holds wave vectors per km, with shape (2, wave)."""
    km = np.column_stack([(np.asarray(lon) - 2) * 61, (np.asarray(lat) - 57) * 111])
    count = waves.shape[1]
    phases = km @ waves + random.uniform(0, 2 * np.pi, count)
    return np.sqrt(2 / count) * np.cos(phases).sum(axis=1)


def simulated_depth(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return 62 * np.exp(0.2 * (np.asarray(lat) - 57) + 0.2 * _field(0, "depth", lon, lat, 110))


@dataclass(frozen=True)
class SimulatedPrey:
    """A simulated prey whose catches follow a hurdle model with a known mean.

    Catches when present are gamma with shape 1.5, or if `schooling`, lognormal with log-scale SD
    1.6.

    The true density is smooth unless `patchiness` is above 0. Then two rough fields with that SD
    and range `patch_km` are added to the log of the amount, one persistent and one new each year.
    The logit of presence gets half of each, and a yearly field of its own.
    """

    name: str
    mean: float = 50.0
    schooling: bool = False
    depth_power: float = 0.5
    seed: int = 1
    patchiness: float = 0.0
    patch_km: float = 120.0

    def _stages(self, lon: np.ndarray, lat: np.ndarray, year: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of presence, and the mean catch when present."""

        def field(part: str, scale_km: float) -> np.ndarray:
            return _field(self.seed, f"{self.name} {part}", lon, lat, scale_km)

        shared = 0.7 * field("habitat", 130) + 0.2 * field(str(year), 250)
        shared += generator(self.seed, f"{self.name} years", year).normal(0, 0.3)
        shared += self.depth_power * np.log(simulated_depth(lon, lat) / 62)
        logit = 1 - self.schooling + shared + 0.5 * field("range", 160)
        if not self.patchiness:
            return special.expit(logit), self.mean * np.exp(shared)
        lasting, yearly, seen = (
            self.patchiness * patches(self.seed, f"{self.name} {part}", lon, lat, self.patch_km)
            for part in ("patches", f"patches of {year}", f"presence in {year}")
        )
        presence = special.expit(logit + (lasting + yearly + seen) / 2)
        return presence, self.mean * np.exp(shared + lasting + yearly - self.patchiness**2)

    def density(self, lon: np.ndarray, lat: np.ndarray, year: int) -> np.ndarray:
        """The true expected catch per hour."""
        presence, amount = self._stages(lon, lat, year)
        return presence * amount

    def catches(self, lon: np.ndarray, lat: np.ndarray, year: int) -> np.ndarray:
        """Draw a random catch per hour at each position."""
        random, count = generator(self.seed, f"{self.name} catches", year), len(lon)
        presence, amount = self._stages(lon, lat, year)
        if self.schooling:
            noise = random.lognormal(-(1.6**2) / 2, 1.6, count)
        else:
            noise = random.gamma(1.5, 1 / 1.5, count)
        return (random.random(count) < presence) * amount * noise


def simulate_survey(
    prey: Sequence[SimulatedPrey], years: Sequence[int], hauls: int, seed: int = 1
) -> pd.DataFrame:
    """Return a plain survey table with `hauls` hauls a year, at random positions at sea."""
    grid, tables = _north_sea(), []
    for year in years:
        random = generator(seed, "stations", year)
        lon, lat = random.uniform((_WEST, _SOUTH), (_EAST, _NORTH), (2 * hauls + 50, 2)).round(4).T
        wet = ~shapely.intersects_xy(grid.land, *grid.project(lon, lat).T) & (
            (lon > -2) | (lat > 55.5)
        )
        lon, lat = lon[wet][:hauls], lat[wet][:hauls]
        place = {"year": year, "lon": lon, "lat": lat, "depth": simulated_depth(lon, lat).round()}
        tables.append(pd.DataFrame(place | {p.name: p.catches(lon, lat, year) for p in prey}))
    return pd.concat(tables, ignore_index=True)


def as_exchange(survey: pd.DataFrame, species: Mapping[str, tuple[int, int]]) -> str:
    """Return a survey as the text of a DATRAS exchange file.

    `species` maps each prey's column to its Aphia ID and its typical length in cm.
    """
    number = np.arange(len(survey)) + 1
    cruise = {"Survey": "SIMULATED", "Quarter": 1, "Country": "XX", "Ship": "SIM1", "Gear": "GOV"}
    stations = {"StNo": [f"{n:04d}" for n in number], "HaulNo": number}
    key = pd.DataFrame(cruise | stations | {"Year": survey["year"].to_numpy()})
    minutes = 20 + 10 * (number % 3)
    hauls = key.assign(
        HaulDur=minutes,
        ShootLat=survey["lat"].to_numpy(),
        ShootLong=survey["lon"].to_numpy(),
        Depth=survey["depth"].to_numpy(dtype=int),
        HaulVal="V",
        StdSpecRecCode=1,
        BycSpecRecCode=1,
        DataType="R",
    )
    rows = [
        key.assign(
            SpecCodeType="W",
            SpecCode=aphia,
            SpecVal=1,
            SubFactor=2,
            LngtCode=1,
            LngtClass=cm + step,
            HLNoAtLngt=(survey[name].to_numpy() * minutes / 60 * share / 2).round(4),
            ValidAphiaID=aphia,
        )
        for name, (aphia, cm) in species.items()
        for step, share in ((-1, 0.25), (0, 0.5), (1, 0.25))
    ]
    catches = pd.concat(rows).query("HLNoAtLngt > 0")
    hauls.insert(0, "RecordType", "HH")
    catches.insert(0, "RecordType", "HL")
    return "".join(block.to_csv(index=False, lineterminator="\n") for block in (hauls, catches))


DEMO_YEARS = (2021, 2022, 2023, 2024)
DEMO_PREY = (
    SimulatedPrey("cod", 20, depth_power=0.6, patchiness=0.6, patch_km=180),
    SimulatedPrey("whiting", 300, depth_power=0.1, patchiness=0.9, patch_km=110),
    SimulatedPrey("sandeel", 200, schooling=True, depth_power=-0.9, patchiness=1.1, patch_km=140),
)


def simulated_survey() -> pd.DataFrame:
    """The demo's simulated North Sea survey.

    Returns
    -------
    pandas.DataFrame
        A plain table for `read_survey`, with a row per haul.

    Examples
    --------
    >>> simulated_survey().columns.tolist()
    ['year', 'lon', 'lat', 'depth', 'cod', 'whiting', 'sandeel']
    """
    return simulate_survey(DEMO_PREY, DEMO_YEARS, 300)


def simulated_cube() -> xr.DataArray:
    """A small simulated cube off the east of Scotland, such as another package might give.

    Returns
    -------
    xarray.DataArray
        The demo's true densities, times lognormal noise in each draw. Land is NaN.

    Examples
    --------
    >>> dict(simulated_cube().sizes)
    {'prey': 3, 'year': 4, 'draw': 40, 'lat': 16, 'lon': 20}
    """
    lon, lat = np.arange(-2.875, 2, 0.25), np.arange(55.0625, 57, 0.125)
    east, north = (axis.ravel() for axis in np.meshgrid(lon, lat))
    grid = _north_sea()
    sea = np.where(shapely.intersects_xy(grid.land, *grid.project(east, north).T), np.nan, 1)
    truth = np.array([[p.density(east, north, y) * sea for y in DEMO_YEARS] for p in DEMO_PREY])
    noise = generator(1, "cube").lognormal(-0.02, 0.2, (*truth.shape[:2], 40, 1))
    values = (truth[:, :, None] * noise).reshape(*noise.shape[:3], len(lat), len(lon))
    coords = {"prey": [p.name for p in DEMO_PREY], "year": list(DEMO_YEARS), "draw": range(40)}
    about = {"units": "kg km-2", "acknowledgement": "Simulated data"}
    return xr.DataArray(values, coords | {"lat": lat, "lon": lon}, name="density", attrs=about)
