"""Test the lean moments that each type would add."""

import numpy as np

from klic.arrays import Floats
from klic.estimators.lean.extras import extra_moments, one_sided_types
from klic.estimators.lean.moments import make_lean
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.whitening import spectrum
from klic.model.pooled import Pooled
from klic.model.typetests import BLOCKS, with_block
from klic.panel.types import declare


def lean_block_tests(pooled: Pooled, variables: list[str]) -> dict[str, dict[str, ChiSquare]]:
    """Whether the very moments that Types II and IV would add have mean zero at the pilot."""
    panel, base = pooled.panel, declare(pooled.panel, None, [])
    groups = {
        (name, kind): extra_moments(panel, with_block(base, [name], kind), pooled.columns, [name])
        for name in variables
        for kind in one_sided_types(panel)
    }
    extras = [extra for group in groups.values() for extra in group]
    surplus = make_lean(pooled.data, pooled.glm, extras, pooled.sampling).surplus
    ends = np.cumsum([len(group) for group in groups.values()])
    tests = dict(zip(groups, map(_mean_test, np.split(surplus, ends[:-1])), strict=True))
    return {
        name: {block: tests.get((name, kind)) or tests[name, "I"] for kind, block in BLOCKS.items()}
        for name in variables
    }


def _mean_test(values: Floats) -> ChiSquare:
    if not values.any():
        return ChiSquare(0.0, 0)
    variances, vectors, _ = spectrum(values @ values.T)
    return ChiSquare(float((values.sum(axis=1) @ vectors) ** 2 @ (1 / variances)), len(variances))
