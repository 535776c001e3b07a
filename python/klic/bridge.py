"""The only entry points that R calls.

A fit takes two calls. `screen` settles the rows and reads the columns. R then evaluates its own
formula on those rows, and `analyse` takes the design that it made.
"""

import atexit
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from importlib import import_module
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
from klic.panel.panel import make_panel
from klic.panel.sample import Roles, Sample, check_finite, make_sample
from klic.panel.types import declare
from klic.panel.values import Factor, read_like
from klic.parallel import Runner
from klic.results.selection import Ranked
from klic.results.storage import from_bytes, to_bytes
from klic.selection.candidates import make_space
from klic.selection.search import Request
from klic.wire.columns import read_column, read_doubles, write
from klic.wire.export import Sent, export
from klic.wire.wording import for_r


def call(name: str, arguments: Sent | None) -> Sent:
    """Run an entry point. Every outcome is a value, so that R never meets a Python exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KlicWarning)  # R raises them, from the result
            return {"value": write(_entry_point(name)(**arguments or {}))}
    except KlicError as error:
        return {"error": type(error).__name__, "message": for_r(str(error))}
    except MemoryError:
        return {"error": "LimitError", "message": "Out of memory. Use fewer terms or subjects."}
    except KeyboardInterrupt:
        return {"error": "Interrupt", "message": "Interrupted."}
    except BaseException as error:  # polars panics are not Exceptions
        message = f"klic failed unexpectedly; please report it. {type(error).__name__}: {error}"
        return {"error": "InternalError", "message": message}


def _entry_point(name: str) -> Callable[..., Any]:
    """A name such as "files.read" is that function of that module of `klic.wire`."""
    module, dot, function = name.partition(".")
    return getattr(import_module(f"klic.wire.{module}"), function) if dot else _ENTRY_POINTS[name]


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
        return export(analysis.find_types(panel, typings, options, arguments["alpha"]))
    if task == "fit":
        return export(analysis.fit(panel, typings, options, None), panel)
    listed, kept = (
        None if arguments[name] is None else [Subset(**subset) for subset in arguments[name]]
        for name in ("candidates", "keep")
    )
    space = make_space(panel, listed, kept, arguments["max_terms"])
    request, runner = Request(**_among(arguments, Request)), Runner(**_among(arguments, Runner))
    return export(analysis.select(panel, typings, options, None, space, request, runner), panel)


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


def _follow_up(task: str, state: bytearray, arguments: Sent) -> Sent:
    return export(getattr(klic, f"klic_{task}")(Ranked(**from_bytes(state)), **arguments))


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
    "study": lambda **arguments: export(klic.klic_study(**arguments)),
}
