"""A solution as Jupyter shows it: two small tables, which take the notebook's own colours."""

from kantoropt.report import markup, wording
from kantoropt.report.shown import Summarised

_CELL = "text-align:left;vertical-align:top"


def notebook_html(solution: Summarised) -> str:
    status = ("Status", solution._summary["status"], wording.warning(solution))
    parts = [
        markup.table((), [*wording.figures(solution), status], _CELL),
        markup.table(markup.CONSTRAINT_HEADINGS, wording.constraint_rows(solution), _CELL),
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
