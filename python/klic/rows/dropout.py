"""The rows and the design of the model of staying in the study."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.errors import ArgumentError, DataError, KlicError, count
from klic.formulas.design import Design
from klic.limits import check_columns
from klic.panel.estimable import check_gram, standardise
from klic.rows.lags import earlier_rows
from klic.rows.schedule import Places
from klic.rows.variables import Values, Whole, take
from klic.saved import saved
from klic.tables.values import is_missing


@saved("Staying")
@dataclass(frozen=True)
class Staying:
    """The design of the dropout model, on its own S waves: the study's, without the last.

    A lag can leave the panel with fewer waves than that. Arrays are zero where not `at_risk`.
    """

    formula: str
    names: list[str]
    x: Floats  # (Q, S, N), with the intercept
    at_risk: Bools  # (S, N): the response was seen in this wave
    stays: Bools  # (S, N): and again in some later one
    earlier: Ints  # (T,): how many of the S waves come before each of the panel's


@dataclass(frozen=True)
class Risk:
    """The rows after which a subject could leave."""

    values: Values
    places: Places  # among the panel's subjects and the S waves
    stays: Bools  # (n,)
    earlier: Ints  # (T,)


@contextmanager
def about_dropout() -> Iterator[None]:
    """Say which of the two formulas an error is about."""
    try:
        yield
    except KlicError as error:
        raise type(error)(f"In `dropout`: {error}") from None


def find_risk(whole: Whole, study: Places, answered: Places, used: Places) -> tuple[Risk, Bools]:
    """The rows at risk among those `answered`, and the study's subjects that either model needs."""
    waves = answered.present()[1]
    last = np.zeros(len(study.ids), dtype=np.int64)
    np.maximum.at(last, answered.subject, answered.wave)
    exposed = study.take(answered.rows[answered.wave < last.max()])
    stays = exposed.wave < last[exposed.subject]
    if stays.all():
        raise DataError(
            "Nobody drops out: every subject has a response in the last wave. Leave `dropout` out."
        )
    if not stays.any():
        raise DataError("No subject is seen twice, so there is no staying to model. Check `id`.")

    sources = {lag.k: earlier_rows(study, exposed, lag.k) for lag in whole.uses.lags}
    for name in whole.uses.variables:
        if n := int(is_missing(take(whole.variables[name], exposed.rows)).sum()):
            raise DataError(
                f"{name!r} is missing in {count(n, 'row')} where the response is seen and the "
                "subject could leave. Fill those values in, or take it out of `dropout`."
            )
    for lag in whole.uses.lags:
        if not lag.filled and (n := int(whole.lacks(lag, sources[lag.k]).sum())):
            raise DataError(
                f"{lag.code!r} has no value in {count(n, 'row')} after which a subject could "
                "leave. Add `fill=0` to it. The formula is read on the last row seen, so the last "
                "response needs no lag."
            )
    subjects, kept = used.present()
    subjects |= exposed.present()[0]
    earlier = (np.cumsum(waves) - 1)[kept]
    waves[last.max()] = False
    values = whole.on(exposed.rows, sources)
    return Risk(values, exposed.on(subjects, waves), stays, earlier), subjects


def make_staying(risk: Risk, design: Design) -> Staying:
    """The design's `response` is the formula's text."""
    if not design.intercept or design.offsets:
        raise ArgumentError("The model of staying has an intercept and no offset. Write it so.")
    check_columns(len(design.names))
    centre, scale = standardise(design)
    columns = np.array(design.columns)
    standard = (columns - centre[:, None]) / scale[:, None]
    check_gram(standard @ standard.T, design.names)

    places = risk.places
    at_risk = np.zeros((len(places.waves), len(places.ids)), dtype=bool)
    x, stays = np.zeros((len(columns), *at_risk.shape)), at_risk.copy()
    at_risk[places.wave, places.subject] = True
    stays[places.wave, places.subject] = risk.stays
    x[:, places.wave, places.subject] = columns
    return Staying(design.response, design.names, x, at_risk, stays, risk.earlier)
