"""Parse each DATRAS file layout into a common form: a table of hauls and a table of catch rows."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from overlap.core.errors import InputError
from overlap.survey.settings import Selection
from overlap.survey.species import APHIA_OF_TSN
from overlap.survey.swept import GEOMETRY
from overlap.tables import Table, plain
from overlap.tables.places import read_positions
from overlap.tables.reading import described, first_failing, unwanted
from overlap.tables.settings import TableSettings
from overlap.tables.times import read_times

# Each field's internal name, and its column names in ICES's old and new formats.
FIELDS = {
    "survey": "Survey",
    "year": "Year",
    "quarter": "Quarter",
    "country": "Country",
    "vessel": "Ship Platform",
    "gear": "Gear",
    "rigging": "GearEx GearExp GearExceptions",
    "station": "StNo StationName",
    "number": "HaulNo HaulNumber",
    "month": "Month",
    "day": "Day",
    "time": "DateTime",
    "shot": "TimeShot StartTime",
    "minutes": "HaulDur HaulDuration",
    "daynight": "DayNight",
    "lat": "ShootLat ShootLatitude",
    "lon": "ShootLong ShootLon ShootLongitude",
    "end_lat": "HaulLat HaulLatitude",
    "end_lon": "HaulLong HaulLongitude",
    "rectangle": "StatRec StatisticalRectangle SubArea",
    "depth": "Depth BottomDepth",
    "validity": "HaulVal HaulValidity",
    "standard": "StdSpecRecCode StandardSpeciesCode",
    "bycatch": "BycSpecRecCode BySpecRecCode BycatchSpeciesCode",
    "data_type": "DataType",
    "distance": "Distance",
    "knots": "GroundSpeed SpeedGround",
    "wings": "WingSpread",
    "doors": "DoorSpread",
    "beam": "BeamWidth",
    "wings_km2": "SweptAreaWSKM2",
    "doors_km2": "SweptAreaDSKM2",
    "beam_km2": "SweptAreaBWKM2",
    "code_type": "SpecCodeType SpeciesCodeType",
    "code": "SpecCode SpeciesCode",
    "aphia": "ValidAphiaID Valid_Aphia AphiaID aphia",
    "latin": "ScientificName_WoRMS Species",
    "measured": "SpecVal SpeciesValidity",
    "sex": "Sex SpeciesSex",
    "category": "CatIdentifier SpeciesCategory",
    "total": "TotalNo TotalNumber",
    "sampled": "NoMeas SubsampledNumber",
    "factor": "SubFactor SubsamplingFactor",
    "grams": "CatCatchWgt SpeciesCategoryWeight",
    "length_code": "LngtCode LengthCode",
    "length": "LngtClass LngtClas LengthClass length_mm",
    "count": "HLNoAtLngt NumberAtLength",
    "per_hour": "CPUE_number_per_hour n_hour",
    "aged": "CANoAtLngt NoAtALK",
    "rings": "AgeRings IndividualAge",
    "plus": "PlusGr AgePlusGroup",
    "area_code": "AreaCode",
}
HEADERS = [name for names in FIELDS.values() for name in names.split()]
KEY = ["survey", "year", "quarter", "country", "vessel", "gear", "station", "number"]
AREAS = ["wings_km2", "doors_km2", "beam_km2", "own_effort"]
MEASURED, TOTAL_ONLY, WEIGHT_ONLY, NOT_RELEASED = (1, 2, 10), (4, 7), 6, 9  # by SpecVal
# LngtCode: centimetres in one unit of LngtClass, and in one class
_CM_PER_UNIT = {".": 0.1, "0": 0.1, "1": 1.0, "2": 1.0, "5": 1.0}
_CM_PER_CLASS = {".": 0.1, "0": 0.5, "1": 1.0, "2": 2.0, "5": 5.0}
# Filtering on these fields would turn unknown catches into zeros, or give a few rows their whole
# category's weight.
_NO_FILTERS = ("measured", "factor", "total", "grams", "length", "length_code", "count")
_AS_WRITTEN = TableSettings(missing=[])


def _as_codes(texts: pd.Series) -> pd.Series:
    """Convert codes to upper case, with -9 (missing) as "" and "12.0" as "12"."""
    known = texts.str.upper().str.replace(r"^-9([.,]0*)?$", "", regex=True)
    return known.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)


def class_middles(rows: pd.DataFrame) -> pd.Series:
    """Return the middle of each row's length class, in cm.

    Some ships code their lengths as millimetres but measure to the cm, or half cm, below.
    """
    cruise = [rows[name] for name in ("year", "quarter", "vessel", "aphia", "class_cm")]
    millimetres, width = (rows["length_cm"] * 10).round(), rows["class_cm"]
    for step in (5, 10):
        finer = (millimetres % step > 0).groupby(cruise, dropna=False).transform("any")
        width = width.where(finer, np.maximum(width, step / 10))
    return rows["length_cm"] + width / 2


def _fields_of(table: Table) -> dict[str, str]:
    """Map each of the `FIELDS` that `table` has to its column."""
    columns = {name: table.find(*names.split()) for name, names in FIELDS.items()}
    return {name: column for name, column in columns.items() if column}


def _age_columns(table: Table) -> dict[int, str]:
    """Return by age the columns of ICES's product "CPUE per age per haul", such as Age_0."""
    found = {column: re.fullmatch(r"age(\d+)", plain(column)) for column in table.columns}
    return dict(sorted((int(match[1]), column) for column, match in found.items() if match))


