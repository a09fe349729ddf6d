"""Codes for missing, positions, dates and R's files, in any table."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from conftest import stations

import overlap
from overlap import InputError
from overlap.diet.samples import read_diet
from overlap.diet.settings import DietSettings
from overlap.kernels.sites import read_sites

HAULS = stations()
TEMPERATURE = np.linspace(4, 11, 60).round(2)


def read(table, **options):
    return overlap.read_survey(table, "cod", **options).table


@pytest.mark.parametrize(
    "code", [-9999, -999, -99.9, -9, 999, 9999, 99.9, -32768, 1e20, 9.96921e36]
)
@pytest.mark.parametrize("kind", [float, np.float32, str])
@pytest.mark.slow
def test_codes_for_missing_are_not_values(code, kind, warned):
    temp = pd.Series(np.r_[code, code, TEMPERATURE[2:]]).astype(kind)
    np.testing.assert_allclose(
        read(HAULS.assign(temp=temp))["temp"], np.r_[[np.nan] * 2, TEMPERATURE[2:]], rtol=1e-6
    )
    assert warned("counted-as-unknown", "2 times")
    assert read(HAULS.assign(temp=temp), missing=[])["temp"].notna().all()


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("elevation", np.r_[-999, np.linspace(-1200, -100, 59)]),
        ("depth", np.r_[999, 99, np.linspace(20, 1300, 58)]),
        ("cod", np.r_[9999, 999, 99, 0, np.geomspace(1, 3e4, 56)]),
        ("lon", np.r_[-99, np.linspace(-100, -95, 59)]),
        ("lon", np.r_[-9, -9, np.linspace(-8.9, -5, 58)]),
    ],
)
def test_a_real_value_that_looks_like_a_code_stays(column, values, warned):
    assert read(HAULS.assign(**{column: values}))[column].tolist() == values.tolist()
    assert not warned("counted-as-unknown") and not warned("suspect-records", "missing")


def test_codes_in_catches_positions_and_labels(warned):
    table = HAULS.assign(sediment=["mud", "sand", "-999"] * 20)
    table.loc[0, "cod"], table.loc[1, "lat"], table.loc[2, "year"] = -9, 99.99, -9999
    found = read(table)
    assert (len(found), found["cod"].isna().sum()) == (58, 1)
    assert set(found["sediment"].dropna()) == {"mud", "sand"}
    assert warned("counted-as-unknown", "sediment", "-999")


def test_users_declare_their_own_codes(warned):
    table = HAULS.astype({"cod": object}).assign(depth=np.r_[0, np.full(59, 40)])
    table.loc[1:2, "cod"] = [-1, "nd"]
    with pytest.raises(InputError, match="finite number"):
        read(table)
    found = read(table, missing={"cod": [-1, "ND"], "depth": 0})
    assert found[["cod", "depth"]].isna().sum().tolist() == [2, 1]
    assert (found["cod"] == 0).sum() == 20
    assert warned("counted-as-unknown", "2 in cod", "1 in depth")
    diet = pd.DataFrame({"site": ["a", "b"], "kg": [-1, 3], "dab": [1, 2]})
    supply = pd.DataFrame({"site": ["A ", "B"], "cod": [1.5, 2.5], "dab": [2.5, 1.5]})
    eaten = read_diet(diet, supply, DietSettings(missing=[-1], columns={"cod": "kg"})).eaten
    np.testing.assert_array_equal(eaten, [[np.nan, 1], [3, 2]])


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"lat_deg": 56, "lat_min": 15, "lon_deg": -2, "lon_min": 30}, {}),
        ({"LatDegrees": 56, "LatMinutes": 15, "LongDegrees": 2, "LongMinutes": 30, "EW": "W"}, {}),
        ({"lat": 56, "lat_min": 14, "lat_sec": 60, "lon": 2.5, "lon_hem": "West"}, {}),
        ({"lat": "56°15.0'N", "lon": "002° 30' 00\" W"}, {}),
        ({"lat": "N56 15,0", "lon": "-2 30"}, {}),
        ({"lat": "56.25N", "lon": "2.5 W"}, {}),
        ({"a": 56, "b": 15, "lon": -362.5 + 360}, {"columns": {"lat": ["a", "b"]}}),
        ({"lat": 56.25, "lon": 357.5, "lat_min": 56.1, "lat_max": 56.3}, {}),
    ],
)
def test_degrees_however_they_are_written(columns, options):
    found = read(pd.DataFrame([columns | {"cod": 1}]), **options)
    assert found[["lon", "lat"]].to_numpy().tolist() == [[-2.5, 56.25]]


def test_signs_that_degrees_can_lose(tmp_path, warned):
    (tmp_path / "a.csv").write_text("lat,lon_deg,lon_min,cod\n56,-0,30,1\n57,0,-15,1\n58,0,30,1\n")
    assert read(tmp_path / "a.csv")["lon"].tolist() == [-0.5, -0.25, 0.5]
    assert read(HAULS.assign(lon=-181 - HAULS["lon"]))["lon"][0] == pytest.approx(
        179 - HAULS["lon"][0]
    )
    read(pd.DataFrame({"lat": 56.5, "lon_deg": [-1, 0], "lon_min": 30, "cod": 1}))
    assert warned("suspect-records", 0, 1)
    read(HAULS.assign(lat=HAULS["lat"] // 1 + (HAULS["lat"] % 1 * 0.6).round(4)))
    assert warned("suspect-units", "minutes")


@pytest.mark.parametrize(
    ("crs", "metres", "options"),
    [
        ("EPSG:32631", 1, {}),
        ("EPSG:32631", 1000, {}),
        ("+proj=utm +zone=31 +units=km", 1000, {}),
        ("+proj=laea +lat_0=56 +lon_0=3", 1000, {"xy_units": "km"}),
    ],
)
def test_projected_positions(crs, metres, options):
    system = crs.removesuffix(" +units=km")
    forward = pyproj.Transformer.from_crs(4326, system, always_xy=True)
    x, y = forward.transform(HAULS["lon"], HAULS["lat"])
    table = HAULS.drop(columns=["lon", "lat"]).assign(X=x / metres, Y=y / metres)
    found = read(table, crs=crs, **options)
    np.testing.assert_allclose(found[["lon", "lat"]], HAULS[["lon", "lat"]], atol=1e-6)
    with pytest.raises(InputError, match="Set xy_units" if options else "Set crs"):
        read(table, crs=crs if options else None)
    if crs == "EPSG:32631":
        with pytest.raises(InputError, match="far outside|Set xy_units"):
            read(table, crs=crs, columns={"x": "Y", "y": "X"})


def test_day_numbers_of_r_and_of_spreadsheets():
    table = HAULS.drop(columns="year").assign(date=17600)
    with pytest.raises(InputError, match="in 2018 as R counts, and in 1948 as a spreadsheet"):
        read(table)
    for year, day in ((2018, "2018-03-10"), (1948, "1948-03-08")):
        assert read(table.assign(year=year))["time"][0] == pd.Timestamp(day)
    assert read(table.assign(date=43169))["time"][0] == pd.Timestamp("2018-03-10")


def test_a_date_that_contradicts_its_year(warned):
    assert set(read(HAULS.assign(date="2014-12-30", year=2015))["year"]) == {2015}
    assert warned("suspect-records", 60, "year")
    with pytest.raises(InputError, match="row 2: year is '2016', but its date is 2014-12-30"):
        read(HAULS.assign(date="2014-12-30"))
    assert len(read(HAULS.assign(date="2014-12-30"), columns={"date": ""})) == 60


def test_the_files_of_r(tmp_path):
    rdata = pytest.importorskip("rdata")
    hauls = HAULS.drop(columns="cod").assign(vessel=pd.Categorical(["Tern", "Wren"] * 30))
    hauls["depth"] = pd.array([None, *range(20, 79)], dtype="Int32")
    rdata.write_rds(tmp_path / "a.rds", hauls.assign(cod=HAULS["cod"]))
    rdata.write_rda(
        tmp_path / "b.rda", {"h": hauls, "c": HAULS[["haul", "cod"]], "n": np.arange(3)}
    )
    pd.testing.assert_frame_equal(read(tmp_path / "a.rds"), read(hauls.assign(cod=HAULS["cod"])))
    joined = read(f"{tmp_path}/b.rda#h", catches=f"{tmp_path}/b.rda#c")
    assert joined["cod"].tolist() == HAULS["cod"].tolist()
    (tmp_path / "c.rds").write_text("lon,lat")
    with pytest.raises(InputError, match="cannot be read as R's data"):
        read(tmp_path / "c.rds")


@pytest.mark.parametrize(("kind", "number"), [("Date", 17600), ("POSIXct", 17600 * 86400)])
def test_the_dates_in_a_file_of_r(tmp_path, kind, number):
    pytest.importorskip("rdata")

    # R's own text form of a data frame of one row
    def texts(*words):
        return f"16 {len(words)} " + " ".join(f"262153 {len(word)} {word}" for word in words)

    def attribute(name, value):
        return f"1026 1 262153 {len(name)} {name} {value}"

    columns = f"14 1 2.5 14 1 56.5 14 1 3 782 1 {number} {attribute('class', texts(kind))} 254"
    about = attribute("names", texts("lon", "lat", "cod", "date"))
    about += f" 1026 511 {texts('data.frame')} {attribute('row.names', '13 2 NA -1')} 254"
    body = f"A 3 262912 197888 5 UTF-8 787 4 {columns} {about} "
    (tmp_path / "a.rds").write_bytes(body.replace(" ", "\n").encode())
    assert read(tmp_path / "a.rds")["time"].item() == pd.Timestamp("2018-03-10")


def test_sites_take_columns_and_say_when_their_counts_were_not_found(warned):
    x, y = pyproj.Transformer.from_crs(4326, 27700, always_xy=True).transform(
        [-1.6, -1.4], [55.6, 55.2]
    )
    sites = pd.DataFrame({"rock": ["a", "b"], "E": x, "N": y, "pups": [30, 10], "kind": "grey"})
    cube, columns = overlap.simulated_cube(), {"site": "rock", "x": "E", "y": "N"}
    options = {"crs": 27700, "kernel": "range", "range_km": 80, "distance": "straight"}
    overlap.predator_weights(cube, sites, columns=columns, **options)
    assert warned("incomplete-counts", "pups", "columns.animals")
    found = overlap.predator_weights(
        cube, sites, columns=columns | {"animals": "pups"}, where={"rock": "A"}, **options
    )
    np.testing.assert_allclose(
        found.places[["lon", "lat", "animals"]], [[-1.6, 55.6, 30]], atol=1e-5
    )


def test_thousands_beside_decimal_commas_get_a_remedy(tmp_path):
    (tmp_path / "s.csv").write_text("site;lon;lat;animals\nMay;-2,5;56,2;2.300\n")
    with pytest.raises(InputError, match="without marks for thousands"):
        read_sites(tmp_path / "s.csv")


@pytest.mark.parametrize("clock", ["14", "1400", "140000", "2:00 PM", "14:00:00.0"])
def test_times_of_day(clock):
    table = HAULS[:2].assign(date="2015-12-31", year=2015, time=[clock, "9999"])
    assert read(table)["time"].astype(str).tolist() == [
        "2015-12-31 14:00:00",
        "2015-12-31 00:00:00",
    ]


def test_a_large_catch_is_not_lost_for_being_99(warned):
    assert read(HAULS.assign(cod=[99, 99, *range(29), *range(29)]))["cod"].max() == 99
    assert warned("suspect-records", "2 times", "missing = [99]")
