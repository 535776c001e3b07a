"""From the variables' types to the lean estimator's extra moments."""

from collections.abc import Collection

import numpy as np

from klic.arrays import Bools
from klic.estimators.lean.moments import Extra
from klic.model.pooled import weights_vary
from klic.model.typetests import ASSUMED, Suggested
from klic.panel.panel import Panel
from klic.panel.types import Typings, column_pairs


def extra_moments(
    panel: Panel, typings: Typings, columns: Bools, of: Collection[str] | None = None
) -> list[Extra]:
    """One for each of the `columns` (K,) that has valid pairs across waves, numbered among them.

    A column gets none unless one `of` these variables enters it: by default, a time-varying one.
    So nothing is assumed that the user did not declare.
    """
    if weights_vary(panel):
        return []
    if of is None:
        of = [name for name, kind in panel.kinds.items() if kind == "time-varying"]
    pairs, place = column_pairs(panel, typings, columns), np.cumsum(columns) - 1
    across, ordered = ~np.eye(panel.n_waves, dtype=bool), panel.provenance.timing != "none"
    extras = []
    for term in panel.terms:
        for c in term.columns if set(term.variables) & set(of) else ():
            varies = ~panel.flat[c] | (not ordered)
            if columns[c] and not panel.invariant[c] and (pairs[c] & across)[varies].any():
                extras.append(Extra(int(place[c]), pairs[c], varies, doubtful=False))
    return extras


def left_to_data(typings: Typings) -> dict[str, set[str]]:
    """The variables that were given as "auto", with the blocks that they may use, if any."""
    blocks = {
        name: ASSUMED[typing.type if isinstance(typing, Suggested) else "I"]
        for name, typing in typings.items()
        if typing.source == "tested" and typing.type in ASSUMED
    }
    return {name: own for name, own in blocks.items() if own}
