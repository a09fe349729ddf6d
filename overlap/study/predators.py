"""A study's [predators] section, and each predator's weights on a density's grid."""

from dataclasses import dataclass
from typing import Any

from overlap.core.errors import InputError, prefixed
from overlap.density.interface import PredictionDomain
from overlap.kernels.inputs import predator_tables
from overlap.kernels.kernel import Kernel
from overlap.kernels.kernel_weights import kernel_named, kernel_weights
from overlap.kernels.telemetry import KernelEstimate, kernel_from_track
from overlap.kernels.weights import Weights
from overlap.study.file import SPATIAL, Keys, Section, Study, each, keys_of, required, split
from overlap.study.inputs import GRID
from overlap.tables.settings import TableSettings

_TRACK_KEYS = ("min_km", "max_speed_km_h")
# The kernels that can be estimated from a track, each with the parameter that is estimated
_FROM_TRACK = {"power-law": "exponent", "random-walk": "diffusion_km2_per_h"}


@dataclass(frozen=True)
class Predator:
    """One predator's settings.

    With a `track`, `kernel` holds a placeholder for the parameter that will be estimated from it.
    `reading` says how to read the tables of sites and track.
    """

    kernel: Kernel
    sites: Any
    track: Any
    track_settings: Keys
    sensitivity: dict[str, list[float]]
    reading: TableSettings


def _read_predator(values: Any, where: str, study: Study) -> Predator:
    entry = study.located(keys_of(values, where), "sites", "track", "file")
    name = required(entry, where, "kernel")
    with prefixed(where):
        kind = kernel_named(name)
    base_keys = ["kernel", "sites", "track", *_TRACK_KEYS, "sensitivity"]
    base, keys, table_keys = split(
        entry, where, base_keys, kind.model_fields, TableSettings.model_fields
    )
    track_settings = {key: base[key] for key in _TRACK_KEYS if key in base}
    with prefixed(where):
        if "track" in base:
            track_settings |= _keys_for_estimate(name, keys)
            keys[_FROM_TRACK[name]] = 1.0
        elif track_settings:
            raise InputError(f"{min(track_settings)} is for a track. Remove it, or add one.")
        kernel, sensitivity = kind(**keys), base.get("sensitivity", {})
        _check_sensitivity(kernel, sensitivity)
    if "file" not in keys:
        required(base, where, "sites")
    tables = TableSettings.of(table_keys, where)
    return Predator(
        kernel, base.get("sites"), base.get("track"), track_settings, sensitivity, tables
    )


def _keys_for_estimate(kernel: str, keys: Keys) -> Keys:
    """Check that the kernel can be estimated from a track, and return the keys needed for that."""
    if kernel not in _FROM_TRACK:
        raise InputError("a track can give the kernel 'power-law' or 'random-walk' only.")
    if given := keys.keys() & {*_FROM_TRACK.values(), "exponent_sd", "sigma_km", "sigma_sd_km"}:
        raise InputError(f"the track gives {given.pop()}. Remove that key, or the track.")
    if kernel == "random-walk":
        return {"hours": required(keys, "with a track", "hours")}
    return {key: keys[key] for key in ("scale_km", "distance", "max_km") if key in keys}


def _check_sensitivity(kernel: Kernel, sensitivity: Any) -> None:
    if not isinstance(sensitivity, dict) or not all(
        isinstance(values, list) for values in sensitivity.values()
    ):
        raise InputError("sensitivity must give lists of values, as in { exponent = [1.5, 2.5] }.")
    for key, values in sensitivity.items():
        if key not in type(kernel).model_fields:
            kernel.changed(**{key: None})  # raises for the unknown key, even with no values
        for value in values:
            kernel.changed(**{key: value})


def _layout(predators: dict[str, Predator], study: Study) -> Keys:
    tables = {}
    for name, predator in predators.items():
        kernel, table_settings = predator.kernel, predator.reading
        tables[name] = {
            "kernel": kernel.name,
            **dict(kernel),
            **{key: getattr(predator, key) for key in ("sites", "track", "sensitivity")},
            **{key: getattr(table_settings, key) for key in table_settings.reading_keys},
        }
        if predator.track is not None:
            tables[name] |= predator.track_settings | {_FROM_TRACK[kernel.name]: "from the track"}
    return tables


PREDATORS = Section("predators", each(_read_predator), SPATIAL, _layout)


def weights_of_predators(
    study: Study, domain: PredictionDomain
) -> tuple[dict[str, Weights], dict[str, KernelEstimate]]:
    """Return each predator's weights, and the estimate of each kernel fitted to a track."""
    weights, estimates = {}, {}
    for name, predator in study[PREDATORS].items():
        kernel, reading = predator.kernel, predator.reading
        with (
            prefixed(f"predators.{name}"),
            predator_tables(reading, predator.sites, predator.track) as (sites, track),
        ):
            if predator.track is not None:
                coast = {"coast": study[GRID].coast} if kernel.name == "power-law" else {}
                settings = predator.track_settings | coast
                estimates[name] = fit = kernel_from_track(kernel.name, sites, track, settings)
                kernel = kernel.changed(**{k: v for k, v in fit.settings.items() if k != "kernel"})
            inputs = kernel.read(domain, sites, reading)
            weights[name] = kernel_weights(domain, inputs, kernel)
    return weights, estimates
