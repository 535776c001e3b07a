"""klic_test against statsmodels, and against Hotelling's exact test."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import klic
from klic import ArgumentError, KlicWarning, klic_fit, klic_test
from panels import fit, known, select

DATA = known(80).with_columns(g=pl.format("g{}", (pl.col("id") + pl.col("time") // 2) % 3))


def wald(found, columns):
    """The statistic for these coefficients, from the public fields."""
    at = [i for i, name in enumerate(found.coef) if columns(name)]
    beta = found.table["estimate"].to_numpy()[at]
    return beta @ np.linalg.solve(found.vcov[np.ix_(at, at)], beta)


def test_terms_and_hypotheses_agree_with_statsmodels():
    found = fit(DATA, "y ~ g + x1 + x2")
    gee = smf.gee("y ~ g + x1 + x2", "id", DATA.to_pandas()).fit(cov_type="bias_reduced")
    table = klic_test(found).table
    expected = gee.wald_test_terms(scalar=True).table.loc[table["term"].to_list()]
    np.testing.assert_allclose(table["chi_square"], expected["statistic"], rtol=1e-6)
    assert table["df"].to_list() == [2, 1, 1]
    np.testing.assert_allclose(table["p_value"][1:], found.table["p_value"][3:])

    equations = ["g[T.g1] = g[T.g2]", "2*x1 - x2 = 0.1"]
    table, each = klic_test(found, hypothesis=equations).table, gee.t_test(equations)
    np.testing.assert_allclose(table["estimate"][:2], each.effect - [0, 0.1], rtol=1e-6)
    np.testing.assert_allclose(table["std_error"][:2], each.sd, rtol=1e-6)
    assert table["chi_square"][2] == pytest.approx(gee.wald_test(equations, scalar=True).statistic)
    matrix = klic_test(found, hypothesis=[[0, 1, -1, 0, 0]]).table
    assert matrix.row(0)[1:] == pytest.approx(table.row(0)[1:])
    assert matrix["term"][0] == "g[T.g1] - g[T.g2] = 0"


def test_one_coefficient_gives_its_own_interval():
    found = fit(DATA, "y ~ I(x1 >= 0) + x2 + I(x2 - 1):x3")
    for row, limits in zip(found.coef, found.confint(0.8).rows(), strict=True):
        table = klic_test(found, hypothesis=row, level=0.8).table
        assert table.select("conf_low", "conf_high").row(0) == pytest.approx(limits[1:])


def test_waves_of_a_balanced_panel_give_hotellings_test():
    n, waves = 12, 6
    y = np.random.default_rng(1).normal(size=(n, waves))
    data = {"id": np.repeat(range(n), waves), "time": np.tile(range(waves), n), "y": y.ravel()}
    table = klic_test(fit(pl.DataFrame(data), "y ~ C(time)")).table
    changes = y[:, 1:] - y[:, :1]
    # Leaving a subject out inflates the usual covariance by n / (n - 1).
    t2 = (n - 1) * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    f = t2 * (n - 5) / (5 * (n - 1))
    assert table.row(0)[1:] == pytest.approx((t2, f, 5, n - 5, stats.f.sf(f, 5, n - 5)))


def test_tests_respect_marginality_whatever_the_coding_and_origin():
    found = fit(DATA, "y ~ g * x1 + x2")
    moved = fit(
        DATA.with_columns(pl.col("x1") + 500, pl.col("x2") * 1e9), "y ~ C(g, Sum) * x1 + x2"
    )
    ours, theirs = (klic_test(f).table["chi_square"] for f in (found, moved))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    both, above = wald(found, lambda n: "g[" in n), wald(found, lambda n: ":" in n)
    assert ours[0] == pytest.approx(both - above)
    assert klic_test(found, "g").table.row(0)[:2] == ("g, g:x1", pytest.approx(both))
    assert klic_test(found, ["x1:g"]).table["chi_square"][0] == pytest.approx(above)
    assert klic_test(moved, "g").table["chi_square"][0] == pytest.approx(both)


def test_a_wave_by_wave_fit_uses_the_chi_square():
    found = fit(DATA, "y ~ g + x1", estimator="twostep")
    expected = stats.chi2.sf(wald(found, lambda name: "g[" in name), 2)
    assert klic_test(found).table["p_value"][0] == pytest.approx(expected)
    assert "chi_square" in str(klic_test(found))


@pytest.mark.parametrize("term", ["C(time)", "C(id)"])
def test_a_singular_covariance_gives_no_number(term):
    found = fit(known(30, 12).filter(pl.col("id") <= 8), f"y ~ {term} + x2")
    with pytest.warns(KlicWarning, match="singular"):
        result = klic_test(found)
    assert result.table["p_value"].is_null().to_list() == [True, False]
    assert result.table["chi_square"][0] is None


def test_repeated_hypotheses_count_once():
    found = fit(DATA)
    table = klic_test(found, hypothesis=["x1 = x2", "x2 = x3", "x1 = x3"]).table
    fewer = klic_test(found, hypothesis=["x1 = x2", "x2 = x3"]).table
    assert table.row(3) == pytest.approx(fewer.row(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"terms": "x9"}, "no term 'x9'"),
        ({"terms": "x1 = x2"}, "use `hypothesis`"),
        ({"terms": []}, "names of terms"),
        ({"terms": "x1", "hypothesis": "x1"}, "not both"),
        ({"hypothesis": "x1 * x2 = 1"}, "not a linear equation"),
        ({"hypothesis": "x1 > 0"}, "not a linear equation"),
        ({"hypothesis": "x1 = x2 ="}, "not a linear equation"),
        ({"hypothesis": "x11 = 0"}, "names are 'Intercept', 'x1'"),
        ({"hypothesis": "x1 = x1"}, "must involve a coefficient"),
        ({"hypothesis": ["x1 = 0", "x1 = 1"]}, "contradict"),
        ({"hypothesis": [1, 2]}, "each of the 4 coefficients"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ArgumentError, match=message):
        klic_test(fit(DATA), **arguments)


def test_a_selection_is_tested_through_its_winner():
    selection = select(known(), "y ~ x5 + x1 + x2", candidates=["x1 + x2"])
    result = klic_test(selection)
    assert result.table["term"].to_list() == ["x1", "x2"]
    np.testing.assert_allclose(result.table["p_value"], selection.best.table["p_value"][1:])
    assert "`klic_selective`" in str(result) == str(pickle.loads(pickle.dumps(result)))
    with pytest.raises(ArgumentError, match="must be a result"):
        klic_test(klic.klic_average(selection))


def test_clusters_set_the_degrees_of_freedom():
    data = DATA.with_columns(site=pl.col("id") % 10)
    found = klic_fit("y ~ g", data, "id", "time", cluster="site")
    assert klic_test(found).table.select("df", "df_residual").row(0) == (2, 8)


def test_several_equations_in_one_string_and_weights_by_name():
    found = fit(known(), "y ~ x1 + np.clip(x2, -1, 1) + x3")
    b = "np.clip(x2, -1, 1)"
    expected = klic_test(found, hypothesis=["x1 = 0", f"{b} = 0"]).table
    for text in (f"x1 = 0, {b} = 0", f"x1 = {b} = 0", f"(x1 = 0), ({b} == 0)"):
        assert klic_test(found, hypothesis=text).table.equals(expected)
    for weights in (
        pd.DataFrame({b: [0, 1], "x3": 0, "Intercept": 0, "x1": [1, 0]}),
        pl.DataFrame({b: [0, 1], "x1": [1, 0]}),
        [pd.Series({"x1": 1}), {b: 1}],
        pd.DataFrame(np.eye(4)[1:3]),
        pl.DataFrame(np.eye(4)[1:3]),
    ):
        assert klic_test(found, hypothesis=weights).table.equals(expected)
    with pytest.raises(
        ArgumentError, match=r"'X1', which is not a coefficient\. Did you mean 'x1'"
    ):
        klic_test(found, hypothesis={"X1": 1})
    with pytest.raises(ArgumentError, match="are named 'x1'"):
        klic_test(found, hypothesis=pd.DataFrame([[1, 2]], columns=["x1", "x1"]))


@pytest.mark.parametrize(
    "asked",
    [
        {"terms": "x5"},
        {"terms": "lag(x1, fill=0)"},
        {"hypothesis": "x1 + x5 = 0"},
        {"hypothesis": {"x5": 1}},
    ],
)
def test_a_term_that_the_search_left_out_is_not_called_misspelt(asked):
    selection = select(known(), "y ~ x5 + x1 + lag(x1, fill=0)", candidates=["x1"])
    with pytest.raises(ArgumentError, match="search left out, give `klic_fit`") as caught:
        klic_test(selection, **asked)
    assert "Did you mean" not in str(caught.value)


def test_a_total_effect_needs_no_spaces():
    found = fit(DATA, "y ~ lag(x1, [0, 1, 2])")
    table = klic_test(found, hypothesis="x1+lag(x1,1)+lag(x1,2)=0").table
    assert table["estimate"].item() == pytest.approx(found.table["estimate"][1:].sum())
