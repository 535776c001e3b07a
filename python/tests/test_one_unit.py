"""What one unit alone informs has no standard error, and costs the other coefficients nothing."""

import numpy as np
import polars as pl
import pytest

from klic import KlicWarning, klic_average, klic_fit, klic_selective, klic_test
from panels import fit, known, select


def one_adopter(n):
    """The first subject is treated from its third wave on, and other subjects miss some visits."""
    first, wave = pl.col("id") == pl.col("id").min(), pl.col("time").rank("dense")
    data = known(n, 5).with_columns(policy=1 * (first & (wave > 2)))
    return data.filter(first | (pl.int_range(pl.len()) % 7 != 3))


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1"])
@pytest.mark.parametrize("n", [60, 1100])
def test_a_type_iii_column_of_one_subject_under_a_working_correlation(corstr, n):
    data = one_adopter(n)
    with pytest.warns(KlicWarning, match="no standard error for 'policy'"):
        found = fit(data, "y ~ x1 + time + policy", corstr=corstr)
    without = fit(data.filter(pl.col("policy") == 0), "y ~ x1 + time", corstr=corstr).table
    assert found.table["std_error"][3] is None
    np.testing.assert_allclose(found.table["std_error"][:3], without["std_error"], rtol=0.03)
    np.testing.assert_allclose(found.table["df"][:3], without["df"], rtol=0.05)
    assert klic_test(found, "x1").table["p_value"][0] == pytest.approx(found.table["p_value"][1])


@pytest.mark.filterwarnings("ignore::klic.KlicWarning")
@pytest.mark.parametrize("estimator", ["lean", "twostep"])
def test_every_estimator_and_follow_up_withholds_the_error(estimator):
    data = known(200, 3).with_columns(own=1 * (pl.col("id") == pl.col("id").min()))
    found = select(data, "y ~ x1 + x2 + own", keep="own", estimator=estimator)
    assert any("no standard error for 'own'" in warning for warning in found.best.warnings)
    for result in (found.best, klic_test(found), klic_selective(found), klic_average(found)):
        assert result.table.filter(pl.col("p_value").is_null())["term"].to_list() == ["own"]
    assert "rests on one subject" in str(klic_average(found))


def test_a_response_centred_within_subjects_blames_the_intercept_and_not_the_slope():
    x, y = np.random.default_rng(0).standard_normal((2, 40, 4))
    centred = {name: (v - v.mean(axis=1)[:, None]).ravel() for name, v in (("x", x), ("y", y))}
    with pytest.warns(KlicWarning, match="The estimate for 'Intercept' rests"):
        klic_fit("y ~ x", pl.DataFrame(centred | {"id": np.arange(160) // 4}), "id")
