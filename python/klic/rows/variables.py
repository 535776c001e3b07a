"""The values that a formula is evaluated on."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.errors import DataError, count, listing
from klic.formulas.roles import Lag, Uses, shifted
from klic.rows.response import Labels, read_response
from klic.tables.frames import Column
from klic.tables.schema import TEXT, Kind, unit_of
from klic.tables.values import (
    Factor,
    Variable,
    is_missing,
    is_text,
    read_covariate,
    settle_levels,
)


@dataclass(frozen=True)
class Values:
    rows: Ints  # (n,), positions in the caller's table
    sources: dict[int, Ints]  # by lag: the position of the row that many waves earlier, or -1
    variables: dict[str, Variable]  # lagged ones too, which are missing where `fill` applies
    schema: dict[str, Kind]


@dataclass(frozen=True)
class Whole:
    """A formula's columns, read on every row of the table."""

    columns: Mapping[str, Column]
    uses: Uses
    variables: dict[str, Variable]
    response: str | None
    labels: Labels

    @property
    def decoded(self) -> list[str]:
        """The variables that are text in the table, and numbers here."""
        numeric = [name for name, v in self.variables.items() if not isinstance(v, Factor)]
        return [name for name in numeric if is_text(self.columns[name].values)]

    def lacks(self, lag: Lag, source: Ints) -> Bools:
        gaps = [is_missing(take(self.variables[name], source)) for name in lag.variables]
        return np.logical_or.reduce(gaps)

    def on(self, rows: Ints, sources: Mapping[int, Ints]) -> Values:
        """Settle the levels on these rows."""
        uses = self.uses
        wanted = [(name, 0) for name in uses.variables]
        wanted += [(name, lag.k) for lag in uses.lags for name in lag.variables]
        values = Values(rows, {k: sources[k] for _, k in wanted if k}, {}, {})
        for name, k in dict.fromkeys(wanted):
            key, column, variable = shifted(name, k), self.columns[name], self.variables[name]
            if k or len(rows) < len(column.values):
                variable = take(variable, sources[k] if k else rows)
            if not isinstance(variable, Factor):
                check_finite(key, variable[~np.isnan(variable)] if k else variable)
                labels = self.labels.numbers if name == self.response else None
                values.schema[key] = labels or unit_of(column.values)
            elif name in uses.inside:
                values.schema[key] = variable.levels if column.declared else TEXT
            else:
                variable = settle_levels(name, variable, column.declared or name in uses.as_factor)
                if len(variable.levels) == 1 and not k:
                    raise constant_column(name, variable.levels[0])
                values.schema[key] = variable.levels
            values.variables[key] = variable
        return values


def read_whole(
    columns: Mapping[str, Column], uses: Uses, response: str | None, family: str
) -> Whole:
    variables: dict[str, Variable] = {}
    labels = Labels()
    for name in uses.columns:
        values = columns[name].values
        if name == response:
            variables[name], labels = read_response(values, family, columns[name].ordered)
        else:
            variables[name] = read_covariate(values, name in uses.as_factor, name in uses.inside)
    return Whole(columns, uses, variables, response, labels)


def take(variable: Variable, rows: Ints) -> Variable:
    """The values in these rows. Row -1 is missing."""
    values = (variable.codes if isinstance(variable, Factor) else variable)[rows]
    values[rows < 0] = -1 if isinstance(variable, Factor) else np.nan
    return Factor(values, variable.levels) if isinstance(variable, Factor) else values


def join(first: Variable, second: Variable) -> Variable:
    if not (isinstance(first, Factor) and isinstance(second, Factor)):
        return np.concatenate([as_numbers(first), as_numbers(second)])
    number = {level: i for i, level in enumerate(dict.fromkeys(first.levels + second.levels))}
    codes = np.array([*map(number.get, second.levels), -1])[second.codes]
    return Factor(np.concatenate([first.codes, codes]), list(number))


def as_numbers(variable: Variable) -> Floats:
    if isinstance(variable, Factor):
        return np.where(variable.codes < 0, np.nan, variable.codes)
    return variable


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
