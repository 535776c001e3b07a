"""The pieces of a summary as HTML. Every name is escaped, and styles are inline."""

from collections.abc import Iterable, Sequence
from html import escape

_CELL = "padding:0.15em 0.6em;vertical-align:top;white-space:pre-wrap;text-align:"
_TABLE = "border-collapse:collapse;margin:0;table-layout:auto;font-variant-numeric:tabular-nums"


def document(html: str) -> str:
    """The classes keep MathJax from reading two dollar signs as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em">{html}</div>'


def section(parts: Iterable[str]) -> str:
    return f'<div style="margin-bottom:0.9em">{"".join(parts)}</div>'


def line(text: str) -> str:
    return f'<div style="padding:0.3em 0.5em;font-style:italic">{escape(text)}</div>'


def facts(lines: Iterable[tuple[str, str]]) -> str:
    rows = (
        f'<tr style="background:none">{_cell("th", label, "left;min-width:5.5em")}'
        f"{_cell('td', text, 'left')}</tr>"
        for label, text in lines
    )
    return f'<table style="{_TABLE}">{"".join(rows)}</table>'


def grid(columns: Sequence[Sequence[str]], left: int) -> str:
    """Each of the `columns` starts with its heading."""

    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] * left + ["right;white-space:nowrap"] * (len(cells) - left)
        return f"<tr>{''.join(_cell(tag, *pair) for pair in zip(cells, sides, strict=True))}</tr>"

    head, *body = zip(*columns, strict=True)
    return (
        f'<table style="{_TABLE};margin-bottom:0.9em"><thead style="border-bottom:1px solid">'
        f"{row('th', head)}</thead><tbody>{''.join(row('td', r) for r in body)}</tbody></table>"
    )


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="{_CELL}{side}">{escape(text)}</{tag}>'
