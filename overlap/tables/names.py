"""Column names: what counts as the same name, and the usual synonyms."""

import re
import unicodedata
from functools import lru_cache

# Only units that change nothing are ignored: "Longitude (W)" and "Depth (ft)" must not match.
_UNIT = re.compile(
    r"[(\[]\s*(m|kg|utc|dd|wgs ?84|(dec(imal|\.)? ?)?(°|deg|degrees)? ?[ne]?)\s*[)\]]"
)

SYNONYMS = {
    "lon": "longitude long lng shootlong shootlon shootlongitude locationlong decimallongitude "
    "londd londeg startlon startlong startlongitude",
    "lat": "latitude shootlat shootlatitude locationlat decimallatitude latdd latdeg startlat "
    "startlatitude",
    "time": "timestamp datetime eventdate",
    "year": "yr",
    "quarter": "qtr",
    "depth": "bottomdepth depthm waterdepth",
    "vessel": "ship platform",
    "haul": "haulid haulno haulnumber tow towid station",
    "rectangle": "statrec icesrectangle statisticalrectangle icesrect icesname rect",
    "site": "sitename siteid colony haulout whale name id",
    "prey": "species taxon preyspecies scientificname",
    "catch": "cpue count number amount value density",
    "amount": "eaten count number mass consumed value",
    "mean": "availability value estimate",
    "sd": "stdev stddev standarddeviation",
    "animal": "individuallocalidentifier individual animalid taglocalidentifier tag id",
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
