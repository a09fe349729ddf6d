"""Short summaries of results, as text and for notebooks."""

import html

import pandas as pd

_MOST_ROWS = 16


class Displayed:
    """A base class for results that display as a headline above a small table."""

    def _headline(self) -> str:
        raise NotImplementedError

    def _overview(self) -> pd.DataFrame:
        raise NotImplementedError

    def _cells(self) -> pd.DataFrame:
        def text(value: object) -> str:
            if isinstance(value, float):
                return "" if value != value else f"{value:,.0f}" if value > 1e3 else f"{value:.3g}"
            return f"{value:,}" if type(value) is int else str(value)

        return self._overview().astype(object).map(text)

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self._cells().to_string(index=False, max_rows=_MOST_ROWS)}"

    def _repr_html_(self) -> str:
        table = self._cells().to_html(index=False, max_rows=_MOST_ROWS, border=0)
        return f"<p><strong>{html.escape(self._headline())}</strong></p>{table}"
