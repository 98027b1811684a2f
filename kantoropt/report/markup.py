"""The pieces of HTML that the page and a notebook share. Every string that goes in is escaped."""

import html
import re
from collections.abc import Sequence

from kantoropt.report.terminal import printable

CONSTRAINT_HEADINGS = ("Constraint", "Achieved", "d(cost)/d(bound)", "What tightening it would cost")


def text(words: str) -> str:
    escaped = html.escape(printable(words))
    escaped = escaped.replace("$", "<span>$</span>")  # or a notebook typesets what lies between two of them
    return re.sub(r"(?<=[\d\]]) k_B\b", "&nbsp;k<sub>B</sub>", escaped)


def element(tag: str, words: str, kind: str = "") -> str:
    """Nothing, if there are no words."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{text(words)}</{tag}>" if words else ""


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], style: str = "") -> str:
    attribute = f' style="{style}"' if style else ""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}{attribute}>{text(cell)}</{tag}>' for cell in cells)}</tr>"

    head = f"<thead>{line('th', headings)}</thead>" if headings else ""
    return f"<table>{head}<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>" if rows else ""
