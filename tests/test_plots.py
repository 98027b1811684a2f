import html
import io
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from report_support import MARKUP, solved
from scipy.stats import norm

import kantoropt as ko
from kantoropt.report.scene import Scene


def drawn(name):
    axes = Figure().subplots(1, 2)
    assert solved(name).plot(axes) is axes[0]
    return axes


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def words(solution):
    return html.unescape(re.sub(r"</?(sub|span)>", "", solution._repr_html_())).replace("\xa0", " ")


def test_curves_are_the_densities_and_the_map():
    left, right = drawn("shift")
    for label, mean in (("initial", 0), ("final", 2)):
        x, y = curve(left, label)
        assert y == pytest.approx(norm.pdf(x, mean), abs=1e-4)
    x, y = curve(right, "map")
    assert y == pytest.approx(x + 2, abs=1e-4)


def test_a_point_mass_is_marked_and_kept_out_of_the_density():
    left, right = drawn("erasure")
    (note,) = left.texts
    x, y = curve(left, "final")
    assert "40%" in note.get_text() and note.xy[0] == pytest.approx(0, abs=1e-6)
    assert np.trapezoid(y, x) == pytest.approx(0.6, abs=0.01)
    assert np.isnan(curve(right, "map")[1]).sum() == 1  # the jump is a break, not a line


def test_a_periodic_axis_shows_one_whole_turn():
    left, right = drawn("seam")
    x, y = curve(left, "final")
    assert left.get_xlim() == pytest.approx((-np.pi, np.pi)) and np.trapezoid(y, x) == pytest.approx(
        1, abs=0.01
    )
    assert np.nanmax(np.abs(np.diff(curve(right, "map")[1]))) < 3.2  # no stroke across the seam


def test_arrows_have_their_true_length():
    arrows = drawn("plane")[1].collections[-1]
    assert len(arrows.U) >= 30 and np.allclose(arrows.U, 3, atol=1e-3) and np.allclose(arrows.V, 1, atol=1e-3)


def test_mass_on_an_edge_is_drawn_apart_from_the_density():
    scene = Scene(solved("edge"))
    cell = np.prod(np.ptp(scene.window, axis=1) / 60)
    assert np.abs(scene.edge_points.sum(axis=1)).max() < 1e-4 and len(scene.edge_points) > 100
    assert scene.plane(1, 60).sum() * cell == pytest.approx(0.6, abs=0.02)
    assert scene.plane(0.5, 60).sum() * cell == pytest.approx(1, abs=0.01)


def test_a_cloud_smaller_than_a_cell_is_not_lost():
    scene = Scene(solved("far"))
    assert scene.plane(0.4, 60).sum() * np.prod(np.ptp(scene.window, axis=1) / 60) == pytest.approx(
        1, abs=0.01
    )


def test_many_axes_show_their_marginals_and_the_dearest_plane():
    left, right = drawn("four")
    assert [label.get_text() for label in left.get_yticklabels()] == list("dcba")
    assert (right.get_xlabel(), right.get_ylabel()) == ("b", "d")


def test_one_axes_or_none():
    ax = Figure().subplots()
    assert solved("trap").plot(ax=ax) is ax and ax.get_xlabel() == "x (nm)" and len(ax.figure.axes) == 1
    matplotlib.use("agg")
    figure = solved("trap").plot().figure
    matplotlib.pyplot.close(figure)
    assert len(figure.axes) == 2
    with pytest.raises(ko.InputError, match="Matplotlib axes"):
        solved("trap").plot("left")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_users_text_is_not_read_as_mathematics(monkeypatch):
    monkeypatch.setitem(solved("marked_up")._problem._units, "length", r"$\nonsense{$")
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        drawn("marked_up")[0].figure.savefig(image, format="svg")
    assert r"($\nonsense{$)" in image.getvalue()


def test_the_notebook_gives_work_in_both_units():
    # Schmiedl and Seifert: a trap moved by L takes kT L^2 / (D tau + 2 kT / k) = 4 * 9 / 4.
    assert "9 pN nm" in words(solved("trap")) and "= 2.25 kT" in words(solved("trap"))


def test_the_price_of_tightening_is_the_slope_of_the_closed_form():
    shown = words(solved("shift"))  # the cost is the bound squared
    step, extra = map(float, re.search(r"Raising the bound by (\S+) adds about (\S+) k_?B", shown).groups())
    assert extra == pytest.approx((2 + step) ** 2 - 4, rel=0.05) and "Nothing, to first order" in shown
    assert "Raising its x entry" in words(solved("plane"))


def test_the_notebook_says_what_the_bracket_leaves_out():
    assert "not part of the bracket" in words(solved("samples"))
    assert "coupling engine's grid" in words(solved("shift", method="coupling", grid=24))
    unsolved = words(solved("edge", time_limit=1e-6))
    assert "not found" in unsolved and "Nothing, to first order" not in unsolved


def test_the_notebook_escapes_users_text():
    assert "<img" not in solved("marked_up")._repr_html_() and MARKUP in words(solved("marked_up"))
