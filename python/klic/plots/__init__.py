"""Plots of tables. matplotlib is imported only when one is drawn."""

import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#BBBBBB"


def new_figure(width: float, height: float, *shape: int, **options: Any) -> tuple["Figure", Any]:
    """A figure, and its axes as a flat list."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from None
    figure, axes = pyplot.subplots(
        *shape, figsize=(width, height), layout="constrained", squeeze=False, **options
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def label(name: object, width: int = 36, lines: int = 1) -> str:
    """A name wrapped to fit, losing its middle if it must. A $ must not start mathtext."""
    text = _clip(str(name), (width - 4 * (lines > 1)) * lines)
    return textwrap.fill(text, width).replace("$", r"\$")


def label_model(model: str) -> str:
    """Long terms are shortened first, so that each one still shows."""
    return label(" + ".join(_clip(term, 20) for term in model.split(" + ")), 50, 2)


def _clip(text: str, room: int) -> str:
    return text if len(text) <= room else f"{text[: room // 2]}…{text[-(room // 2 - 1) :]}"


def name_rows(ax: Any, labels: list[str]) -> None:
    """Label rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(labels)), labels, fontsize=9)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def name_columns(ax: Any, names: list[str]) -> range:
    """Label places 0, 1, ... from the left, or as many of them as fit."""
    ticks = range(0, len(names), -(-len(names) // 20))
    labels = [label(names[i], 18) for i in ticks]
    crowded = len(labels) * max(map(len, labels)) > 60
    ax.set_xticks(ticks, labels, rotation=90 * crowded, fontsize=9)
    ax.set_xlim(-0.5, len(names) - 0.5)
    return range(len(names))
