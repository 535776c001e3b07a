"""Evaluate a Python formula, on the sample and again on new data."""

import copy
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor as FormulaFactor
from formulaic.parser.types import Term as FormulaTerm

from klic.arrays import Floats
from klic.errors import ArgumentError, DataError, listing
from klic.limits import MAX_COLUMNS, check_memory
from klic.panel.design import Design, Term
from klic.panel.formula import Parsed
from klic.panel.frames import Frame
from klic.panel.sample import Sample, check_finite
from klic.panel.values import Factor, Variable, is_missing, read_like, unseen_levels
from klic.saved import saved

_FUNCTIONS = {"offset": lambda values: values, "sqrt": np.sqrt}


@saved("Encoder")
@dataclass(frozen=True)
class Encoder:
    """What turns new data into the same columns, as plain data."""

    parsed: Parsed
    schema: dict[str, list[str] | str]  # each variable's levels, or else its unit
    example: dict[str, float]  # one row, which stands in for variables that a model leaves out
    transforms: dict[str, Any]  # knots, centres and the like, by expression
    categories: dict[str, list[Any]]  # by expression


def make_design(parsed: Parsed, sample: Sample) -> tuple[Design, Encoder]:
    variables, n_rows = sample.variables, len(sample.provenance.rows)
    example = {
        name: float(v.codes[0] if isinstance(v, Factor) else v[0]) for name, v in variables.items()
    }
    encoder = Encoder(parsed, sample.schema, example, {}, {})
    _check_width(parsed, variables, n_rows)
    names, columns, spans = _design_columns(encoder, variables, n_rows)
    terms = [
        Term(
            label=":".join(map(parsed.label, factors)),
            code=":".join(map(parsed.code, factors)),
            columns=span,
            variables=parsed.variables(*factors),
            factors=[parsed.label(f) for f in factors],
            categorical=[parsed.label(f) for f in factors if f in encoder.categories],
        )
        for factors, span in zip(parsed.terms, spans, strict=True)
    ]
    response = str(parsed.response)
    design = Design(
        response=parsed.code(response),
        y=_one_column(encoder, response, variables),
        names=names,
        columns=columns,
        terms=terms,
        intercept=parsed.intercept,
        offset=_offset(encoder, variables),
        offsets=[parsed.code(expression) for expression in parsed.offsets],
    )
    return design, encoder


def encode(encoder: Encoder, data: Any, needed: list[str]) -> tuple[Floats, Floats]:
    """The scope's design (1 + n, K) and offset (1 + n,) on the example row, then on new data.

    Rows with a missing value are NaN.
    """
    parsed, frame = encoder.parsed, Frame(data)
    needed = list(dict.fromkeys([*needed, *parsed.variables(*parsed.offsets)]))
    given = frame.columns(needed or frame.names[:1])
    complete = np.ones(len(next(iter(given.values())).values), dtype=bool)
    read = {name: read_like(given[name].values, encoder.schema[name]) for name in needed}
    for variable in read.values():
        complete &= ~is_missing(variable)

    variables: dict[str, Variable] = {}
    for name, example in encoder.example.items():
        values = np.full(1 + complete.sum(), example)
        if (found := read.get(name)) is not None:
            values[1:] = (found.codes if isinstance(found, Factor) else found)[complete]
        levels = encoder.schema[name]
        variables[name] = values if isinstance(levels, str) else Factor(values.astype(int), levels)
    encoder = copy.deepcopy(encoder)
    names, columns, _ = _design_columns(encoder, variables, 1 + complete.sum())
    complete = np.concatenate([[True], complete])
    x, offset = np.full((len(complete), len(names)), np.nan), np.zeros(len(complete))
    for c, (name, column) in enumerate(zip(names, columns, strict=True)):
        check_finite(name, column)
        x[complete, c] = column
    if (total := _offset(encoder, variables)) is not None:
        check_finite("the offset", total)
        offset[complete] = total
    return x, offset


def _check_width(parsed: Parsed, variables: Mapping[str, Variable], n_rows: int) -> None:
    """Refuse a design that could not even be built. The exact limit is checked afterwards."""

    def width(factor: str) -> int:
        name = parsed.variables(factor)[0]
        if isinstance(variable := variables[name], Factor):
            return len(variable.levels)
        return len(np.unique(variable)) if factor.startswith("C(_") else 1

    total = sum(np.prod([width(f) for f in term], dtype=float) for term in parsed.terms)
    if total > len(parsed.terms):
        check_memory(
            24 * total * n_rows,
            f"A design of about {total:,.0f} columns (at most {MAX_COLUMNS} can be fitted)",
            "Use fewer terms, or merge factor levels.",
        )


