"""What counts as the same name or label, and the usual synonyms of columns."""

import re
import unicodedata
from functools import lru_cache

import pandas as pd

from overlap.core.errors import listed, warn

# Only units that change nothing are ignored: "Longitude (W)" and "Depth (ft)" must not match.
_UNIT = re.compile(
    r"[(\[]\s*(m|kg|utc|dd|wgs ?84|(dec(imal|\.)? ?)?(°|deg|degrees)? ?[ne]?)\s*[)\]]"
)
_SPACING = re.compile(r"(?<!\d) | (?!\d)")  # "1 12" is not "11 2"


def _of_degrees(*stems: str) -> str:
    """The names of a longitude or a latitude, those of where a haul began coming last."""
    forms = ["{}", "decimal{}", "location{}", "shoot{}", "start{}", "{}start"]
    endings = ["", "dd", "deg", "degrees", "d"]
    return " ".join(form.format(stem) + end for form in forms for end in endings for stem in stems)


SYNONYMS = {
    "lon": _of_degrees("lon", "longitude", "long", "lng"),
    "lat": _of_degrees("lat", "latitude"),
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
    """A name without case, spacing or punctuation, but for the signs of size classes.

    >>> plain(" Shoot_Lat (°N)")
    'shootlat'
    """
    return _plain(str(name))


@lru_cache(maxsize=10_000)
def _plain(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[^\w<>+]+|_", "", _UNIT.sub("", text))


def spellings(name: str) -> list[str]:
    """The plain forms by which a column may be known, the name itself first."""
    return [plain(name), *SYNONYMS.get(name, "").split()]


def label_key(label: object) -> str:
    """What labels share that differ only in case or spacing.

    >>> label_key("Alaska  KNIGHT") == label_key("AlaskaKnight")
    True
    """
    words = unicodedata.normalize("NFKC", str(label)).casefold().split()
    return _SPACING.sub("", " ".join(words))


def one_spelling(labels: pd.Series, where: str) -> pd.Series:
    """Each label as it is most often spelt, whatever the order of the rows."""
    counts = labels.value_counts().to_dict()
    alike: dict[str, list[str]] = {}
    for label in counts:
        alike.setdefault(label_key(label), []).append(label)
    groups = [
        sorted(group, key=lambda label: (-counts[label], str(label).isupper(), str(label)))
        for group in alike.values()
        if len(group) > 1
    ]
    if not groups:
        return labels
    shown = sorted(" = ".join(map(repr, group)) for group in groups)
    warn(
        "as-read",
        f"{where}: labels that differ only in case or spacing count as one: {listed(shown, 4)}.",
    )
    usual = {label: group[0] for group in groups for label in group}
    return labels.map(usual).where(labels.isin(list(usual)), labels)
