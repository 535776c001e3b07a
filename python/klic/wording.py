"""Code in a message, spelt in the language of whoever will read it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from keyword import iskeyword

Facts = list[tuple[str, str]]  # the labelled lines of a summary

_IN_R = ContextVar("in_r", default=False)
_R_WORDS = {True: "TRUE", False: "FALSE", None: "NULL"}


@contextmanager
def speaking_r() -> Iterator[None]:
    token = _IN_R.set(True)
    try:
        yield
    finally:
        _IN_R.reset(token)


def either(python: str, r: str) -> str:
    return r if _IN_R.get() else python


def literal(value: object) -> str:
    """A value as the user would type it."""
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, Mapping):
        pairs = (either(f'"{k}": ', f"{k} = ") + literal(v) for k, v in value.items())
        return either("{%s}", "c(%s)") % ", ".join(pairs)
    return echo(value)


def echo(value: object) -> str:
    """An argument as it was given. R's whole numbers arrive as floats."""
    if value is None or isinstance(value, bool):
        return either(repr(value), _R_WORDS[value])
    return either(repr(value), repr(value).removesuffix(".0"))


def setting(**values: object) -> str:
    """Such as `top=10`."""
    equals = either("=", " = ")
    return f"`{', '.join(name + equals + literal(value) for name, value in values.items())}`"


def function(name: str) -> str:
    return either(f"`{name}`", f"`{name}()`")


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def as_factor(name: str) -> str:
    """The term that makes a column categorical."""
    return f"{either('C', 'factor')}({quote(name)})"
