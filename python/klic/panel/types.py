"""Covariate types: which pairs of waves (s, t) give a valid moment."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from klic.arrays import Bools, Ints
from klic.errors import ArgumentError, listing, plain, suggest
from klic.panel.panel import Panel
from klic.rows.timeline import REMOVE_UNSCHEDULED
from klic.saved import saved
from klic.wording import echo, setting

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


Typings = Mapping[str, Typing]  # by variable


def typed(name: str, source: str, n_waves: int) -> Typing:
    t = np.arange(n_waves)
    return Typing(name, source, _valid(name, t[:, None], t))


def _valid(name: str, s: Ints, t: Ints) -> Bools:
    return (s == t) | ((s > t) & (name in ("I", "II"))) | ((s < t) & (name in ("I", "IV")))


def read_type(key: str, value: object, allowed: tuple[str, ...] = TYPES + FROM_DATA) -> str:
    """Read 2, '2', 'ii' and 'Type II' alike."""
    text = plain(value).strip().lower().removeprefix("type").strip(" _-")
    spellings = {name.lower(): name for name in allowed} | dict(zip("1234", TYPES, strict=True))
    if text not in spellings:
        raise ArgumentError(
            f"Unknown type {echo(value)} for {key!r} in `types`. Use "
            f"{', '.join(map(repr, allowed[:-1]))} or {allowed[-1]!r}."
        )
    return spellings[text]


def declare(panel: Panel, types: object, columns: Collection[str] = ()) -> dict[str, Typing]:
    """The intercept's and each variable's type. `columns` are the names in the caller's table.

    A variable left to the data comes back as Type III, with 'auto' or 'extended' as its source.
    """
    if not isinstance(types, Mapping):
        if types is not None and not isinstance(types, str | int | float):
            raise ArgumentError(
                f"`types` must name its columns, as in {setting(types={'x': 'II'})}."
            )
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

    typings, shared = {}, cache(partial(typed, n_waves=panel.n_waves))
    kinds = ({INTERCEPT: "time-invariant"} if panel.intercept else {}) | panel.kinds
    for name, kind in kinds.items():
        varying = kind == "time-varying"
        outcome = name in panel.lagged_outcomes
        choice = wanted.get(name, wanted.get(_OTHERS) if varying and not outcome else None)
        if outcome and choice in ("I", "II", "extended"):
            raise ArgumentError(
                f"`types` makes {name!r} {choice!r}, but it is the response, so its later lags "
                "hold today's residual. Leave it Type III, or declare it 'IV' if the formula has "
                "all that the past says about the mean."
            )
        if panel.provenance.timing == "none" and choice in ("II", "IV", "extended"):
            raise ArgumentError(
                f"`types` makes {name!r} {choice!r}, which needs the order of each subject's rows. "
                "Name the column that holds it as `time`, or use Type I or III."
            )
        if choice in TYPES:
            typings[name] = shared(choice, "declared")
        elif varying:
            typings[name] = shared("III", choice or "assumed")
        else:
            typings[name] = shared("I", kind)
    return typings


def column_pairs(panel: Panel, typings: Typings, model: Bools | None = None) -> Bools:
    """Each column's valid pairs (K, T, T): those valid for all of its variables.

    `model` (K,) marks the columns that are fitted, if not all are. A lag's pairs depend on them.
    """
    pairs = np.ones((len(panel.names), panel.n_waves, panel.n_waves), dtype=bool)
    if panel.intercept:
        pairs[0] = typings[INTERCEPT].pairs
        pairs[1 : panel.n_intercepts] = False  # the cut-points share one intercept's count
    present = panel.terms if model is None else panel.terms_in(model)
    unlagged = {name for term in present for name, k in term.reads if not k}
    for term in panel.terms:
        for name, k in term.reads:
            pairs[term.columns] &= _pairs(panel, name, typings[name], k, False, name in unlagged)
        for reach in (reach for reach in term.reaches if not reach.fixed):
            name, summed = reach.column, reach.from_start
            given = (typings[name], reach.k, summed, name in unlagged)
            pairs[term.columns] &= _pairs(panel, name, *given)
    return pairs


def _pairs(panel: Panel, name: str, typing: Typing, k: int, summed: bool, unlagged: bool) -> Bools:
    """The pairs of a column that in wave s reads x in wave s - k or, if `summed`, in all up to it.

    It has (s, t) if x has (u, t) for each wave u that is read. The model vouches for s = t. It
    vouches for u = t only if x itself is one of its terms.
    """
    # Extended pairs were tested on the columns themselves, lagged or not.
    if not (k or summed) or typing.type not in ("I", "II", "IV"):
        return typing.pairs
    places = panel.provenance.positions
    t = np.array(places or range(panel.n_waves))
    s = t[:, None]
    earliest, latest = np.zeros_like(s) if summed else s - k, s - k
    if places is None:  # lags count visits that the waves skip, so they may reach less far back
        latest = s
    if name in panel.lagged_outcomes:
        return (s == t) | ((latest < t) & (typing.type != "II"))
    valid = [_valid(typing.type, u, t) & ((u != t) | unlagged) for u in (earliest, latest)]
    return (s == t) | (valid[0] & valid[1]) | (typing.type == "I")


def about_waves(panel: Panel, typings: Typings) -> list[str]:
    """Warn of an unscheduled visit, if some type pairs a wave with its neighbours."""
    chosen = (n for n, t in typings.items() if t.source in ("declared", "tested", *FROM_DATA))
    names = [n for n in chosen if typings[n].type != "III" or typings[n].source != "declared"]
    if not (names and panel.provenance.unscheduled):
        return []
    return [
        f"{panel.provenance.unscheduled} So the waves on either side are not neighbours when the "
        f"type of {listing(names)} is used or tested. {REMOVE_UNSCHEDULED}"
    ]
