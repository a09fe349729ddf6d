"""Keys that are valid where they stand, but that the rest of a study leaves with nothing to do."""

from overlap.core.errors import listed, suggestion, warn
from overlap.core.settings import report_idle
from overlap.study.file import Study


def report_idle_names(study: Study, codes: set[str]) -> None:
    if idle := sorted(set(study.output.names) - codes):
        warn(
            "no-effect",
            f"output.names has no effect for {listed(idle)}. {suggestion(idle[0], sorted(codes))}",
        )


def report_idle_keys(study: Study) -> None:
    selects = [study.surface.select, *(own.get("select") for own in study.overrides.values())]
    if not study.checks.folds and "cv" in selects:
        report_idle(study.checks, ["folds"], "on select = 'cv', which takes its usual five")
    elif not study.checks.folds:
        report_idle(study.checks, ["block_km"], "with no folds")
    if not study.spatial:
        report_idle(study.output, ["geotiff", "draws", "overlay"], "in a study with no maps")
    chosen = study.overlap.predators
    if chosen == [] or not (chosen or study.predators):
        keys = ["prey", "thresholds", "relative_threshold", "by_site"]
        report_idle(study.overlap, keys, "where no predator's overlap is measured")
    elif not set(chosen or study.predators) & set(study.predators):
        report_idle(study.overlap, ["by_site"], "on predators that have no sites")
    if study.files and not study.uncertainty.draws:
        for predator in study.predators.values():
            report_idle(predator.kernel, ["exponent_sd", "sigma_sd_km"], "with no draws")
