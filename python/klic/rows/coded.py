"""Guards for terms, such as lag(y), that read a response whose labels are held as numbers."""

import re
from collections.abc import Iterable, Mapping

from klic.errors import ArgumentError, listing, plain

_NUMBER = re.compile(r"\s*-?\d+(\.\d*)?\s*")
_TEXT = r"""["']([^"']*)["']"""
_COMPARES = r"\s*(?:[=!<>]=|[<>])\s*"
_AMONG = r"\s*(?:%in%\s*(?:c\()?|\.isin\(\s*[\[({])\s*"


def check_coded(
    name: str | None, numbers: Mapping[str, float] | None, codes: Iterable[str]
) -> None:
    """Refuse to compare the response with text, which both languages would do without complaint.

    `numbers` has each label's number, and `codes` are the terms as they are written.
    """
    if name is None or not numbers:
        return
    column = rf"(?<![\w.])`?{re.escape(name)}`?(?![\w(])"
    read = rf"{column}(?:,[^()\"']*(?=\)))?(?:\)(?:,\s*(?:k\s*=\s*)?\d+L?(?=\)))?)*"
    pattern = re.compile(
        rf"{read}(?:{_COMPARES}|{_AMONG}){_TEXT}|{_TEXT}{_COMPARES}(?:[\w.]+\()*{column}"
    )
    for code in codes:
        if found := pattern.search(code):
            label = found[1] or found[2] or ""
            number = numbers.get(label.strip().lower())
            raise ArgumentError(
                f"In a term the response {name!r} is a number, so {code} cannot compare it with "
                f"the text {label!r}.",
                f"Write {plain(number)} in its place."
                if number is not None
                else f"Its numbers are {listing(numbers.values(), 12)}.",
            )


def about_renumbered(name: str, labels: Mapping[float, str]) -> list[str]:
    """Warn if a level that spells one number stands for another, as when 5 < 4 < 3."""
    if not any(_NUMBER.fullmatch(label) and float(label) != s for s, label in labels.items()):
        return []
    pairs = ", ".join(f"{plain(score)} for {label!r}" for score, label in labels.items())
    return [
        f"In a term the response {name!r} is its level's rank, and not the number in its label: "
        f"{pairs}. Read the term's coefficients, and write any comparison, by those ranks."
    ]
