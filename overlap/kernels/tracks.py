"""Telemetry, in Movebank's CSV form or as a plain table."""

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, warn
from overlap.tables import Source, read_table

_DRY = {"dry": True, "wet": False, "true": True, "false": False, "1": True, "0": False}
_FEW_ANIMALS, _STRETCHES = 5, 10


def read_track(source: Source) -> pd.DataFrame:
    """Columns animal, time, lon and lat in order of time, and any site and dry.

    The wet/dry state is a column `dry` or `wet` of true and false, or `state` of wet and dry.
    """
    table = read_table(source, ["animal", "time", "lon", "lat"], "track")
    times, (lon, lat) = table.times(), table.positions()
    if times is None:
        raise InputError(f"{table.label} has no column of dates and times. Add one called time.")
    track = pd.DataFrame({"time": times, "lon": lon, "lat": lat})
    track.insert(0, "animal", table.labels("animal") if table.find("animal") else "1")
    if column := table.find("haulout", "site", "colony"):
        track["site"] = table.labels(column)
    if column := table.find("dry", "wet", "state", "wetdry"):
        texts = table.text(column, required=True).str.lower()
        table.refuse(
            ~texts.isin(list(_DRY)), column, "it must be wet or dry, true or false, or 1 or 0"
        )
        if not table.find("dry", "wet"):
            table.refuse(~texts.isin(["wet", "dry"]), column, "it must be wet or dry")
        flipped = not table.find("dry") and ~texts.isin(["wet", "dry"])
        track["dry"] = texts.map(_DRY).astype(bool) ^ flipped
    hidden = (
        table.text("visible").astype(str).str.lower().isin(["false", "0"])
        if table.find("visible")
        else False
    )
    reasons = {
        "are marked as outliers": hidden,
        "have no time or position": track.isna().any(axis=1),
        "repeat an animal's time": track.assign(
            hidden=hidden | track.isna().any(axis=1)
        ).duplicated(["animal", "time", "hidden"]),
    }
    kept = pd.Series(True, index=track.index)
    for reason, bad in reasons.items():
        if count := int((kept & bad).sum()):
            warn(f"{table.label}: {count:,} of {len(track):,} fixes {reason}, and were left out.")
            kept &= ~bad
    if kept.sum() < 2:
        raise InputError(f"{table.label} has fewer than two usable fixes.")
    return track[kept].sort_values(["animal", "time"]).reset_index(drop=True)


def clusters(animals: pd.Series) -> np.ndarray:
    """Groups of fixes that are near enough independent: animals, or if few, stretches of track."""
    codes = pd.factorize(animals)[0]
    if codes.max() + 1 >= _FEW_ANIMALS:
        return codes
    warn(
        f"The track has fewer than {_FEW_ANIMALS} animals, so its uncertainty is that within "
        "their tracks, and leaves out how animals differ."
    )
    grouped = animals.groupby(codes)
    return (
        codes * _STRETCHES
        + (grouped.cumcount() * _STRETCHES // grouped.transform("size")).to_numpy()
    )
