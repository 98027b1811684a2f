"""The HTML report: its data, and what headless Chromium makes of it."""

import base64
import functools
import json
import os
import re
import shutil

import numpy as np
import pytest
from report_support import MARKUP, solved
from scipy.stats import norm
from sweep_support import ERASURE

import kantoropt as ko
from kantoropt.cli import main
from kantoropt.report.page import write_page

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def page_of(tmp_path_factory):
    @functools.cache
    def write(name, **options):
        path = tmp_path_factory.mktemp(name) / "page.html"
        write_page(solved(name, **options), path, MARKUP)
        return path

    return write


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium")
    if not os.environ.get("CI"):
        pytest.importorskip("playwright")
        if program is None:
            pytest.skip("there is no chromium")
    assert program, "CI must install chromium"
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        yield launched
        launched.close()


@pytest.fixture
def visit(browser):
    """Opens a page, and at the end demands that it raised no error and asked for no other file."""
    context, trouble = browser.new_context(offline=True), []
    context.set_default_timeout(120_000)

    def open_page(path):
        tab = context.new_page()
        tab.on("pageerror", trouble.append)
        tab.on(
            "request", lambda asked: asked.url.startswith(("data:", path.as_uri())) or trouble.append(asked)
        )
        tab.goto(path.as_uri())
        return tab

    yield open_page
    context.close()
    assert not trouble


def panels(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])["panels"]


def read_off(ruler, shares):
    """Values, as a reader would take them from the ticks."""
    places, labels = zip(*ruler["ticks"], strict=True)
    return np.polyval(np.polyfit(places, [float(text.replace("−", "-")) for text in labels], 1), shares)


def field(panel, frame):
    cells = panel["cells"]
    picture = np.frombuffer(base64.b64decode(panel["frames"][frame]["picture"]), np.uint8)
    centres = (np.arange(cells) + 0.5) / cells
    x, y = np.meshgrid(read_off(panel["across"], centres), read_off(panel["up"], centres[::-1]))
    return x, y, picture.reshape(cells, cells) / 255


def test_the_middle_frame_of_a_moving_trap(page_of):
    # Schmiedl and Seifert: the mean is at 3 t / 4, and the trap is 3 / 4 ahead of it.
    density, potential = panels(page_of("trap"))
    x, p = (read_off(density[r], density["frames"][25][k]) for r, k in (("across", "x"), ("up", "y")))
    assert p == pytest.approx(norm.pdf(x, 0.75), abs=1e-3)
    x, v = (read_off(potential[r], potential["frames"][25][k]) for r, k in (("across", "x"), ("up", "y")))
    assert np.ptp(v - (x - 1.5) ** 2 / 2) < 0.03


def test_the_middle_frame_of_a_plane(page_of):
    density, potential = panels(page_of("plane"))
    x, y, shade = field(density, 10)
    assert [np.average(z, weights=shade**2) for z in (x, y)] == pytest.approx([1.5, 0.5], abs=0.02)
    x, y, shade = field(potential, 10)  # the trap leads by variance * velocity / diffusion
    assert [z[shade < 0.2].mean() for z in (x, y)] == pytest.approx([2.25, 0.75], abs=0.05)


@pytest.mark.slow
def test_a_sketched_potential_is_the_protocols_own(page_of):
    potential = panels(page_of("edge"))[1]
    x, y, shade = field(potential, 6)
    depth = (x + y) / np.sqrt(2)  # at this time the gap is from 0.9 to 1.28
    smooth = (np.hypot(x, y) < 2) & ((depth < -0.2) | (np.abs(depth - 0.45) < 0.2))
    exact = solved("edge").protocol._potential(0.3, np.column_stack([x[smooth], y[smooth]]))
    assert read_off(potential["bar"], shade[smooth]) == pytest.approx(exact, abs=0.15)
    assert (shade[np.abs(depth - 1.09) < 0.05] == 1).all()


def test_the_force_stands_in_where_there_is_no_potential(page_of):
    assert [panel["name"] for panel in panels(page_of("frozen"))] == ["Density", "Force"]


def test_samples_on_many_axes_show_their_density_alone(page_of):
    assert [panel["name"] for panel in panels(page_of("four_samples"))] == ["Density"]


def test_the_command_and_a_saved_result_write_the_same_protocol(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(ERASURE)
    assert main(["solve", "p.toml", "--out", "r.npz", "--report", "a.html"]) == 0
    ko.load_solution("r.npz").report("b.html")
    first = panels(tmp_path / "a.html")
    assert first == panels(tmp_path / "b.html") and first[0]["frames"][-1]["spikes"][0][1] == "point mass 40%"
    with pytest.raises(ko.InputError, match="no folder"):
        solved("shift").report("missing/page.html")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "middle"),
    [
        ("trap", {}, "t = 1 s"),
        ("seam", {}, "t = 0.5"),
        ("shift", {"method": "coupling", "grid": 24}, "t = 0.5"),
        ("edge", {}, "t = 0.5"),
        ("frozen", {}, "t = 0.5"),
    ],
)
def test_the_slider_redraws_both_panels(visit, page_of, name, options, middle):
    tab = visit(page_of(name, **options))
    last, seen = int(tab.get_attribute("#time", "max")), []
    for frame in (0, last, last // 2):
        tab.fill("#time", str(frame))
        seen += tab.eval_on_selector_all("canvas", "all => all.map(canvas => canvas.toDataURL())")
    assert len(set(seen)) == 6 and tab.inner_text("#clock") == middle
    assert tab.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth > 0)") == [True, True]


def test_play_runs_to_the_end_on_a_narrow_screen(visit, page_of):
    tab = visit(page_of("trap"))
    tab.set_viewport_size({"width": 380, "height": 700})
    tab.fill("#time", "45")
    tab.click("#play")
    tab.wait_for_function("document.getElementById('clock').textContent === 't = 2 s'")
    assert tab.inner_text("#play") == "Play" and tab.evaluate("document.documentElement.scrollWidth") <= 380


def test_users_text_stays_text(visit, page_of, monkeypatch):
    monkeypatch.setitem(solved("marked_up")._problem._units, "time", MARKUP)
    monkeypatch.setitem(solved("marked_up")._problem._units, "length", MARKUP)
    tab = visit(page_of("marked_up"))
    assert tab.evaluate("window.ran") is None and tab.locator("img").count() == 2
    for shown in (tab.title(), *map(tab.inner_text, (".source", "tbody", "dl", "#clock"))):
        assert MARKUP in shown


def test_the_potential_panel_shows_the_barrier_and_the_page_no_folder(tmp_path):
    (tmp_path / "bit.toml").write_text(
        'duration = 1\ndiffusion = 1\ninitial.potential = "12*(x^2 - 1)^2"\n'
        'cost = { kind = "work", final_potential = "12*(x^2 - 1)^2 + x/10" }\n'
    )
    assert main(["solve", str(tmp_path / "bit.toml"), "--report", str(tmp_path / "bit.html")]) == 0
    page = (tmp_path / "bit.html").read_text(encoding="utf-8")
    assert "bit.toml" in page and str(tmp_path) not in page
    before = json.loads(re.search(r'id="film" type="application/json">(.*?)</script>', page)[1])["panels"][1][
        "guides"
    ][0]
    assert 0.6 < np.interp(0.5, before["x"], before["y"]) < 1
