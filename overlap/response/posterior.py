"""Arrange a fit's draws as ArviZ groups. The costly groups are computed on first use."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from overlap.core.seeds import generator
from overlap.core.workers import Workers
from overlap.response.fitted_rows import ERROR_FACTORS, PROBABILITIES
from overlap.response.latent import by_row
from overlap.response.marginal import RowIntegral
from overlap.response.model import Model

FORMAT_VERSION = 3  # version 3 has scatter, the keys of the rows, and the evidence
_DRAWS = ("chain", "draw")
_MOST_VALUES, _FEWEST_REPLICATES = 3_000_000, 100
_MIN_LOO_DRAWS = 400  # for leave-one-out when each draw needs an integral


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of a fitted model.

    `points` has shape (chain, draw, unknown), and `log_n` has shape (imputation, row, prey). Each
    chain is split into equal consecutive runs, one for each imputation of availability. After
    maximum likelihood, the points are drawn from the normal approximation around `peak`.
    """

    model: Model
    points: np.ndarray
    log_n: np.ndarray
    seed: int
    attrs: dict[str, Any]
    stats: dict[str, np.ndarray]
    peak: np.ndarray | None
    workers: Workers

    def steps(self, most: int) -> np.ndarray:
        """Return evenly spaced draw indices, giving at most about `most` draws over all chains."""
        chains, draws = self.points.shape[:2]
        return np.unique(np.linspace(0, draws - 1, min(draws, -(-most // chains))).astype(int))

    def imputation(self, step: Any) -> Any:
        """Return the index into `log_n` for the draw index `step`."""
        return step * len(self.log_n) // self.points.shape[1]

    @property
    def most_replicates(self) -> int:
        return max(_MOST_VALUES // self.model.diet.eaten.size, _FEWEST_REPLICATES)

    def log_availability(self, steps: np.ndarray) -> np.ndarray:
        """Return log availability at the draw indices `steps`, shape (chain, step, row, prey)."""
        points, given = self.points[:, steps], self.log_n[self.imputation(steps)]
        return np.broadcast_to(
            self.model.log_availability(points, given), (len(points), *given.shape)
        )

    def evaluated(
        self, steps: np.ndarray, fresh: np.random.Generator | None = None
    ) -> Iterator[Any]:
        """Yield `Model.evaluate` at the draw indices `steps`, chain by chain.

        If the generator `fresh` is given, each group gets new random effects, and each row gets new
        latent availability, conditional on all other rows.
        """
        model, latent = self.model, self.model.latent
        for points in self.points[:, steps]:
            for term in model.random_terms:
                if fresh and term.effect.grouping:
                    points[:, term.span] = fresh.standard_normal((len(points), term.where.size))
            if fresh and latent:
                noise = by_row(latent.row_cholesky, latent.sample(fresh, len(points)))
                x = latent.expected(model.errors(points)) + noise
                points[:, model.first_latent :] = x.reshape(len(points), -1)
            for point, given in zip(points, self.imputation(steps), strict=True):
                yield model.evaluate(point, model.log_availability(point, self.log_n[given]))

    def replicates(self, steps: np.ndarray, *, fresh: bool = True) -> xr.Dataset:
        """Simulate replicate diets from the posterior.

        With `fresh`, random effects and latent availability are redrawn, so that the replicates
        test the response itself rather than those fitted values.
        """
        random, likelihood = generator(self.seed, "replicates"), self.model.likelihood
        shape = (len(self.points), len(steps), *likelihood.y.shape)
        eaten, expected = np.empty((2, shape[0] * shape[1], *shape[2:]))
        for i, (_, log_mean, logs) in enumerate(self.evaluated(steps, random if fresh else None)):
            mean, values = np.exp(log_mean), {name: np.exp(log) for name, log in logs.items()}
            eaten[i] = likelihood.simulate(random, mean, values)
            expected[i] = mean * likelihood.average(values)
        eaten[:, ~likelihood.known] = expected[:, ~likelihood.known] = np.nan
        dims = (*_DRAWS, "sample", "category")
        diets = {"eaten": (dims, eaten.reshape(shape)), "expected": (dims, expected.reshape(shape))}
        return self._dataset(diets).assign_coords(draw=steps)

    @cached_property
    def posterior_predictive(self) -> xr.Dataset:
        return self.replicates(self.steps(self.most_replicates))

    @cached_property
    def log_likelihood(self) -> xr.Dataset:
        """The pointwise log likelihood, with the DIC in its attributes.

        If rows have scatter or latent availability, it is per row, with those integrated out.
        """
        model, steps = self.model, np.arange(self.points.shape[1])
        if in_rows := model.latent or model.row_scatter.size:
            steps = self.steps(max(self.most_replicates, _MIN_LOO_DRAWS))
            points = np.concatenate(self.points[:, steps])
            log_n = np.concatenate(self.log_availability(steps))
            integral = RowIntegral(model, points, log_n, generator(self.seed, "integral"))
            logs, at_mean = integral.pointwise(), integral.at_mean()
        else:
            logs = np.array([result[0] for result in self.evaluated(steps)])
            means = [run.mean(axis=(0, 1)) for run in np.split(self.points, len(self.log_n), 1)]
            pairs = zip(means, self.log_n, strict=True)
            at_mean = np.mean([model.evaluate(*pair)[0].sum() for pair in pairs])
        dims = (*_DRAWS, "row" if in_rows else "sample")
        group = self._dataset({"eaten": (dims, logs.reshape(len(self.points), len(steps), -1))})
        deviance = -2 * logs.sum(axis=-1).mean()
        if self.peak is None:
            group.attrs = {"dic": 2 * deviance + 2 * at_mean, "p_dic": deviance + 2 * at_mean}
        return group.assign_coords(draw=steps)

    @cached_property
    def posterior(self) -> xr.Dataset:
        model, availability = self.model, self.model.diet.availability
        learnt: dict[str, Any] = {}
        log_n = self.log_n[:, None]
        if model.settings.availability_error != "fixed":
            log_n = self.log_availability(np.arange(self.points.shape[1]))
            learnt["availability"] = ((*_DRAWS, "row", "prey"), np.exp(log_n))
        if self._shares_errors:
            meanlog, sdlog = availability.lognormal
            x = np.nan_to_num((log_n - meanlog) / np.where(sdlog > 1e-9, sdlog, np.inf))
            scores = availability.correlation.factor_scores(x.reshape(*x.shape[:2], -1))
            every_draw = np.broadcast_to(scores, (*self.points.shape[:2], scores.shape[-1]))
            learnt[ERROR_FACTORS] = ((*_DRAWS, "factor"), every_draw)
        return self._named(self.points).merge(self._dataset(learnt)).assign_attrs(self.attrs)

    @cached_property
    def _shares_errors(self) -> bool:
        availability = self.model.diet.availability
        drawn = self.model.settings.learns_rows and availability.draws is not None
        return drawn and bool(availability.factor_scores.size)

    @cached_property
    def observed_data(self) -> xr.Dataset:
        return self._dataset({"eaten": (("sample", "category"), self.model.diet.eaten)})

    @cached_property
    def constant_data(self) -> xr.Dataset:
        diet = self.model.diet
        constants: dict[str, Any] = {
            "availability": (("row", "prey"), diet.availability.mean),
            "sample_row": ("sample", diet.row),
            "exposure": ("sample", diet.exposure),
        }
        if self.model.settings.learns_rows:
            quantiles = diet.availability.quantiles(PROBABILITIES)
            constants["quantiles"] = (("chance", "row", "prey"), quantiles)
        if self._shares_errors:
            constants[ERROR_FACTORS] = (("given_draw", "factor"), diet.availability.factor_scores)
        traits = {name: (("sample", "prey"), values) for name, values in diet.traits.items()}
        return self._dataset(constants | traits)

    def all_groups(self) -> dict[str, xr.Dataset]:
        """Return every group, under its ArviZ name."""
        names = ("posterior", "posterior_predictive", "log_likelihood", "observed_data")
        groups = {name: getattr(self, name) for name in (*names, "constant_data")}
        if self.peak is None:
            chances = generator(self.seed, "prior").uniform(1e-9, 1, (1, 4000, self.model.count))
            groups["prior"] = self._named(self.model.parameters.priors.quantiles(chances))
            groups["sample_stats"] = self._dataset({k: (_DRAWS, v) for k, v in self.stats.items()})
        return groups

    def _named(self, points: np.ndarray) -> xr.Dataset:
        """Return a Dataset of the parameters, in the user's units, and effects' coefficients."""
        parameters, count = self.model.parameters, self.model.count
        logs, slot_logs = parameters.logs(points[..., :count])
        named: dict[str, Any] = {
            name: (_DRAWS, np.exp(log[..., 0]))
            if name in parameters.shared
            else ((*_DRAWS, "prey"), np.exp(log))
            for name, log in logs.items()
        }
        levels = {}
        for term in parameters.terms:
            name = term.effect.name
            if term.sd is not None:
                named[f"{name} sd"] = (_DRAWS, np.exp(slot_logs[..., term.sd]))
            if term.sd is None or points.shape[-1] > count:
                named[name] = ((*_DRAWS, f"{name} level", "prey"), term.coefficients(points))
                levels[f"{name} level"] = term.effect.labels
        return self._dataset(named).assign_coords(levels)

    def _dataset(self, variables: dict[str, Any]) -> xr.Dataset:
        diet, dataset = self.model.diet, xr.Dataset(variables)
        labels = {
            "prey": diet.prey,
            "category": [*diet.prey, *filter(None, [self.model.settings.unidentified])],
            "sample": diet.labels,
            "row": self._row_labels,
        }
        return dataset.assign_coords(
            {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )

    @cached_property
    def _row_labels(self) -> list[str]:
        return self.model.diet.availability.labels
