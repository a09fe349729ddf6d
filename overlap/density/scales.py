"""Tell whether a user's values are densities or on a link's scale, and undo the link."""

import re

import numpy as np
from scipy import special

from overlap.core.errors import InputError, warn
from overlap.density.settings import Link
from overlap.tables import Table, plain

_LOGGED = re.compile(r"(?<![a-z])(log|logit|ln)(?![a-z])", re.IGNORECASE)
_BASE_10 = re.compile(r"(?<![a-z])(log_?10|lg)(?![a-z\d])", re.IGNORECASE)
_OTHER_SCALE = re.compile(r"(?<![a-z])(log_?2|log1p|sqrt)(?![a-z\d])", re.IGNORECASE)
_PARTS = ("est_non_rf", "est_rf")
_STAGE_LINKS: tuple[Link, ...] = ("identity", "logit-log", "log")
_LARGEST_LOG = 60


def inverse_link(link: Link, values: np.ndarray, label: str) -> np.ndarray:
    """Apply the inverse link to `values`, giving densities."""
    if link == "identity":
        return values
    logs = values * np.float32(np.log(10)) if link == "log10" else values
    if (logs > _LARGEST_LOG).any():
        raise InputError(
            f"{label} holds {np.nanmax(values):.3g}, which is too large for a logarithm of "
            "density. Set link = 'identity'."
        )
    return 10**values if link == "log10" else np.exp(values)


def link_by_name(label: str, name: str, units: str, stated: Link | None) -> Link:
    """Return the link of a variable, checking any that is `stated` against its name and units."""
    text = f"{name} {units}"
    if (other := _OTHER_SCALE.search(text)) and stated != "identity":
        raise InputError(
            f"{label}: {name} seems to be on the scale {other[0]}, which overlap cannot undo. Give "
            "densities, or their natural or base-10 logarithms; or set link = 'identity'."
        )
    if _BASE_10.search(text) and stated == "log":
        warn("as-read", f"{label}: {name} is taken as a logarithm to base 10, as its name says.")
        return "log10"
    if _BASE_10.search(text) and stated is None:
        raise InputError(
            f"{label}: {name} seems to be a logarithm to base 10. Set link = 'log10'; or if it is "
            "a density, link = 'identity'."
        )
    if stated is None and (plain(name) in ("est", "est1", "est2") or _LOGGED.search(text)):
        raise InputError(
            f"{label}: {name} may be a density or its logarithm. Set link = 'log', which is "
            "sdmTMB's default; or link = 'identity', as after type = \"response\"."
        )
    return stated or "identity"


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two columns are equal, but for the rounding of a saved table."""
    tolerance = 2e-3 * np.nanmean(abs(other))
    return bool(np.isclose(one, other, rtol=0.01, atol=tolerance, equal_nan=True).mean() > 0.95)


def link_of_est(table: Table, est: np.ndarray, stated: Link | None) -> Link | None:
    """Infer the link of sdmTMB's `est` by comparing it with est_non_rf + est_rf.

    `est` is on the link scale unless the user asked sdmTMB otherwise.
    """
    if not all(map(table.find, _PARTS)):
        return stated
    eta = sum(table.numbers(part).to_numpy() for part in _PARTS)
    if np.allclose(est, np.exp(np.minimum(eta, 700)), rtol=1e-3, equal_nan=True):
        if stated in ("log", "log10"):
            raise InputError(
                f"{table.label}: by its parts est is a density already. Leave link out."
            )
        return "identity"
    if stated is None and np.allclose(est, eta, atol=1e-3, equal_nan=True):
        warn(
            "as-read",
            f"{table.label}: est is on a link's scale, taken as the log. Set link to be sure.",
        )
        return "log"
    return stated


def _product(link: Link, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if link == "identity":
        return first * second
    amount = np.exp(np.minimum(second, _LARGEST_LOG))
    return amount * (
        special.expit(first) if link == "logit-log" else np.exp(np.minimum(first, _LARGEST_LOG))
    )


def from_stages(table: Table, stated: Link | None) -> tuple[np.ndarray, Link] | None:
    """Return the density from a delta model's est1 and est2, and the link of any draws.

    If there is an `est` too, the three show their own scales. Return None if `est` should be read
    alone.
    """
    first, second = (table.numbers(name).to_numpy() for name in ("est1", "est2"))
    if table.find("est"):
        if found := _by_agreement(table, first, second, stated):
            return found
        warn(
            "suspect-records",
            f"{table.label}: est is not the product of est1 and est2 on any usual scale. Check "
            "them, and link. To use one column alone, name it as variable.",
        )
        if stated != "logit-log":
            return None
    if stated not in _STAGE_LINKS:
        raise InputError(
            f"{table.label} holds the two stages of a delta model. Set link = 'logit-log', or "
            "'log' for the Poisson-link model, or 'identity' after type = \"response\"."
        )
    assert stated is not None
    if (
        stated != "identity"
        and np.nanmin(second) > 0
        and np.nanmin(first) >= 0
        and np.nanmax(first) <= 1
        and np.ptp(first) > 0
    ):
        warn(
            "suspect-units",
            f"{table.label}: est1 lies between 0 and 1, as a probability does, yet link is "
            f"'{stated}'. After type = \"response\", set link = 'identity'.",
        )
    for stage in (second, *[first] * (stated == "log")):
        inverse_link("identity" if stated == "identity" else "log", stage, table.label)
    return _product(stated, first, second), "identity" if stated == "identity" else "log"


def _by_agreement(
    table: Table, first: np.ndarray, second: np.ndarray, stated: Link | None
) -> tuple[np.ndarray, Link] | None:
    est = table.numbers("est").to_numpy()
    scales: dict[Link, np.ndarray] = {"identity": est, "log": np.exp(np.minimum(est, _LARGEST_LOG))}
    for link in _STAGE_LINKS:
        for scale, density in scales.items():
            if np.nanmin(density) >= 0 and _agree(density, _product(link, first, second)):
                if stated not in (scale, *["logit-log"] * (link == "logit-log")):
                    what = "a density already" if scale == "identity" else "a logarithm"
                    idle = f", so link = '{stated}' is not applied" * bool(stated)
                    warn("as-read", f"{table.label}: by est1 and est2, est is {what}{idle}.")
                return density, "log" if stated == link == "logit-log" else scale
    return None
