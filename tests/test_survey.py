import zipfile

import numpy as np
import pandas as pd
import pytest
from exchanges import DAB, HH, HL, exchange
from hypothesis import given
from hypothesis import strategies as st
from warned import listening, warns

import overlap
from overlap import InputError

SMALL = {"species": "cod", "length_cm": [0, 50]}
TOTAL = {"SpecVal": 4, "LngtClass": -9, "HLNoAtLngt": -9}


@pytest.mark.parametrize(
    ("haul", "catches", "prey", "expected"),
    [
        ({}, [{}, {"Sex": "F", "HLNoAtLngt": 1.5}], "cod", 13),
        ({"DataType": "C"}, [{"SubFactor": 3}], "Gadus morhua", 15),
        ({"DataType": "S", "HaulDur": 20}, [{"SubFactor": 2}], 126436, 30),
        ({}, [{"SubFactor": "-9.0000"}], "cod", 10),
        ({}, [{"SpecCodeType": "T", "SpecCode": 164712}], "cod", 10),
        ({}, [{"SpecCode": 1, "ValidAphiaID": 126436}], "cod", 10),
        (
            {},
            [
                {"LngtClass": 49},
                {"LngtClass": 50},
                {"LngtCode": ".", "LngtClass": 499},
                {"LngtCode": 0, "LngtClass": 500},
            ],
            SMALL,
            20,
        ),
        ({}, [DAB], "cod", 0),
        ({"StdSpecRecCode": 0}, [DAB], "cod", np.nan),
        ({"BycSpecRecCode": 0}, [DAB], "ling", np.nan),
        ({"BycSpecRecCode": 6}, [DAB], "ling", 0),
        ({}, [TOTAL, TOTAL, TOTAL | {"CatIdentifier": 2, "TotalNo": 1}], "cod", 200),
        ({}, [TOTAL], SMALL, np.nan),
        ({}, [{}, {"SpecVal": 0}], "cod", np.nan),
        ({}, [TOTAL | {"SpecVal": 5, "TotalNo": -9}], "cod", np.nan),
        (
            {},
            [{"SpecCode": 126751}, {"SpecCode": 125911}, {"SpecCodeType": "T", "SpecCode": 171670}],
            "Ammodytidae",
            30,
        ),
        ({}, [{"SpecCodeType": "T", "SpecCode": 999}], "capelin", np.nan),
        ({}, [{}], {"species": "cod", "length_weight": [0.01, 3]}, 10 * 0.01 * 30.5**3 / 1000),
        (
            {},
            [{}],
            {"species": "cod", "length_weight": [0.01, 3], "energy_kj_per_g": 4},
            40 * 0.01 * 30.5**3,
        ),
    ],
)
def test_catch_per_hour(read, haul, catches, prey, expected):
    np.testing.assert_allclose(read([haul], catches, prey).table["p"], expected)


def test_every_record_is_accounted_for(read):
    bad = [
        {"HaulVal": "I"},
        {"DataType": -9},
        {"HaulDur": -9},
        {"Gear": "H18"},
        {"ShootLat": -9, "ShootLong": -9},
        {"Year": 2002},
    ]
    hauls = [
        {"ShootLong": -9, "StatRec": "41E1"},
        *(row | {"HaulNo": i + 2} for i, row in enumerate(bad)),
    ]
    with warns("left-out", "HL", "2002 Q1"):
        found = read(hauls, [{}, DAB, {"HaulNo": 2}, {"HaulNo": 99}], gear=["gov"])
    assert found.table["lon"].tolist() == [-9]
    counts = found.records.groupby(["record", "status"])["count"].sum().unstack()
    assert counts.loc["hauls"].to_dict() == {"read": 7, "used": 1, "left out": 6}
    assert counts.loc["catch rows"].to_dict() == {"read": 4, "used": 1, "left out": 3}
    assert found.records["reason"].nunique() == 10


def test_station_codes_are_text(read):
    found = read([{}, {"StNo": "94"}], [{}, {"StNo": "94", "HLNoAtLngt": 1}])
    assert found.table["p"].tolist() == [10, 2]


