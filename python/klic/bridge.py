"""The only entry points that R calls.

A fit takes two calls. `screen` settles the rows and reads the columns. R then evaluates its own
formula on those rows, and `analyse` takes the design that it made.
"""

import atexit
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import polars as pl

import klic
from klic import analysis
from klic.arrays import Floats
from klic.errors import KlicError, KlicWarning
from klic.gmm.families import get_family
from klic.model.options import Options
from klic.panel.design import Design, Subset, Term
from klic.panel.frames import unknown_column
from klic.panel.panel import Panel, make_panel
from klic.panel.sample import Roles, Sample, check_finite, make_sample
from klic.panel.types import declare
from klic.panel.values import Factor, read_like
from klic.parallel import Runner
from klic.results.selection import Ranked
from klic.results.storage import Result, from_bytes, to_bytes
from klic.selection.candidates import make_space
from klic.selection.search import Request
from klic.wire.columns import read_column, read_doubles, write
from klic.wire.wording import for_r

Sent = dict[str, Any]


def call(name: str, arguments: Sent | None) -> Sent:
    """Run an entry point. Every outcome is a value, so that R never meets a Python exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KlicWarning)  # R raises them, from the result
            return {"value": write(_ENTRY_POINTS[name](**arguments or {}))}
    except KlicError as error:
        return {"error": type(error).__name__, "message": for_r(str(error))}
    except MemoryError:
        return {"error": "LimitError", "message": "Out of memory. Use fewer terms or subjects."}
    except KeyboardInterrupt:
        return {"error": "Interrupt", "message": "Interrupted."}
    except BaseException as error:  # polars panics are not Exceptions
        message = f"klic failed unexpectedly; please report it. {type(error).__name__}: {error}"
        return {"error": "InternalError", "message": message}


@dataclass
class _Handle:
    """Emptied on use, so that the memory does not wait for R's garbage collector."""

    sample: Sample | None


def _screen(columns: list[Sent], roles: Sent, family: str) -> Sent:
    read = {sent["name"]: read_column(sent) for sent in columns}
    sample = make_sample(read, Roles(**roles), get_family(family).name)
    source = sample.provenance
    return {
        "handle": _Handle(sample),
        "rows": source.rows + 1 if source.n_dropped else None,
        "numbers": {name: sample.variables[name] for name in source.from_text},
        "schema": to_bytes(sample.schema),
    }


def _analyse(task: str, handle: _Handle, design: Sent, columns: list[str], arguments: Sent) -> Sent:
    sample, handle.sample = handle.sample, None
    assert sample is not None
    options = Options(**_among(arguments, Options))
    panel = make_panel(sample, _design(sample, **design), options.family_name)
    del sample
    typings = declare(panel, arguments.get("types"), columns)
    if task == "types":
        return _export(analysis.find_types(panel, typings, options, arguments["alpha"]))
    if task == "fit":
        return _export(analysis.fit(panel, typings, options, None), panel)
    listed, kept = (
        None if arguments[name] is None else [Subset(**subset) for subset in arguments[name]]
        for name in ("candidates", "keep")
    )
    space = make_space(panel, listed, kept, arguments["max_terms"])
    request, runner = Request(**_among(arguments, Request)), Runner(**_among(arguments, Runner))
    return _export(analysis.select(panel, typings, options, None, space, request, runner), panel)


def _among(arguments: Sent, kind: type) -> Sent:
    return {f.name: arguments[f.name] for f in fields(kind) if f.name in arguments}


def _design(
    sample: Sample, y: Any, columns: list[Any], offset: Any, terms: list[Sent], **rest: Any
) -> Design:
    def values(sent: str | bytearray) -> Floats:
        """A column that the core already has is sent by name alone."""
        if not isinstance(sent, str):
            return read_doubles(sent)
        variable = sample.variables[sent]
        assert not isinstance(variable, Factor)
        return variable

    ones = [np.broadcast_to(1.0, len(sample.provenance.rows))] * rest["intercept"]
    return Design(
        y=values(y),
        columns=[*ones, *map(values, columns)],
        offset=None if offset is None else values(offset),
        terms=[Term(**term) for term in terms],
        **rest,
    )


def _export(result: Any, panel: Panel | None = None) -> Sent:
    """The public fields, and under 'internal' what R's methods need."""
    out = {f.name: getattr(result, f.name) for f in fields(result) if not f.name.startswith("_")}
    internal: Sent = {"text": for_r(str(result))}
    if "warnings" in out:
        out["warnings"] = [for_r(warning) for warning in result.warnings]
    if isinstance(result, klic.Fit | klic.Average):
        coefficients = result._coefficients
        internal |= {"coefficients": to_bytes(coefficients), "variables": coefficients.variables}
    if isinstance(result, klic.Fit) and panel is not None:
        # R looks the ids up in its own table, so they keep their class.
        source = panel.provenance
        row_of = np.empty(panel.n_subjects, dtype=np.int64)
        row_of[source.subject] = np.arange(1, len(source.subject) + 1)
        place = row_of[source.ids.search_sorted(result.influence["id"]).to_numpy()]
        out |= {"rows": result.rows + 1, "influence": result.influence.with_columns(id=place)}
        internal |= {"head": for_r(result._head()), "foot": for_r(result._foot())}
    if isinstance(result, klic.Selection):
        out["best"] = _export(result.best, panel)
        # The search can be taken up again without the winner's long vectors.
        rest = {f.name: getattr(result, f.name) for f in fields(Ranked)}
        internal["state"] = to_bytes(rest)
    return out | {"format_version": Result.format_version, "internal": internal}


def _follow_up(task: str, state: bytearray, arguments: Sent) -> Sent:
    return _export(getattr(klic, f"klic_{task}")(Ranked(**from_bytes(state)), **arguments))


def _read_new(columns: list[Sent], schema: bytearray) -> Sent:
    """New data as the fit read them: numbers, or a factor's codes with its levels."""
    kinds, out = from_bytes(schema), {}
    for sent in columns:
        variable = read_like(read_column(sent).values, kinds[sent["name"]])
        if isinstance(variable, Factor):
            codes = pl.Series(variable.codes + 1).replace(0, None)
            out[sent["name"]] = {"codes": codes, "levels": variable.levels}
        else:
            out[sent["name"]] = {"numbers": pl.Series(variable, nan_to_null=True)}
    return out


def _check_levels(column: Sent, levels: list[str]) -> None:
    read_like(read_column(column).values, levels)


def _predict(
    coefficients: bytearray,
    x: bytearray,
    names: list[str],
    offset: bytearray,
    type: str,
    level: float,
) -> pl.DataFrame:
    columns, total = read_doubles(x).reshape(len(names), -1), read_doubles(offset)
    for name, column in (*zip(names, columns, strict=True), ("the offset", total)):
        check_finite(name, column)
    return from_bytes(coefficients).predict(columns.T, total, type, level)


def _unknown_column(name: str, role: str, known: list[str]) -> None:
    raise unknown_column(name, role, known)


def _shut_down() -> None:
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor(reuse=True).shutdown()
    atexit._run_exitfuncs()


_ENTRY_POINTS: dict[str, Callable[..., Any]] = {
    "screen": _screen,
    "analyse": _analyse,
    "follow_up": _follow_up,
    "read_new": _read_new,
    "check_levels": _check_levels,
    "predict": _predict,
    "unknown_column": _unknown_column,
    "coefficients": lambda coefficients, level: from_bytes(coefficients).table(level),
    "shut_down": _shut_down,
    "simulate": klic.klic_simulate,
    "study": lambda **arguments: _export(klic.klic_study(**arguments)),
}
