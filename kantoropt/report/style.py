"""What all Matplotlib figures share."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from kantoropt.report.terminal import printable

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


def tidy(ax: Any, across: str, up: str) -> None:
    ax.set(xlabel=across, ylabel=up)
    ax.spines[["top", "right"]].set_visible(False)


@contextlib.contextmanager
def any_glyphs() -> Iterator[None]:
    """A letter that the font lacks is drawn as a box, which says all that the warning would."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
