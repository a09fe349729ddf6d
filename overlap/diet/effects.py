"""Covariates and random effects on the log of a parameter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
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
    """One term of an effects formula, with the `ranges` and `levels` of its variables in the data.

    `kept` indexes the design columns in use. They are centred on `centre`, their means over the
    samples, so that the parameter itself is that of an average sample. The coefficients of a
    `random` term share an SD. A `grouping`, re(...), has no design columns: its `kept` lists the
    combinations of levels that occur, and each sample is in one of them.
    """

    parameter: str
    text: str
    ranges: dict[str, list[float]]
    levels: dict[str, list[str]]
    kept: list[int]
    centre: list[float]

    @classmethod
    def of(cls, parameter: str, term: Term, table: Table) -> tuple["Effect", np.ndarray]:
        """Return a term's effect and its design matrix, or for a grouping each sample's group."""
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
        if term.margins[0].kind == "random":
            effect, groups = cls.by_labels(parameter, data)
            in_order = sorted(effect.kept)
            groups = np.searchsorted(in_order, effect.kept)[groups]
            return replace(effect, text=term.label, kept=in_order), groups
        effect = cls(parameter, term.label, ranges, levels, [], [])
        columns = effect._all_columns(data)
        kept = np.flatnonzero(columns.any(axis=0))
        if not ranges:
            kept = kept[1:]  # the others are differences from the first level
        centre = columns[:, kept].mean(axis=0)
        effect = replace(effect, kept=kept.tolist(), centre=centre.tolist())
        return effect, columns[:, kept] - centre

    @classmethod
    def by_labels(cls, parameter: str, labels: Mapping[str, Any]) -> tuple["Effect", np.ndarray]:
        """Return the grouping by some label columns, and each row's group number.

        Groups are numbered in order of first appearance.
        """
        uniques = {name: np.unique(_texts(of), return_inverse=True) for name, of in labels.items()}
        levels = {name: distinct.tolist() for name, (distinct, _) in uniques.items()}
        numbers = [number for _, number in uniques.values()]
        groups, kept = pd.factorize(np.ravel_multi_index(numbers, list(map(len, levels.values()))))
        return cls(parameter, f"re({', '.join(levels)})", {}, levels, kept.tolist(), []), groups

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
        return self.text.startswith("re(")

    @property
    def smooth(self) -> bool:
        return not self.grouping and any(margin.kind == "spline" for margin in self.term.margins)

    @property
    def random(self) -> bool:
        return self.grouping or self.smooth

    @property
    def labels(self) -> list[str]:
        if self.smooth:
            return [str(number) for number in self.kept]
        if not self.levels:
            return [""]
        return list(map(" ".join, zip(*self.members.values(), strict=True)))

    @property
    def members(self) -> dict[str, np.ndarray]:
        """For each variable, its level in each of the kept combinations."""
        numbers = np.unravel_index(self.kept, self._shape)
        pairs = zip(self.levels.items(), numbers, strict=True)
        return {name: np.array(levels)[number] for (name, levels), number in pairs}

    @property
    def _shape(self) -> list[int]:
        return [len(levels) for levels in self.levels.values()]

    def _all_columns(self, data: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the term's full design matrix, before columns are dropped or centred."""
        from overlap.gam.basis import Basis  # pyGAM is slow to load

        basis = Basis(parse_formula(self.text), self.ranges, self.levels)
        columns = basis.product(self.term.margins, data, len(next(iter(data.values()))))
        if self.smooth:  # shrink rougher basis functions, so that all coefficients share one SD
            penalty = basis.penalty
            roughness = penalty.eigenvalues[~penalty.is_ridge, 1:].sum(axis=0)
            size = np.maximum(roughness, roughness[roughness > 1e-9].min() / 4) ** -0.5
            return columns @ penalty.rotation[1:, 1:] * size / np.sqrt(np.mean(size**2))
        for margin in self.term.margins:
            if margin.numeric:  # rescale from the basis's [-1, 1] to the variable's units
                limits = margin.variable(np.array(self.ranges[margin.variable.name]))
                columns = columns * np.ptp(limits) / 2
        return columns

    def _values(self, given: Mapping[str, Any]) -> tuple[xr.DataArray, ...]:
        return xr.broadcast(*(xr.DataArray(given[name]) for name in self.variables))

    def groups(self, given: Mapping[str, Any]) -> xr.DataArray:
        """Return the group number for the `given` labels, or -1 for a group with no samples."""
        arrays, numbers = self._values(given), []
        for levels, array in zip(self.levels.values(), arrays, strict=True):
            number_of = {label_key(level): number for number, level in enumerate(levels)}
            numbers.append([number_of.get(label_key(text), -1) for text in _texts(array)])
        combined = np.ravel_multi_index(numbers, self._shape, mode="clip")
        group = np.where(np.min(numbers, axis=0) < 0, -1, pd.Index(self.kept).get_indexer(combined))
        return arrays[0].copy(data=group.reshape(arrays[0].shape))

    def report_new_groups(self, given: Mapping[str, Any]) -> None:
        if self.grouping and (new := self.groups(given).to_numpy() < 0).any():
            parts = [_texts(values.to_numpy()[new]) for values in self._values(given)]
            names = dict.fromkeys(map(" ".join, zip(*parts, strict=True)))
            warn(
                "conditional-result",
                f"No sample has {' and '.join(self.levels)} {listed(names)}. These get a typical "
                "one's response, or in an average the mean over all.",
            )

    def shift(self, coefficients: xr.DataArray, given: Mapping[str, Any]) -> xr.DataArray:
        """Return what the term adds to the parameter's log at `given` values of its variables."""
        level = f"{self.name} level"
        if self.grouping:
            groups = self.groups(given)
            return coefficients.isel({level: groups}).drop_vars(level).where(groups >= 0, 0)
        arrays = self._values(given)
        data = {
            name: self._checked(name, array.to_numpy().ravel())
            for name, array in zip(self.variables, arrays, strict=True)
        }
        columns = self._all_columns(data)[:, self.kept] - self.centre
        design = arrays[0].expand_dims({level: len(self.kept)}, -1)
        return xr.dot(design.copy(data=columns.reshape(design.shape)), coefficients, dim=level)

    def _checked(self, name: str, values: np.ndarray) -> np.ndarray:
        """Validate new values of a variable against the range or levels that were fitted."""
        if name in self.ranges:
            (low, high), numbers = self.ranges[name], pd.to_numeric(values, errors="coerce")
            if np.isnan(numbers).any():
                raise InputError(f"{name} must be a number, as it was in the fit.")
            if beyond := int(((numbers < low) | (numbers > high)).sum()):
                warn(
                    "clamped",
                    f"{beyond} values of {name} lie outside the samples' {low:g} to {high:g}, and "
                    "are held at the nearer end.",
                )
            return numbers
        spelt = {label_key(level): level for level in self.levels[name]}
        texts = _texts(values)
        if new := sorted({text for text in texts if label_key(text) not in spelt}):
            raise InputError(f"No sample has {name} {listed(new)}. Use {listed(spelt.values())}.")
        return np.array([spelt[label_key(text)] for text in texts], dtype=object)


def _texts(labels: Any) -> list[str]:
    return [str(label).removesuffix(".0") for label in np.ravel(labels)]
