"""Settle the rows, subjects, waves and levels, once, before any formula is evaluated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import polars as pl

from klic.arrays import Bools, Floats, Ints
from klic.errors import DataError
from klic.formulas.roles import Roles
from klic.rows.dropout import Risk, about_dropout, find_risk
from klic.rows.lags import History, earlier_rows, lagged_kinds, make_history
from klic.rows.response import Labels
from klic.rows.rows import Rows, choose_rows, positions
from klic.rows.schedule import (
    Places,
    as_visits,
    irregular,
    one_row_each,
    place,
    refuse_repeats,
)
from klic.rows.subjects import clean_ids
from klic.rows.variables import Values, Whole, read_whole
from klic.rows.waves import clean_times
from klic.rows.weights import number_clusters, settle_clusters
from klic.saved import saved
from klic.tables.frames import Column


class Demands(Protocol):
    """What an estimator asks of the table, beyond what any fit does. These ask nothing."""

    counts_visits: bool = True  # whether irregular times become each subject's 1st, 2nd, ... visit

    def check_roles(self, roles: Roles) -> None:
        return

    def check_rows(self, time: str, subject: Ints, wave: Ints, waves: list[str]) -> list[str]:
        return []

    def check_panel(self, panel: Any) -> None:
        return


class NoDemands(Demands):
    pass


@saved("Provenance")
@dataclass(frozen=True)
class Provenance:
    """Where the rows came from, and what was done to them."""

    id: str
    time: str | None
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
    positions: list[int] | None = None  # (T,), with a lag(): the waves' places among the table's

    @property
    def n_left_out(self) -> int:
        """`n_dropped` counts only the rows with a missing value."""
        return self.n_dropped + self.n_zero_weight + self.n_without_lag


@dataclass(frozen=True)
class Sample:
    provenance: Provenance
    values: Values
    labels: Labels
    weights: Floats | None  # (n,)
    counts: list[Floats]  # the successes and failures (n,), or nothing
    cluster: Ints | None  # (N,)
    risk: Risk | None
    history: History | None
    kinds: dict[str, str]  # of the lagged variables
    lagged_outcomes: list[str]


def make_sample(
    columns: Mapping[str, Column],
    roles: Roles,
    family: str,
    estimator: Demands,
    chosen: Bools | None = None,
) -> Sample:
    roles.check(family)
    estimator.check_roles(roles)
    keys = {n: clean_ids(columns[n].values) for n in (roles.id, roles.cluster) if n is not None}
    times = None if roles.time is None else clean_times(columns[roles.time])
    if times is not None:
        keys[times.name] = times.values
    ids, whole = keys[roles.id], read_whole(columns, roles.model, roles.response, family)
    rows = choose_rows(whole, roles, keys, chosen)
    # The study has every row that a lag, the dropout model or the count of visits looks at.
    study = _study(ids, times, rows, roles, estimator.counts_visits)
    used = study.take(positions(rows.used)) if len(study.rows) > rows.used.sum() else study
    answered = study.take(positions(rows.answered)) if roles.dropout else used

    cluster = clusters = None
    if roles.cluster is not None:
        cluster, clusters = number_clusters(keys[roles.cluster], answered)
        answered = answered.take(answered.rows[cluster[answered.subject] >= 0])
    warnings = [] if clusters is not None else one_row_each(study)
    if roles.lags or roles.dropout:
        refuse_repeats(study if roles.lags else answered, times, optional=False)
    n_complete = len(used.rows)
    used, sources = _with_lags(whole, study, used)
    values = whole.on(used.rows, sources)

    history, kinds, risk = None, {}, None
    if sources and times is not None:
        history = make_history(whole, times, study, used, sources)
        kinds = lagged_kinds(whole, study, np.concatenate([used.rows, *sources.values()]))
    subjects, waves = used.present()
    if roles.dropout:
        with about_dropout():
            theirs = read_whole(columns, roles.dropout, roles.response, family)
            risk, subjects = find_risk(theirs, study, answered, used)
    if not (subjects.all() and waves.all()):
        used = used.on(subjects, waves)
    if cluster is not None and clusters is not None:
        cluster, clusters = settle_clusters(cluster[subjects], clusters)
    warnings += estimator.check_rows(str(roles.time), used.subject, used.wave, used.waves)
    refuse_repeats(used, times, optional=estimator.counts_visits)

    n_lost = 0
    if rows.n_dropped:
        before = ids if chosen is None else ids.filter(chosen)
        n_lost = before.drop_nulls().n_unique() - int(used.present()[0].sum())
    labels = whole.labels
    provenance = Provenance(
        id=roles.id,
        time=roles.time,
        ids=used.ids,
        waves=used.waves,
        rows=used.rows,
        subject=used.subject,
        wave=used.wave.astype(np.int16 if len(used.waves) < 2**15 else np.int32),
        n_dropped=rows.n_dropped,
        n_subjects_lost=n_lost,
        missing=rows.missing,
        from_text=[
            n for n in whole.decoded if n != roles.response or not (labels.event or labels.levels)
        ],
        event=labels.event,
        warnings=warnings + list(labels.warnings),
        timing=used.timing,
        weights=roles.weights,
        n_zero_weight=rows.n_zero,
        n_without_lag=n_complete - len(used.rows),
        clusters=clusters,
        positions=np.flatnonzero(waves).tolist() if sources else None,
    )
    weights = None if roles.weights is None else rows.amounts[roles.weights][used.rows]
    counts = [rows.amounts[name][used.rows] for name in roles.counts]
    outcomes = [name for name in roles.outcomes if name in kinds]
    kinds |= dict.fromkeys(outcomes, "time-varying")
    return Sample(
        provenance, values, labels, weights, counts, cluster, risk, history, kinds, outcomes
    )


def _study(ids: pl.Series, times: Column | None, rows: Rows, roles: Roles, visits: bool) -> Places:
    mask = rows.timed if roles.lags else rows.answered if roles.dropout else rows.used
    study = place(ids, times, positions(mask), visits)
    if not visits or not irregular(study):
        return study
    # A row with a missing value is still a visit, unless it stands for one that was missed.
    visited = rows.answered if roles.dropout else rows.timed
    if (visited != mask).any():
        study = place(ids, times, positions(visited), visits)
    return as_visits(study)


def _with_lags(whole: Whole, study: Places, used: Places) -> tuple[Places, dict[int, Ints]]:
    """The rows that have every lag which is not filled, and the rows that their lags come from."""
    if not whole.uses.lags:
        return used, {}
    sources = {lag.k: earlier_rows(study, used, lag.k) for lag in whole.uses.lags}
    keep = np.ones(len(used.rows), dtype=bool)
    for lag in whole.uses.lags:
        lacking = whole.lacks(lag, sources[lag.k])
        if not (keep & ~lacking).any():
            raise DataError(
                f"No row is left that has a value for {lag.code!r}; the table has "
                f"{len(study.waves):,} waves. Use a shorter lag, or check `id` and `time`."
            )
        keep &= lag.filled | ~lacking
    return used.take(used.rows[keep]), {k: source[keep] for k, source in sources.items()}
