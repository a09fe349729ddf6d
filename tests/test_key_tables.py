"""The manual's tables of keys and of warnings are those that docs/tables.py writes."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

tables = SimpleNamespace(**runpy.run_path(str(Path(__file__).parent.parent / "docs" / "tables.py")))


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_the_page_is_up_to_date(page):
    text = page.read_text(encoding="utf-8")
    assert len(tables.MARKED.findall(text)) == text.count("<!-- end -->") > 0
    assert text == tables.rewritten(text), f"{page.name} is out of date. Run: python docs/tables.py"


def test_every_key_has_a_docstring():
    classes = tables.settings_classes()
    assert {"Selection", "PowerLaw", "ResponseSettings", "Consumption"} <= set(classes)
    bare = [
        f"{name}.{key}"
        for name, cls in classes.items()
        for key in cls.model_fields
        if not tables.docstring(cls, key)
    ]
    assert bare == []


def test_a_stale_table_is_replaced_and_the_prose_is_kept():
    page = tables.rewritten("Before\n<!-- keys: Covariate -->\n| stale |\n<!-- end -->\nAfter\n")
    assert page.startswith("Before\n") and page.endswith("After\n") and "stale" not in page
    assert "| `file` | required |" in page
    assert "| `scale` | `1` |" in page
    assert "| `reach_km` | twice the spacing of the sparsest points |" in page
    assert page.count("`xy_units`") == page.count("#keys-for-reading") == 1
