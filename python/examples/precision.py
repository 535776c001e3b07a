"""klic beside independence and exchangeable GEE, on a simulated panel whose types are known.

python precision.py [FIGURE.png]
"""

import sys
import warnings

import numpy as np
from matplotlib import pyplot

from klic import KlicWarning, klic_fit, klic_simulate

panel = klic_simulate(500, 8, design="known", missing=0.3, seed=1)
model = "y ~ x1 + x2 + x3", panel, "id", "time"
fit = klic_fit(*model, types={"x1": "I", "x2": "II"}, corstr="auto")
print(fit)

if len(sys.argv) > 1:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KlicWarning)  # klic objects to GEE's assumption here
        exchangeable = klic_fit(*model, types="I", corstr="exchangeable")
    figure, ax = pyplot.subplots(figsize=(7, 2.7), layout="constrained")
    ax.axvline(0.2, color="#BBBBBB", linewidth=1, label="truth")
    for name, shown, shift, colour in (
        ("independence GEE", klic_fit(*model), -0.22, "#777777"),
        ("exchangeable GEE", exchangeable, 0, "#E69F00"),
        ("klic", fit, 0.22, "#0072B2"),
    ):
        slopes, rows = shown.table[1:], np.arange(3) + shift
        ax.hlines(rows, slopes["conf_low"], slopes["conf_high"], colour, lw=2, label=name)
        ax.plot(slopes["estimate"], rows, "o", color=colour)
    labels = ["x1: neither (Type I)", "x2: lagged effect (II)", "x3: feedback too (III)"]
    ax.set_yticks(range(3), labels)
    ax.set(ylim=(2.5, -0.5), xlabel="Slope and 95% interval, in one sample")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(sys.argv[1], dpi=100)
