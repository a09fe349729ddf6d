"""Covariates and random effects on the log of a parameter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import InputError, listed, warn
from overlap.gam.formula import Formula, Term, parse_formula
from overlap.tables import Table, label_key


def parse_effects(text: str) -> Formula:
    formula = parse_formula(text)
    if formula.fields or formula.offsets:
        raise InputError(
            f"'{text}' has a field or an offset, which are for surfaces. Use te(x, y) or "
            "re(rectangle) for place, and exposure for effort."
        )
    return formula


@dataclass(frozen=True)
class Effect:
    """One term, bound to the samples' `ranges` and `levels`.

    Its `kept` columns are taken about their `centre` in the samples, so that the parameter itself
    is that of an average sample. The coefficients of a `random` term share an SD.
    """

    parameter: str
    text: str
    ranges: dict[str, list[float]]
    levels: dict[str, list[str]]
    kept: list[int]
    centre: list[float]

    @classmethod
    def of(cls, parameter: str, term: Term, table: Table) -> tuple["Effect", np.ndarray]:
        """A term of a formula, and its columns for the samples."""
        data, ranges, levels = {}, {}, {}
        for margin in term.margins:
            name = margin.variable.name
            if not margin.numeric:
                data[name] = table.labels(name).to_numpy(object)
                levels[name] = sorted(set(data[name]))
            elif table.covariate(name).dtype.kind != "f":
                raise InputError(f"{name} holds text, so write f({name}) or re({name}).")
            else:
                data[name] = table.numbers(name, required=True).to_numpy()
                undefined = ~np.isfinite(margin.variable(data[name]))
                table.refuse(undefined, name, f"{margin.variable} must be a number")
                ranges[name] = [float(data[name].min()), float(data[name].max())]
            if len(set(data[name])) < 2:
                raise InputError(f"{name} is the same in every sample. Remove {term.label}.")
        effect = cls(parameter, term.label, ranges, levels, [], [])
        columns = effect._all_columns(data)
        kept = np.flatnonzero(columns.any(axis=0))
        if not (ranges or effect.random):
            kept = kept[1:]  # the others are differences from the first level
        centre = columns[:, kept].mean(axis=0) * (not effect.grouping)
        return replace(effect, kept=kept.tolist(), centre=centre.tolist()), columns[
            :, kept
        ] - centre

    @property
    def name(self) -> str:
        return f"{self.parameter}:{self.text}".replace("/", "_")

    @cached_property
    def term(self) -> Term:
        return parse_formula(self.text).terms[0]

    @property
    def variables(self) -> list[str]:
        return [*self.ranges, *self.levels]

    @property
    def grouping(self) -> bool:
        return any(margin.kind == "random" for margin in self.term.margins)

    @property
    def smooth(self) -> bool:
        return any(margin.kind == "spline" for margin in self.term.margins)

    @property
    def random(self) -> bool:
        return self.grouping or self.smooth

    @property
    def labels(self) -> list[str]:
        if self.smooth:
            return [str(number) for number in self.kept]
        names = [" ".join(levels) for levels in product(*self.levels.values())]
        return [names[number] for number in self.kept]

    def _all_columns(self, data: Mapping[str, np.ndarray]) -> np.ndarray:
        from overlap.gam.basis import Basis  # pyGAM is slow to load

        basis = Basis(parse_formula(self.text), self.ranges, self.levels)
        columns = basis.product(self.term.margins, data, len(next(iter(data.values()))))
        if self.smooth:  # rougher shapes get smaller columns, and so one SD serves them all
            penalty = basis.penalty
            roughness = penalty.spectra[~penalty.is_ridge, 1:].sum(axis=0)
            size = np.maximum(roughness, roughness[roughness > 1e-9].min() / 4) ** -0.5
            return columns @ penalty.rotation[1:, 1:] * size / np.sqrt(np.mean(size**2))
        for margin in self.term.margins:
            if margin.numeric:  # from the basis's -1 to 1, to the variable's own units
                limits = margin.variable(np.array(self.ranges[margin.variable.name]))
                columns = columns * np.ptp(limits) / 2
        return columns

    def shift(self, coefficients: xr.DataArray, given: Mapping[str, Any]) -> xr.DataArray:
        """What the term adds to the parameter's log at some values of its variables."""
        arrays = xr.broadcast(*(xr.DataArray(given[name]) for name in self.variables))
        data = {
            name: self._checked(name, array.to_numpy().ravel())
            for name, array in zip(self.variables, arrays, strict=True)
        }
        columns = self._all_columns(data)[:, self.kept] - self.centre
        level = f"{self.name} level"
        design = arrays[0].expand_dims({level: len(self.kept)}, -1)
        return xr.dot(design.copy(data=columns.reshape(design.shape)), coefficients, dim=level)

    def _checked(self, name: str, values: np.ndarray) -> np.ndarray:
        if name in self.ranges:
            (low, high), numbers = self.ranges[name], pd.to_numeric(values, errors="coerce")
            if np.isnan(numbers).any():
                raise InputError(f"{name} must be a number, as it was in the fit.")
            if beyond := int(((numbers < low) | (numbers > high)).sum()):
                warn(
                    f"{beyond} values of {name} lie outside the samples' {low:g} to {high:g}, and "
                    "are held at the nearer end."
                )
            return numbers
        spelt = {label_key(level): level for level in self.levels[name]}
        texts = [str(value).removesuffix(".0") for value in values]
        if new := sorted({text for text in texts if label_key(text) not in spelt}):
            if not self.grouping:
                raise InputError(
                    f"No sample has {name} {listed(new)}. Use {listed(spelt.values())}."
                )
            warn(f"No sample has {name} {listed(new)}. These get a typical one's response.")
        return np.array([spelt.get(label_key(text)) for text in texts], dtype=object)
