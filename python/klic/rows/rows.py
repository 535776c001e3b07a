"""Choose the rows that can be analysed."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from klic.arrays import Bools, Floats, Ints
from klic.errors import DataError
from klic.formulas.roles import Roles
from klic.rows.variables import Whole
from klic.rows.weights import COUNTS, check_amounts, read_amounts
from klic.tables.values import is_missing


@dataclass(frozen=True)
class Rows:
    """Masks and amounts for every row of the table."""

    used: Bools
    timed: Bools  # it has an id and a time
    answered: Bools  # and a response that counts
    amounts: dict[str, Floats]  # the weights and the binomial counts, by name
    missing: dict[str, int]
    n_dropped: int
    n_zero: int


def positions(mask: Bools) -> Ints:
    rows = np.arange(len(mask), dtype=np.int32 if len(mask) < 2**31 else np.int64)
    return rows if mask.all() else rows[mask]


def choose_rows(
    whole: Whole, roles: Roles, keys: Mapping[str, pl.Series], chosen: Bools | None
) -> Rows:
    """`keys` are the ids, times and clusters. Rows that are not `chosen` only supply lags."""
    n_rows = len(keys[roles.id])
    chosen = np.ones(n_rows, dtype=bool) if chosen is None else chosen
    if not chosen.any():
        raise DataError("The data have no rows. Check the filter or the file that they came from.")
    purposes = dict.fromkeys(roles.counts, COUNTS)
    if roles.weights is not None:
        purposes[roles.weights] = "Weights"
    amounts = {n: read_amounts(whole.columns[n].values, role) for n, role in purposes.items()}

    gaps = {name: key.is_null().to_numpy() for name, key in keys.items() if key.null_count()}
    own_wave = {name: whole.variables[name] for name in whole.uses.variables}
    for name, variable in (*own_wave.items(), *amounts.items()):
        if (gap := is_missing(variable)).any():
            gaps[name] = gap | gaps.get(name, False)

    def having(*names: str | None) -> Bools:
        mask = np.ones(n_rows, dtype=bool)
        for name in gaps.keys() & set(names):
            mask &= ~gaps[name]
        return mask

    missing = {name: n for name, gap in gaps.items() if (n := int((gap & chosen).sum()))}
    complete, n_chosen = chosen & having(*gaps), int(chosen.sum())
    if not complete.any():
        worst = max(missing, key=lambda name: missing[name])
        raise DataError(
            f"Every row has a missing value; {worst!r} is missing in {missing[worst]:,} of "
            f"{n_chosen:,}. Fill that column in, or leave it out."
        )
    for name, role in purposes.items():
        check_amounts(name, amounts[name][complete], role)
    counts = chosen.copy()
    if roles.weights is not None:
        counts &= amounts[roles.weights] != 0
    if roles.counts:
        counts &= amounts[roles.counts[0]] + amounts[roles.counts[1]] != 0
    if not (used := complete & counts).any():
        raise DataError("Every row has a weight of zero, or no trials. Check those columns.")
    timed, n_complete = having(roles.id, roles.time), int(complete.sum())
    answered = timed & counts & having(*roles.outcomes, *roles.counts)
    n_zero = n_complete - int(used.sum())
    return Rows(used, timed, answered, amounts, missing, n_chosen - n_complete, n_zero)