def _design_columns(
    encoder: Encoder, variables: Mapping[str, Variable], n_rows: int
) -> tuple[list[str], list[Floats], list[list[int]]]:
    """The columns' names and values, and each term's column numbers."""
    parsed = encoder.parsed
    names = ["Intercept"] * parsed.intercept
    columns = [np.broadcast_to(1.0, n_rows)] * parsed.intercept
    bare = [_bare(encoder, term[0], variables) if len(term) == 1 else None for term in parsed.terms]
    if all(column is not None for column in bare):
        spans = [[len(names) + i] for i in range(len(bare))]
        names += [parsed.label(term[0]) for term in parsed.terms]
        return names, columns + [column for column in bare if column is not None], spans

    matrix = _materialise(encoder, parsed.terms, parsed.intercept, variables)
    spec, values = matrix.model_spec, np.asarray(matrix, dtype=float)
    spans = [list(span) for span in spec.term_indices.values()][parsed.intercept :]
    for term, span in zip(parsed.terms, spans, strict=True):
        if not span:
            raise DataError(
                f"The term {':'.join(map(parsed.label, term))!r} is constant or repeats other "
                "terms in the rows used. Remove it from the formula."
            )
        pattern = re.compile("|".join(map(re.escape, sorted(term, key=len, reverse=True))))
        names += [pattern.sub(lambda f: parsed.label(f[0]), spec.column_names[c]) for c in span]
        columns += [values[:, c] for c in span]
    return names, columns, spans


def _bare(encoder: Encoder, expression: str, variables: Mapping[str, Variable]) -> Floats | None:
    """The values, if the expression is just a numeric column: that needs no engine and no copy."""
    variable = variables.get(encoder.parsed.names.get(expression, ""))
    return None if isinstance(variable, Factor) else variable


def _one_column(encoder: Encoder, expression: str, variables: Mapping[str, Variable]) -> Floats:
    if (column := _bare(encoder, expression, variables)) is not None:
        return column
    matrix = np.asarray(_materialise(encoder, [[expression]], False, variables), dtype=float)
    if matrix.shape[1] != 1:
        raise ArgumentError(
            f"{encoder.parsed.code(expression)!r} must be one numeric column, but it gives "
            f"{matrix.shape[1]}. Recode it as numbers."
        )
    return matrix[:, 0]


def _offset(encoder: Encoder, variables: Mapping[str, Variable]) -> Floats | None:
    parts = [_one_column(encoder, expression, variables) for expression in encoder.parsed.offsets]
    return np.sum(parts, axis=0) if parts else None


def _materialise(
    encoder: Encoder, terms: list[list[str]], intercept: bool, variables: Mapping[str, Variable]
) -> Any:
    """Run formulaic. The encoder supplies any state that it has, and records what is learnt."""
    parsed = encoder.parsed
    used = parsed.variables(*(factor for term in terms for factor in term))
    frame = pd.DataFrame(
        {
            alias: _for_formulaic(variables[name], name in parsed.as_factor)
            for alias, name in parsed.names.items()
            if name in used
        },
        copy=False,
    )
    formula = [FormulaTerm([FormulaFactor("1", eval_method="literal")])] * intercept + [
        FormulaTerm(
            [FormulaFactor(f, eval_method="lookup" if f in frame else "python") for f in term]
        )
        for term in terms
    ]
    spec = ModelSpec(
        formula=Formula(formula, _ordering="none"),
        na_action="ignore",
        output="numpy",
        transform_state=encoder.transforms,
        encoder_state={
            expression: (FormulaFactor.Kind.CATEGORICAL, {"categories": categories})
            for expression, categories in encoder.categories.items()
        },
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = spec.get_model_matrix(frame, context=_FUNCTIONS)
        except DataMismatchWarning:
            raise _mismatch(encoder, variables) from None
        except (FormulaicError, ValueError, TypeError, KeyError) as error:
            raise ArgumentError(
                f"{parsed.code(str(error))} Correct the term, or add it to the data as a column."
            ) from None
    encoder.transforms.update(matrix.model_spec.transform_state)
    for expression, (_, state) in matrix.model_spec.encoder_state.items():
        if "categories" in state:
            encoder.categories[expression] = pd.Index(state["categories"]).tolist()
    return matrix


def _for_formulaic(variable: Variable, as_factor: bool) -> Any:
    if isinstance(variable, Factor):
        return pd.Categorical.from_codes(variable.codes, variable.levels)
    # Whole numbers label their levels as 1981, not 1981.0. Elsewhere floats avoid overflow.
    return variable.astype(np.int64) if as_factor and not (variable % 1).any() else variable


def _mismatch(encoder: Encoder, variables: Mapping[str, Variable]) -> DataError:
    for expression, categories in encoder.categories.items():
        name = encoder.parsed.variables(expression)[0]
        variable = variables[name]
        if name in encoder.parsed.as_factor and not isinstance(variable, Factor):
            unseen = np.setdiff1d(variable, categories).tolist()
            if unseen:
                return unseen_levels(name, unseen, categories)
    return DataError(
        f"A factor among {listing(encoder.parsed.variables(*encoder.parsed.factors))} has a value "
        "outside its levels. Recode or drop those rows."
    )
