"""What tests, effects and residual plots need to know of a fit, besides its numbers."""

from dataclasses import dataclass, replace

import numpy as np

from klic.arrays import Bools, Ints
from klic.formulas.design import Term
from klic.panel.panel import Panel
from klic.saved import saved


@saved("Structure")
@dataclass(frozen=True)
class Structure:
    """Fits of format 1 have none."""

    response: str
    terms: list[Term]  # the model's own, with `columns` counted among its coefficients
    time: str | None  # the column's name, or None if a subject's rows are in no order
    visits: bool  # whether waves are each subject's first, second, ... row, and not times
    waves: list[str]
    wave: Ints  # (n,), each row's place in `waves`


def make_structure(panel: Panel, columns: Bools) -> Structure:
    place, source = np.cumsum(columns) - 1, panel.provenance
    return Structure(
        response=panel.response,
        terms=[
            replace(term, columns=place[term.columns].tolist())
            for term in panel.terms
            if columns[term.columns[0]]
        ],
        time=None if source.timing == "none" else source.time,
        visits=source.timing == "visits",
        waves=source.waves,
        wave=source.wave,
    )
