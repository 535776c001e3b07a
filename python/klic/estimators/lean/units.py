"""How far a fit rests on few units: the GLM's rows for `gmm.few_units`, and what to warn of."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from klic.arrays import Bools, Floats
from klic.errors import listing
from klic.estimators.lean.moments import PilotMoments
from klic.gmm.data import to_user
from klic.gmm.few_units import FewUnits, Piece, find_few_units
from klic.gmm.pilot import glm_at
from klic.model.estimator import Problem
from klic.model.pooled import PooledGlm
from klic.panel.panel import Panel

# A term with more coefficients than this at fault is named as a whole.
_LISTED = 4
# A slope's loading below this share of the intercept's is rounding error.
_ROUNDING = 1e-6


def glm_pieces(pooled: PooledGlm, columns: Bools | slice = slice(None)) -> Iterator[Piece]:
    """The working model has independent rows. Trials lower a row's variance, and weights do not."""
    for at in glm_at(pooled.data, pooled.glm):
        block, x = at.block, at.rooted_design()[columns]
        flat = x.reshape(len(x), -1, x.shape[-1])
        z = flat if block.weights is None else (x * block.weights).reshape(flat.shape)
        yield Piece(pooled.sampling.units_of(block), z, flat)


def about_units(pooled: PooledGlm, lean: PilotMoments) -> list[str]:
    panel, unit = pooled.panel, _unit(pooled.panel)
    if panel.n_units <= len(panel.names):
        return [
            f"There are {panel.n_units} {unit}s for the formula's {len(panel.names)} coefficients, "
            "so tests of many at once, and rankings of models, are unreliable. For those, use "
            "fewer terms."
        ]
    if (thin := _thin_columns(lean)).any():
        thin = thin & ~_alone(panel, pooled.columns, find_few_units(partial(glm_pieces, pooled)))
    if not thin.any():
        return []
    return [
        f"The estimate for {listing(np.array(pooled.data.names)[thin].tolist())} rests on one "
        f"{unit}, or on a response that never varies, so its standard error is too small. Merge "
        "rare levels, or drop the term."
    ]


def _thin_columns(lean: PilotMoments) -> Bools:
    """The sandwich is zero along a direction in which one unit alone sets the estimate."""
    size, scores = len(lean.pilot), lean.scores
    root = np.linalg.inv(np.linalg.cholesky(-lean.jacobian[:size]))
    values, vectors = np.linalg.eigh(root @ (scores @ scores.T) @ root.T)
    loading = np.linalg.norm(root.T @ vectors[:, values < 1e-12 * values[-1]], axis=1)
    if lean.moments.data.intercept and (loading[1:] > _ROUNDING * loading[0]).any():
        loading[0] = 0
    return loading > 0.5 * loading.max()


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
