"""The pooled GLM converges where plain Fisher scoring cycles."""

import numpy as np
import polars as pl
import pytest

from panels import fit


@pytest.mark.parametrize("seed", [39, 122])
def test_the_gamma_score_is_solved_in_small_skewed_samples(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.standard_t(3, 12), rng.gamma(0.4, size=12)
    data = pl.DataFrame({"id": np.arange(12) // 2, "time": np.arange(12) % 2, "x": x, "y": y})
    relative = y / fit(data, "y ~ x", family="gamma").fitted - 1
    np.testing.assert_allclose([relative.sum(), relative @ x], 0, atol=1e-7)
