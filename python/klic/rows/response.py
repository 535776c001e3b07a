"""Read the response, and check it against the family."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.errors import DataError, count, listing
from klic.rows.schedule import USE_LEAN
from klic.tables.names import name_of
from klic.tables.values import (
    as_floats,
    is_text,
    make_factor,
    parse_numbers,
    settle_levels,
    trimmed,
)

_EVENT_WORDS = {"yes": "no", "y": "n", "true": "false", "t": "f"}
_RANGE_ADVICE = {
    "binomial": " Write successes out of trials as `cbind(successes, failures)`.",
    "ztpoisson": " In a hurdle model, fit it to the rows with a count above zero.",
}


@dataclass(frozen=True)
class Labels:
    """If a response came as labels, the one that counts as the event, and each one's number."""

    event: str | None = None
    numbers: dict[str, float] | None = None
    warnings: tuple[str, ...] = ()


def read_response(values: pl.Series, family: str) -> tuple[Floats, Labels]:
    if values.dtype == pl.Boolean:
        return as_floats(values), Labels("true")
    if not is_text(values):
        return as_floats(values), Labels()
    words = trimmed(values).str.to_lowercase()
    found = sorted(words.drop_nulls().unique())
    if family == "binomial":
        levels = []
        if values.dtype == pl.Enum and len(found) == 2:
            levels = values.filter(words.is_not_null()).unique().sort().to_list()
        for event, other in _EVENT_WORDS.items():
            if set(found) <= {event, other}:
                labels = Labels(event, {other: 0, event: 1}, _unlike_glm(values, levels, event))
                return as_floats(words == event), labels
        if found == ["0", "1"]:
            return as_floats(words), Labels(warnings=_unlike_glm(values, levels, "1"))
        if levels:
            factor = make_factor(values.filter(words.is_not_null()))
            event = settle_levels(name_of(values), factor).levels[1]
            word = event.strip().lower()
            return as_floats(words == word), Labels(event, {w: float(w == word) for w in found})
    if (numbers := parse_numbers(values)) is not None:
        return numbers, Labels()
    remedy = (
        "Recode it as 0/1 or yes/no, or as a two-level factor whose second level is the event."
        if family == "binomial"
        else 'Convert it to numbers, or use `family="binomial"` if it is binary.'
    )
    raise DataError(f"The response {name_of(values)!r} has the labels {listing(found)}. {remedy}")


def _unlike_glm(values: pl.Series, levels: list[str], event: str) -> tuple[str, ...]:
    if not levels or levels[0].strip().lower() != event:
        return ()
    return (
        f"The response {name_of(values)!r} has the levels {listing(levels)}, and the event is "
        f"{levels[0]!r}. R's glm takes the second level instead, so its signs would be the "
        f"opposite. Put {levels[0]!r} last, or recode the response as 0/1.",
    )


def check_range(name: str, y: Floats, family: str) -> None:
    """Refuse a response that the family cannot have, or that never varies."""
    if family != "gaussian":
        outside, allowed = {
            "binomial": ((y < 0) | (y > 1), "0/1 or a proportion"),
            "poisson": (y < 0, "zero or more"),
            "ztpoisson": (y < 1, "one or more"),
            "gamma": (y <= 0, "above zero"),
        }[family]
        if outside.any():
            if family == "binomial" and np.isin(y, (1, 2)).all():
                raise DataError(
                    f"The response {name!r} is coded 1/2, which does not say which value is the "
                    "event. Recode it as 0/1, with 1 for the event."
                )
            raise DataError(
                f"A {family} response must be {allowed}, but {name!r} has "
                f"{listing(np.unique(y[outside]), 4)} in "
                f"{count(int(outside.sum()), 'row')}. Recode those values, or change `family`."
                + _RANGE_ADVICE.get(family, "")
            )
    if y.min() == y.max():
        raise DataError(
            f"The response {name!r} is {y[0]:g} in every row used, so there is nothing to model. "
            "Check its coding."
        )


def check_waves(name: str, totals: Floats, counts: Floats, waves: list[str], family: str) -> None:
    """Refuse a wave whose residuals must all have one sign: its moment cannot be zero."""
    stuck = np.zeros(len(waves), dtype=bool)
    if family in ("binomial", "poisson"):
        stuck = (totals == 0) | ((totals == counts) & (family == "binomial"))
    if stuck.any():
        value = int(totals[stuck][0] > 0)
        which = [w for w, s, t in zip(waves, stuck, totals, strict=True) if s and (t > 0) == value]
        raise DataError(
            f"{'Everybody' if value else 'Nobody'} has the event in wave {listing(which)}: the "
            f"response {name!r} is always {value} there. No fitted mean can match that, so the "
            "wave's moments cannot hold. Drop that wave, or merge it with its neighbour. "
            f"{USE_LEAN} has no such moments."
        )
