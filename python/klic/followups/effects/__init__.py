"""Average predictions, and their differences, ratios and slopes."""

from typing import Any

import polars as pl

from klic.errors import ArgumentError, KlicError
from klic.followups.effects.settings import KeptColumns
from klic.followups.effects.steps import FittedModel, effects
from klic.followups.winner import fit_of
from klic.results.effects import Effects
from klic.results.fit import Fit
from klic.results.selection import Selection
from klic.tables.names import escaped
from klic.tables.values import Factor, Variable


def klic_effects(
    fit: Fit | Selection,
    variable: str | None = None,
    by: str | None = None,
    at: Any = None,
    level: float = 0.95,
) -> Effects:
    """Average predicted means of a fit, or of a selection's winner.

    Every fitted row has `variable` set to each value of `at` in turn: by default its levels, or a
    number's quartiles. The means come with their differences from the first, their ratios to it,
    and a number's average slope. Without `variable`, the rows stay as they are, and the observed
    means are given too. `by` names a column, such as the time, within whose groups to average.
    """
    from klic.formulas.encoding import encode, fitted_table

    fit = fit_of(fit)
    encoder, structure = fit._encoder, fit._structure
    table = fitted_table(encoder) if encoder else None
    if encoder is None or structure is None or table is None:
        raise ArgumentError(
            "This fit was saved by a release that did not keep the fitted rows, over which "
            "effects are averaged. Fit it again."
        )
    columns = {name: table.get_column(name) for name in table.columns}
    model = FittedModel(
        coefficients=fit._coefficients,
        structure=structure,
        selected=fit._selected,
        response=structure.response,
        offset_inputs=encoder.parsed.inputs(*encoder.parsed.offsets),
        kept=KeptColumns(
            table.columns, lambda name: columns[name].alias(escaped(name)), encoder.schema
        ),
        y=fit.fitted + fit.residuals,
        weights=fit.weights,
    )
    steps = effects(model, variable, by, at, level)
    try:
        changes = next(steps)
        while True:
            changed = pl.DataFrame(columns | {n: _series(v) for n, v in changes.items()})
            try:
                design = encode(encoder, changed, fit._coefficients.variables)
            except KlicError as error:
                changes = steps.throw(error)
            else:
                changes = steps.send(design)
    except StopIteration as finished:
        return finished.value


def _series(variable: Variable) -> pl.Series:
    if isinstance(variable, Factor):
        return pl.Series([*variable.levels, None])[variable.codes]
    return pl.Series(variable, nan_to_null=True)
