"""Settle the rows, subjects, waves and levels, once, before any formula is evaluated."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from klic.arrays import Floats, Ints
from klic.errors import ArgumentError, DataError, count, listing
from klic.panel.frames import Column
from klic.panel.response import read_response
from klic.panel.subjects import clean_ids, number_subjects
from klic.panel.values import (
    Factor,
    Variable,
    is_missing,
    is_text,
    read_covariate,
    settle_levels,
    unit_of,
)
from klic.panel.waves import check_schedule, clean_times, number_waves
from klic.saved import saved


@dataclass(frozen=True)
class Roles:
    """What each column is for."""

    id: str
    time: str
    variables: Sequence[str]  # every column that the formula or the offset uses
    response: str | None  # the response, if it is a column as it stands
    as_factor: Collection[str]  # columns that the formula itself makes categorical


@saved("Provenance")
@dataclass(frozen=True)
class Provenance:
    """Where the rows came from, and what was done to them."""

    id: str
    time: str
    ids: pl.Series  # (N,)
    waves: list[str]  # (T,)
    rows: Ints  # (n,), positions in the caller's table
    subject: Ints  # (n,)
    wave: Ints  # (n,)
    n_dropped: int
    n_subjects_lost: int
    missing: dict[str, int]
    from_text: list[str]  # columns of text that were read as numbers
    event: str | None
    warnings: list[str]
    # "waves" are the distinct times. "visits" are each subject's first, second, ... row by time,
    # and under "none" there is no time, and a subject's rows are in no order.
    timing: str = "waves"
    weights: str | None = None  # the column's name
    n_zero_weight: int = 0  # rows dropped for a weight, or a number of trials, of zero
    n_without_lag: int = 0  # rows dropped because a lag() has no value there
    clusters: pl.Series | None = None  # (G,), named for their column


@dataclass(frozen=True)
class Sample:
    provenance: Provenance
    variables: dict[str, Variable]  # on the rows kept
    schema: dict[str, list[str] | str]  # each variable's levels, or else its unit


def make_sample(columns: Mapping[str, Column], roles: Roles, family: str) -> Sample:
    if roles.id == roles.time:
        raise ArgumentError(f"`id` and `time` are both {roles.id!r}. Name two different columns.")
    ids, times = clean_ids(columns[roles.id].values), clean_times(columns[roles.time])
    variables: dict[str, Variable] = {}
    event = None
    for name in roles.variables:
        if name == roles.response:
            variables[name], event = read_response(columns[name].values, family)
        else:
            variables[name] = read_covariate(columns[name].values, name in roles.as_factor)
    from_text = [
        name
        for name, variable in variables.items()
        if is_text(columns[name].values)
        and not isinstance(variable, Factor)
        and not (name == roles.response and event)
    ]

    rows, missing = _complete_rows(ids, times.values, variables)
    n_dropped, n_before = len(ids) - len(rows), 0
    if n_dropped:
        n_before = ids.drop_nulls().n_unique()
        ids, times = ids.gather(rows), Column(times.values.gather(rows), times.ordered)
        variables = {
            name: Factor(v.codes[rows], v.levels) if isinstance(v, Factor) else v[rows]
            for name, v in variables.items()
        }
    for name, variable in variables.items():
        if isinstance(variable, Factor):
            variables[name] = variable = settle_levels(name, variable)
            if len(variable.levels) == 1:
                raise constant_column(name, variable.levels[0])
        else:
            check_finite(name, variable)

    wave, waves = number_waves(times)
    subject, distinct = number_subjects(ids, wave)
    warnings = check_schedule(roles.time, subject, wave, waves)
    _refuse_repeats(roles, subject, wave, distinct, waves)
    wave = wave.astype(np.int16)
    lost = max(n_before - len(distinct), 0)
    provenance = Provenance(
        roles.id, roles.time, distinct, waves, rows, subject, wave,
        n_dropped, lost, missing, from_text, event, warnings,
    )  # fmt: skip
    schema: dict[str, list[str] | str] = {
        name: v.levels if isinstance(v, Factor) else unit_of(columns[name].values)
        for name, v in variables.items()
    }
    return Sample(provenance, variables, schema)


def check_finite(name: str, values: Floats) -> None:
    if not (finite := np.isfinite(values)).all():
        cause = "infinite" if np.isinf(values).any() else "undefined"
        raise DataError(
            f"{name!r} is {cause} in {count(int((~finite).sum()), 'row')}. Correct those values, "
            "drop the rows, or use a transform that is finite for all of them."
        )


def constant_column(name: str, value: object) -> DataError:
    return DataError(
        f"{name!r} is constant ({listing([value])}) in the rows used, so it has no effect to "
        "estimate. Remove it from the formula."
    )


def _complete_rows(
    ids: pl.Series, times: pl.Series, variables: Mapping[str, Variable]
) -> tuple[Ints, dict[str, int]]:
    gaps = {s.name: s.is_null().to_numpy() for s in (ids, times) if s.null_count()}
    for name, variable in variables.items():
        if (gap := is_missing(variable)).any():
            gaps[name] = gap | gaps.get(name, False)
    missing = {name: int(gap.sum()) for name, gap in gaps.items()}
    rows = np.arange(len(ids), dtype=np.int32 if len(ids) < 2**31 else np.int64)
    if gaps:
        rows = rows[~np.any(list(gaps.values()), axis=0)]
    if not len(ids):
        raise DataError("The data have no rows. Check the filter or the file that they came from.")
    if not len(rows):
        worst = max(missing, key=lambda name: missing[name])
        raise DataError(
            f"Every row has a missing value; {worst!r} is missing in {missing[worst]:,} of "
            f"{len(ids):,}. Fill that column in, or leave it out."
        )
    return rows, missing


def _refuse_repeats(
    roles: Roles, subject: Ints, wave: Ints, ids: pl.Series, waves: list[str]
) -> None:
    cell = subject.astype(np.int64) * len(waves) + wave
    if (cell[1:] > cell[:-1]).all():
        return
    cell.sort()
    if len(repeated := cell[1:][cell[1:] == cell[:-1]]):
        who, when = divmod(int(repeated[0]), len(waves))
        raise DataError(
            f"A subject can have one row in each wave, but {roles.id!r} = {listing([ids[who]])} "
            f"is repeated at {roles.time!r} = {waves[when]} "
            f"({count(len(repeated), 'duplicate row')} in all). Remove or combine the duplicates, "
            "or check `id` and `time`."
        )
