"""Every kind of report, in Chromium. These skip where Chromium is not installed."""

import re
import shutil

import pytest

import maunderderiso as md
from maunderderiso.reporting.folder import KINDS
from tests.conftest import DATA, shared_data

pytestmark = pytest.mark.slow
# In CSS pixels. A printed page is A4's, which is narrower than Letter's, inside its margins.
WIDTHS = {"screen": (1280, 375, 320), "print": (673,)}
FAULTS = """() => {
  const all = selector => [...document.querySelectorAll(selector)];
  const edge = document.documentElement.clientWidth + 1;
  const slides = e => e.parentElement.closest('.table, .wide') && matchMedia('screen').matches;
  return [
    ...all('body *').filter(e => e.getBoundingClientRect().right > edge && !slides(e)),
    ...all('a').filter(a => !document.getElementById(a.getAttribute('href').slice(1))),
    ...all('img').filter(image => !image.naturalWidth || image.alt.length < 20),
    ...all('figure').filter(figure => figure.querySelector('figcaption').innerText.length < 20),
  ].map(e => e.outerHTML.slice(0, 120));
}"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


def check(browser, result, folder, extras=()):
    md.write_results(result, folder, extras)
    page, requests, address = browser.new_page(), [], (folder / "report.html").as_uri()
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: requests.append(message.text))  # as when one is blocked
    page.goto(address)
    for media, widths in WIDTHS.items():
        for width in widths:
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(FAULTS) == [], f"{media} at {width}"
    assert [url for url in requests if not url.startswith("data:")] == [address]
    sections = page.locator("nav a").all_inner_texts()
    assert (sections[0], sections[-1]) == ("Findings", "Methods")
    assert not [h for h in page.locator("th").all_inner_texts() if re.search("_|^[a-z]", h)]
    assert not re.search(r"\b(nan|None\))", page.inner_text("main"))
    return page


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_of_each_kind(browser, kind, tmp_path):
    check(browser, md.load(DATA / "formats" / f"{kind}_2.json"), tmp_path)


def test_what_happened_to_delta_smelt_is_on_the_first_screen(browser, selection, tmp_path):
    page = check(browser, selection, tmp_path, [md.evidence(selection, replicates=40)])
    page.emulate_media(media="screen")
    for width, height, last in ((1280, 800, ".established"), (375, 667, ".happened + figure")):
        page.set_viewport_size({"width": width, "height": height})
        box = page.locator(last).bounding_box()
        assert box["y"] + box["height"] < height


@pytest.mark.parametrize(
    ("name", "stage", "effect"),
    [("chilkat_sockeye", "spawners", "stocking"), ("longfin_smelt", "age2", "outflow_age2")],
)
def test_other_species(browser, name, stage, effect, tmp_path):
    fit = md.fit(md.load_study(shared_data(name)), md.Model({stage: "ricker"}, [effect]))
    check(browser, fit, tmp_path)


def test_long_labels_with_markup_in_them(browser, smelt, tmp_path):
    label = "<b>x</b>" + "W" * 150
    study = smelt.replace(labels=dict.fromkeys(("larvae", "TpJul"), label), name=label)
    page = check(browser, md.fit(study, md.Model(effects=["TpJul_LA"])), tmp_path)
    assert f"{label} higher by 1" in page.inner_text(".opening")
