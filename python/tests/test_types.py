"""Covariate types from the data."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from klic import DataError, klic_types
from panels import assert_same_fit, known
from panels import fit_twostep as fit

TRUE = {"x1": "I", "x2": "II", "x3": "III", "x4": "IV"}
FORMULA = "y ~ x1 + x2 + x3 + x4"


def panel(n=3000, **options):
    return known(n, seed=2, types=list(TRUE.values()), beta=[0.3, 0.2, 0.2, 0.2, 0.2], **options)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_each_type_is_found_and_auto_uses_it(family):
    data = panel(family=family, missing=0.1)
    found = klic_types(FORMULA, data, "id", "time", family=family, estimator="twostep")
    assert found.types == TRUE
    declared = fit(data, FORMULA, family=family, types=TRUE)
    assert_same_fit(fit(data, FORMULA, family=family, types="auto"), declared)


def test_the_block_statistic_is_a_difference_in_j():
    data = panel(600)
    row = klic_types(FORMULA, data, "id", "time", collapse=False).table.row(1, named=True)
    base = fit(data, FORMULA, collapse=False)
    for side, kind in (("later", "II"), ("earlier", "IV")):
        wider = fit(data, FORMULA, collapse=False, types={"x2": kind})
        assert row[f"{side}_statistic"] == pytest.approx(wider.j_stat - base.j_stat)
        assert row[f"{side}_df"] == 6


def test_pair_statistics_and_holms_correction():
    data = panel(700)
    x = np.c_[np.ones(data.height), data.select(list(TRUE)).to_numpy()]
    residuals = data["y"].to_numpy() - x @ np.linalg.lstsq(x, data["y"])[0]
    d, e = (stats.zscore(v.reshape(-1, 4)) for v in (x[:, 3], residuals))
    pairs = klic_types(FORMULA, data, "id", "time").pairs.filter(variable="x3")
    tested = pairs.filter(pl.col("s") != pl.col("t"))
    for s, t, z in tested.select(pl.col("s", "t").cast(int) - 1, "z").iter_rows():
        spread = np.sqrt(np.mean(d[:, s] ** 2 * e[:, t] ** 2))
        assert z == pytest.approx(np.sqrt(700) * np.corrcoef(d[:, s], e[:, t])[0, 1] / spread)
    rejected = multipletests(2 * stats.norm.sf(abs(tested["z"].to_numpy())), method="holm")[0]
    assert 0 < rejected.sum() < 12
    assert tested["kept"].to_list() == (~rejected).tolist()
    assert pairs.filter(pl.col("s") == pl.col("t"))["kept"].all()


def test_declared_types_mix_with_tested_ones():
    types = fit(panel(), FORMULA, types={".": "auto", "x1": "III", "x3": "extended"}).types
    # Only neighbouring waves are dependent in this design, so x3 loses 6 pairs of 16.
    assert types.rows()[1:] == [
        ("x1", "III", "declared", 4),
        ("x2", "II", "tested", 10),
        ("x3", "extended", "tested", 10),
        ("x4", "IV", "tested", 10),
    ]


def test_the_advice_for_too_few_subjects_works():
    given = (FORMULA, known(8, 6), "id", "time")
    with pytest.raises(DataError, match='Use `estimator="lean"` without `max_lag`'):
        klic_types(*given, estimator="twostep", max_lag=3)
    assert list(klic_types(*given, estimator="lean").types) == list(TRUE)
