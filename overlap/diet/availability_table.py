"""The table of availability and its error that a functional response is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.periods import TIME, Seasons
from overlap.diet.covariance import Correlation
from overlap.tables import Table, plain
from overlap.tables.names import spellings
from overlap.tables.periods import periods_of

KEYS = (
    "site",
    "year",
    "quarter",
    "season",
    "month",
    "rectangle",
    "haul",
    "sample",
    "location",
    "area",
    "date",
)
POSITION, BLOCK = "lon_lat", "map_block"  # spatial keys, for samples matched by position


def standard_key(column: str) -> str | None:
    """Return the standard name in `KEYS` for a column, or None if it has none."""
    return next((key for key in KEYS if plain(column) in spellings(key)), None)


def row_labels(keys: pd.DataFrame) -> pd.Series:
    return keys.drop(columns=BLOCK, errors="ignore").astype(str).agg(" ".join, axis=1)


def period_labels(table: Table, seasons: Seasons) -> pd.DataFrame:
    """Return as text whichever of year, quarter and season a diet table states or implies."""
    periods = periods_of(table, seasons).filter(TIME)
    return periods.astype({name: "Int64" for name in periods if name != "season"}).astype(str)


@dataclass(frozen=True, eq=False)
class AvailabilityTable:
    """Availability of shape (row, prey), with its error as an SD, a gamma distribution or draws.

    A *row* is one combination of `keys`, such as a site in a year. `mean` is the point value; for
    availability that overlap computed, it is the estimate rather than the mean of the draws.
    """

    keys: pd.DataFrame
    prey: list[str]
    mean: np.ndarray
    sd: np.ndarray | None = None
    gamma: bool = False
    draws: np.ndarray | None = None
    seasons: Seasons = field(default_factory=dict)
    complete: np.ndarray | None = None  # mask of the original draws that are kept in `draws`

    @classmethod
    def from_draws(
        cls, keys: pd.DataFrame, prey: list[str], draws: np.ndarray
    ) -> "AvailabilityTable":
        masked = np.ma.masked_invalid(draws.astype(float))
        mean, sd = masked.mean(axis=0).filled(np.nan), masked.std(axis=0, ddof=1).filled(0)
        return cls(keys, prey, mean, sd, draws=masked.filled(np.nan))

    def take(self, rows: np.ndarray, prey: Sequence[str] | None = None) -> "AvailabilityTable":
        """Select `rows` by number, and `prey` by name (by default, all)."""
        names = {plain(name): i for i, name in enumerate(self.prey)}
        for name in (name for name in prey or () if plain(name) not in names):
            raise InputError(f"There is no availability of '{name}'. {suggestion(name, self.prey)}")
        columns = [names[plain(name)] for name in prey or self.prey]

        def cut(values: Any) -> Any:
            return None if values is None else values[..., rows, :][..., columns]

        keys = self.keys.iloc[rows].reset_index(drop=True)
        chosen = [self.prey[i] for i in columns]
        mean, sd, draws = map(cut, (self.mean, self.sd, self.draws))
        return AvailabilityTable(keys, chosen, mean, sd, self.gamma, draws, self.seasons)

    def with_constant(self, name: str | None) -> "AvailabilityTable":
        """Add the prey `name` with an availability of exactly 1, unless it is already there."""
        if name is None or plain(name) in map(plain, self.prey):
            return self

        def widened(values: Any, fill: float) -> Any:
            if values is None:
                return None
            return np.concatenate([values, np.full((*values.shape[:-1], 1), fill)], axis=-1)

        mean, sd, draws = widened(self.mean, 1.0), widened(self.sd, 0.0), widened(self.draws, 1.0)
        return replace(self, prey=[*self.prey, name], mean=mean, sd=sd, draws=draws)

    @property
    def labels(self) -> list[str]:
        return row_labels(self.keys).tolist()

    @cached_property
    def coords(self) -> dict[str, np.ndarray]:
        """The key columns under their standard names, for use as array coordinates."""
        keys: dict[str, np.ndarray] = {}
        for column, labels in self.keys.items():
            name = standard_key(str(column))
            if name in ("year", "quarter") and labels.astype(str).str.isdecimal().all():
                labels = labels.astype(int)
            keep_name = name is None or name in keys or (name != column and name in self.keys)
            keys[str(column if keep_name else name)] = np.array(labels.tolist())
        return keys

    def array(self, draws: np.ndarray | None = None) -> xr.DataArray:
        """Return the draws, or else the mean, as a DataArray.

        A single key becomes the row dimension. Several become coordinates of a `sample` dimension.
        """
        values = next(v for v in (draws, self.draws, self.mean) if v is not None)
        dims = ("draw", "sample", "prey")[-values.ndim :]
        keys = {name: ("sample", labels) for name, labels in self.coords.items()}
        array = xr.DataArray(values, {"prey": self.prey}, dims).assign_coords(keys)
        return array.swap_dims(sample=next(iter(keys))) if len(keys) == 1 else array

    def complete_draws(self) -> "AvailabilityTable":
        """Drop the draws that have missing values, as when a refit failed."""
        if self.draws is None:
            return self
        failed = np.isnan(self.draws).any(axis=(1, 2))
        if (~failed).sum() < 2:
            raise InputError(
                "Fewer than two draws of availability are complete. Give every draw for every row."
            )
        if failed.any():
            warn(
                "fits-set-aside",
                f"{failed.sum()} of {len(failed)} draws of availability have gaps, and were left "
                "out.",
            )
        return replace(self, draws=self.draws[~failed], complete=~failed)

    @cached_property
    def cv(self) -> np.ndarray:
        sd = np.zeros_like(self.mean) if self.sd is None else self.sd
        return np.divide(sd, self.mean, out=np.zeros_like(sd), where=self.mean > 0)

    @cached_property
    def lognormal(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of log availability: from the draws if none is zero, else by moments."""
        sdlog = np.sqrt(np.log1p(self.cv**2))
        meanlog = np.log(np.where(self.mean > 0, self.mean, np.nan)) - sdlog**2 / 2
        if self.draws is None or len(self.draws) < 2:
            return meanlog, sdlog
        positive = (self.draws > 0).all(axis=0)
        logs = np.log(np.where(positive, self.draws, 1))
        mean, sd = logs.mean(axis=0), logs.std(axis=0, ddof=1)
        return np.where(positive, mean, meanlog), np.where(positive, sd, sdlog)

    def centred_on(self, estimate: np.ndarray) -> "AvailabilityTable":
        """Return a copy with `estimate` in place of the mean, and the same relative error."""
        return replace(self, mean=estimate, sd=None if self.sd is None else self.cv * estimate)

    @cached_property
    def correlation(self) -> Correlation:
        """The correlation of errors across all rows and prey."""
        if self.draws is None:
            return Correlation.none(self.mean.size)
        return Correlation.of(self._scores)

    @property
    def correlation_in_rows(self) -> np.ndarray:
        """The correlation of errors between prey within each row, shape (row, prey, prey)."""
        identity = np.broadcast_to(np.eye(len(self.prey)), (*self.mean.shape, len(self.prey)))
        if self.draws is None:
            return identity
        scores = self._scores.reshape(self.draws.shape)
        return np.where(identity, 1, np.einsum("dri,drj->rij", scores, scores) / (len(scores) - 1))

    @property
    def factor_scores(self) -> np.ndarray:
        """The factor scores of all original draws, shape (draw, factor); 0 for dropped draws."""
        assert self.complete is not None
        scores = self.correlation.factor_scores(self._scores)
        padded = np.zeros((len(self.complete), scores.shape[1]))
        padded[self.complete] = scores / scores.std(axis=0, ddof=1)
        return padded

    @property
    def _scores(self) -> np.ndarray:
        """Standardised log draws, shape (draw, cell). A cell with zeros uses normal rank scores."""
        assert self.draws is not None
        draws = self.draws.reshape(len(self.draws), -1)
        scores = np.log(np.where(draws > 0, draws, 1))
        with_zeros = (draws == 0).any(axis=0)
        ranks = stats.rankdata(draws[:, with_zeros], axis=0)
        scores[:, with_zeros] = special.ndtri(ranks / (len(draws) + 1))
        sd = scores.std(axis=0, ddof=1)
        return (scores - scores.mean(axis=0)) / np.where(sd > 1e-9, sd, np.inf)

    def report_wild_draws(self) -> None:
        """Warn of an outlying draw that accounts for much of the variance of log availability."""
        if self.draws is None or (count := len(self.draws)) < 4:
            return
        logs = np.log(np.where((self.draws > 0).all(axis=0), self.draws, 1))
        squares = (logs - logs.mean(axis=0)) ** 2
        share = squares / (squares.sum(axis=0) + 1e-12) * count / (count - 1)
        # If the logs are normal, one draw's share of the sum of squares has a beta distribution.
        by_chance = stats.beta.isf(1e-3 / share.size, 0.5, (count - 2) / 2)
        wild = share > max(by_chance, 0.3)
        if wild.any():
            prey = [self.prey[i] for i in np.flatnonzero(wild.any(axis=(0, 1)))]
            warn(
                "imprecise-fit",
                f"Of the {count} draws of availability, counting from 0, number "
                f"{listed(np.flatnonzero(wild.any(axis=(1, 2))))} is wild for {listed(prey)}: it "
                f"makes up to {share.max():.0%} of the variance of the log. It is kept, and may "
                "move the fit. Remove it if it is a failure.",
                prey=prey,
            )

    def sampled(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return `count` evenly spaced draws, or else a Latin hypercube sample of the error."""
        if self.draws is not None:
            return self.draws[np.linspace(0, len(self.draws) - 1, count).round().astype(int)]
        probs = (np.arange(count) + 0.5) / count
        each = np.broadcast_to(probs[:, None, None], (count, *self.mean.shape))
        return self._quantiles(random.permuted(each, axis=0))

    def quantiles(self, probs: Sequence[float]) -> np.ndarray:
        """Return quantiles at the probabilities `probs`, shape (prob, row, prey)."""
        if self.draws is not None:
            return np.quantile(self.draws, probs, axis=0)
        return self._quantiles(np.reshape(probs, (-1, 1, 1)))

    def _quantiles(self, prob: np.ndarray) -> np.ndarray:
        if self.gamma:
            k = 1 / np.maximum(self.cv, 1e-4) ** 2
            return self.mean * np.maximum(special.gammaincinv(k, prob) / k, 1e-12)
        sdlog = self.lognormal[1]
        return self.mean * np.exp(sdlog * special.ndtri(prob) - sdlog**2 / 2)
