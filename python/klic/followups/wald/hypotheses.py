"""Read linear hypotheses about the coefficients."""

import ast
import re
from typing import Any

import numpy as np

from klic.arrays import Floats
from klic.errors import ArgumentError, listing


def read_hypotheses(given: Any, names: list[str]) -> tuple[list[str], Floats, Floats]:
    """Labels, and the matrix L (q, k) and values c (q,) of the hypotheses Lβ = c."""
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and given and all(isinstance(h, str) for h in given):
        labels, rows = list(given), np.array([_equation(h, names) for h in given])
        matrix, values = rows[:, :-1], -rows[:, -1]
    else:
        matrix = _matrix(given, len(names))
        labels, values = [_label(row, names) for row in matrix], np.zeros(len(matrix))
    for label, row, value in zip(labels, matrix, values, strict=True):
        if not row.any() or not np.isfinite([*row, value]).all():
            raise ArgumentError(
                f"The hypothesis {label!r} must involve a coefficient, and only finite numbers."
            )
    return labels, matrix, values


def _matrix(given: Any, k: int) -> Floats:
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != k or not len(matrix):
        raise ArgumentError(
            '`hypothesis` must be equations such as "x1 = x2", or a matrix with a column for each '
            f"of the {k} coefficients."
        )
    return matrix


def _label(row: Floats, names: list[str]) -> str:
    parts = [
        f"{'-' if w < 0 else '+'} {f'{abs(w):.4g}*' * bool(abs(w) != 1)}{name}"
        for w, name in zip(row, names, strict=True)
        if w
    ]
    return f"{' '.join(parts).removeprefix('+ ') or 0} = 0"


def _equation(text: str, names: list[str]) -> Floats:
    """The left side minus the right, as weights on the coefficients and then a constant."""
    # Names hold brackets, signs and even "=", so they go first, the longest before its parts.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    aliases: dict[str, int] = {}

    def alias(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if names.count(name) > 1:
            raise ArgumentError(f"Two coefficients are named {name!r}. Give a matrix instead.")
        aliases[key := f"_{len(aliases)}_"] = names.index(name)
        return key

    code = re.sub(rf"`({known})`|(?<![\w.])({known})(?![\w.])", alias, text)
    unit = np.eye(len(names) + 1)

    def linear(node: ast.expr) -> Floats:
        match node:
            case ast.Name(id=key) if key in aliases:
                return unit[aliases[key]]
            case ast.Constant(value=int() | float() as number):
                return number * unit[-1]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return linear(node.operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(op=op):
                a, b = linear(node.left), linear(node.right)
                if isinstance(op, ast.Add | ast.Sub):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and not a[:-1].any():
                    return a[-1] * b
                if isinstance(op, ast.Mult) and not b[:-1].any():
                    return a * b[-1]
                if isinstance(op, ast.Div) and b[-1] and not b[:-1].any():
                    return a / b[-1]
        raise SyntaxError

    try:
        with np.errstate(all="ignore"):
            sides = re.split("==?", code, maxsplit=1)
            left, *right = (linear(ast.parse(s.strip(), mode="eval").body) for s in sides)
            return left - sum(right)
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        raise ArgumentError(
            f"The hypothesis {text!r} is not a linear equation in the coefficients, such as "
            f'"2*a - b = 1". Their names are {listing(names, 30)}.'
        ) from None
