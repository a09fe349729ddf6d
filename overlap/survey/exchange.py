"""The DATRAS layouts, brought to one form: a table of hauls and a table of catch rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from overlap.survey.species import APHIA_OF_TSN
from overlap.tables import Table

# Our name, then ICES's names for it, old and new.
FIELDS = {
    "survey": "Survey",
    "year": "Year",
    "quarter": "Quarter",
    "country": "Country",
    "vessel": "Ship Platform",
    "gear": "Gear",
    "station": "StNo StationName",
    "number": "HaulNo HaulNumber",
    "month": "Month",
    "day": "Day",
    "shot": "TimeShot StartTime",
    "minutes": "HaulDur HaulDuration",
    "daynight": "DayNight",
    "lat": "ShootLat ShootLatitude",
    "lon": "ShootLong ShootLon ShootLongitude",
    "rectangle": "StatRec StatisticalRectangle SubArea",
    "depth": "Depth BottomDepth",
    "validity": "HaulVal HaulValidity",
    "standard": "StdSpecRecCode StandardSpeciesCode",
    "bycatch": "BycSpecRecCode BySpecRecCode BycatchSpeciesCode",
    "data_type": "DataType",
    "code_type": "SpecCodeType SpeciesCodeType",
    "code": "SpecCode SpeciesCode",
    "aphia": "ValidAphiaID Valid_Aphia AphiaID aphia",
    "latin": "ScientificName_WoRMS Species",
    "measured": "SpecVal SpeciesValidity",
    "sex": "Sex SpeciesSex",
    "category": "CatIdentifier SpeciesCategory",
    "total": "TotalNo TotalNumber",
    "factor": "SubFactor SubsamplingFactor",
    "length_code": "LngtCode LengthCode",
    "length": "LngtClass LngtClas LengthClass length_mm",
    "count": "HLNoAtLngt NumberAtLength",
    "per_hour": "CPUE_number_per_hour n_hour",
    "age": "CANoAtLngt NoAtALK AgeRings AreaCode",
}
HEADERS = [name for names in FIELDS.values() for name in names.split()]
KEY = ["survey", "year", "quarter", "country", "vessel", "gear", "station", "number"]
# LngtCode: centimetres in one unit of LngtClass, and in one class
_CM_PER_UNIT = {".": 0.1, "0": 0.1, "1": 1.0, "2": 1.0, "5": 1.0}
_CM_PER_CLASS = {".": 0.1, "0": 0.5, "1": 1.0, "2": 2.0, "5": 5.0}


def _as_codes(texts: pd.Series) -> pd.Series:
    known = texts.str.upper().str.replace(r"^-9([.,]0*)?$", "", regex=True)
    return known.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)


class Block:
    """One header of a DATRAS file and its rows, read with -9 as missing."""

    def __init__(self, table: Table) -> None:
        found = {name: table.find(*spelt.split()) for name, spelt in FIELDS.items()}
        self.found = {name: column for name, column in found.items() if column}
        self.table = replace(table, aliases={name: self.found.get(name, "") for name in FIELDS})

    @property
    def kind(self) -> str | None:
        """HH, HL, CA or CPUE; None for a table that is not from DATRAS."""
        if "per_hour" in self.found:
            return "CPUE"
        if "age" in self.found and "code" in self.found:
            return "CA"
        if self.found.keys() & {"count", "measured", "factor"}:
            return "HL"
        return "HH" if self.found.keys() & {"validity", "data_type", "standard"} else None

    def require(self, *names: str) -> None:
        for name in names:
            self.table.need(*FIELDS[name].split())

    def numbers(self, name: str) -> pd.Series:
        if name not in self.found:
            return pd.Series(np.nan, index=self.table.cells.index)
        numbers = self.table.numbers(name)
        return numbers.mask(numbers == -9)

    def amounts(self, name: str) -> pd.Series:
        numbers = self.numbers(name)
        self.table.refuse(numbers < 0, name, "it cannot be negative, except -9 for missing")
        return numbers

    def codes(self, name: str) -> pd.Series:
        """A column as upper-case text, empty where missing."""
        if name not in self.found:
            return pd.Series("", index=self.table.cells.index, dtype=object)
        return self.table.text(name, then=_as_codes).fillna("")

    def key(self) -> pd.DataFrame:
        self.require("year", "quarter", "vessel", "number")
        return pd.DataFrame({name: self.codes(name) for name in KEY if name in self.found})

    def hauls(self) -> pd.DataFrame:
        self.require("lon", "lat")
        if self.kind == "HH":
            self.require("minutes", "validity", "data_type", "standard")
        lon, lat = self.table.positions()
        # 9 degrees west is a real longitude, unless the stated rectangle lies elsewhere.
        elsewhere = self.codes("rectangle").str.fullmatch(r"\d\d(?!E[01])[A-M]\d")
        missing = (lat == -9) | ((lon == -9) & elsewhere)
        hauls = self.key().assign(lon=lon.mask(missing), lat=lat.mask(missing))
        for name in ("minutes", "depth", "month", "day", "standard"):
            hauls[name] = self.numbers(name)
        for name in ("validity", "data_type", "daynight", "rectangle"):
            hauls[name] = self.codes(name)
        shot = pd.to_numeric(self.codes("shot").str.replace(":", ""), errors="coerce")
        hauls["hour"] = shot // 100 + shot % 100 / 60
        hauls["bycatch"] = self.numbers("bycatch") if "bycatch" in self.found else 1.0
        hauls["product"] = self.kind == "CPUE"
        if self.kind == "CPUE":
            hauls = hauls.assign(validity="V", data_type="C", standard=1.0).drop_duplicates()
        return hauls

    def catches(self) -> pd.DataFrame:
        """Catch rows. `count` and `total` are NaN where the row does not give them."""
        rows = self.key().assign(aphia=self.numbers("aphia"), latin=self.codes("latin"))
        length = self.amounts("length")
        if self.kind == "CPUE":
            self.require("aphia", "length")
            count = self.amounts("per_hour")
            # The product states no class width; half-centimetre classes show in the lengths.
            halves = (length % 10 > 0).groupby(rows["aphia"]).transform("any").astype(float)
            unmeasured = (length == 0) & (count > 0)
            return rows.assign(
                length_cm=(length / 10).mask(unmeasured), class_cm=1 - halves / 2, count=count
            )
        self.require("measured", "length", "length_code", "count", "factor")
        if "aphia" not in self.found:
            self.require("code", "code_type")
        code, code_type = self.numbers("code"), self.codes("code_type")
        rows["tsn"] = code.where(code_type == "T")
        from_code = code.where(code_type == "W").fillna(rows["tsn"].map(APHIA_OF_TSN))
        rows["aphia"] = rows["aphia"].fillna(from_code)
        measured, length_code = self.numbers("measured"), self.codes("length_code")
        factor = self.amounts("factor").fillna(1)
        self.table.refuse(factor == 0, "factor", "it must be above 0, or -9 for missing")
        count = (self.amounts("count") * factor).where(measured.isin([1, 10]))
        whole = measured.isin([4, 7])
        return rows.assign(
            length_cm=(length * length_code.map(_CM_PER_UNIT)).round(6).mask(whole),
            class_cm=length_code.map(_CM_PER_CLASS),
            count=count,
            total=self.amounts("total").where(whole),
            category=(self.codes("category") + " " + self.codes("sex")).where(whole),
        )
