"""What declaring types gains, on a simulated panel in which they are known.

python precision.py [FIGURE.png]
"""

import sys

import numpy as np
from matplotlib import pyplot

from klic import klic_fit, klic_simulate

panel = klic_simulate(200, 8, design="known", seed=1)
types = {"x1": "I", "x2": "II"}
fits = {
    "no types: independence GEE": klic_fit("y ~ x1 + x2 + x3", panel, "id", "time"),
    "types declared": klic_fit("y ~ x1 + x2 + x3", panel, "id", "time", types=types),
}
print(fits["types declared"])

if len(sys.argv) > 1:
    figure, ax = pyplot.subplots(figsize=(6.5, 2.3), layout="constrained")
    ax.axvline(0.2, color="#BBBBBB", linewidth=1, label="truth")
    styles = zip(fits.items(), (-0.15, 0.15), ("#E69F00", "#0072B2"), strict=True)
    for (name, fit), shift, colour in styles:
        slopes, rows = fit.table[1:], np.arange(3) + shift
        ax.hlines(rows, slopes["conf_low"], slopes["conf_high"], colour, lw=2, label=name)
        ax.plot(slopes["estimate"], rows, "o", color=colour)
    ax.set_yticks(range(3), ["x1 (Type I)", "x2 (Type II)", "x3 (Type III)"])
    ax.set(ylim=(2.5, -0.5), xlabel="Slope and 95% interval")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(sys.argv[1], dpi=100)
