"""Lay out labelled lines and tables as plain text, and as HTML."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from klic.results import markup
from klic.results.few_units import df_text

WIDTH = 92
_LABEL = 10
_GLUE = "\0"

Facts = list[tuple[str, str]]


@dataclass(frozen=True)
class Block:
    """Part of a summary, for a terminal and for a notebook."""

    text: str
    html: str


def page(*parts: Block | str, between: str = "\n\n") -> Block:
    blocks = [Block(p, markup.line(p)) if isinstance(p, str) else p for p in parts]
    blocks = [block for block in blocks if block.text]
    return Block(between.join(b.text for b in blocks), markup.section(b.html for b in blocks))


def together(*parts: Block | str) -> Block:
    return page(*parts, between="\n")


def facts(lines: Facts) -> Block:
    """Each text wrapped beside its label. Code in backticks is never split."""
    wrapped = (
        textwrap.fill(
            re.sub(r"`[^`]*`", lambda code: code[0].replace(" ", _GLUE), text),
            WIDTH,
            initial_indent=label.ljust(_LABEL),
            subsequent_indent=" " * _LABEL,
            break_long_words=False,
            break_on_hyphens=False,
        ).replace(_GLUE, " ")
        for label, text in lines
    )
    return Block("\n".join(wrapped), markup.facts(lines))


def notes(remarks: Iterable[str], warnings: Iterable[str]) -> Block:
    return facts([*(("Note", r) for r in remarks), *(("Warning", w) for w in warnings)])


def grid(columns: Mapping[str, Sequence[str]], left: int = 1) -> Block:
    """Align columns of text: the first `left` to the left. The last of those wraps if it must."""
    cells = [[head, *column] for head, column in columns.items()]
    widths = [max(map(_width, column)) for column in cells]
    spare = WIDTH - sum(widths) - 2 * (len(widths) - 1)
    room = widths[left - 1] + min(spare, 0)
    wrapped = [
        textwrap.wrap(cell, max(room, 24), subsequent_indent="  ", break_long_words=False) or [""]
        for cell in cells[left - 1]
    ]
    widths[left - 1] = max(_width(line) for lines in wrapped for line in lines)
    out = []
    for row, (first, *more) in zip(zip(*cells, strict=True), wrapped, strict=True):
        padded = []
        for i, cell in enumerate([*row[: left - 1], first, *row[left:]]):
            gap = " " * (widths[i] - _width(cell))
            padded.append(cell + gap if i < left else gap + cell)
        out.append("  ".join(padded).rstrip())
        out += [" " * sum(w + 2 for w in widths[: left - 1]) + line for line in more]
    return Block("\n".join(out), markup.grid(cells, left))


def leading(table: pl.DataFrame, by: str, most: int = 20) -> tuple[pl.DataFrame, str]:
    """A long table's largest rows, and a line that counts the others."""
    if table.height <= most:
        return table, ""
    shown = table.sort(by, descending=True, maintain_order=True).head(most).filter(pl.col(by) > 0)
    return shown, f"... and {table.height - shown.height:,} more"


def coefficient_grid(table: pl.DataFrame) -> Block:
    return grid({"term": table["term"].to_list(), **estimates(table)})


def estimates(table: pl.DataFrame) -> dict[str, list[str]]:
    """The degrees of freedom are shown only where they differ."""
    df = table.get_column("df", default=pl.Series())
    return {
        **{name: significant(table[name]) for name in ("estimate", "std_error")},
        "statistic": fixed(table["statistic"], 2),
        "p_value": p_values(table["p_value"]),
        **{name: significant(table[name]) for name in ("conf_low", "conf_high")},
        **({"df": list(map(df_text, df))} if df.drop_nulls().n_unique() > 1 else {}),
    }


def fixed(values: Iterable[float | None], digits: int) -> list[str]:
    return ["-" if v is None or math.isnan(v) else f"{v:.{digits}f}" for v in values]


def percent(values: Iterable[float]) -> list[str]:
    return [f"{100 * v:.1f}%" for v in values]


def significant(values: Iterable[float | None]) -> list[str]:
    return ["-" if v is None else f"{v:#.4g}".rstrip(".") for v in values]


def p_values(values: Iterable[float | None]) -> list[str]:
    return ["-" if p is None else "<0.0001" if p < 1e-4 else f"{p:.4f}" for p in values]


def _width(text: str) -> int:
    """Columns on a terminal: East Asian characters take two, and combining accents none."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)
