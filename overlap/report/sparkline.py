"""A small SVG of a yearly series with its 95% band, to stand beside a finding."""

from itertools import cycle

import numpy as np
from markupsafe import Markup

from overlap.report.findings import Finding
from overlap.report.style import COLOURS

_WIDTH, _HEIGHT, _EDGE = 100, 40, 3  # pixels
_LEAST_SPAN = np.log(3)  # of the vertical axis, so that a small change looks small


def sparkline(series: list[Finding]) -> Markup:
    """Draw a line for each season in `series`, on a log scale. There is none without values."""
    table = np.array([[f.last_year, *f.value] for f in series], float).reshape(-1, 4)
    if len(table) < 2 or not (table[:, 1] > 0).all():
        return Markup()
    years, logs = table[:, 0], np.log(np.where(table[:, 1:] > 0, table[:, 1:], table[:, [1]]))
    middle, span = (logs.max() + logs.min()) / 2, max(np.ptp(logs), _LEAST_SPAN)
    x = _EDGE + (years - years.min()) / np.ptp(years) * (_WIDTH - 2 * _EDGE)
    estimate, lower, upper = (_HEIGHT / 2 - (logs - middle) / span * (_HEIGHT - 2 * _EDGE)).T
    shapes, seasons = [], [finding.season for finding in series]
    for season, colour in zip(dict.fromkeys(seasons), cycle(COLOURS)):
        rows = np.flatnonzero([each == season for each in seasons])
        band = _points(np.r_[x[rows], x[rows[::-1]]], np.r_[lower[rows], upper[rows[::-1]]])
        shapes.append(f'<polygon points="{band}" fill="{colour}" opacity=".18"/>')
        line = _points(x[rows], estimate[rows])
        shapes.append(
            f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="1.6"/>'
        )
    label = f"The series from {years.min():.0f} to {years.max():.0f}, on a log scale"
    size = f'viewBox="0 0 {_WIDTH} {_HEIGHT}" width="{_WIDTH}" height="{_HEIGHT}"'
    return Markup(f'<svg {size} role="img" aria-label="{label}">{"".join(shapes)}</svg>')


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{across:.1f},{down:.1f}" for across, down in zip(x, y, strict=True))
