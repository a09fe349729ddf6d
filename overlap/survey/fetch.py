"""Download survey records from the ICES DATRAS service."""

import http.client
import io
import os
import re
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
import zipfile
import zlib
from collections.abc import Iterable
from itertools import product
from pathlib import Path

from overlap import __version__
from overlap.core.arguments import public
from overlap.core.errors import InputError, listed, warn
from overlap.core.storage import atomic
from overlap.tables.files import MAX_UNZIPPED_BYTES

SERVICE = "https://datras.ices.dk/Data_products/Download/DATRASDownloadAPI.aspx"
_ATTEMPTS = 4
_PAUSE_SECONDS = 2.0


class _BadReply(Exception):
    pass


@public()
def fetch_datras(
    survey: str,
    years: Iterable[int],
    quarters: Iterable[int],
    out: str | Path,
    *,
    refresh: bool = False,
    timeout_s: float = 120.0,
    progress: bool = True,
) -> list[Path]:
    """Download HH and HL records, a zip for each year and quarter, and return the files.

    Files already in `out` are the cache, and are fetched again only with `refresh`. The
    environment variable OVERLAP_DATRAS_URL replaces the service's address.

    Parameters
    ----------
    survey
        ICES's code for the survey, such as NS-IBTS.
    years, quarters
        The years and quarters to download, each listed in full.
    out
        The folder to download to.
    refresh, timeout_s, progress
        Whether to fetch again, how long to wait for the service, and whether to show progress.

    Returns
    -------
    list of pathlib.Path

    Examples
    --------
    >>> fetch_datras("NS-IBTS", [24], [1], "data")  # with years=[2024] it downloads two files
    Traceback (most recent call last):
        ...
    grids.errors.InputError: years is 24. Give years in full, as in 2015-2024.
    """
    years, quarters = list(years), list(quarters)
    if not re.fullmatch(r"[A-Za-z0-9][\w -]{0,40}", survey):
        raise InputError(f"'{survey}' is not a survey's code, such as NS-IBTS or BITS.")
    if not years or not all(1900 <= year <= 2200 for year in years):
        raise InputError(
            f"years is {listed(years) or 'empty'}. Give years in full, as in 2015-2024."
        )
    if not quarters or not set(quarters) <= {1, 2, 3, 4}:
        raise InputError(f"quarters is {listed(quarters) or 'empty'}. Give some of 1, 2, 3 and 4.")
    files, empty = [], []
    for year, quarter, record in product(years, quarters, ("HH", "HL")):
        path = Path(out) / f"{survey}_{year}_Q{quarter}_{record}.zip"
        what = f"{year} Q{quarter} {record}"
        if path.exists():
            try:
                _has_rows(path.read_bytes())
            except _BadReply:
                raise InputError(
                    f"{path} is not a DATRAS download. Move it, or choose another --out."
                ) from None
        if refresh or not path.exists():
            if progress:
                print(f"Fetching {survey} {what}", file=sys.stderr, flush=True)
            query = {"recordtype": record, "survey": survey, "year": year, "quarter": quarter}
            service = os.environ.get("OVERLAP_DATRAS_URL", SERVICE)
            content = _download(f"{service}?{urllib.parse.urlencode(query)}", timeout_s)
            if content is None:
                empty.append(what)
                continue
            with atomic(path) as temporary:
                temporary.write_bytes(content)
        files.append(path)
    if not files:
        raise InputError(
            f"ICES has no records of '{survey}' for those years and quarters. Check its code and "
            "its quarters."
        )
    if empty:
        warn("as-read", f"ICES has no records of {survey} for {listed(empty, 24)}.")
    return files


def _download(url: str, timeout_s: float) -> bytes | None:
    """Return the zip at `url`, or None if it has no records. Retry on transient failures."""
    request = urllib.request.Request(url, headers={"User-Agent": f"prey-overlap/{__version__}"})
    for attempt in range(_ATTEMPTS):
        time.sleep(_PAUSE_SECONDS * (2**attempt - 1))
        try:
            with urllib.request.urlopen(request, timeout=timeout_s) as reply:
                content = reply.read()
            return content if content.strip() and _has_rows(content) else None
        except urllib.error.HTTPError as error:
            error.close()
            cause = f"HTTP {error.code} {error.reason}"
            if error.code < 500 and error.code not in (408, 429):
                break
        except (OSError, http.client.HTTPException, _BadReply) as error:
            cause = str(getattr(error, "reason", error)) or type(error).__name__
    raise InputError(
        f"{url} failed after {attempt + 1} tries: {cause}. Check the connection and the survey's "
        "code, then run again; what has been fetched is kept."
    )


def _has_rows(content: bytes) -> bool:
    """Return whether a downloaded zip has data rows, or raise `_BadReply` if it is not from DATRAS.

    The content must be checked because the service sends its error pages with a success status.
    """
    if not content.startswith(b"PK"):
        words = re.sub(r"<[^>]*>|[^ -~]", " ", content[:4000].decode("latin-1")).split()
        raise _BadReply(f"the reply is a page, not a zip ('{' '.join(words)[:160]}')")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNZIPPED_BYTES:
                raise _BadReply("the zip is over the limit of unzipped size")
            tables = [
                archive.read(name) for name in archive.namelist() if name.lower().endswith(".csv")
            ]
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise _BadReply("the zip is damaged or cut short") from None
    lines = [table.strip().split(b"\n", 1) for table in tables if table.strip()]
    if not tables or any(b"year" not in table[0].lower() for table in lines):
        raise _BadReply("the zip holds no DATRAS table")
    return any(len(table) > 1 for table in lines)
