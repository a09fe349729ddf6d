"""Normalise column names and labels for matching, and list the common synonyms of columns."""

import difflib
import re
import unicodedata
from functools import lru_cache

import pandas as pd

from overlap.core.errors import listed, warn

# Only default units are stripped from a name: "Longitude (W)" and "Depth (ft)" must not match.
_UNIT = re.compile(
    r"[(\[]\s*(m|kg|utc|dd|wgs ?84|(dec(imal|\.)? ?)?(°|deg|degrees)? ?[ne]?)\s*[)\]]"
)
_SIMILAR, _RARE, _COMMON, _MOST_LABELS = 0.85, 2, 10, 200
_SPACING = re.compile(r"(?<!\d) | (?!\d)")  # "1 12" is not "11 2"


def _coordinate_names(*stems: str) -> str:
    """Return synonyms for longitude or latitude. Names for a haul's start position come last."""
    forms = ["{}", "decimal{}", "location{}", "shoot{}", "start{}", "{}start"]
    endings = ["", "dd", "deg", "degrees", "d"]
    return " ".join(form.format(stem) + end for form in forms for end in endings for stem in stems)


SYNONYMS = {
    "lon": _coordinate_names("lon", "longitude", "long", "lng"),
    "lat": _coordinate_names("lat", "latitude"),
    "x": "easting utmx xkm xutm",
    "y": "northing utmy ykm yutm",
    "time": "timestamp datetime eventdate",
    "year": "yr",
    "quarter": "qtr",
    "depth": "bottomdepth depthm waterdepth",
    "vessel": "ship platform",
    "haul": "haulid haulno haulnumber hauljoin tow towid towno trawlid eventid station",
    "layer": "depthlayer layerid layerno layertop layerdepthmin depthbin depthchannel channel "
    "channelupperdepth channeldepthupper upperm upperdepth depthupper topm topdepth depthtop "
    "depthfrom fromm",
    "rectangle": "statrec icesrectangle statisticalrectangle icesrect icesname rect",
    "site": "sitename siteid colony haulout whale name id",
    "prey": "species taxon preyspecies scientificname aphiaidprey",
    "catch": "cpue count number amount value density",
    "amount": "eaten count number mass consumed value",
    "mean": "availability value estimate",
    "sd": "stdev stddev standarddeviation",
    "animal": "individuallocalidentifier individual individualid animalid deployid deploymentid "
    "birdid sealid whaleid taglocalidentifier tag tagid ptt trackid id",
}


def plain(name: object) -> str:
    """Normalise a name: fold its case, and drop spacing, punctuation and default units.

    The signs <, > and + are kept, since they distinguish size classes.

    >>> plain(" Shoot_Lat (°N)")
    'shootlat'
    """
    return _plain(str(name))


@lru_cache(maxsize=10_000)
def _plain(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[^\w<>+]+|_", "", _UNIT.sub("", text))


def spellings(name: str) -> list[str]:
    """Return the normalised `name`, followed by its synonyms."""
    return [plain(name), *SYNONYMS.get(name, "").split()]


def label_key(label: object) -> str:
    """Return a key that is equal for labels that differ only in case or spacing.

    >>> label_key("Alaska  KNIGHT") == label_key("AlaskaKnight")
    True
    """
    words = unicodedata.normalize("NFKC", str(label)).casefold().split()
    return _SPACING.sub("", " ".join(words))


def report_slips(labels: pd.Series, where: str) -> None:
    """Name the row of a rare label that is nearly a common one. Numbered labels are not slips."""
    if len(counts := labels.value_counts().to_dict()) > _MOST_LABELS:
        return
    common = {label_key(label): label for label, count in counts.items() if count >= _COMMON}
    for label in (label for label, count in counts.items() if count <= _RARE):
        for near in difflib.get_close_matches(key := label_key(label), common, 1, _SIMILAR):
            if re.sub(r"\d", "", key) != re.sub(r"\d", "", near):
                row = labels.index[labels == label][0]
                place = f"{row[1]}, row {row[2]}" if isinstance(row, tuple) else f"row {row}"
                warn(
                    "suspect-records",
                    f"{where} is '{label}' in {place}, but '{common[near]}' in many. They count "
                    "as different; if they are not, correct it.",
                )


def one_spelling(labels: pd.Series, where: str) -> pd.Series:
    """Merge labels that differ only in case or spacing into their commonest spelling, and warn.

    The result does not depend on the order of the rows.
    """
    counts = labels.value_counts().to_dict()
    report_slips(labels, where)
    by_key: dict[str, list[str]] = {}
    for label in counts:
        by_key.setdefault(label_key(label), []).append(label)
    groups = [
        sorted(group, key=lambda label: (-counts[label], str(label).isupper(), str(label)))
        for group in by_key.values()
        if len(group) > 1
    ]
    if not groups:
        return labels
    shown = sorted(" = ".join(map(repr, group)) for group in groups)
    warn(
        "as-read",
        f"{where}: labels that differ only in case or spacing count as one: {listed(shown, 4)}.",
    )
    commonest = {label: group[0] for group in groups for label in group}
    return labels.map(commonest).where(labels.isin(list(commonest)), labels)
