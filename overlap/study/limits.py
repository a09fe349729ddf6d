"""The refusals of the later stages, made before the first one starts."""

import numpy as np

from grids.geotiff import geotiff_library
from overlap.core.errors import InputError
from overlap.core.periods import Axes, period_table
from overlap.density.interface import PredictionDomain
from overlap.feeding.take import check_map_size
from overlap.indices.areas import NAMING_COLUMNS
from overlap.indices.availability import check_covered, check_size
from overlap.indices.overlaps import site_names
from overlap.kernels.kernel_weights import named_polygons, rectangles_of
from overlap.kernels.weights import Weights
from overlap.study.file import Study

MOST_SITES_MAPPED = 50  # in a map of the take
_WIDEST_Z = 2.1  # of the variants of an uncertain kernel


def check_outputs(study: Study) -> None:
    if study.spatial and study.output.geotiff:
        geotiff_library()
    if study.output.font:
        from overlap.report.fonts import check_font  # which loads Matplotlib

        check_font(study.output.font)
    if own_overlay(study):
        named_polygons(study.output.overlay, None, *NAMING_COLUMNS)


def own_overlay(study: Study) -> bool:
    return study.spatial and not isinstance(study.output.overlay, str | None)


def check_sizes(
    sea: PredictionDomain, counts: list[int], prey: int, axes: Axes, draws: int
) -> None:
    """`counts` are the numbers of sites or areas of each set."""
    for count in (*counts, len(rectangles_of(sea))):
        check_size((count, prey, len(period_table(axes))), draws)


def check_predator(
    study: Study, name: str, weights: Weights, sea: PredictionDomain, axes: Axes, draws: int
) -> np.ndarray:
    """Returns the share of each site's kernel that the density covers."""
    weights.wanted_periods(axes)  # refuses a site whose period the surfaces lack
    animals = weights.animals(axes)  # warns of periods with no count
    kernel, others = weights.kernel, study.predators[name].sensitivity
    variants = [kernel.changed(**{key: value}) for key in others for value in others[key]]
    if kernel.uncertain and draws:
        variants += [kernel.varied(z) for z in (-_WIDEST_Z, _WIDEST_Z)]
    for laid in (*map(weights.remake, variants), weights):
        cover = np.asarray(laid.matrix[:, sea.cells].sum(axis=1))
        check_covered(laid.sites.index, cover)
    if study.overlap.predators is None or name in study.overlap.predators:
        site_names(weights, study.overlap.by_site)
    if study.consumption is not None and isinstance(study.availability, str):
        if study.availability != name:
            return cover
        if study.consumption.animals is None and np.isnan(animals).any(axis=0).all():
            raise InputError("In no period were all sites counted. Set consumption.animals.")
        if len(weights.sites) <= MOST_SITES_MAPPED:
            check_map_size(len(period_table(axes)) * sea.grid.size)
    return cover
