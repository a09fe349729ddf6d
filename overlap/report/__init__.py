"""Maps and plots, each returned as a Matplotlib figure, and the run's HTML page."""

from overlap.report.checks import plot_checks
from overlap.report.maps import plot_map, plot_rectangles
from overlap.report.responses import (
    plot_curves,
    plot_diet,
    plot_effects,
    plot_priors,
    plot_two_prey,
)
from overlap.report.series import plot_kernel_estimate, plot_series

__all__ = [
    "plot_checks",
    "plot_curves",
    "plot_diet",
    "plot_effects",
    "plot_kernel_estimate",
    "plot_map",
    "plot_priors",
    "plot_rectangles",
    "plot_series",
    "plot_two_prey",
]
