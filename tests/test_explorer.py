"""The page in a real browser: Debian's chromium."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import QUIET
from reports import ODD, study

import overlap
from overlap.tables.write import unguarded

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
KEYS = ["code", "prey", "year", "quarter"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return overlap.run_study(study(), tmp_path_factory.mktemp("explorer"), **QUIET)


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def visit(browser, folder):
    """Opens the page. Any request, error, warning or dialog fails the test."""
    address, faults, pages = (folder / "report.html").as_uri(), [], []

    def opened(width=1280, **options):
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True, **options)
        pages.append(page)
        page.on("request", lambda r: r.url.startswith((address, "blob:")) or faults.append(r.url))
        page.on("console", lambda m: m.type not in ("error", "warning") or faults.append(m.text))
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.goto(address)
        if options.get("java_script_enabled", True):
            page.wait_for_selector("#explorer[data-ready]")
        return page

    yield opened
    for page in pages:
        page.close()
    assert faults == []


def read(file):
    return unguarded(pd.read_csv(file, dtype=dict.fromkeys(["code", "site", "rectangle"], str)))


@pytest.fixture(scope="module")
def written(folder):
    """The run's own CSV files, with the other quantities worked out from its draws."""
    tables = []
    for stem, place in (("rectangles", "rectangle"), ("availability/grey_seal", "site")):
        table = read(folder / f"{stem}.csv").set_index([place, *KEYS[1:]])
        stored = xr.load_dataset(folder / f"{stem}.nc")
        found = {
            "density": table[["estimate", "lower", "upper"]].set_axis(
                ["value", "lower", "upper"], axis=1
            ),
            "uncertainty": (table["sd"] / table["mean"]).to_frame("value"),
        }
        for name, base in (("anomaly", stored.mean("year")), ("change", stored.isel(year=0))):
            ratio = stored[["estimate", "availability"]] / base.drop_vars("year", errors="ignore")
            limits = ratio["availability"].quantile([0.025, 0.975], "draw")
            parts = {"value": ratio["estimate"], "lower": limits[0], "upper": limits[1]}
            found[name] = pd.DataFrame(
                {k: v.transpose(place, *KEYS[1:]).to_series() for k, v in parts.items()}
            )
        tables.append(pd.concat(found).rename_axis(["quantity", *KEYS]))
    return pd.concat(tables).sort_index()


def saved(page, button):
    with page.expect_download() as download:
        page.click(button)
    return read(download.value.path())


def assert_as_written(table, written):
    shown = table.set_index(["quantity", *KEYS])[["value", "lower", "upper"]]
    np.testing.assert_allclose(shown, written.loc[shown.index, shown.columns], rtol=1e-4)


def numbers_in(text):
    """The value and the limits that the readout gives."""
    found = re.search(r": ([\d.,]+) .*95% interval ([\d.,]+) to ([\d.,]*\d)", text)
    return [float(part.replace(",", "")) for part in found.groups()]


def point_at(page, code):
    page.locator("#map").scroll_into_view_if_needed()
    return page.evaluate(
        """code => {
          const { places } = JSON.parse(document.getElementById("explorer-data").textContent);
          const [[x], [y]] = places.find((place) => place.code === code).at;
          const map = document.getElementById("map");
          const { el, frame } = Bokeh.index.roots.find((view) => map.contains(view.el));
          const box = el.getBoundingClientRect();
          return [box.x + frame.x_scale.compute(x), box.y + frame.y_scale.compute(y)];
        }""",
        code,
    )


def drawn(page, source, column):
    """What the plotting library has been given."""
    script = """([name, column]) => Array.from(
      Bokeh.documents.map((chart) => chart.get_model_by_name(name)).find(Boolean).data[column])"""
    return page.evaluate(script, [source, column])


def test_every_picker_shows_the_values_of_the_files(visit, written):
    page = visit()
    choices = [
        ("density", "Cod", "cod", 2003, 3),
        ("uncertainty", "Sprat", "sprat", 2001, 1),
        ("anomaly", "Sprat", "sprat", 2002, 3),
        ("change", ODD, ODD, 2003, 1),
    ]
    page.select_option("#place", label="41F2")
    for quantity, name, prey, year, quarter in choices:
        page.select_option("#quantity", quantity)
        page.select_option("#prey", label=name)
        page.select_option("#period", label=f"{year} Q{quarter}")
        assert page.inner_text("#map-title").startswith(f"{name}, {year} Q{quarter}: {quantity}")
        table = saved(page, "#save-map")
        assert table[["quantity", *KEYS[1:]]].drop_duplicates().to_numpy().tolist() == [
            [quantity, prey, year, quarter]
        ]
        assert set(table["code"]) == set(written.index.unique("code"))
        assert_as_written(table, written)
        series = saved(page, "#save-series")
        assert series["code"].tolist() == ["41F2"] * 6
        assert_as_written(series, written)
        heights = np.reshape(drawn(page, "marks", "y"), (2, 3)).T.ravel()
        logged = "log scale" in page.inner_text("#series-note")
        np.testing.assert_allclose(10**heights if logged else heights, series["value"], rtol=1e-5)
        value = written.loc[(quantity, "41F2", prey, year, quarter), "value"]
        assert numbers_in(page.inner_text("#readout"))[0] == pytest.approx(value, rel=0.005)
    assert numbers_in(page.inner_text("#readout")) == [0.5, 0.5, 0.5]


