"""What all Matplotlib figures share."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.report.terminal import printable

FIGURE_SIZE = (10.0, 4.0)
INITIAL, FINAL, MAP, MUTED = "#2b6cb0", "#d9531e", "#0f7b6c", "#8a94a3"
_PALETTE = (INITIAL, FINAL, MAP, "#7c4dbd", "#b7860b", "#c2357f")


def literal(text: str) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    return printable(text).replace("$", r"\$")


def titled(name: str, unit: str) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return [colormaps["viridis"](0.9 * k / count) for k in range(count)]


def panels_of(ax: Any) -> list[Any]:
    """The user's one or two axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, 2, figsize=FIGURE_SIZE, layout="constrained")[1]
    panels = list(np.ravel(np.array(ax, object)))
    if len(panels) not in (1, 2) or not all(isinstance(panel, Axes) for panel in panels):
        raise InputError(f"ax must be one Matplotlib axes, or two to get both pictures, not {ax!r:.60}.")
    return panels


def legend(ax: Any) -> None:
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
    ax.legend(
        ncols=3 if len("".join(ax.get_legend_handles_labels()[1])) < 30 else 2,
        frameon=False,
        fontsize="small",
        handlelength=1.5,
        columnspacing=1.2,
        **place,
    )


def tidy(ax: Any, across: str, up: str) -> None:
    ax.set(xlabel=across, ylabel=up)
    ax.spines[["top", "right"]].set_visible(False)


@contextlib.contextmanager
def any_glyphs() -> Iterator[None]:
    """A letter that the font lacks is drawn as a box, which says all that the warning would."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
