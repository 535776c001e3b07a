"""Results as versioned plain data: dicts, lists, scalars and bytes.

A saved result names no class but by a tag from `_CLASSES`, and holds no object of numpy's or
polars', so it outlives their releases. Changing the fields of a class listed here changes the
format: raise `FORMAT_VERSION`, and migrate the older form in `restore`.
"""

import io
import pickle
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import Any, NoReturn

import numpy as np
import polars as pl

from klic.errors import KlicError

FORMAT_VERSION = 1

_CLASSES = {
    "Average": "results.average",
    "Coefficients": "results.coefficients",
    "Encoder": "panel.encoding",
    "Fit": "results.fit",
    "Options": "model.problem",
    "Panel": "panel.panel",
    "Parsed": "panel.formula",
    "Penalties": "model.criteria",
    "Plan": "gmm.scope",
    "Provenance": "panel.sample",
    "Record": "selection.record",
    "Request": "selection.search",
    "Selection": "results.selection",
    "Sensitivity": "results.sensitivity",
    "Space": "selection.candidates",
    "Stability": "results.stability",
    "Study": "results.study",
    "Term": "panel.design",
    "TypeTests": "results.types",
    "Typing": "panel.types",
}


class Result:
    """Base of the results: they show their summary, and pickle as plain data."""

    format_version = FORMAT_VERSION

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (store(self),)


def store(value: object) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "value": _flatten(value)}


def restore(stored: dict[str, Any]) -> Any:
    """Pickles name this function, so it cannot move."""
    if stored["format_version"] > FORMAT_VERSION:
        raise KlicError(
            f"This result was saved in format {stored['format_version']}, and this release of klic "
            f"reads formats up to {FORMAT_VERSION}. Upgrade klic."
        )
    return _build(stored["value"])


def to_bytes(value: object) -> bytes:
    return pickle.dumps(store(value), protocol=5)


def from_bytes(data: bytes | bytearray) -> Any:
    return restore(_PlainUnpickler(io.BytesIO(data)).load())


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise KlicError("The saved result is damaged: it holds more than plain data. Fit it again.")


def _flatten(value: Any) -> Any:
    """Everything but scalars and lists becomes a (tag, content) pair."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_flatten(item) for item in value]
    if isinstance(value, tuple):
        return "tuple", _flatten(list(value))
    if isinstance(value, dict):
        return "dict", [[_flatten(key), _flatten(item)] for key, item in value.items()]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return "array", [value.dtype.str, list(value.shape), value.tobytes()]
    if isinstance(value, pl.Series):
        return "series", _flatten(value.to_frame())
    if isinstance(value, pl.DataFrame):
        buffer = io.BytesIO()
        value.write_ipc_stream(buffer, compat_level=pl.CompatLevel.oldest())
        return "table", buffer.getvalue()
    if is_dataclass(value) and type(value).__name__ in _CLASSES:
        content = {field.name: _flatten(getattr(value, field.name)) for field in fields(value)}
        return type(value).__name__, content
    raise TypeError(f"A {type(value).__name__} cannot be saved as plain data.")


def _build(value: Any) -> Any:
    if isinstance(value, list):
        return [_build(item) for item in value]
    if not isinstance(value, tuple):
        return value
    tag, content = value
    if tag == "tuple":
        return tuple(_build(content))
    if tag == "dict":
        return dict(_build(content))
    if tag == "array":
        dtype, shape, data = content
        return np.frombuffer(data, dtype).reshape(shape).copy()
    if tag == "series":
        return _build(content).to_series()
    if tag == "table":
        return pl.read_ipc_stream(io.BytesIO(content))
    kind = getattr(import_module(f"klic.{_CLASSES[tag]}"), tag)
    return kind(**{name: _build(item) for name, item in content.items()})
