"""Every kind of input table, saved in every ordinary way, must read like the clean file."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from conftest import PREY
from warned import listening

import overlap
from overlap import InputError
from overlap.diet.availability import read_availability
from overlap.diet.samples import read_diet
from overlap.kernels.sites import read_sites
from overlap.kernels.tracks import read_track
from overlap.response.settings import ResponseSettings
from overlap.surface.covariate_files import open_covariate
from overlap.surface.settings import Covariate
from overlap.survey.simulation import as_exchange, simulate_survey
from overlap.tables import files, read_table
from overlap.tables.times import read_times
from overlap.tables.write import csv_text

SUPPLY = (
    "site,year,prey,mean,sd\nSkålö,2001,cod,1.5,0.25\nSkålö,2001,sprat,1200.5,30\n"
    "May,2001,cod,2.25,0.5\nMay,2001,sprat,80,8\n"
)
DIET = "site,year,cod,sprat\nSkålö,2001,3.5,0\nMay,2001,1.25,1044\n"
SETTINGS = ResponseSettings(model="composition")


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def supply_values(path):
    supply = read_availability(path)
    return pd.DataFrame(np.hstack([supply.mean, supply.sd]), supply.keys.iloc[:, 0].to_numpy())


def covariate_values(path):
    lon, lat = np.reshape(np.meshgrid(np.linspace(-5, 9, 20), np.linspace(51, 61, 20)), (2, -1))
    return pd.DataFrame(
        open_covariate("mud", Covariate(file=path, reach_km=9e3)).at([0], lon, lat, False)
    )


KINDS = {
    "hauls": (
        "haul,time,lon,lat,depth,cod\nÅ1,2001-02-13 10:30,-1.5,56.25,40.5,0\nÅ2,2001-08-02 "
        "11:00,2.125,57.5,,1200.5\nÅ3,2002-08-25 09:00,3,58,80,7\n",
        lambda path: overlap.read_survey(path, ["cod"]).tidy(),
    ),
    "sites": (
        "site,lon,lat,weight\nSkålö,-2.56,56.19,1.5\nSkålö,-1.63,55.63,1\nMay,0.17,53.48,2\n",
        lambda path: read_sites(path).places,
    ),
    "diet": (DIET, lambda path: pd.DataFrame(read_diet(path, frame(SUPPLY), SETTINGS).eaten)),
    "availability": (SUPPLY, supply_values),
    "track": (
        "animal,time,lon,lat,dry\nBjörn,2008-04-13 15:08,-2.75,56.5,true\nBjörn,2008-04-14 "
        "01:00,-2.5,56.25,false\n",
        read_track,
    ),
    "covariate": (
        "lon,lat,mud,note\n-1.5,56.25,12.5,é\n2.125,57.5,3,b\n3,58,0.25,c\n",
        covariate_values,
    ),
}
SYNONYMS = {
    "lon": "ShootLong",
    "lat": "Latitude (°N)",
    "time": "Date_Time",
    "site": "Site name",
    "prey": "Species",
}


def header(text, change):
    first, rest = text.split("\n", 1)
    return ",".join(map(change, first.split(","))) + "\n" + rest


def workbook(text):
    table, buffer = pd.read_csv(io.StringIO(text)), io.BytesIO()
    if "time" in table:
        table["time"] = pd.to_datetime(table["time"])
    with pd.ExcelWriter(buffer) as book:
        pd.DataFrame({"Notes": ["made in 2020"]}).to_excel(book, sheet_name="About", index=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    return buffer.getvalue()


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("Disclaimer.txt", "Thank you, and please cite us.")
        archive.writestr("table.csv", text)
    return buffer.getvalue()


def decimal_commas(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


def numbered(text):
    table = frame(text).replace("", "NA")
    return table.set_axis(table.index + 1)


SAVED = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda t: t.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-le"),
    "Windows-1252": lambda t: t.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": lambda t: t.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "semicolons and decimal commas": decimal_commas,
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "sep line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "title and empty rows": lambda t: (
        "Survey of lat and lon by site, 2001\n\n" + t.replace("\n", "\n\n") + ",,,\n"
    ),
    "upper case": lambda t: header(t, str.upper),
    "synonyms": lambda t: header(t, lambda name: SYNONYMS.get(name, name)),
    "stray spaces": lambda t: t.replace(",", " , ").replace("\n", " \n"),
    "trailing separators": lambda t: t.replace("\n", ",\n"),
    "typographic minus": lambda t: re.sub(r"(^|,)-", "\\1\u2212", t, flags=re.M),
    "day first": lambda t: re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", t),
    "month first": lambda t: re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\2/\3/\1", t),
    "write.csv": lambda t: numbered(t).to_csv(quoting=1),
    "write.table": lambda t: numbered(t).to_csv(sep=" ", quoting=1, index_label=False),
    "workbook": workbook,
    "zip": zipped,
    "gzip": lambda t: gzip.compress(t.encode()),
}


def saved(folder, content, name="table.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_any_table_in_any_form(kind, how, tmp_path):
    text, read = KINDS[kind]
    clean = read(saved(tmp_path, text, "clean.csv"))
    pd.testing.assert_frame_equal(read(saved(tmp_path, SAVED[how](text))), clean, check_dtype=False)


@pytest.mark.parametrize("kind", KINDS)
def test_a_dataframe_reads_like_its_file(kind, tmp_path):
    text, read = KINDS[kind]
    pd.testing.assert_frame_equal(
        read(pd.read_csv(io.StringIO(text))), read(saved(tmp_path, text)), check_dtype=False
    )


@pytest.mark.parametrize(
    "how",
    [
        "UTF-16 with tabs",
        "semicolons and decimal commas",
        "title and empty rows",
        "stray spaces",
        "zip",
    ],
)
def test_datras_in_any_form(how, tmp_path):
    survey = simulate_survey(PREY, [2001], 20)
    path = saved(tmp_path, SAVED[how](as_exchange(survey, {"cod": (126436, 30)})))
    np.testing.assert_allclose(
        overlap.read_survey(path, ["cod"]).table["cod"], survey["cod"], atol=0.01
    )


def test_the_clean_files_hold_what_they_say(tmp_path):
    hauls = KINDS["hauls"][1](saved(tmp_path, KINDS["hauls"][0]))
    assert hauls.drop(columns="depth").to_numpy().tolist()[1] == [
        "Å2",
        2001,
        3,
        2.125,
        57.5,
        "44F2",
        1200.5,
    ]
    assert read_sites(saved(tmp_path, KINDS["sites"][0])).places["share"].tolist() == [0.6, 0.4, 1]


def test_long_and_wide_forms_agree():
    wide = read_diet(frame(DIET), frame(SUPPLY), SETTINGS)
    long_diet = frame(DIET).melt(["site", "year"], var_name="Species", value_name="amount")
    wide_supply = frame(
        "site,year,cod,sprat,cod_sd,sprat_sd\nmay,2001.0,2.25,80,0.5,8\nSKÅLÖ,2001,1.5,1200.5,0.25,30"
    )
    other = read_diet(long_diet, wide_supply, SETTINGS)
    assert wide.eaten.tolist() == other.eaten.tolist() == [[3.5, 0], [1.25, 1044]]
    assert wide.availability.sd.tolist() == other.availability.sd.tolist() == [[0.25, 30], [0.5, 8]]


def column(tmp_path, text, name="v"):
    return read_table(saved(tmp_path, text), ["k", name])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('k,v\na,"1,234.5"\nb,"2,000"\n', [1234.5, 2000]),
        ("k;v\na;1.234,5\nb;2.000\n", [1234.5, 2000]),
        ("k;v;w\na;1,234;0,5\n", [1.234]),
        ('k,v,w\na,"1,234",0.5\n', [1234]),
        ("k;v\na;1 234,5\n", [1234.5]),
        ("k,v\na,1E-3\nb,n/a\n", [0.001, np.nan]),
    ],
)
def test_numbers(text, expected, tmp_path):
    np.testing.assert_array_equal(column(tmp_path, text).numbers("v"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('k,v\na,"1,234"\n', "row 2: v is '1,234', but the comma could mark decimals or thousands"),
        ("k;v;w\na;1.234;0,5\n", "point is ambiguous"),
        ("k;v\na;1,5\nb;2.5\n", "mixes decimal commas"),
        ("title\n\nk,v\na,1\nb,#DIV/0!\n", "row 5: v is '#DIV/0!'"),
        ("k,v\na,inf\n", "finite number"),
        ("k,v\na,1,5\nb,2\n", "row 2: 3 cells under 2 column names"),
        ("k,v,w\na,1,2\nb,1,2\nc,1", "ends in mid-row"),
        ('k,v\n"a,1\nb,2\n', "quotation mark"),
        ("k,v,V\na,1,2\n".replace("v,", "v ,").replace("V", "v"), "two columns"),
        ("k,v\n", "no rows"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0....", "Save it as .xlsx"),
        (b"PK\x03\x04 cut short", "cannot be read"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        column(tmp_path, text).numbers("v")


def test_day_and_month_come_from_another_column_or_are_refused(tmp_path):
    with pytest.raises(InputError, match="either way round"):
        read_times(column(tmp_path, "date\n01/08/2001\n", "date"))
    assert read_times(column(tmp_path, "date,quarter\n01/08/2001,3\n", "date")).dt.month.item() == 8
    assert read_times(column(tmp_path, "date,month\n01/08/2001,1\n", "date")).dt.day.item() == 8
    for spelling in (
        "01.08.2001",
        "1 Aug 2001",
        "20010801",
        "37104",
        "2001/08/01",
        "2001-08-01T01:00:00+01:00",
    ):
        assert read_times(
            column(tmp_path, f"k,date\na,{spelling}\n", "date")
        ).item() == pd.Timestamp("2001-08-01")
    assert read_times(
        column(tmp_path, "date,time\n2001-08-01,9:30\n", "date")
    ).item() == pd.Timestamp("2001-08-01 09:30")
    with pytest.raises(InputError, match="year in full"):
        read_times(column(tmp_path, "k,date\na,01/08/01\n", "date"))


def test_codes_stay_text(tmp_path):
    assert column(tmp_path, "k,v\n0094,41E7\n0095,42E7\n").cells.to_numpy().tolist()[0] == [
        "0094",
        "41E7",
    ]


def test_a_rectangle_made_a_number_comes_from_the_position_or_is_refused(tmp_path):
    with_position = saved(tmp_path, "StatRec,lon,lat,cod\n4.10E+08,-2.56,56.19,1\n")
    assert overlap.read_survey(with_position, ["cod"]).table["rectangle"].item() == "41E7"
    for code in ("4.10E+08", "410000000"):
        with pytest.raises(InputError, match="spreadsheet"):
            overlap.read_survey(saved(tmp_path, f"StatRec,cod\n{code},1\n"), ["cod"])


def test_rows_of_units_and_totals_are_left_out_aloud(tmp_path):
    with listening() as warned:
        table = column(tmp_path, "k,v\n,kg\na,1\nb,2\nTotal,3\n")
    assert table.numbers("v").tolist() == [1, 2]
    assert warned("left-out", "row 2", "units") and warned("left-out", "row 5", "totals")


def test_a_workbook_with_two_tables_needs_its_sheet_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for value, name in enumerate("AB"):
            pd.DataFrame({"k": ["a"], "v": [value]}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(InputError, match="several tables"):
        read_table(tmp_path / "b.xlsx", ["k", "v"])
    assert read_table(tmp_path / "b.xlsx#B", ["k", "v"]).numbers("v").item() == 1


@pytest.mark.parametrize("how", ["zip", "gzip"])
def test_the_limit_on_unzipped_size(how, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNZIPPED_BYTES", 1000)
    with pytest.raises(InputError, match="limit of .* unzipped. Split it"):
        column(tmp_path, SAVED[how]("k,v\n" + "a,1\n" * 1000))


def test_formulas_are_defused_on_writing_and_restored_on_reading(tmp_path):
    names = ["=SUM(A1)", "+1", "-x", "@a", "plain"]
    text = csv_text(pd.DataFrame({"k": names, "v": -1.5}))
    assert [line[0] for line in text.splitlines()[1:]] == ["'", "'", "'", "'", "p"]
    assert column(tmp_path, text).text("k").tolist() == names
