"""Write tables as CSV, escaping text that a spreadsheet would run as a formula."""

import numpy as np
import pandas as pd

_FORMULA_START = r"[=+\-@\t\r]"
GUARDED = f"^'({_FORMULA_START})"  # the start of a text that `csv_text` has escaped


def csv_text(table: pd.DataFrame) -> str:
    """Return `table` as CSV, with an apostrophe before any text that starts like a formula.

    The table reader removes these apostrophes again.

    >>> print(csv_text(pd.DataFrame({"site": ["=1+1"], "lon": [-2.5]})), end="")
    site,lon
    '=1+1,-2.5
    """

    def guarded(values: pd.Series) -> pd.Series:
        distinct = pd.Series(
            [value for value in values.unique() if isinstance(value, str)], dtype=object
        )
        risky = distinct[distinct.str.match(_FORMULA_START).astype(bool)]
        return values.replace(dict(zip(risky, "'" + risky, strict=True))) if len(risky) else values

    texts = {name: guarded(table[name]) for name in table if table[name].dtype.kind not in "fiubM"}
    header = guarded(pd.Series(table.columns, dtype=object)).tolist()
    texts |= {name: _formatted(table[name]) for name in table if table[name].dtype.kind == "f"}
    return table.assign(**texts).to_csv(index=False, header=header, lineterminator="\n")


def _formatted(numbers: pd.Series) -> pd.Series:
    """Return numbers as text of eight digits, several times faster than `to_csv` does it."""
    values = numbers.to_numpy(float, na_value=np.nan)
    texts = np.array([f"{value:.8g}" for value in values.tolist()], dtype=object)
    texts[np.isnan(values)] = ""
    return pd.Series(texts, numbers.index, dtype=object)


def unguarded(table: pd.DataFrame) -> pd.DataFrame:
    """Remove the apostrophes that `csv_text` added, from a table that was read back."""
    texts = [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]
    return table.assign(**{n: table[n].str.replace(GUARDED, r"\1", regex=True) for n in texts})
