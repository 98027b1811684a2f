"""One HTML page that holds a whole result and needs no network."""

import base64
import html
import io
import json
import os
import string
from collections.abc import Callable
from importlib import metadata, resources
from typing import Any

import numpy as np

from kantoropt.files.atomic import check_destination, replacing
from kantoropt.report import markup, plots, style, wording
from kantoropt.report.film import film, has_potential
from kantoropt.report.markup import element
from kantoropt.report.progress import ProgressLine
from kantoropt.report.scene import Scene
from kantoropt.report.shown import Shown
from kantoropt.report.terminal import printable

_LOOK = {
    "font.size": 9.5,
    "svg.hashsalt": "kantoropt",
    "axes.formatter.limits": (-4, 5),
    "axes.edgecolor": "#b6bdc8",
    **dict.fromkeys(("axes.labelcolor", "text.color", "xtick.labelcolor", "ytick.labelcolor"), "#3b4554"),
    **dict.fromkeys(("xtick.color", "ytick.color"), "#b6bdc8"),
}


def write_page(solution: Shown, path: str | os.PathLike[str], title: str = "") -> None:
    check_destination(path)
    with np.errstate(all="ignore"), ProgressLine() as line:
        scene = Scene(solution)
        pictures = _pictures(scene)
        line("drawing the protocol")
        frames = film(scene)
    heading = f"Least {wording.cost_name(solution)}"
    is_optimal = solution._summary["status"] == "optimal"
    constraints = markup.table(markup.CONSTRAINT_HEADINGS, wording.constraint_rows(solution))
    facts = wording.task_facts(solution._problem)
    page = string.Template(_asset("page.html")).substitute(
        style=_asset("page.css"),
        script=_asset("film.js"),
        film=json.dumps(frames, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
        last_frame=len(frames["times"]) - 1,
        window_title=html.escape(printable(f"{title}: {heading.lower()}" if title else heading)),
        title=element("p", title, "source"),
        heading=heading,
        status="optimal" if is_optimal else "inaccurate",
        warning=element("p", wording.warning(solution), "notice"),
        figures="".join(map(_card, wording.figures(solution))),
        task=element("p", wording.task_sentence(solution)),
        facts="".join(element("dt", name) + element("dd", words) for name, words in facts),
        constraints=constraints,
        pictures=pictures,
        protocol=element("p", _protocol_words(scene), "caption"),
        caveat=element("p", "" if scene.has_stand_in else solution.protocol.caveat or "", "notice"),
        version=markup.text(metadata.version("kantoropt")),
    )
    with replacing(path) as stream:
        stream.write(page.encode())


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _card(figure: wording.Figure) -> str:
    amount, remark = element("p", figure.amount, "amount"), element("p", figure.remark, "remark")
    return f'<div class="card">{element("h3", figure.name)}{amount}{remark}</div>'


def _pictures(scene: Scene) -> str:
    first, second = (scene.space.axes[axis] for axis in (scene.pair * 2)[:2])
    distributions = "The initial and final distributions."
    mapping = "The map: each arrow leads from where mass starts to where it ends."
    if scene.dim == 1:
        mapping = "The map: where the mass that starts at each place ends."
    elif scene.dim == 2:
        *most, last = (wording.percent(level) for level in reversed(plots.MASS_LEVELS))
        distributions += f" The contours hold {', '.join(most)} and {last} of the mass."
        distributions += " The dots are left out of that count." * bool(len(scene.edge_points))
    else:
        count = f"the {plots.MOST_RIDGES} costliest axes" if scene.dim > plots.MOST_RIDGES else "each axis"
        distributions = f"The initial and final distributions along {count}, from sampled particles."
        mapping += f" It is projected onto {first} and {second}, the two axes that cost the most."
    if scene.has_stand_in:
        distributions += " Only the mean and covariance of the samples count, so Gaussians stand in for them."
    if scene.space.periodic.any():
        mapping += " What leaves at one end of a periodic axis comes in at the other."
    if scene.solution._summary["scope"] == "grid":
        mapping += " It is the barycentric projection of the grid's coupling."
    return _picture(scene, plots.draw_distributions, distributions) + _picture(scene, plots.draw_map, mapping)


def _picture(scene: Scene, draw: Callable[[Scene, Any], None], caption: str) -> str:
    from matplotlib import style as themes
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with themes.context(["default", _LOOK]), style.any_glyphs():
        figure = Figure(figsize=(5.0, 3.5 if scene.dim == 1 else 4.3), layout="constrained")
        draw(scene, figure.subplots())
        figure.savefig(image, format="svg", metadata={"Date": None}, bbox_inches="tight")
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    summary = html.escape(caption.split(".")[0])
    return f'<figure><img alt="{summary}" src="{source}">{element("figcaption", caption)}</figure>'


def _protocol_words(scene: Scene) -> str:
    if scene.has_stand_in:
        return "The marginal over two axes. Samples on more than three give no density, and so no potential."
    if has_potential(scene):
        words = "Apply this potential, and the density follows. It jumps at the start and at the end."
        words += " Dashed: the potential outside the protocol." * (scene.dim == 1)
    else:
        words = "This force has a non-conservative part, so it comes from no potential."
    if scene.dim > 2:
        words += (
            " The density is the marginal over the two axes shown. Beside it is a cut along the plane that "
            "moves with the most probable starting point."
        )
    if scene.is_torn and has_potential(scene):
        words += " Where there is no mass, the potential is drawn as a barrier."
    if len(scene.edge_points):
        words += " The dots in the last frame are mass on an edge or a point."
    return words
