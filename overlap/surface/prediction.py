"""Predict a fitted surface's density at given places and periods."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from overlap.core.seeds import generator
from overlap.gam.basis import Columns
from overlap.gam.separable import Separable
from overlap.surface.extrapolation import added_sds
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.model import ByStage

_BLOCK_VALUES = 80_000  # so that a block's few arrays stay in cache
_WIDEST, _NARROWEST = 8000, 1000  # limits on the number of places in a block


class Predictor:
    """Predicts the estimate, presence and draws of one surface, each with shape (period, place).

    Each array in `places` has shape (place,), or (period, place) if it varies in time. Fields are
    summed at the nodes of their mesh, and then interpolated.
    """

    def __init__(self, surface: FittedSurface, places: Columns, periods: pd.DataFrame) -> None:
        model, count = surface.model, len(places["x"])
        self._surface, self._places, self._fields = surface, places, model.basis.fields
        self._all, self._steps_back = slice(0, len(periods)), surface.steps_back(places)
        if surface.benchmark:
            self._seasons = surface.benchmark.rows(periods)
        width = int(np.clip(_BLOCK_VALUES // len(periods), _NARROWEST, _WIDEST))
        self._parts = [slice(first, min(first + width, count)) for first in range(0, count, width)]
        when = {name: periods[name].to_numpy() for name in periods}
        when |= {name: np.full(len(periods), value) for name, value in surface.reference.items()}
        self._terms = {
            stage: Separable(model.basis_of(stage), places, when, len(periods), self._parts)
            for stage in model.fits
        }
        self._last_sds: tuple[slice | None, list[np.ndarray]] = None, []
        if self._fields.terms:
            self._period = self._fields.period_of(when, len(periods))
            weights = self._fields.mesh.interpolation(np.column_stack([places["x"], places["y"]]))
            # Noise is independent between nodes, so weights of unit norm preserve its variance.
            for_noise = weights.multiply(weights.power(2).sum(axis=1)[:, None] ** -0.5)
            both = sparse.hstack([weights, for_noise], format="csr", dtype=np.float32)
            self._weights = [weights[part] for part in self._parts]
            self._weights_with_noise = [both[part] for part in self._parts]

    def _empty(self, periods: slice, dtype: type) -> np.ndarray:
        return np.empty((periods.stop - periods.start, self._parts[-1].stop), dtype)

    def _in_periods(self, at_nodes: np.ndarray, periods: slice) -> np.ndarray:
        return at_nodes.take(self._period[periods], axis=1)

    def _evaluate(
        self, function: Callable[[ByStage, ByStage, slice], np.ndarray], periods: slice
    ) -> np.ndarray:
        """Return `function(etas, variances, places)` at the fitted coefficients, block by block."""
        fields, terms, at_nodes = self._fields, {}, {}
        for stage, fit in self._surface.model.fits.items():
            (terms[stage],) = self._terms[stage].each(fit.coefficients[None], periods, float)
            if fit.variance is not None:
                both = fields.at_nodes(fit.coefficients[-fields.size :]), fit.variance
                at_nodes[stage] = [self._in_periods(values, periods) for values in both]
        result = self._empty(periods, float)
        for number, part in enumerate(self._parts):
            etas, variances = {stage: next(blocks) for stage, blocks in terms.items()}, {}
            for stage, (mean, variance) in at_nodes.items():
                etas[stage] += (self._weights[number] @ mean).T
                variances[stage] = np.ascontiguousarray((self._weights[number] @ variance).T)
            result[:, part] = function(etas, variances, part)
        return result

    def estimate(self, periods: slice | None = None) -> np.ndarray:
        periods, model = periods or self._all, self._surface.model
        result = self._evaluate(lambda etas, variances, _: model.estimate(etas, variances), periods)
        if benchmark := self._surface.benchmark:
            result *= np.outer(benchmark.estimate[self._seasons[periods]], self._steps_back)
        return result

    def presence(self, periods: slice | None = None) -> np.ndarray:
        model, held = self._surface.model, self._surface.reference | dict(self._places)
        fleets = pd.DataFrame({name: held[name] for name in ("x", *model.fleet_columns)})

        def chance(etas: ByStage, variances: ByStage, part: slice) -> np.ndarray:
            return model.presence(etas, variances, fleets[part])

        return self._evaluate(chance, periods or self._all)

    def draws(self, seed: int, draws: Sequence[int], periods: slice) -> Iterator[np.ndarray]:
        """Yield the density of each of `draws`, in single precision."""
        model = self._surface.model
        rows = {stage: values[:, list(draws)].T for stage, values in self._surface.draws.items()}
        terms = {
            stage: self._terms[stage].each(b, periods, np.float32) for stage, b in rows.items()
        }
        for number, draw in enumerate(draws):
            blocks = {stage: next(each) for stage, each in terms.items()}
            if self._fields.terms:
                blocks = {
                    stage: self._with_fields(stage, etas, rows[stage][number], seed, draw, periods)
                    for stage, etas in blocks.items()
                }
            result = self._empty(periods, np.float32)
            factor = self._extrapolation_factor(seed, draw, periods)
            with np.errstate(invalid="ignore"):
                for part in self._parts:
                    etas = {stage: next(each) for stage, each in blocks.items()}
                    model.expected_into(result[:, part], etas, factor[..., part])
            if benchmark := self._surface.benchmark:
                factors = benchmark.draws[self._seasons[periods], draw]
                result *= np.outer(factors, self._steps_back).astype(np.float32)
            yield result

    def _with_fields(
        self,
        stage: str,
        blocks: Iterator[np.ndarray],
        b: np.ndarray,
        seed: int,
        draw: int,
        periods: slice,
    ) -> Iterator[np.ndarray]:
        """Add one draw's fields to each block of the linear predictor.

        This includes variation too fine for the fields' modes, which the fit treated as noise. The
        predictor is then shifted so that this noise leaves the mean unchanged.
        """
        model, fields = self._surface.model, self._fields
        fit = model.fits[stage]
        random = generator(seed, f"{self._surface.label} {stage} unresolved", draw)
        variances = fields.unresolved(model.basis.penalty.of_fields(fit.parameters))
        parts = [fields.at_nodes(b[-fields.size :]), fields.noise(variances, random)]
        at_nodes = self._in_periods(np.vstack(parts, dtype=np.float32), periods)
        noise = (np.array(variances) @ fields.factors**2)[self._period[periods], None].astype("f4")
        for weights, eta in zip(self._weights_with_noise, blocks, strict=True):
            eta += (weights @ at_nodes).T
            eta -= fit.likelihood.gain_from_noise(eta, noise)
            yield eta

    def _extrapolation_factor(self, seed: int, draw: int, periods: slice) -> np.ndarray:
        """Return a draw's multiplicative error from extrapolation, with shape (..., place)."""
        cached, causes = self._last_sds
        if cached != periods:
            places = {name: v[periods] if v.ndim == 2 else v for name, v in self._places.items()}
            causes = added_sds(self._surface.model, self._surface.edges, places)
            self._last_sds = periods, causes
        random = generator(seed, f"{self._surface.label} beyond", draw)
        normals = random.standard_normal(len(causes), np.float32)
        return np.exp(sum(z * sds[int(z > 0)] for z, sds in zip(normals, causes, strict=True)))
