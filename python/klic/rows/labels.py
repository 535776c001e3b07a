"""Read the order of waves from their labels, where there is only one way to read it."""

import re
from itertools import pairwise

import polars as pl

from klic.errors import DataError
from klic.tables.values import fold, parse_numbers

Key = tuple[float, ...]

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
# A dash on its own before a number is a minus sign. One that joins it to a word may be either.
_MINUS = re.compile(r"(?:(?<![^\s(=:_])[-–]|−)(?=\d)")
_DASH = re.compile(r"[-–]#")
# With these words a larger number can mean an earlier wave.
_BACKWARDS = re.compile(r"before|prior|ago|pre|lag|minus|until|togo|left|remain|#bce?$")
# These count from the start, so they have no negative numbers and no century.
_ORDINAL = re.compile(r"wave|visit|round|session|period|cycle|sweep|occasion|survey|phase|follow")
_UNIT = re.compile(r"day|week|wk|month|hour|min|age|^[dhmtvw]\W?#$|#[dhmsw]$")


def sort_keys(labels: list[str]) -> dict[str, Key] | None:
    """Sort keys for labels that are numbers, or one wording around a number or an ISO date."""
    signed = [_MINUS.sub("−", label.strip()) for label in labels]
    digits = [_NUMBER.findall(label) for label in signed]
    try:
        numbers = parse_numbers(pl.Series(labels))
    except DataError:
        numbers = None
    wordings = {_NUMBER.sub("#", fold(label)).replace("−#", "#") for label in signed}
    wording = "#" if numbers is not None else min(wordings)
    single = [found[0] for found in digits if len(found) == 1]

    if numbers is not None:
        keys: list[Key] = [(float(number),) for number in numbers]
    elif len(wordings) > 1 or _BACKWARDS.search(wording):
        return None
    elif not single:
        keys = [tuple(map(float, re.findall(r"\d+", label))) for label in labels]
        if not all(key and key[0] >= 1000 for key in keys):
            return None
    else:
        keys = [
            (float(text.replace(",", ".")) * (-1 if "−" in label else 1),)
            for text, label in zip(single, signed, strict=True)
        ]
        counts_up = min(keys) == (0,) or min(keys) >= (1000,) or single[0].startswith("0")
        if _DASH.search(wording) and not (counts_up or _ORDINAL.search(wording)):
            return None
    if len(single) == len(labels) and (_two_parts(single) or _short_years(single, wording)):
        return None
    ranked = sorted(zip(keys, labels, strict=True))
    if any(a == b and fold(x) != fold(y) for (a, x), (b, y) in pairwise(ranked)):
        return None
    return dict(zip(labels, keys, strict=True))


def _two_parts(numbers: list[str]) -> bool:
    """Whether these could be dates, such as 12.2019 or 2019.10, that fall in another order."""
    if all(re.fullmatch(r"([0-3]?\d)?[01]?\d(19|20)\d\d", n) for n in numbers):
        numbers = [f"{n[:-4]}.{n[-4:]}" for n in numbers]
    parts = [re.split("[.,]", number) for number in numbers]
    if any(len(part) != 2 for part in parts):
        return False
    pairs = sorted(parts, key=lambda part: float(".".join(part)))
    first, second = ([int(pair[i]) for pair in pairs] for i in (0, 1))
    widths = {len(pair[1]) for pair in pairs}

    def in_order(*columns: list[int]) -> bool:
        keys = list(zip(*columns, strict=True))
        return keys == sorted(keys)

    halves = {pair[1].rstrip("0") for pair in pairs} <= {"", "25", "5", "75"}
    if min(second) >= 1 and max(second) <= 53 and not halves and not in_order(first, second):
        return True  # a year, then its month or week
    years = widths == {4} and min(second) >= 1900 and max(second) < 2100
    months = max(first) <= 31 and min(second) >= 1 and max(second) <= 12
    short_years = max(first) <= 12 and max(second) - min(second) < len(pairs)
    dated = years or (widths == {2} and (months or short_years))
    return dated and min(first) >= 1 and not in_order(second, first)


def _short_years(numbers: list[str], wording: str) -> bool:
    """Whether these could be years of two digits on both sides of a century, as 99 and 00 are."""
    if not all(re.fullmatch(r"\d\d", n) for n in numbers):
        return False
    if _ORDINAL.search(wording) or _UNIT.search(wording):
        return False
    years = sorted(map(int, numbers))
    widest = max((b - a for a, b in pairwise(years)), default=0)
    return widest > 100 - years[-1] + years[0] and (wording != "#" or years[0] < 10)
