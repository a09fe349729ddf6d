"""Warn if a surface's total is far from the hauls', or rests on water that was not fished."""

from collections import defaultdict

import numpy as np
import pandas as pd

from overlap.core.errors import listed, warn
from overlap.core.periods import period_text
from overlap.surface.fitted_surface import FittedSurface

_FEWEST_SES = 3  # a gap must be clear as well as large
_LARGE_IN_TOTAL, _LARGE_AT_HAULS, _LARGE_FACTOR = 1.25, 1.5, 2.0
_LARGE_SHARE = 1 / 3
_MESSAGES = {
    "total": (
        "total-disagrees",
        "Over the sea that was fished, the map's total over the hauls' is {}. Set benchmark = true "
        "in [surface] to scale it to theirs.",
    ),
    "at hauls": (
        "total-disagrees",
        "The map adds up to the hauls, but at the stations themselves its ratio to their catch is "
        "{}. The stations may be unlike the sea around them; if so, set benchmark = false in "
        "[surface].",
    ),
    "factor": (
        "total-scaled",
        "To add up to the hauls, the map was multiplied by {}. The catch that the model missed, or "
        "invented, may belong to a few places and years, and not to all.",
    ),
    "unfished": (
        "total-unfished",
        "The share of the map's total that lies where a covariate, such as depth, is beyond every "
        "haul's is {}.",
    ),
}


def report_totals(table: pd.DataFrame, surfaces: list[FittedSurface]) -> None:
    """Warn of totals that differ from the hauls', were scaled a long way, or are extrapolated."""
    benchmarked = {(s.prey, s.area): (s.label, s.benchmark is not None) for s in surfaces}
    faults: dict[str, dict[str, str]] = defaultdict(dict)
    for row in table.to_dict("records"):
        label, scaled = benchmarked[row["prey"], row["area"]]
        when = period_text({k: row[k] for k in ("quarter", "season") if pd.notna(row.get(k))})
        label += f" in {when}" * bool(when)
        noise, at_hauls = np.exp(_FEWEST_SES * row["se"]), row["ratio_at_hauls"]
        found = {
            "total": not scaled and _beyond(row["ratio"], max(_LARGE_IN_TOTAL, noise)),
            "at hauls": scaled and _beyond(at_hauls, max(_LARGE_AT_HAULS, noise)),
            "factor": _beyond(row["factor"], _LARGE_FACTOR),
            "unfished": row["unfished"] > _LARGE_SHARE and f"{row['unfished']:.0%}",
        }
        for fault, figure in found.items():
            if figure:
                faults[fault][f"{figure} for {label}"] = row["prey"]
    for fault, prey_by_text in faults.items():
        code, message = _MESSAGES[fault]
        warn(code, message.format(listed(prey_by_text, 20)), prey=prey_by_text.values())


def _beyond(ratio: float, factor: float) -> str:
    """Return `ratio` as text if it is further from 1 than `factor`, either way; else ""."""
    return f"{ratio:.2g}" if ratio > factor or ratio < 1 / factor else ""
