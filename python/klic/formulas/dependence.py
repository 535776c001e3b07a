"""Notice an expression whose value in one row depends on the others."""

from contextlib import suppress
from typing import Any

import numpy as np

from klic.arrays import Ints
from klic.errors import ArgumentError, KlicError
from klic.formulas.evaluation import Encoder, Variables, as_matrix, evaluate
from klic.formulas.parsed import row_wise, split_lags
from klic.rows.variables import as_numbers, join, take


def refuse_neighbours(
    encoder: Encoder, expression: str, variables: Variables, value: Any, subject: Ints
) -> None:
    """Refuse an expression that changes when the subjects are listed in another order."""
    if row_wise(expression):
        return
    key = np.random.default_rng(0).permutation(subject.max() + 1)[subject]
    order = np.argsort(key, kind="stable")
    if not _same(_on(encoder, expression, variables, order), as_matrix(value)[order]):
        raise ArgumentError(
            f"The term {encoder.parsed.code(expression)!r} reads neighbouring rows, so it would "
            "cross from one subject to the next. Use `lag()`, or compute it in the data within "
            "each subject."
        )
    for call in split_lags(expression)[1]:
        if not row_wise(call.text) and _probed(encoder, call.text, variables, alone=True):
            raise ArgumentError(
                f"What {encoder.parsed.code(call.text)!r} lags depends on the other rows. Compute "
                "it in the data, and lag that column."
            )


def moves(encoder: Encoder, expression: str, fitted: Variables, new: Variables) -> bool:
    """Whether an expression could mean something else in the `new` rows than in the `fitted`.

    Evaluated together, both must keep the values that they have apart. A fitted row among the new
    ones then has its fitted value, whatever the expression does.
    """
    names = encoder.parsed.inputs(expression)
    both = {name: join(new[name], fitted[name]) for name in names}
    apart = [as_matrix(evaluate(encoder, expression, part)) for part in (new, fitted)]
    together = as_matrix(evaluate(encoder, expression, both))
    if apart[0].shape[1] != apart[1].shape[1] or not _same(together, np.vstack(apart)):
        return True
    return _probed(encoder, expression, both, alone=False)


def _probed(encoder: Encoder, expression: str, variables: Variables, alone: bool) -> bool:
    """Whether a row at an extreme changes when it stands `alone`, or else beside the first."""
    whole = as_matrix(evaluate(encoder, expression, variables))
    columns = [as_numbers(variables[name]) for name in encoder.parsed.inputs(expression)]
    columns += [] if whole.dtype == object else [whole[:, 0]]
    rows = {int(pick(np.nan_to_num(c))) for c in columns for pick in (np.argmin, np.argmax)}
    for row in rows:
        pair = np.array([row if alone else 0, row])
        with suppress(KlicError):
            if not _same(_on(encoder, expression, variables, pair), whole[pair]):
                return True
    return False


def _on(encoder: Encoder, expression: str, variables: Variables, rows: Ints) -> Any:
    part = {name: take(variables[name], rows) for name in encoder.parsed.inputs(expression)}
    return as_matrix(evaluate(encoder, expression, part))


def _same(found: Any, expected: Any) -> bool:
    if found.shape != expected.shape or object in (found.dtype, expected.dtype):
        return np.array_equal(found, expected)
    finite = expected[np.isfinite(expected)]
    noise = 1e-9 * np.ptp(finite) if finite.size else 0
    return np.allclose(found, expected, rtol=1e-12, atol=noise, equal_nan=True)
