"""With the defaults, what should not matter does not."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panels import TYPES, assert_same_ranking, known, select

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
FORMULA = "y ~ x1 + x2 + x3 + x4"
panels = st.builds(
    lambda family, n, missing, seed: (family, known(n, 4, family, missing=missing, seed=seed)),
    st.sampled_from(["gaussian", "binomial", "poisson", "gamma"]),
    st.sampled_from([120, 600]),
    st.sampled_from([0, 0.2]),
    st.integers(0, 1000),
)


def run(family, data):
    return select(data, FORMULA, family=family, types=TYPES, keep="x1")


@quick
@given(panels, st.integers(0, 1000))
def test_row_order_and_id_labels(panel, seed):
    family, data = panel
    labels = pl.Series([f"s{i}" for i in np.random.default_rng(seed).permutation(601)])
    moved = data.with_columns(id=labels.gather(data["id"]), time=pl.col("time") * 7 + 1990)
    order = np.random.default_rng(seed).permutation(data.height)
    found, expected = run(family, moved[order]), run(family, data)
    assert_same_ranking(found.table, expected.table)
    np.testing.assert_allclose(found.best.vcov, expected.best.vcov, rtol=1e-6)
    np.testing.assert_allclose(found.best.fitted, expected.best.fitted[order], atol=1e-8)


@quick
@given(panels, st.sampled_from([1e-6, -1e-3, 1e4, 1e9]), st.sampled_from([0, 1e-6, 1e3, 1e9]))
def test_a_covariates_units_and_origin(panel, unit, origin):
    family, data = panel
    # On a grid, so that moving the origin rounds nothing away.
    data = data.with_columns((pl.col("x1") * 1024).round() / 1024)
    found = run(family, data.with_columns((pl.col("x1") + origin) * unit))
    expected = run(family, data)
    assert_same_ranking(found.table, expected.table, rtol=1e-6)
    for column, factor in (("estimate", unit), ("std_error", abs(unit))):
        slope = found.best.table[column][1] * factor
        assert slope == pytest.approx(expected.best.table[column][1], rel=1e-6)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e9, 0), (1, 1e6)])
def test_a_continuous_responses_units_and_origin(unit, origin):
    data = known(missing=0.1)
    found = run("gaussian", data.with_columns(pl.col("y") * unit + origin))
    assert_same_ranking(found.table, run("gaussian", data).table, rtol=1e-6)


@quick
@given(panels)
def test_reversing_time_swaps_types_two_and_four(panel):
    family, data = panel
    reverse = data.with_columns(-pl.col("time"))
    found = select(reverse, "y ~ x1 + x2", family=family, types={"x1": "I", "x2": "IV"})
    assert_same_ranking(found.table, select(data, "y ~ x1 + x2", family=family, types=TYPES).table)
