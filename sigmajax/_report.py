"""Tables that read well in a terminal and in a notebook."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from sigmajax._xla import is_traced


class Report(str):
    """Plain text, which a notebook shows as a table."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Judged:
    """A result that is true if it is `ok`, and prints as its `_report` unless it is a batch."""

    ok: Any
    _report: Any

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        if is_traced(self.ok) or np.ndim(self.ok):
            return f"{type(self).__name__}(ok={self.ok!r})"
        return str(self._report())

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.ok) else self._report()._repr_html_()


def report(
    above: Sequence[str], table: Sequence[Sequence[str]], below: Sequence[str] = ()
) -> Report:
    """Lines of text around a table, whose first row is its header and first column its labels."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    ]
    result = Report("\n\n".join("\n".join(part) for part in (above, lines, below) if part))

    def paragraph(text: Sequence[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, text))}</p>" if text else ""

    rows = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * (len(table) - 1)], table, strict=True)
    )
    # The classes keep MathJax from typesetting a name that holds dollar signs.
    body = f"{paragraph(above)}<table>{rows}</table>{paragraph(below)}"
    result._html = f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
    return result


def normal_quantile(level: float) -> float:
    """The half-width, in standard deviations, of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, got {level!r}.")
    return float(ndtri((1 + level) / 2))
