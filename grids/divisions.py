"""The lines between the ICES divisions of Europe's shelf seas, for drawing on maps.

They run along the parallels and meridians that define FAO area 27, and end a little inland. They
are not polygons or a legal record. Baltic subdivisions and the open ocean are left out.
"""

import numpy as np

Position = tuple[float, float]  # longitude and latitude

LINES: list[list[Position]] = [
    # The North Sea, the Skagerrak and the Kattegat
    [(5.6, 62), (-4, 62), (-4, 58.45)],
    [(-2, 57.5), (8, 57.5), (8, 57), (8.6, 57)],
    [(7, 57.5), (7, 58.1)],
    [(-0.1, 53.5), (7.3, 53.5)],
    [(0.9, 51), (2.2, 51)],
    [(10.71, 56.14), (11.28, 56.01)],
    [(12.29, 56.13), (12.45, 56.3)],
    # West of Scotland and Ireland
    [(-4, 60.5), (-5, 60.5), (-5, 60), (-18, 60), (-18, 48), (-4.6, 48)],
    [(-12, 60), (-12, 48)],
    [(-18, 54.5), (-8.2, 54.5)],
    [(-18, 52.5), (-9.6, 52.5)],
    [(-6.05, 55), (-5, 55)],
    # The Celtic Sea and the Channel
    [(-7.65, 52), (-4.95, 52)],
    [(-9, 51.65), (-9, 48)],
    [(-5, 51.65), (-5, 51), (-6, 51), (-6, 50.5), (-7, 50.5), (-7, 49.5), (-5, 49.5), (-5, 48)],
    [(-9, 50), (-5.22, 50)],
    [(-2, 50.62), (-2, 49.73), (-1.92, 49.71)],
    # Biscay and Iberia
    [(-8, 48), (-8, 47.5), (-6, 47.5), (-6, 47), (-5, 47), (-5, 46), (-1, 46)],
    [(-4, 46), (-4, 45.5), (-3, 45.5), (-3, 44.5)],
    [(-11, 44.5), (-2, 44.5), (-2, 43.25)],
    [(-11, 48), (-11, 36), (-5.6, 36)],
    [(-11, 43), (-9.15, 43)],
]
LABELS: dict[str, Position] = {
    "2.a": (1, 62.3),
    "3.a": (9.6, 58.1),
    "4.a": (1.5, 59.5),
    "4.b": (3, 55.5),
    "4.c": (3, 52.5),
    "6.a": (-9.5, 57.5),
    "6.b": (-15, 57),
    "7.a": (-5, 53.7),
    "7.b": (-11, 53.5),
    "7.c": (-15, 53.5),
    "7.d": (-0.3, 50.2),
    "7.e": (-3.7, 49.6),
    "7.f": (-5.4, 50.7),
    "7.g": (-7.5, 51.2),
    "7.h": (-7.5, 48.8),
    "7.j": (-10.5, 50.2),
    "7.k": (-15, 50.2),
    "8.a": (-3.7, 46.9),
    "8.b": (-2.1, 45.1),
    "8.c": (-6, 44.1),
    "8.d": (-8, 46),
    "9.a": (-10, 39.5),
}


def along_the_graticule(line: list[Position], steps: int = 16) -> np.ndarray:
    """Add points between the corners of `line`, so that it follows parallels in any projection."""
    corners = np.array(line, dtype=float)
    places = np.linspace(0, len(line) - 1, steps * (len(line) - 1) + 1)
    return np.column_stack([np.interp(places, range(len(line)), axis) for axis in corners.T])
