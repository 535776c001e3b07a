"""Covariate types: which pairs of waves (s, t) give a valid moment."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools
from klic.errors import ArgumentError, plain, suggest
from klic.panel.panel import Panel
from klic.saved import saved

TYPES = ("I", "II", "III", "IV")
FROM_DATA = ("auto", "extended")
INTERCEPT = "Intercept"
_OTHERS = "."


@saved("Typing")
@dataclass(frozen=True)
class Typing:
    """One variable's type, where it came from, and its valid pairs (T, T), indexed by s and t."""

    type: str
    source: str
    pairs: Bools


def typed(name: str, source: str, n_waves: int) -> Typing:
    s, t = np.indices((n_waves, n_waves))
    return Typing(name, source, {"I": s >= 0, "II": s >= t, "III": s == t, "IV": s <= t}[name])


def read_type(key: str, value: object, allowed: tuple[str, ...] = TYPES + FROM_DATA) -> str:
    """Read 2, '2', 'ii' and 'Type II' alike."""
    text = plain(value).strip().lower().removeprefix("type").strip(" _-")
    spellings = {name.lower(): name for name in allowed} | dict(zip("1234", TYPES, strict=True))
    if text not in spellings:
        raise ArgumentError(
            f"Unknown type {value!r} for {key!r} in `types`. Use "
            f"{', '.join(map(repr, allowed[:-1]))} or {allowed[-1]!r}."
        )
    return spellings[text]


def declare(panel: Panel, types: object, columns: Collection[str]) -> dict[str, Typing]:
    """The intercept's and each variable's type. `columns` are the names in the caller's table.

    A variable left to the data comes back as Type III, with 'auto' or 'extended' as its source.
    """
    if not isinstance(types, Mapping):
        if types is not None and not isinstance(types, str | int | float):
            raise ArgumentError('`types` must name its columns, as in `types={"x": "II"}`.')
        types = {} if types is None else {_OTHERS: types}
    wanted = {}
    for key, value in types.items():
        key = INTERCEPT if key == "(Intercept)" else str(key)
        if key not in (INTERCEPT, _OTHERS) and key not in columns and key not in panel.kinds:
            raise ArgumentError(
                f"`types` names {key!r}, which is not a column of the data. Types belong to "
                "columns; transforms and interactions inherit them. "
                + suggest(key, [*panel.kinds, INTERCEPT])
            )
        wanted[key] = read_type(key, value)
    if INTERCEPT in panel.kinds:
        raise ArgumentError(f"A covariate cannot be named {INTERCEPT!r}. Rename that column.")

    typings = {}
    kinds = ({INTERCEPT: "time-invariant"} if panel.intercept else {}) | panel.kinds
    for name, kind in kinds.items():
        varying = kind == "time-varying"
        choice = wanted.get(name, wanted.get(_OTHERS) if varying else None)
        if choice in TYPES:
            typings[name] = typed(choice, "declared", panel.n_waves)
        elif varying:
            typings[name] = typed("III", choice or "assumed", panel.n_waves)
        else:
            typings[name] = typed("I", kind, panel.n_waves)
    return typings


def column_pairs(panel: Panel, typings: Mapping[str, Typing]) -> Bools:
    """Each column's valid pairs (K, T, T): those valid for all of its variables."""
    pairs = np.ones((len(panel.names), panel.n_waves, panel.n_waves), dtype=bool)
    if panel.intercept:
        pairs[0] = typings[INTERCEPT].pairs
    for term in panel.terms:
        for variable in term.variables:
            pairs[term.columns] &= typings[variable].pairs
    return pairs
