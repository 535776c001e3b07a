"""The heat map of pair statistics."""

from dataclasses import replace
from typing import Any

import numpy as np

from klic.plots.marks import Chart, Mark, Plot, columns, label

_REACH = 5
_TICKS = 12


def type_tests(found: Any) -> Plot:
    x, size, charts = columns(found.waves, "The residual's wave", _TICKS), len(found.waves), []
    y = replace(x, label="The covariate's wave", limits=x.limits[::-1])
    for (name,), part in found.pairs.group_by("variable", maintain_order=True):
        z, kept = (part[column].to_numpy().reshape(size, size) for column in ("z", "kept"))
        s, t = np.nonzero(~kept & np.isfinite(z))
        marks = [
            Mark("cells", z, 0, size=_REACH),
            Mark("points", t, s, colour="#FFFFFF", size=min(2, 25 / size)),
            Mark("points", t, s, colour="#000000", key="rejected", size=min(1, 12 / size), shape=4),
        ]
        charts.append(Chart(f"{label(name, 22)}: Type {found.types[name]}", x, y, marks, 2.4, 2.4))
    return Plot(charts, 3, f"z: -{_REACH} blue, {_REACH} red, untested grey")
