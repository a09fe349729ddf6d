"""Open text files, archives and Excel workbooks, and decode their contents as text."""

import codecs
import csv
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from overlap.core.errors import InputError, existing, suggestion, warn
from overlap.tables.r_files import R_SUFFIXES

MAX_UNZIPPED_BYTES = 2_000_000_000
_DATA_SUFFIXES = (".csv", ".txt", ".tsv", ".dat")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Text:
    """The decoded text of a file, an archive member or a sheet.

    `guessed` is true if the bytes were not UTF-8, so that Windows-1252 was assumed.
    """

    label: str
    body: str
    guessed: bool = False

    def report_guess(self) -> None:
        if self.guessed:
            warn(
                "as-read",
                f"{self.label} is not UTF-8 and was read as Windows-1252. If names look wrong, "
                "save it as UTF-8.",
            )


def split_sheet(source: str | Path) -> tuple[Path, str | None]:
    """Split "book.xlsx#Sheet" into the path and the sheet. "file.rda#table" works the same way."""
    file, mark, sheet = str(source).rpartition("#")
    if mark and file.lower().endswith((".xlsx", ".xlsm", *R_SUFFIXES)):
        return Path(file), sheet
    return Path(source), None


def texts(source: str | Path) -> Iterator[Text]:
    """Yield each text in a file. The format is detected from the first bytes, not from the name."""
    path, sheet = split_sheet(source)
    try:
        with existing(path).open("rb") as file:
            start = file.read(4)
            file.seek(0)
            if start == b"PK\x03\x04":
                yield from _archive(file, str(path), sheet)
            elif start == b"\xd0\xcf\x11\xe0":
                raise InputError(f"{path} is an old or locked workbook. Save it as .xlsx or CSV.")
            else:
                stream = gzip.GzipFile(fileobj=file) if start[:2] == b"\x1f\x8b" else file
                yield decode(_read_limited(stream, str(path)), str(path))
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Save or download it again.") from None


def _read_limited(stream: IO[bytes] | gzip.GzipFile, label: str) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 24):
        size += len(chunk)
        _check_size(size, label)
        chunks.append(chunk)
    return b"".join(chunks)


def _check_size(size: int, label: str) -> None:
    if size > MAX_UNZIPPED_BYTES:
        raise InputError(
            f"{label} holds more than the limit of {MAX_UNZIPPED_BYTES / 1e9:g} GB unzipped. "
            "Split it into several files, by year for instance."
        )


def _archive(file: IO[bytes], label: str, sheet: str | None) -> Iterator[Text]:
    """Yield each data file in a zip archive, or each sheet if the archive is an Excel workbook."""
    with zipfile.ZipFile(file) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), label)
        if "xl/workbook.xml" in archive.namelist():
            yield from _sheets(file, label, sheet)
            return
        for name in archive.namelist():
            if name.lower().endswith(_DATA_SUFFIXES) and not name.startswith("__MACOSX"):
                yield decode(archive.read(name), f"{label}/{name}")


def _sheets(file: IO[bytes], label: str, wanted: str | None) -> Iterator[Text]:
    """Yield each sheet of a workbook as CSV text, or only the `wanted` one."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (KeyError, ValueError, SyntaxError) as error:
        raise InputError(f"{label} is a damaged workbook ({error}). Save it again.") from None
    if wanted is not None and wanted not in book.sheetnames:
        raise InputError(f"{label} has no sheet '{wanted}'. {suggestion(wanted, book.sheetnames)}")
    for sheet in book.worksheets:
        if wanted in (None, sheet.title):
            sheet.reset_dimensions()  # some programs record a wrong extent
            rows = list(sheet.iter_rows(values_only=True))
            width = max(map(len, rows), default=0)
            body = io.StringIO()
            csv.writer(body).writerows([*row, *[None] * (width - len(row))] for row in rows)
            yield decode(body.getvalue().encode(), f"{label}#{sheet.title}")


def decode(data: bytes, label: str) -> Text:
    """Decode UTF-8, -16 or -32, or failing those Windows-1252, and unify the line ends."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        body, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{label} is damaged {encoding} text. Save it again.") from None
        body, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    if "\0" in body:
        raise InputError(f"{label} is not a text table. Give a CSV, .xlsx, .zip or .gz file.")
    body = body.replace("\ufeff", "")
    if "\r" in body:
        body = body.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return Text(label, body.rstrip("\x1a"), guessed)