def kind_of(table: Table, *, by_age: bool = False) -> str | None:
    """Return the record type: HH, HL, CA, CPUE, or FL for a FlexFile. None if not from DATRAS.

    ICES's product by age can be read as a plain table too, and is unless a prey is `by_age`.
    """
    names = _fields_of(table).keys()
    if not names & {"number", "station"}:
        return None
    if "per_hour" in names or (by_age and {"aphia", "vessel"} <= names and _age_columns(table)):
        return "CPUE"
    if "code" in names and names & {"aged", "rings", "area_code"}:
        return "CA"
    if names & {"count", "measured", "factor"}:
        return "HL"
    if names & {"wings_km2", "doors_km2", "beam_km2"} and "standard" not in names:
        return "FL" if not table.find("prey") and names >= {"number", "vessel", "quarter"} else None
    return "HH" if names & {"validity", "data_type", "standard"} else None


class Block:
    """One header of a DATRAS file and its rows, read with -9 as missing."""

    def __init__(self, table: Table, kind: str, selection: Selection) -> None:
        self.kind, self.selection = kind, selection
        table = described(selection, table)
        usual = {name: (column,) for name, column in _fields_of(table).items()}
        named = {
            "own_effort" if part == "effort" else part: columns
            for part, columns in table.aliases.items()
        }
        self.table = replace(table, aliases=dict.fromkeys([*FIELDS, *AREAS], ()) | usual | named)

    def has(self, name: str) -> bool:
        return bool(self.table.aliases[name])

    def require(self, *names: str) -> None:
        for name in names:
            if not self.has(name):
                self.table.need(*FIELDS[name].split())

    def numbers(self, name: str) -> pd.Series:
        """Return a field as numbers, with NaN for -9 or if the column is absent."""
        if not self.has(name):
            return pd.Series(np.nan, index=self.table.cells.index)
        numbers = self.table.as_written(name)
        return numbers.mask(numbers == -9)

    def measures(self, name: str, least: float = -np.inf) -> pd.Series:
        """Like `numbers`, but also mask the missing-value codes that other programs may add."""
        numbers = self.numbers(name)
        return self.table.mask_codes(numbers, name, (least, np.inf)) if self.has(name) else numbers

    def amounts(self, name: str) -> pd.Series:
        """Like `measures`, but refuse negative values."""
        numbers = self.measures(name, 0)
        self.table.refuse(numbers < 0, name, "it cannot be negative, except -9 for missing")
        return numbers

    def codes(self, name: str) -> pd.Series:
        """Return a field as upper-case text, empty where missing."""
        if not self.has(name):
            return pd.Series("", index=self.table.cells.index, dtype=object)
        return self.table.text(name, then=_as_codes).fillna("")

    def _unwanted(self) -> np.ndarray:
        """Return, for each row, the column by which `where` rules it out, or "" if it is wanted."""
        failing = unwanted(self.table, codes=[-9])
        for part in _NO_FILTERS + (("sex",) if self.selection.columns.get("catch") else ()):
            for column in failing.keys() & set(self.table.aliases[part]):
                raise InputError(
                    f"where cannot choose by {column}: the catches that it left would be wrong. "
                    "Choose lengths by a prey's length_cm."
                )
        return first_failing(self.table, failing)

    def key(self) -> pd.DataFrame:
        """Return the columns that identify each row's haul."""
        self.require("year", "quarter", "vessel", "number")
        key = pd.DataFrame({name: self.codes(name) for name in KEY if self.has(name)})
        if self.kind == "CPUE":  # it has no station, so only a position tells some hauls apart
            self.require("lon", "lat")
            places = pd.concat(self._positions(), axis=1).groupby([0, 1], dropna=False).ngroup()
            turn = places.groupby([key[part] for part in key]).rank(method="dense").astype(int)
            key["number"] += ("/" + turn.astype(str)).where(turn > 1, "")
        return key

    def _positions(self) -> tuple[pd.Series, pd.Series]:
        lon, lat = read_positions(replace(self.table, settings=_AS_WRITTEN))
        # 9 degrees west is a real longitude, unless the stated rectangle lies elsewhere.
        elsewhere = self.codes("rectangle").str.fullmatch(r"\d\d(?!E[01])[A-M]\d")
        missing = (lat == -9) | ((lon == -9) & elsewhere)
        return lon.mask(missing).rename(0), lat.mask(missing).rename(1)

    def areas(self) -> pd.DataFrame:
        """Return each haul's key, day and position, and the columns that its effort needs."""
        names = [*GEOMETRY] if self.selection.swept_area else []
        hauls = self.key().assign(**{name: self.measures(name) for name in [*names, "own_effort"]})
        lon, lat = self._positions() if self.has("lon") and self.has("lat") else (np.nan, np.nan)
        return hauls.assign(lon=lon, lat=lat, month=self.numbers("month"), day=self.numbers("day"))

    def hauls(self) -> pd.DataFrame:
        """Return the hauls of an HH or CPUE block. The column `product` marks those from CPUE."""
        self.require("lon", "lat")
        if self.kind == "HH":
            self.require("minutes", "validity", "data_type", "standard")
        hauls = self.areas().assign(standard=self.numbers("standard"))
        for name in ("minutes", "depth"):
            hauls[name] = self.measures(name)
        for name in ("validity", "data_type", "daynight", "rectangle", "rigging"):
            hauls[name] = self.codes(name)
        shot = pd.to_numeric(self.codes("shot").str.replace(":", ""), errors="coerce")
        hauls["hour"] = shot // 100 + shot % 100 / 60
        hauls["bycatch"] = self.numbers("bycatch") if self.has("bycatch") else 1.0
        hauls["product"], hauls["unwanted"] = self.kind == "CPUE", self._unwanted()
        if self.kind == "CPUE":
            # All products are per hour. Those with no HaulVal hold only valid hauls.
            usual = {"validity": "V", "minutes": 60.0}
            hauls = hauls.assign(**{name: v for name, v in usual.items() if not self.has(name)})
            hauls = hauls.assign(data_type="C", standard=1.0).fillna(self._dates())
            # A haul is wanted if any of its rows is.
            hauls = hauls.sort_values("unwanted", kind="stable")
            hauls = hauls.drop_duplicates(hauls.columns.drop("unwanted")).sort_index()
        return hauls

    def _dates(self) -> pd.DataFrame:
        """Return the month, day and hour of a product's DateTime, if that can be read."""
        with suppress(InputError):
            if (times := read_times(self.table.with_alias("date"))) is not None:
                hour = times.dt.hour + times.dt.minute / 60
                return pd.DataFrame({"month": times.dt.month, "day": times.dt.day, "hour": hour})
        return pd.DataFrame()

    def _species_rows(self) -> pd.DataFrame:
        """Return each row's haul key, its species' codes and name, and any filter that it fails."""
        if not self.has("aphia"):
            self.require(*["aphia"] if self.kind == "CPUE" else ["code", "code_type"])
        code, code_type = self.numbers("code"), self.codes("code_type")
        tsn = code.where(code_type == "T")
        from_code = code.where(code_type == "W").fillna(tsn.map(APHIA_OF_TSN))
        aphia, latin = self.numbers("aphia").fillna(from_code), self.codes("latin")
        return self.key().assign(aphia=aphia, tsn=tsn, latin=latin, unwanted=self._unwanted())

    def aged_fish(self) -> pd.DataFrame:
        """Return the rows of a CA block. `length_cm` is the middle of the length class."""
        self.require("length", "length_code")
        rings = self.table.aliases["rings"] or [self.table.need("Age", "AgeRings")]
        count = self.table.aliases["aged"] or [self.table.need("NumberAtLength", "CANoAtLngt")]
        self.table = self.table.with_alias("rings", *rings).with_alias("aged", *count)
        code = self.codes("length_code")
        lower = self.amounts("length") * code.map(_CM_PER_UNIT)
        rows = self._species_rows().assign(length_cm=lower, class_cm=code.map(_CM_PER_CLASS))
        return rows.assign(
            length_cm=class_middles(rows),
            age=self.amounts("rings"),
            plus=self.codes("plus") == "+",
            count=self.amounts("aged"),
            rectangle=self.codes("area_code"),
        )

    def _product_catches(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return a product's rows, each of one length or age. The oldest is a plus group."""
        rows = rows.assign(sex=self.codes("sex"))
        if not self.has("per_hour"):
            columns = _age_columns(self.table).items()
            ages = {age: self.table.numbers(column, least=0) for age, column in columns}
            counts = pd.DataFrame(ages).melt(var_name="age", value_name="count", ignore_index=False)
            counts = counts.dropna().astype(float)
            plus = counts["age"] == counts.groupby(level=0)["age"].transform("max")
            return rows.join(counts.assign(plus=plus)).assign(length_cm=np.nan, class_cm=np.nan)
        self.require("length")
        length, measured = self.amounts("length"), self.numbers("measured")
        count = self.amounts("per_hour").mask(measured.notna() & ~measured.isin(MEASURED))
        # The product states no class width, so infer half-cm classes from the lengths.
        halves = (length % 10 > 0).groupby(rows["aphia"]).transform("any").astype(float)
        unmeasured = (length == 0) & (count > 0)
        length_cm = (length / 10).mask(unmeasured)
        return rows.assign(length_cm=length_cm, class_cm=1 - halves / 2, count=count)

    def catches(self) -> pd.DataFrame:
        """Return the catch rows. `count` and `total` are NaN where the row does not give them."""
        rows = self._species_rows()
        if self.selection.columns.get("catch"):
            self.require("grams")
            rows["grams"] = self.amounts("grams")
        if self.kind == "CPUE":
            return self._product_catches(rows)
        self.require("measured", "length", "length_code", "count", "factor")
        length = self.amounts("length")
        measured, length_code = self.numbers("measured"), self.codes("length_code")
        factor = self.amounts("factor")
        self.table.refuse(factor == 0, "factor", "it must be above 0, or -9 for missing")
        whole, unraised = measured.isin(TOTAL_ONLY), factor.isna() & measured.isin(MEASURED)
        if unraised.any():
            rows["sampled"] = self.amounts("sampled").where(unraised)
        return rows.assign(
            measured=measured,
            length_cm=(length * length_code.map(_CM_PER_UNIT)).round(6).mask(whole),
            class_cm=length_code.map(_CM_PER_CLASS),
            count=(self.amounts("count") * factor.fillna(1)).where(measured.isin(MEASURED)),
            unraised=unraised,
            total=self.amounts("total").where(whole | unraised),
            category=self.codes("category"),
            sex=self.codes("sex"),
        )