def test_a_haul_in_two_files_counts_once(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(exchange([{}], [{}]))
    assert overlap.read_survey(tmp_path / "*.csv", ["cod"]).table["cod"].tolist() == [10]


@pytest.mark.parametrize(
    ("hauls", "prey", "message"),
    [
        ([{}], "Gadus morua", "Unknown species 'Gadus morua'. Did you mean 'Gadus morhua'"),
        ([{"ShootLat": -2.56, "ShootLong": 56.19}], "cod", "Longitude and latitude are swapped"),
        ([{"HaulDur": "half"}], "cod", "row 4: HaulDur is 'half'"),
        ([{"HaulVal": "I"}], "cod", "No haul is left to use. Left out: 1 for not valid"),
    ],
)
def test_mistakes_are_named(read, hauls, prey, message):
    with pytest.raises(InputError, match=message):
        read(hauls, [{}], prey)


def test_a_missing_file_column_or_record_type_is_named(tmp_path):
    with pytest.raises(InputError, match=r"none\.zip does not exist"):
        overlap.read_survey(tmp_path / "none.zip", ["cod"])
    with pytest.raises(InputError, match="no column 'HaulDur'"):
        overlap.read_survey(
            [pd.DataFrame([HH]).drop(columns="HaulDur"), pd.DataFrame([HL])], ["cod"]
        )
    with pytest.raises(InputError, match=r"no catch \(HL\) records"):
        overlap.read_survey(pd.DataFrame([HH]), ["cod"])
    with pytest.raises(InputError, match="no column 'lat'"):
        overlap.read_survey(pd.DataFrame({"lon": [1], "cod": [1]}), ["cod"])
    with pytest.raises(InputError, match="look swapped"):
        overlap.read_survey(pd.DataFrame({"lon": [60], "lat": [-170], "cod": [1]}), ["cod"])


TOKENS = st.sampled_from(
    [
        "",
        "-9",
        "0",
        "NA",
        "x",
        "1e999",
        "1e300",
        "-1",
        "1,5",
        '"',
        "2.5",
        "C",
        "T",
        ".",
        "HH",
        "RecordType",
        "\n",
        "é",
        "٣",
        "9" * 30,
    ]
)


@given(st.lists(st.tuples(st.integers(0, 200), TOKENS), max_size=4), st.integers(0, 3000))
@pytest.mark.slow
def test_any_damage_ends_in_a_result_or_our_own_error(tmp_path_factory, edits, length):
    cells = exchange([{}, {"HaulNo": 2}], [{}, TOTAL | {"HaulNo": 2}]).split(",")
    for place, token in edits:
        cells[place % len(cells)] = token
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(",".join(cells)[: length if length % 5 == 1 else None], encoding="utf-8")
    try:
        table = overlap.read_survey(path, {"all": "cod", "small": SMALL}).table
    except InputError as error:
        assert len(str(error)) > 20
    else:
        assert len(table) in (1, 2)
        assert not (table[["all", "small"]] < 0).any(axis=None)
        assert not np.isinf(table[["all", "small"]]).any(axis=None)


def test_plain_tables_in_long_form_with_effort():
    long = pd.DataFrame(
        {
            "tow": [1, 1, 1, 2, 3],
            "Long": [185] * 5,
            "Lat": [-40, -40, -40, -41, -42],
            "hours": [2, 2, 2, 1, 0],
            "Species": ["Gadus morhua", "Gadus morhua", "hoki", "hoki", "hoki"],
            "catch": [4, 6, 1, 3, 3],
            "length_cm": [20, 60, 1, 1, 1],
        }
    )
    found = overlap.read_survey(
        long, {"hoki": "Hoki", "cod": "cod", "small": SMALL}, columns={"effort": "hours"}
    )
    assert found.table[["lon", "hoki", "cod", "small"]].to_numpy().tolist() == [
        [-175, 0.5, 5, 2],
        [-175, 3, 0, 0],
    ]
    assert found.records.iloc[2].tolist() == ["hauls", "left out", "no positive effort", 1]


def test_a_bad_column_matters_only_if_it_is_used(survey):
    table = survey.assign(salinity=np.where(survey.index == 7, np.inf, 35))
    hauls = overlap.read_survey(table, ["cod"])
    with pytest.raises(
        InputError, match="row 8: salinity is 'inf', but it must be a finite number"
    ):
        overlap.fit_surfaces(hauls, surface={"formula": "s(salinity)"})


NINE = [
    "Clupea harengus",
    "Gadus morhua",
    "Melanogrammus aeglefinus",
    "Merlangius merlangus",
    "Pleuronectes platessa",
    "Pollachius virens",
    "Scomber scombrus",
    "Sprattus sprattus",
    "Trisopterus esmarkii",
]


@pytest.mark.slow
def test_catch_per_hour_matches_the_product_of_ices(data):
    with zipfile.ZipFile(data / "ices-cpue-product.zip") as archive:
        product = pd.read_csv(archive.open(archive.namelist()[0]), dtype={"SubArea": str})
    key = ["Year", "Quarter", "Ship", "HaulNo", "ShootLat", "ShootLong"]
    theirs = product.groupby([*key, "Species"])["CPUE_number_per_hour"].sum()
    theirs = theirs[theirs > 0]

    def totals(files, place):
        table = overlap.read_survey(files, NINE).table
        table["number"] = table["haul"].str.split(":").str[place].astype(int)
        return (
            table.set_index(["year", "quarter", "vessel", "number", "lat", "lon"])[NINE]
            .stack()
            .rename_axis(theirs.index.names)
            .reindex(theirs.index)
        )

    ours = totals(data / "ns-ibts" / "*.zip", -1)
    print(f"{(abs(ours / theirs - 1) < 0.01).sum()} of {len(theirs)} totals agree")
    assert len(theirs) > 40_000
    assert (abs(ours / theirs - 1) < 0.01).mean() >= 0.999
    np.testing.assert_allclose(totals(data / "ices-cpue-product.zip", -1), theirs)


@pytest.mark.parametrize(
    ("pattern", "hauls"),
    [
        ("ns-ibts-1980s/*.gz", 2902),
        ("datras-layouts/BITS*", 555),
        ("datras-layouts/NS-IBTS*", 398),
        ("datras-layouts/new-*", 2),
    ],
)
def test_every_layout(data, pattern, hauls):
    table = overlap.read_survey(data / pattern, ["cod", "poor cod"]).table
    assert len(table) == hauls
    assert table["cod"].notna().mean() > 0.99
    assert table["poor cod"].sum() > 0


@pytest.mark.slow
def test_two_releases_of_one_survey_agree_and_count_once(data):
    files = [
        data / "ns-ibts/NS-IBTS_2009.zip",
        data / "datras-layouts/NS-IBTS_2009Q1_layout-of-2010.zip",
    ]
    new, old, both = (
        overlap.read_survey(f, ["whiting"], quarters=[1]).table for f in (*files, files)
    )
    pairs = new.merge(old, on=["lon", "lat", "day", "hour"])
    assert np.isclose(pairs["whiting_x"], pairs["whiting_y"], rtol=0.01).mean() > 0.8
    assert len(both) <= max(len(new), len(old)) + 5


def test_long_tables_keep_hauls_and_size_classes_apart():
    rows = pd.DataFrame(
        {
            "trip": [1, 1, 2],
            "lon": 1,
            "lat": 56,
            "species": ["cod <20", "cod >20", "cod <20"],
            "cpue": [100, 1, 10],
        }
    )
    with pytest.raises(InputError, match="tells hauls apart as columns.haul"):
        overlap.read_survey(rows, ["cod <20"])
    found = overlap.read_survey(
        [rows[:2], rows[2:]], ["cod <20", "cod >20"], columns={"haul": "trip"}
    )
    assert found.table[found.prey].to_numpy().tolist() == [[100, 1], [10, 0]]
    with pytest.raises(InputError, match="no rows of 'hake'"):
        overlap.read_survey(rows, ["hake"], columns={"haul": "trip"})


def test_a_copied_file_and_an_unnamed_effort_do_not_pass_in_silence(survey):
    with listening() as warned:
        found = overlap.read_survey([survey.assign(tow_duration=0.5), survey], "cod")
    assert len(found.table) == len(survey)
    assert warned("left-out", len(survey), "file")
    assert warned("ambiguous-catch", "tow_duration", "columns.effort")
