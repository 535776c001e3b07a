"""How far a fit rests on few units: the GLM's rows for `gmm.few_units`, and what to warn of."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from klic.arrays import Bools, Floats
from klic.errors import listing
from klic.gmm.data import to_user
from klic.gmm.few_units import FewUnits, Piece, find_few_units
from klic.gmm.pilot import rooted_design
from klic.model.estimator import Problem
from klic.model.pooled import PooledGlm
from klic.panel.panel import Panel

# A term with more coefficients than this at fault is named as a whole.
_LISTED = 4


def glm_pieces(pooled: PooledGlm) -> Iterator[Piece]:
    """The working model has independent rows. Trials lower a row's variance, and weights do not."""
    cluster = pooled.sampling.cluster
    for block in pooled.data.blocks:
        x = rooted_design(pooled.data, block, pooled.glm)
        subjects = np.arange(block.subjects.start, block.subjects.stop)
        unit, shape = (
            subjects if cluster is None else cluster[subjects],
            (len(x), -1, len(subjects)),
        )
        flat = x.reshape(shape)
        yield Piece(
            unit, flat if block.weights is None else (x * block.weights).reshape(shape), flat
        )


def about_units(pooled: PooledGlm, thin: Bools) -> list[str]:
    """`thin` marks the columns of `pooled` that lie along a direction with no variance."""
    panel, unit = pooled.panel, _unit(pooled.panel)
    if panel.n_units <= len(panel.names):
        return [
            f"There are {panel.n_units} {unit}s for the formula's {len(panel.names)} coefficients, "
            "so tests of many at once, and rankings of models, are unreliable. For those, use "
            "fewer terms."
        ]
    if thin.any():
        thin = thin & ~_alone(panel, pooled.columns, find_few_units(partial(glm_pieces, pooled)))
    if not thin.any():
        return []
    return [
        f"The estimate for {listing(np.array(pooled.data.names)[thin].tolist())} rests on one "
        f"{unit}, or on a response that never varies, so its standard error is too small. Merge "
        "rare levels, or drop the term."
    ]


def about_alone(problem: Problem, columns: Bools, few_units: FewUnits | None) -> list[str]:
    """Name the coefficients with no standard error, so that no crowd of dummies hides one."""
    panel, unit = problem.panel, _unit(problem.panel)
    alone = np.flatnonzero(columns)[_alone(panel, columns, few_units)]
    named = {c: repr(panel.names[c]) for c in alone}
    for term in panel.terms:
        if len(own := [c for c in term.columns if c in named]) > _LISTED:
            named |= dict.fromkeys(own, f"{len(own):,} coefficients of {term.label!r}")
    if not named:
        return []
    return [
        f"There is no standard error for {', '.join(dict.fromkeys(named.values()))}. Each rests on "
        f"one {unit}, which cannot show how much an estimate varies. That is harmless in a dummy "
        f"that only adjusts for its {unit}. To test an effect, merge its rare levels, or gather "
        f"more {unit}s that have it."
    ]


def _alone(panel: Panel, columns: Bools, few_units: FewUnits | None) -> Bools:
    contrasts: Floats = to_user(panel.centre[columns], panel.scale[columns])
    return few_units.alone(contrasts) if few_units else np.zeros(len(contrasts), dtype=bool)


def _unit(panel: Panel) -> str:
    return "subject" if panel.cluster is None else "cluster"
