"""One HTML page that holds a whole result and needs no network."""

import base64
import html
import io
import json
import os
import string
from collections.abc import Callable, Sequence
from importlib import metadata, resources
from typing import Any, NamedTuple

import numpy as np

from kantoropt.files.atomic import check_destination, replacing
from kantoropt.report import markup, style, wording
from kantoropt.report.markup import element
from kantoropt.report.progress import ProgressLine
from kantoropt.report.shown import Summarised
from kantoropt.report.terminal import printable

_STATUSES = {"optimal": "optimal", "best_found": "best found"}
_LOOK = {
    "font.size": 9.5,
    "svg.hashsalt": "kantoropt",
    "axes.formatter.limits": (-4, 5),
    "axes.edgecolor": "#b6bdc8",
    **dict.fromkeys(("axes.labelcolor", "text.color", "xtick.labelcolor", "ytick.labelcolor"), "#3b4554"),
    **dict.fromkeys(("xtick.color", "ytick.color"), "#b6bdc8"),
}


class Picture(NamedTuple):
    draw: Callable[[Any], None]  # on a Matplotlib axes
    caption: str
    height: float = 3.5  # inches


class Page(NamedTuple):
    """What depends on the kind of control. All strings are plain text."""

    task: str
    facts: list[tuple[str, str]]
    pictures: list[Picture]
    film: dict[str, Any]  # "times" holds a label for each frame; for "panels", see `panels.py`
    protocol: str  # the film's caption
    caveat: str = ""
    more_figures: Sequence[wording.Figure] = ()


def write_page(solution: Summarised, path: str | os.PathLike[str], title: str = "") -> None:
    check_destination(path)
    with np.errstate(all="ignore"), ProgressLine() as line:
        line("drawing the protocol")
        content: Page = solution._page()
        pictures = "".join(map(_picture, content.pictures))
    heading, frames = f"Least {wording.cost_name(solution)}", content.film
    status = solution._summary["status"]
    constraints = markup.table(markup.CONSTRAINT_HEADINGS, wording.constraint_rows(solution))
    page = string.Template(_asset("page.html")).substitute(
        style=_asset("page.css"),
        script=_asset("film.js"),
        film=json.dumps(frames, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
        last_frame=len(frames["times"]) - 1,
        window_title=html.escape(printable(f"{title}: {heading.lower()}" if title else heading)),
        title=element("p", title, "source"),
        heading=heading,
        status=_STATUSES.get(status, "inaccurate"),
        warning=element("p", wording.warning(solution), "notice"),
        figures="".join(map(_card, [*wording.figures(solution), *content.more_figures])),
        task=element("p", content.task),
        facts="".join(element("dt", name) + element("dd", words) for name, words in content.facts),
        constraints=constraints,
        pictures=pictures,
        protocol=element("p", content.protocol, "caption"),
        caveat=element("p", content.caveat, "notice"),
        version=markup.text(metadata.version("kantoropt")),
    )
    with replacing(path) as stream:
        stream.write(page.encode())


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _card(figure: wording.Figure) -> str:
    amount, remark = element("p", figure.amount, "amount"), element("p", figure.remark, "remark")
    return f'<div class="card">{element("h3", figure.name)}{amount}{remark}</div>'


def _picture(picture: Picture) -> str:
    from matplotlib import style as themes
    from matplotlib.figure import Figure

    image, (draw, caption, height) = io.BytesIO(), picture
    with themes.context(["default", _LOOK]), style.any_glyphs():
        figure = Figure(figsize=(5.0, height), layout="constrained")
        draw(figure.subplots())
        figure.savefig(image, format="svg", metadata={"Date": None}, bbox_inches="tight")
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    summary = html.escape(caption.split(".")[0])
    return f'<figure><img alt="{summary}" src="{source}">{element("figcaption", caption)}</figure>'
