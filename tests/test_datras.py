"""What DATRAS records mean in any survey: recording codes, taxa, weights and swept areas."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from exchanges import DAB, HH, HL, KEY

import overlap
from overlap import InputError

NAN = np.nan
WEIGHED = {"columns": {"catch": "CatCatchWgt"}}
APHIA = {"cod": 126436, "herring": 126417, "plaice": 127143, "bib": 126445, "sandeel": 126751}


@pytest.mark.parametrize(
    ("survey", "standard", "bycatch", "known"),
    [
        ("NS-IBTS", 1, 0, "cod herring plaice"),
        ("NS-IBTS", 2, 0, "herring"),
        ("NS-IBTS", 3, 1, "cod bib sandeel"),
        ("NS-IBTS", 0, 3, "bib"),
        ("NS-IBTS", 4, 5, ""),
        ("BITS", 1, 0, "cod herring"),
        ("BITS", 3, 4, "cod plaice"),
        ("NSSS", 1, 0, "sandeel"),
        ("BTS", 1, 0, "plaice"),
        ("BTS", 0, 1, ""),
        ("EVHOE", 1, 0, ""),
        ("EVHOE", 3, 1, ""),
        ("EVHOE", 1, 2, "cod herring plaice bib sandeel"),
    ],
)
@pytest.mark.slow
def test_the_codes_decide_what_a_haul_speaks_for_and_never_its_catch(
    read, survey, standard, bycatch, known
):
    key = {"Survey": survey}
    haul = key | {"StdSpecRecCode": standard, "BycSpecRecCode": bycatch}
    for name, aphia in APHIA.items():
        rows = [key | {"SpecCode": aphia, "LngtClass": 20}, key | DAB | {"HaulNo": 2}]
        found = read([haul, haul | {"HaulNo": 2}], rows, name).table["p"]
        np.testing.assert_array_equal(found, [10, 0] if name in known.split() else [NAN, NAN], name)


def test_users_give_a_surveys_standard_species(read, warned):
    hauls = [{"BycSpecRecCode": 0}]
    assert read(hauls, [DAB], "hake").table["p"].isna().all()
    assert warned("counted-as-unknown", "1 of 1", prey=["p"])
    for given in (["hake"], {"s": ["Merluccius"]}):
        assert read(hauls, [DAB], "hake", standard_species=given).table["p"].item() == 0
    with pytest.raises(InputError, match="names the survey EVHOE"):
        read(hauls, [DAB], standard_species={"EVHOE": ["hake"]})


def test_a_station_without_oxygen_is_an_empty_haul(read, warned):
    dead = {"HaulNo": 2, "HaulVal": "N", "HaulDur": -9, "DataType": -9, "StdSpecRecCode": 0}
    table = read([{}, dead], [{}]).table
    assert table[["p", "effort"]].to_numpy().tolist() == [[10, 0.5], [0, 0.5]]
    assert warned("counted-as-zero", 1, "HaulVal N")
    assert len(warned("counted-as-zero")) == 1
    assert len(read([{}, dead], [{}], validity=["V"]).table) == 1


@pytest.mark.parametrize(
    ("haul", "row", "expected", "warning"),
    [
        ({}, {"SubFactor": -9, "TotalNo": 35, "NoMeas": 5}, 70, ("filled", "TotalNo / NoMeas", 1)),
        ({}, {"SubFactor": -9, "NoMeas": -9}, 10, ("filled", "1 in 1")),
        (
            {"DataType": "C"},
            {"SubFactor": -9, "TotalNo": 5, "NoMeas": 2},
            5,
            ("filled", "SubFactor"),
        ),
        ({}, {"SpecVal": 2}, 10, None),
        ({}, {"SpecVal": 9}, NAN, ("counted-as-unknown", "SpecVal 9")),
        ({}, {"HLNoAtLngt": -9999}, NAN, ("counted-as-unknown", "-9999")),
    ],
)
def test_raising(read, warned, haul, row, expected, warning):
    np.testing.assert_allclose(read([haul], [row]).table["p"], expected)
    assert warned(*warning) if warning else not warned()


def test_a_length_that_the_species_cannot_reach_is_unknown(read, warned):
    hauls, rows = [{}, {"HaulNo": 2}], [{}, {"HaulNo": 2, "LngtClass": 310}]
    assert read(hauls, rows).table["p"].tolist() == [10, 10]
    assert not warned()
    found = read(hauls, rows, {"species": "cod", "length_cm": [0, 50]})
    np.testing.assert_array_equal(found.table["p"], [10, NAN])
    assert warned("suspect-records", "310 cm", prey=["p"])
    odd = [row | {"SpecCode": 555} for row in rows]
    read(hauls, odd, {"species": 555, "length_weight": [0.01, 3]})
    assert warned("suspect-records", "30 to 310 cm")


@pytest.mark.slow
def test_genera_and_families_pool_their_members_or_say_that_they_cannot(read, warned):
    def rate(codes, prey, **row):
        return read([{}], [{"SpecCode": code} | row for code in codes], prey).table["p"].item()

    assert rate([151520, 159587, 125909, 777], "sand lance") == 30
    assert rate([126444, 126446, 126436], "Trisopterus") == 20
    assert rate([126892, 125999, 126436], "Gobiidae") == 20
    assert rate([173002], "sole", SpecCodeType="T") == 10
    assert not warned()
    assert rate([126892, 777], "Gobiidae") == 10
    assert warned("ambiguous-catch", 1, "Aphia IDs")
    assert rate([105711, 105883], 105711) == 10
    assert warned("ambiguous-catch", "genus", "IDs")
    assert rate([125909], "Ammodytes marinus") == 0
    assert warned("ambiguous-catch", "Ammodytes")
    names = {105883: "Raja clavata", 105887: "Raja montagui", 126436: "Gadus morhua"}
    rows = [{"SpecCode": code, "ScientificName_WoRMS": name} for code, name in names.items()]
    assert read([{}], rows, "Raja").table["p"].item() == 20


def test_hauls_of_the_product_that_share_a_key_stay_apart():
    product = pd.DataFrame([KEY] * 3).drop(columns=["StNo", "Country"])
    product = product.assign(ShootLat=[54, 58, 58], ShootLong=2, AphiaID=126436, LngtClas=300)
    found = overlap.read_survey(product.assign(CPUE_number_per_hour=[1, 2, 4]), "cod")
    assert found.table["cod"].tolist() == [1, 6]


@pytest.mark.parametrize(
    ("haul", "rows", "prey", "kg_per_hour"),
    [
        ({}, [{}, {"LngtClass": 31}, {"Sex": "F"}], {}, 6),
        ({}, [{}, {"CatIdentifier": 2, "CatCatchWgt": 1000}], {}, 8),
        ({"DataType": "C"}, [{}], {}, 3),
        ({}, [{}], {"units": "g h-1"}, 6000),
        ({}, [{"SpecVal": 4, "LngtClass": -9, "HLNoAtLngt": -9}], {}, 6),
        ({}, [{}, {"LngtClass": 20}], {"length_cm": [25, 99]}, 6 / (1 + (20.5 / 30.5) ** 3)),
        ({}, [{"CatCatchWgt": -9}], {}, NAN),
        ({}, [{"CatCatchWgt": 14}], {}, NAN),  # in units of 100 g
        ({}, [{"CatCatchWgt": 14}], {"length_weight": [0.01, 3]}, 0.1 * 30.5**3 / 1000),
    ],
)
def test_weights(read, warned, haul, rows, prey, kg_per_hour):
    rows = [{"CatCatchWgt": 3000} | row for row in rows]
    found = read([haul], rows, {"species": "cod"} | prey, **WEIGHED)
    np.testing.assert_allclose(found.table["p"], kg_per_hour)
    assert found.units["p"] == prey.get("units", "kg h-1")
    assert bool(warned("biased-catches", prey=["p"])) == np.isnan(kg_per_hour)


def test_swept_area_comes_from_distance_and_spread_with_its_gaps_counted(read, warned):
    gear = {"Distance": 4000, "WingSpread": 20, "DoorSpread": 80, "GroundSpeed": -9}
    gear |= {"HaulLat": -9, "HaulLong": -9}
    changes = [
        {},
        {"DataType": "C"},
        {"Distance": -9, "GroundSpeed": 4},
        {"Distance": 4, "HaulLat": 56.22, "HaulLong": -2.56},
        {"WingSpread": -9},
    ]
    hauls = [gear | change | {"HaulNo": n} for n, change in enumerate(changes)]
    rows = [{"HaulNo": n} for n in range(5)]
    found = read(hauls, rows, swept_area="wings")
    km = np.array([4, 4, 2 * 1.852, 0.03 * 111.34])
    np.testing.assert_allclose(found.table["p"], [5, 2.5, 5, 5] / (km * 0.02), rtol=1e-3)
    assert found.units["p"] == "count km-2"
    assert warned("left-out", "1 of 5", "swept area")
    assert warned("filled", "1 from speed", "1 from their two positions")
    per_hectare = {"species": "cod", "units": "n/ha"}
    assert read(hauls, rows, per_hectare, swept_area="doors").table["p"][4] == pytest.approx(5 / 32)


def test_a_flexfile_gives_the_swept_area():
    hauls, rows = (pd.DataFrame([base, base | {"HaulNo": 2}]) for base in (HH, HL))
    flex = hauls.drop(columns=["StNo", "StdSpecRecCode", "BycSpecRecCode"])
    flex = flex.assign(SweptAreaWSKM2=[0.05, 0.1], SweptAreaDSKM2=0.25)[::-1]
    files = [flex, hauls, rows.assign(CatCatchWgt=1500)]
    named = {"effort": "SweptAreaWSKM2", "catch": "CatCatchWgt"}
    for options in ({"columns": named}, WEIGHED | {"swept_area": "wings"}):
        found = overlap.read_survey(files, "cod", **options)
        assert (found.table["cod"].tolist(), found.units) == ([30, 15], {"cod": "kg km-2"})


def test_where_picks_hauls_or_catch_rows(read):
    hauls = [{"DayNight": "D"}, {"DayNight": "N", "HaulNo": 2}, {"DayNight": "D", "HaulNo": 3}]
    rows = [{"Sex": "F"}, {"Sex": "M"}, {"HaulNo": 2}, {"HaulNo": 3, "Sex": "M"}]
    found = read(hauls, rows, where={"daynight": "d", "Sex": "F"})
    assert found.table["p"].tolist() == [10, 0]
    assert {"where, by DayNight", "where, by Sex"} <= set(found.records["reason"])


@pytest.mark.parametrize(
    ("prey", "options", "message"),
    [
        ({}, {"columns": {"vessel": "Ship"}}, "columns.vessel does not apply to DATRAS"),
        ({}, {"columns": {"catch": "TotalNo"}}, "can only be CatCatchWgt"),
        ({}, {"columns": {"effort": "SweptAreaWSKM2"}}, "no column 'SweptAreaWSKM2'"),
        ({}, WEIGHED, "no column 'CatCatchWgt'"),
        ({}, {"crs": "EPSG:3035"}, "crs does not apply"),
        ({}, {"swept_area": "wings"}, "Add the survey's FlexFile"),
        ({}, {"where": {"Stratum": 1}}, "no column 'Stratum'"),
        ({"units": "kg h-1"}, {}, "read as count h-1, which cannot be given in units 'kg h-1'"),
        ({"units": "count km-2"}, {}, "cannot be given in units"),
    ],
)
def test_no_setting_is_accepted_and_ignored(read, prey, options, message):
    with pytest.raises(InputError, match=message):
        read([{}], [{}], {"species": "cod"} | prey, **options)


def test_simulated_records_do_not_credit_ices(read):
    made_up = {"Survey": "SIMULATED"}
    assert read([made_up], [made_up]).credit == "Simulated data"
    assert "ICES" in read([{}], [{}]).credit


def test_the_baltic_survey(data):
    path = data / "datras-layouts/BITS_2009.zip"
    with zipfile.ZipFile(path) as archive:
        name = next(name for name in archive.namelist() if name.endswith(".csv"))
        lines = archive.read(name).decode("latin1").splitlines()
    header = next(line for line in lines if "HaulVal" in line).split(",")
    stated = pd.DataFrame(
        [line.split(",") for line in lines if line.startswith("HH")], None, header
    )
    stated = stated[stated["HaulVal"].isin(["V", "N"])].reset_index(drop=True)
    table = overlap.read_survey(path, ["plaice", "cod"]).table
    np.testing.assert_allclose(table["lat"], stated["ShootLat"].astype(float))
    dead, all_fish = stated["HaulVal"] == "N", stated["BycSpecRecCode"] == "1"
    assert (dead.sum(), (~dead & ~all_fish).sum()) == (37, 70)
    assert (table.loc[dead, ["plaice", "cod"]] == 0).all(axis=None)
    assert table["plaice"][~dead & ~all_fish].isna().all()
    assert table["plaice"][all_fish].notna().all()


@pytest.mark.slow
def test_weights_agree_with_lengths_in_the_north_sea(data, warned):
    path, fulton = data / "ns-ibts/NS-IBTS_2012.zip", {"cod": {"length_weight": [0.0079, 3.05]}}
    by_length = overlap.read_survey(path, fulton).table["cod"]
    assert not warned()
    weighed = overlap.read_survey(path, fulton, **WEIGHED).table["cod"]
    assert weighed.sum() == pytest.approx(by_length.sum(), rel=0.1)
    with pytest.raises(InputError, match="units of 100 g"):
        overlap.read_survey(data / "NS-IBTS_1991.zip", "cod", **WEIGHED)


def test_a_filter_takes_no_code_for_a_number_and_makes_no_zero_of_the_unknown(read):
    hauls = [{}, {"HaulNo": 2, "Depth": -9}]
    assert len(read(hauls, [{}], where={"Depth": {"max": 60}}).table) == 1
    with pytest.raises(InputError, match="where cannot choose by SpecVal"):
        read(hauls, [{}], where={"SpecVal": 1})


def test_downloads_that_were_stacked_twice_count_once(read, warned):
    rows = [{"LngtClass": cm} for cm in (20, 21, 22)]
    assert read([{}, {}], rows * 2).table["p"].tolist() == [30]
    assert warned("left-out", "3 of 6")
    assert read([{}], [*rows, rows[0]]).table["p"].tolist() == [40]


@pytest.mark.parametrize(
    ("haul", "rows", "kg_per_hour"),
    [
        ({"DataType": "P"}, [{"CatIdentifier": 11}, {"CatIdentifier": 12, "LngtClass": 31}], 6),
        ({"DataType": "P"}, [{"CatIdentifier": 11}, {"CatIdentifier": 21, "LngtClass": 31}], 12),
        ({"DataType": "R"}, [{"CatIdentifier": 11}, {"CatIdentifier": 12, "LngtClass": 31}], 12),
        ({}, [{"SpecVal": 6, "LngtClass": -9, "HLNoAtLngt": -9, "TotalNo": -9}], 6),
    ],
)
def test_a_weight_counts_once_for_its_category_even_with_no_count(read, haul, rows, kg_per_hour):
    rows = [{"CatCatchWgt": 3000} | row for row in rows]
    assert read([haul], rows, **WEIGHED).table["p"].item() == pytest.approx(kg_per_hour)


def test_a_weight_alone_gives_no_number_and_no_length_class(read, warned):
    row = {"SpecVal": 6, "LngtClass": -9, "HLNoAtLngt": -9, "CatCatchWgt": 3000}
    small = {"species": "cod", "length_cm": [0, 40]}
    assert np.isnan(
        [read([{}], [row]).table["p"], read([{}], [row], small, **WEIGHED).table["p"]]
    ).all()
    assert warned("biased-catches", "SpecVal 6", prey=["p"])


@pytest.mark.parametrize("data_type", ["R", "C"])
def test_a_double_beam_has_twice_the_effort_and_a_beam_its_width(read, data_type):
    beam = {"Gear": "BT4A", "DataType": data_type, "Distance": 4000}
    hauls = [beam | {"GearEx": "SB"}, beam | {"GearEx": "DB", "HaulNo": 2}]
    rows = [{"Gear": "BT4A"}, {"Gear": "BT4A", "HaulNo": 2, "HLNoAtLngt": 10}]
    caught = {"R": 5, "C": 2.5}[data_type]
    assert read(hauls, rows).table["p"].tolist() == [2 * caught] * 2
    assert read(hauls, rows, swept_area="wings").table["p"].tolist() == [caught / 0.016] * 2


def test_beam_and_otter_trawls_each_take_their_own_area_from_a_flexfile():
    beam = {"Survey": "BTS", "Gear": "BT8", "HaulNo": 2}
    hauls, rows = (pd.DataFrame([base, base | beam]) for base in (HH, HL))
    flex = hauls.drop(columns=["StNo", "StdSpecRecCode", "BycSpecRecCode"])
    flex = flex.assign(SweptAreaWSKM2=[0.05, -9], SweptAreaBWKM2=[-9, 0.02])
    found = overlap.read_survey([flex, hauls, rows], "cod", swept_area="wings")
    assert (found.table["cod"].tolist(), found.units) == ([100, 250], {"cod": "count km-2"})


def test_a_flexfile_with_newer_codes_joins_by_day_and_place_or_is_refused(warned):
    day = {"Month": 2, "Day": 3, "TimeShot": 900}
    second = {"HaulNo": 2, "TimeShot": 1400}
    hauls = pd.DataFrame([HH | day, HH | day | second | {"ShootLat": 56.4}])
    rows = pd.DataFrame([HL, HL | {"HaulNo": 2}])
    flex = hauls.drop(columns=["StNo", "StdSpecRecCode", "BycSpecRecCode"])
    flex = flex.assign(Ship="26D4", Country="DK", SweptAreaWSKM2=[0.05, 0.1])[::-1]
    found = overlap.read_survey([flex, hauls, rows], "cod", swept_area="wings")
    assert found.table["cod"].tolist() == [100, 50]
    assert warned("as-read", 2, "FlexFile")
    for other in (flex.assign(ShootLat=58), flex.assign(Day=9)):
        with pytest.raises(InputError, match="No row of"):
            overlap.read_survey([other, hauls, rows], "cod", swept_area="wings")


def test_a_file_of_catches_that_joins_no_haul_is_refused():
    files = [pd.DataFrame([row]) for row in (HH, HL, HL | {"Ship": "B"})]
    with pytest.raises(InputError, match="No row of"):
        overlap.read_survey(files, "cod")


@pytest.mark.slow
def test_a_real_flexfile_joins_a_download_with_older_codes(data, monkeypatch):
    rdata = pytest.importorskip("rdata")
    parsed = rdata.parser.parse_file(data / "flex.rda")
    monkeypatch.setattr(rdata.parser, "parse_file", lambda _: parsed)  # once is slow enough
    flex = next(iter(rdata.conversion.convert(parsed).values()))
    listed = flex[(flex["Survey"] == "NS-IBTS") & (flex["Year"].astype(int) == 2005)]
    files = [*(data / "ns-ibts").glob("*2005*"), data / "flex.rda"]
    hauls = overlap.read_survey(files, "cod", columns={"effort": "SweptAreaWSKM2"})
    assert 0.95 * len(listed) < len(hauls.table) <= len(listed)
    assert hauls.table["effort"].mean() == pytest.approx(listed["SweptAreaWSKM2"].mean(), rel=0.01)
