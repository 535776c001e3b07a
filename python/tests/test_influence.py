"""`dfbeta` says what leaving a unit out does to each coefficient."""

import numpy as np
import polars as pl
import pytest

import klic
from panels import TYPES, known


def least_squares(data, weights):
    x = np.c_[np.ones(data.height), data.select("x1", "x2").to_numpy()]
    roots = np.sqrt(data[weights].to_numpy()) if weights else np.ones(data.height)
    return np.linalg.lstsq(x * roots[:, None], data["y"].to_numpy() * roots)[0]


@pytest.mark.parametrize("weights, cluster", [(None, None), ("w", None), (None, "school")])
def test_it_is_exact_for_least_squares(weights, cluster):
    data = known(90).with_columns(
        pl.col("x1") * 1000 + 50_000, w=1 + pl.col("id") % 3, school=pl.col("id") % 30
    )
    data = data.with_columns(y=pl.col("y") + 50 * ((pl.col("id") == 7) & (pl.col("time") == 2)))
    found = klic.klic_fit("y ~ x1 + x2", data, "id", "time", weights=weights, cluster=cluster)
    assert found.dfbeta.columns == ["id", "Intercept", "x1", "x2"]
    assert found.dfbeta["id"].equals(found.influence["id"])
    whole = least_squares(data, weights)
    for unit, *changes in found.dfbeta.iter_rows():
        without = least_squares(data.filter(pl.col(cluster or "id") != unit), weights)
        np.testing.assert_allclose(changes, whole - without, rtol=1e-4)


@pytest.mark.parametrize("estimator, error", [("lean", 0.05), ("twostep", 0.5)])
def test_it_follows_refits_that_use_the_types(estimator, error):
    """Two-step GMM's is of first order: it misses what a unit does to the weight matrix."""
    data, types = known(400, family="binomial"), {"x1": TYPES["x1"], "x2": TYPES["x2"]}

    def fit(rows):
        options = {"types": types, "family": "binomial", "estimator": estimator}
        return klic.klic_fit("y ~ x1 + x2", rows, "id", "time", **options)

    found = fit(data)
    table = found.dfbeta.sort("x1")[[0, 1, 50, 350, -2, -1]]
    moved = [found.coef["x1"] - fit(data.filter(pl.col("id") != i)).coef["x1"] for i in table["id"]]
    assert np.linalg.norm(table["x1"].to_numpy() - moved) < error * np.linalg.norm(moved)


def test_a_covariate_may_be_called_id():
    data = known(60).rename({"id": "child", "x1": "id"})
    found = klic.klic_fit("y ~ id", data, "child", "time")
    assert found.dfbeta.columns == ["id", "Intercept", "id (coefficient)"]
    assert found.dfbeta["id"].to_list() == list(range(1, 61))
