"""The random inputs of each refit: its resample of the hauls, and its draw from its prior.

In unsampled water, a patch of one prey may well be a patch of another too, and may raise both
presence and amount. So the fields' prior draws are given the correlation of the fitted fields.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grids.ices import rectangle_numbers
from overlap.core.errors import warn
from overlap.core.seeds import generator
from overlap.density.interface import BATCH
from overlap.gam.basis import Basis
from overlap.surface.model import Model
from overlap.surface.settings import Uncertainty

_FEW_UNITS = 5
_PRIOR_PRECISION = 3  # 1 / variance of a correlation that is uniform on (-1, 1)


def square_blocks(records: pd.DataFrame, block_km: float) -> np.ndarray:
    """Return the index of the square block, `block_km` wide, that holds each record."""
    return records.groupby([records["x"] // block_km, records["y"] // block_km]).ngroup().to_numpy()


@dataclass(frozen=True)
class Resampling:
    """A stratified bootstrap: units (hauls or blocks) are drawn with replacement within strata.

    The units of each stratum are numbered consecutively. `key_errors` are as in `Hauls`.
    """

    unit_of_record: np.ndarray
    stratum_sizes: np.ndarray
    key_errors: np.ndarray | None = None

    @classmethod
    def of(cls, records: pd.DataFrame, uncertainty: Uncertainty, strata: list[str]) -> "Resampling":
        unit = np.arange(len(records))
        if uncertainty.block:
            unit = pd.factorize(records[uncertainty.block], use_na_sentinel=False)[0]
        elif uncertainty.block_km:
            unit = square_blocks(records, uncertainty.block_km)
        elif uncertainty.method == "block-bootstrap":
            unit = rectangle_numbers(records["lon"], records["lat"])
        by = [records[name] for name in strata] or [unit * 0]
        stratum = records.groupby(by, dropna=False).ngroup().to_numpy()
        pairs, unit = np.unique(stratum * (unit.max() + 1) + unit, return_inverse=True)
        sizes = np.bincount(stratum[np.unique(unit, return_index=True)[1]])
        if uncertainty.method != "posterior" and (few := int((sizes < _FEW_UNITS).sum())):
            kind = "hauls" if len(pairs) == len(records) else "blocks"
            warn(
                "intervals-too-narrow",
                f"{few} of {len(sizes)} periods have fewer than {_FEW_UNITS} {kind} to resample, "
                "so their intervals are too narrow. Consider method = 'posterior'.",
            )
        return cls(unit, sizes)

    def subset(self, rows: np.ndarray, key_errors: np.ndarray | None) -> "Resampling":
        """Return the same resamples of some records only, with one prey's `key_errors`."""
        errors = None if key_errors is None else key_errors[rows]
        return Resampling(self.unit_of_record[rows], self.stratum_sizes, errors)

    def log_errors(self, draws: range) -> np.ndarray | None:
        """Return the error of any age-length key in each log catch, with shape (draw, record)."""
        if self.key_errors is None:
            return None
        return self.key_errors.take(draws, axis=1, mode="wrap").T

    def counts(self, seed: int, draws: range) -> np.ndarray:
        """Return how often each record is resampled, shape (record, draw). All prey share these."""
        sizes = np.repeat(self.stratum_sizes, self.stratum_sizes)
        starts = np.repeat(np.cumsum(self.stratum_sizes) - self.stratum_sizes, self.stratum_sizes)
        result = np.empty((len(self.unit_of_record), len(draws)), dtype=np.uint8)
        for column, draw in enumerate(draws):
            chosen = starts + generator(seed, "resample", draw).integers(sizes)
            result[:, column] = np.bincount(chosen, minlength=len(sizes))[self.unit_of_record]
        return result


class Streams(NamedTuple):
    """The named random-number streams behind one stage's prior draws.

    The terms use the one stream `of_terms`. The fields use a weighted sum of streams, and
    `of_fields` maps each name to its weight.
    """

    of_terms: str
    of_fields: dict[str, float]


def prior_streams(models: Mapping[str, Model], *, joint: bool) -> dict[str, dict[str, Streams]]:
    """Return the streams of each model and stage. Unless `joint`, all are independent."""
    streams: dict[str, dict[str, Streams]] = {label: {} for label in models}
    groups: dict[Any, list[tuple[str, str]]] = defaultdict(list)
    for label, model in models.items():
        times = [(term.role, term.by) for term in model.formula.fields]
        layout = (model.basis.mesh, len(model.basis.fields.periods), *times)
        for stage in model.fits:
            if model.formula.fields:
                groups[layout if joint else (label, stage)].append((label, stage))
            else:  # without fields the stages' correlation cannot be estimated, so take it as 1
                streams[label][stage] = Streams(f"{label} {'' if joint else stage}", {})
    for members in groups.values():
        names = [f"{label} {stage}" for label, stage in members]
        correlation = _correlation([(models[label], stage) for label, stage in members])
        root = np.linalg.cholesky(correlation)
        for (label, stage), name, row in zip(members, names, root.tolist(), strict=True):
            mix = {other: weight for other, weight in zip(names, row, strict=True) if weight}
            streams[label][stage] = Streams(name, mix)
    return streams


def _correlation(stages: list[tuple[Model, str]]) -> np.ndarray:
    """Estimate the correlation matrix of the stages' true fields from their fitted fields.

    A fit shrinks each standardised coefficient z by its effective degrees of freedom d. So for two
    fits, E[sum(z1 * z2)] = correlation * sum(d1 * d2).
    """
    modes = np.min([[term.k for term in model.formula.fields] for model, _ in stages], axis=0)
    rows = []
    for model, stage in stages:
        fit, fields = model.fits[stage], model.basis.fields
        precision = model.basis.penalty.precision(fit.parameters)
        scaled = precision.innovations(fit.coefficients) * np.sqrt(precision.weights)
        both = np.array([scaled, fit.edf])[:, -fields.size :]
        parts = [
            v[..., :k].reshape(2, -1) for (_, v), k in zip(fields.each(both), modes, strict=True)
        ]
        rows.append(np.hstack(parts))
    standard, shrinkage = np.swapaxes(rows, 0, 1)
    products, information = standard @ standard.T, shrinkage @ shrinkage.T
    correlation = np.clip(products / (information + _PRIOR_PRECISION), -1, 1)
    np.fill_diagonal(correlation, 1)
    # Pairwise estimates need not be positive definite, so clip the eigenvalues and rescale.
    values, vectors = np.linalg.eigh(correlation)
    positive = vectors * np.maximum(values, 1e-6) @ vectors.T
    return positive / np.sqrt(np.outer(np.diag(positive), np.diag(positive)))


def standard_normals(basis: Basis, streams: Streams, seed: int, draws: range) -> np.ndarray:
    """Return standard normals from `streams` for one batch, with shape (draw, coefficient)."""
    result, terms = np.zeros((len(draws), basis.size)), basis.slices[-1].stop
    for row, draw in zip(result, draws, strict=True):
        row[:terms] = generator(seed, streams.of_terms, draw).standard_normal(terms)
    for term, values in basis.fields.each(result[:, terms:]):
        # Mode by mode, so that fields with different k share the modes that both have.
        mixed = np.zeros((term.k, values.shape[1], BATCH), np.float32)
        for name, weight in streams.of_fields.items():
            random = generator(seed, f"{name} {term.role}", draws.start)
            mixed += weight * random.standard_normal(mixed.shape, np.float32)
        values[:] = mixed.T[: len(draws)]
    return result
