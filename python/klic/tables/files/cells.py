"""Give a file's columns their types. Text that a number would change stays text."""

import polars as pl

from klic.errors import DataError, listing
from klic.tables.values import BLANKS, MISSING_WORDS, are_ticked_boxes
from klic.wording import function, setting

_NO_NUMBER = [*BLANKS, *MISSING_WORDS, "#null!"]
_PLAIN = dict(zip("０１２３４５６７８９．－−", "0123456789.--", strict=True))
_SPACES = " '’\u202f"
_OTHER = {".": ",", ",": "."}


def _number(mark: str) -> str:
    """The pattern of a number with this decimal mark, with or without marks for thousands."""
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{_OTHER[mark]}{_SPACES}][0-9]{{3}})+)"
    digits = rf"({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)"
    return rf"^[+-]?({digits}([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"


NUMBER = f"{_number('.')}|{_number(',')}"


def is_blank(cell: str) -> bool:
    return cell.lower() in _NO_NUMBER


def convert(columns: dict[str, pl.Series], separator: str, decimal: str | None) -> pl.DataFrame:
    """A column that reads both ways, as 1,234 does, takes the decimal mark of the others."""
    figures = {name: _figures(column) for name, column in columns.items()}
    marks = {name: _marks(text.drop_nulls().unique()) for name, text in figures.items()}
    ticked = [n for n in marks if marks[n] == [","] and are_ticked_boxes(figures[n].drop_nulls())]
    points, commas = (list(marks.values()).count([mark]) for mark in ".,")
    # A file has one decimal mark: where that is the point, 1,3 is a list or a code.
    if not decimal and points and (points >= commas - len(ticked) or separator == ","):
        decimal = "."
    usual = decimal or ("," if commas and not points else None)
    typed = {}
    for (name, text), found in zip(figures.items(), marks.values(), strict=True):
        if not found or (decimal not in found if decimal else name in ticked):
            typed[name] = _words(columns[name])
            continue
        mark = found[0] if len(found) == 1 else usual or _only_reading(name, text, separator)
        text = text.str.replace_all(f"[{_OTHER[mark]}{_SPACES}]", "").str.replace(",", ".")
        integers = text.cast(pl.Int64, strict=False)
        typed[name] = integers if 0 < integers.count() == text.count() else text.cast(pl.Float64)
    return pl.DataFrame(typed)


def _figures(column: pl.Series) -> pl.Series:
    text = column.str.replace_many(_PLAIN)
    return text.set(text.str.to_lowercase().is_in(_NO_NUMBER), None)


def _marks(values: pl.Series) -> list[str]:
    """The decimal marks under which every value is a number."""
    marks = [mark for mark in _OTHER if values.str.contains(_number(mark)).all()]
    return [] if marks and len(values) and _are_codes(values) else marks


def _are_codes(values: pl.Series) -> bool:
    has = values.str.contains
    # Padded with zeros, or too long for a double to hold every digit.
    long = has(r"^[+-]?[0-9]+([.,]0+)?$").all() and has(r"^[+-]?[0-9]{16}").any()
    if long or has(r"^0[0-9]+([.][0-9]+)?$").any():
        return True
    # Labels such as 12E3, and months such as 12.2019.
    if has(r"^[0-9]+E[0-9]+$").all() or has(r"^(1[0-2]|[1-9])\.(19|20)[0-9]{2}$").all():
        return True
    # Counting, as in 2019.9 and 2019.10.
    return has(r"^[0-9]+\.[1-9][0-9]?$").all() and has(r"\..0$").any() and has(r"\..$").any()


def _only_reading(name: str, text: pl.Series, separator: str) -> str:
    # Semicolons come from where a point marks thousands.
    unclear = text.filter(text.str.contains("[.,]" if separator == ";" else ","))
    if len(unclear):
        raise DataError(
            f"Column {name!r} holds {listing(unclear[:3])}, where the mark could be for decimals "
            "or for thousands. Save the numbers with a decimal point, no thousands and commas "
            f"between fields, or give {function('klic_read')} {setting(decimal='.')} or "
            f"{setting(decimal=',')}."
        )
    return "."


def _words(text: pl.Series) -> pl.Series:
    others = text.filter(~text.is_in(["", "NA"]))
    if others.str.to_lowercase().is_in(["true", "false"]).all():
        return text.set(text.is_in(["", "NA"]), None).str.to_lowercase() == "true"
    # Among codes of two capitals, NA may be Namibia or North America.
    missing = [""] if others.str.contains(r"^[A-Z]{2}$").all() else ["", "NA"]
    return text.set(text.is_in(missing), None)
