"""Invented DATRAS records: one haul of 30 minutes, and one row of five cod of 30 cm."""

import pandas as pd

KEY = {
    "Survey": "S",
    "Quarter": 1,
    "Country": "XX",
    "Ship": "A",
    "Gear": "GOV",
    "StNo": "0094",
    "HaulNo": 1,
    "Year": 2001,
}
HH = KEY | {
    "HaulDur": 30,
    "ShootLat": 56.19,
    "ShootLong": -2.56,
    "StatRec": "41E7",
    "Depth": 50,
    "HaulVal": "V",
    "StdSpecRecCode": 1,
    "BycSpecRecCode": 1,
    "DataType": "R",
}
HL = KEY | {
    "SpecCodeType": "W",
    "SpecCode": 126436,
    "SpecVal": 1,
    "Sex": -9,
    "TotalNo": 99,
    "CatIdentifier": 1,
    "SubFactor": 1,
    "LngtCode": 1,
    "LngtClass": 30,
    "HLNoAtLngt": 5,
    "ValidAphiaID": -9,
}
DAB = {"SpecCode": 127139}


def exchange(hauls, catches):
    return "".join(
        pd.DataFrame([{"RecordType": kind} | base | row for row in rows]).to_csv(index=False)
        for kind, base, rows in (("HL", HL, catches), ("HH", HH, hauls))
    )
