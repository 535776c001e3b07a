"""Let the data say which moments are valid."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from klic.arrays import Bools, Floats
from klic.gmm.diagnostics import ChiSquare, pair_statistics
from klic.model.estimator import Estimator
from klic.model.pooled import Pooled
from klic.panel.types import Typing, typed

ALPHA = 0.05
# The block that each one-sided type adds to Type III.
BLOCKS = {"II": "s > t", "IV": "s < t"}


@dataclass(frozen=True)
class Suggestion:
    type: str
    tests: dict[str, ChiSquare]  # by block


def with_block(
    typings: Mapping[str, Typing], names: Collection[str], kind: str
) -> dict[str, Typing]:
    """The same types, but `kind` for the variables in `names`."""
    return {
        name: typed(kind, typing.source, len(typing.pairs)) if name in names else typing
        for name, typing in typings.items()
    }


def resolve(
    estimator: Estimator, pooled: Pooled, typings: Mapping[str, Typing]
) -> dict[str, Typing]:
    """Settle the variables whose source is 'auto' or 'extended'."""
    resolved, n_waves = dict(typings), pooled.panel.n_waves
    automatic = [name for name, typing in typings.items() if typing.source == "auto"]
    for name, suggestion in suggest_types(estimator, pooled, automatic, ALPHA).items():
        resolved[name] = typed(suggestion.type, "tested", n_waves)
    for name, typing in typings.items():
        if typing.source == "extended":
            resolved[name] = Typing("extended", "tested", pair_tests(pooled, name)[1])
    return resolved


def suggest_types(
    estimator: Estimator, pooled: Pooled, variables: list[str], alpha: float
) -> dict[str, Suggestion]:
    """Test each variable's two blocks against the base in which every covariate is Type III."""
    if not variables:
        return {}
    suggestions = {}
    for name, tests in estimator.test_types(pooled, variables).items():
        # A block that could not be tested has a NaN p-value, and is not admitted.
        later, earlier = (test.p_value >= alpha for test in tests.values())
        suggested = ("I" if earlier else "II") if later else "IV" if earlier else "III"
        suggestions[name] = Suggestion(suggested, tests)
    return suggestions


def pair_tests(pooled: Pooled, variable: str, alpha: float = ALPHA) -> tuple[Floats, Bools]:
    """z (T, T) for each pair, and which pairs Holm's step-down procedure keeps.

    A variable with several columns shows its most extreme z, and loses a pair if any column does.
    """
    panel, data = pooled.panel, pooled.data
    columns = [
        column
        for term in panel.terms
        if {v for v in term.variables if panel.kinds[v] == "time-varying"} == {variable}
        for column in term.columns
        if pooled.columns[column]
    ]
    same_wave = np.eye(panel.n_waves, dtype=bool)
    if not columns or panel.provenance.timing == "none":
        return np.full(same_wave.shape, np.nan), same_wave
    eta = np.hstack([block.predictor(pooled.glm) for block in data.blocks])
    mu = data.family.link.mean(eta)
    factor = data.family.link.slope(eta, mu) if data.moving else 1.0
    rest = (panel.y - mu, panel.seen, pooled.sampling.weights, panel.cluster)
    z = np.array([pair_statistics(panel.x[c] * factor, *rest) for c in columns])
    if not data.moving:
        z[panel.flat[columns]] = np.nan
    z[:, same_wave] = np.nan

    tested = np.isfinite(z)
    p = 2 * ndtr(-abs(z[tested]))
    order = np.argsort(p)
    rejected = np.zeros(len(p), dtype=bool)
    rejected[order] = np.logical_and.accumulate(p[order] < alpha / np.arange(len(p), 0, -1))
    invalid = np.zeros(z.shape, dtype=bool)
    invalid[tested] = rejected
    extreme = np.take_along_axis(z, np.where(tested, abs(z), -1).argmax(axis=0)[None], axis=0)[0]
    return extreme, same_wave | (tested.any(axis=0) & ~invalid.any(axis=0))
