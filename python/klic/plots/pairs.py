"""The heat map of pair statistics."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from klic.plots import label, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_REACH = 5
_TICKS = 12


def heat_maps(pairs: pl.DataFrame, labels: list[str], types: dict[str, str]) -> "Figure":
    parts, size = pairs.partition_by("variable", maintain_order=True), len(labels)
    across = min(len(parts), 3)
    down = -(-len(parts) // across)
    figure, axes = new_figure(1.8 + 3.2 * across, 0.6 + 3.3 * down, down, across)
    ticks = range(0, size, -(-size // _TICKS))
    waves = [label(labels[i], 12) for i in ticks]
    for ax, part in zip(axes, parts, strict=False):
        z, kept = (part[name].to_numpy().reshape(size, size) for name in ("z", "kept"))
        image = ax.imshow(z, cmap="RdBu_r", vmin=-_REACH, vmax=_REACH)
        ax.plot(*np.nonzero(~kept & np.isfinite(z))[::-1], "X", color="white", mec="black", ms=8)
        ax.set_facecolor("#CCCCCC")
        ax.set_xticks(ticks, waves, rotation=90 * (max(map(len, waves)) > 2), fontsize=8)
        ax.set_yticks(ticks, waves, fontsize=8)
        name = part["variable"][0]
        ax.set_title(f"{label(name, 24)}: Type {types[name]}", fontsize=10)
    for ax in axes[len(parts) :]:
        ax.set_visible(False)
    figure.colorbar(image, ax=axes, label="z", extend="both", shrink=0.8)
    figure.supxlabel("t, the residual's wave", fontsize=10)
    figure.supylabel("s, the covariate's wave", fontsize=10)
    figure.suptitle("Pairs of waves (×: rejected; grey: not tested)", fontsize=11)
    return figure