def test_the_colours_follow_the_values(visit):
    page = visit()
    key = page.eval_on_selector_all("#map-key span", "all => all.map((s) => s.style.background)")
    codes = ["#" + bytes(map(int, re.findall(r"\d+", colour))).hex() for colour in key]
    shades = np.array([codes.index(colour) for colour in drawn(page, "boxes", "colour")])
    values = saved(page, "#save-map").query("kind == 'ICES rectangle'")["value"]
    assert len(set(shades)) > 2
    assert (np.diff(shades[np.argsort(values)]) >= 0).all()


def test_the_trend_is_that_of_the_file_and_its_dots_allow_for_chance(visit, folder):
    page = visit()
    trends = unguarded(pd.read_csv(folder / "trends.csv", dtype={"place": str, "quarter": str}))
    page.select_option("#period", label="2002 Q3")
    for prey, quantity, quarter in (("sprat", "trend", "3"), ("cod", "trend_all_seasons", "all")):
        page.select_option("#prey", label=prey.title())
        page.select_option("#quantity", quantity)
        wanted = trends[(trends["prey"] == prey) & (trends["quarter"] == quarter)].set_index(
            "place"
        )
        shown = saved(page, "#save-map").set_index("code")
        np.testing.assert_allclose(
            shown[["value", "lower", "upper"]],
            wanted.loc[shown.index, ["estimate", "lower", "upper"]],
            rtol=1e-5,
        )
        clear = wanted.query("kind == 'rectangle' and q <= 0.05")
        assert len(drawn(page, "dots", "x")) == len(clear)
        assert bool(len(clear)) == (prey == "cod")
        assert set(saved(page, "#save-series")["quantity"]) == {"density"}


def test_pointing_gives_a_value_and_clicking_a_series(visit, written):
    page = visit()
    for code, name in (("39F3", "39F3"), ("_west", "West Bank (_west)"), (ODD, ODD)):
        page.mouse.move(*point_at(page, code), steps=3)
        playwright.expect(page.locator("#readout")).to_contain_text(name)
        expected = written.loc[("density", code, "cod", 2003, 3)].tolist()
        assert numbers_in(page.inner_text("#readout")) == pytest.approx(expected, rel=0.005)
        assert "kg per km²" in page.inner_text("#readout")
        playwright.expect(page.locator("#tip")).to_contain_text(name)
        page.mouse.click(*point_at(page, code))
        playwright.expect(page.locator("#series-title")).to_contain_text(name)
    assert page.title() == page.inner_text("h1") == ODD
    assert page.locator("b, img").count() == 0
    page.click("#series", position={"x": 70, "y": 100})
    assert page.inner_text("#map-title").startswith("Cod, 2001 Q1")


def test_the_keyboard_works_everything(visit):
    page = visit()
    page.select_option("#place", label="40F2")
    page.focus("#prey")
    for key in ("ArrowDown", "Tab", "ArrowUp", "Tab", "ArrowDown", "Tab", "Tab"):
        page.keyboard.press(key)
    assert page.inner_text("#map-title").startswith("Sprat, 2003 Q1: uncertainty")
    for key, code in (("ArrowUp", "41F2"), ("ArrowLeft", "41F1"), ("ArrowUp", "42F1")):
        page.keyboard.press(key)
        assert page.inner_text("#readout").startswith(code)
    page.keyboard.press("Tab")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    assert download.value.suggested_filename == "uncertainty-map.csv"


def test_it_fits_a_phone_and_answers_a_touch(visit):
    page = visit(390, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    for width in (40, 390):  # as when a window is dragged
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    page.touchscreen.tap(*point_at(page, "39F3"))
    playwright.expect(page.locator("#series-title")).to_contain_text("39F3")


def test_it_reads_and_prints_without_scripts(visit):
    page = visit(java_script_enabled=False)
    assert not page.is_visible("#explorer")
    assert page.locator("#findings").bounding_box()["height"] < 700
    page.emulate_media(media="print")
    assert all(part in page.inner_text("main") for part in ("cod rose", "Warnings", "Methods"))
    assert page.pdf().startswith(b"%PDF")


class TestWithAnImpact:
    @pytest.fixture
    def folder(self, tmp_path, blank_figures):
        farm = {"area": shapely.box(-5, 50, 10, 62), "prey": {"cod": 0.5}}
        return overlap.run_study(study(impacts={"farm": farm}), tmp_path, **QUIET)

    def test_it_is_picked_and_put_away(self, visit):
        page = visit()
        readout = playwright.expect(page.locator("#impact-readout"))
        readout.to_contain_text("100% of use inside; change in prey within reach \u221250%")
        page.select_option("#prey", label="Sprat")
        readout.to_contain_text("within reach 0%")
        page.select_option("#impact", label="None")
        readout.to_be_empty()
