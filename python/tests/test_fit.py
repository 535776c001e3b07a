"""One fit, against closed forms and statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

from klic import ArgumentError, DataError, FitError, KlicWarning
from panels import TYPES, known
from panels import fit_twostep as fit

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_an_exactly_identified_fit_is_gee_with_its_predictions(family):
    data = known(family=family, missing=0.2).with_columns(o=pl.col("x4") / 10)
    formula = "y ~ C(time) + x1 + x2"
    ours = fit(data, formula, family=family, offset="o", collapse=True)
    table = data.to_pandas()
    gee = smf.gee(formula, "id", table, family=FAMILIES[family], offset=table["o"]).fit(ctol=1e-12)
    assert (ours.df, ours.klic) == (0, pytest.approx(0, abs=1e-9))
    assert ours.table["term"].to_list() == list(gee.params.index)
    np.testing.assert_allclose(ours.table["estimate"], gee.params, rtol=1e-7)
    np.testing.assert_allclose(ours.vcov, gee.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(ours.table["p_value"], gee.pvalues, rtol=1e-5)
    np.testing.assert_allclose(ours.confint(0.8).drop("term"), gee.conf_int(0.2), rtol=1e-6)
    np.testing.assert_allclose(ours.fitted, gee.fittedvalues, rtol=1e-6)
    np.testing.assert_allclose(ours.residuals, table["y"] - gee.fittedvalues, atol=1e-7)

    x = gee.model.exog[:9]
    eta = x @ gee.params + table["o"][:9]
    reach = stats.norm.ppf(0.95) * np.sqrt(np.diag(x @ gee.cov_params() @ x.T))
    expected = FAMILIES[family].link.inverse(np.c_[eta, eta - reach, eta + reach])
    found = ours.predict(data[:9], level=0.9).drop("std_error")
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(ours.predict(data[:9], "link")["estimate"], eta, rtol=1e-6)


def test_linear_two_step_and_klic_in_closed_form():
    data = known(200, 3)
    y, x = (data[name].to_numpy().reshape(-1, 3) for name in ("y", "x2"))
    z = [np.ones_like(x)[:, 0]] * 3 + [x[:, s] for s in range(3) for _ in range(s + 1)]
    t = [0, 1, 2] + [t for s in range(3) for t in range(s + 1)]
    z = np.array(z).T

    def moments(beta):
        return z * (y - beta[0] - beta[1] * x)[:, t]

    pilot = moments(np.polyfit(x.ravel(), y.ravel(), 1)[::-1])
    weights = np.linalg.inv(pilot.T @ pilot / 200)
    d = np.c_[z.mean(axis=0), (z * x[:, t]).mean(axis=0)]
    beta = np.linalg.solve(d.T @ weights @ d, d.T @ weights @ moments([0, 0]).mean(axis=0))
    g = moments(beta)
    tilted = optimize.minimize(lambda gamma: np.exp(g @ gamma).mean(), np.zeros(9), tol=1e-10)
    for instruments in ("covariate", "derivative"):
        ours = fit(data, "y ~ x2", types="II", instruments=instruments)
        np.testing.assert_allclose(ours.table["estimate"], beta, rtol=1e-9)
        np.testing.assert_allclose(ours.vcov_uncorrected, np.linalg.inv(d.T @ weights @ d) / 200)
        assert ours.j_stat == pytest.approx(200 * g.mean(axis=0) @ weights @ g.mean(axis=0))
        assert ours.klic == pytest.approx(-400 * np.log(tilted.fun), rel=1e-6)
        assert ours.j_p == pytest.approx(stats.chi2.sf(ours.j_stat, 7))


def test_the_adjustment_brings_the_mean_of_klic_to_its_df():
    fits = [fit(known(400, 4, seed=s), "y ~ .", types=TYPES, collapse=False) for s in range(150)]
    df, plain = fits[0].df, np.mean([f.klic for f in fits])
    adjusted = np.mean([stats.chi2.isf(f.klic_p, df) for f in fits])
    error = np.sqrt(2 * df / 150)
    assert plain - df > 4 * error
    assert abs(adjusted - df) < 3 * error


def test_infinite_klic_is_reported_and_a_linear_program_agrees():
    data = known(90, 5, slope=1)
    with pytest.warns(KlicWarning, match="KLIC is infinite"):
        found = fit(data, "y ~ x1 + x2 + x3", types="I", collapse=False)
    assert (found.klic, found.lp, found.status) == (np.inf, np.inf, "infinite KLIC")
    r = found.residuals.reshape(-1, 5)
    z = np.c_[np.ones(90), data.select("x1", "x2", "x3").to_numpy().reshape(90, -1)]
    g = np.einsum("ns,nt->stn", z, r).reshape(-1, 90)
    hull = optimize.linprog(np.zeros(90), A_eq=np.r_[g, np.ones((1, 90))], b_eq=[0] * 80 + [1])
    assert hull.status == 2  # infeasible


def test_a_minimum_where_derivative_instruments_vanish_is_refused():
    data = known(250, 3, "poisson", beta=[0.1, 0.4, 0.3, -0.3, 0, 0], seed=3)
    data = data.with_columns(pl.col("y") * (pl.col("time") + (pl.col("id") % 2)))
    with pytest.raises(FitError, match="no convergence"):
        fit(data, "y ~ x3", family="poisson", types="I", instruments="derivative", collapse=False)


def test_default_types_and_those_of_derived_columns():
    data = known().with_columns(z=pl.col("x4").first().over("id"), wave=pl.col("time") ** 2)
    found = fit(data, "y ~ z + wave + x1 + x2", types={"x2": "II"})
    assert found.types.rows() == [
        ("Intercept", "I", "time-invariant", 16),
        ("z", "I", "time-invariant", 16),
        ("wave", "I", "wave only", 16),
        ("x1", "III", "assumed", 4),
        ("x2", "II", "declared", 10),
    ]
    assert fit(data, "y ~ x1:x2", types={"x1": "II", "x2": "IV"}).j == 16 + 4
    assert fit(data, "y ~ z:np.exp(x2)", types={"x2": "II"}).j == 16 + 10
    assert fit(data, "y ~ x1 + x2", types={".": "I", "x2": "IV"}).j == 16 + 16 + 10


def test_a_transform_is_the_same_as_its_column():
    data = known().with_columns(a=pl.col("x1").exp(), b=pl.col("x1") * pl.col("x2"))
    inline, given = fit(data, "y ~ np.exp(x1) + x1:x2"), fit(data, "y ~ a + b")
    np.testing.assert_allclose(inline.vcov, given.vcov, rtol=1e-9)


@pytest.mark.parametrize("term", ["poly(x1, 2)", "bs(x1, df=4)", "center(x1)", "C(g) * x1"])
def test_predictions_for_a_few_rows_reuse_what_the_fit_learnt(term):
    data = known().with_columns(g=pl.col("id") % 3)
    found = fit(data, f"y ~ {term}")
    np.testing.assert_allclose(found.predict(data[5:8])["estimate"], found.fitted[5:8])
    assert found.predict(data.clear()).height == 0


def test_predictions_for_awkward_new_data():
    day = pl.col("x2").mul(100).cast(pl.Int32).cast(pl.Date)
    data = known().with_columns(g=pl.format("g{}", pl.col("id") % 3), n=pl.col("id") % 2, day=day)
    found = fit(data, "y ~ x1 + g + C(n) + day")
    gap = data[:3].with_columns(x1=pl.Series([1.0, None, np.nan]))
    assert found.predict(gap)["estimate"].is_null().to_list() == [False, True, True]
    for change, message in [
        ({"g": pl.lit("g9")}, "'g'.*'g9'.*not seen"),
        ({"n": 7}, "'n'.*7.*not seen"),
        ({"day": pl.col("day").cast(pl.Datetime)}, "'day' held dates"),
    ]:
        with pytest.raises(DataError, match=message):
            found.predict(data.with_columns(**change))
    with pytest.raises(ArgumentError, match="no column 'g'"):
        found.predict(data.drop("g"))
    with pytest.raises(ArgumentError, match="depends on the other rows"):
        fit(data, "y ~ I(x1 - np.mean(x1))").predict(data[:5])


def test_one_mistyped_value_is_listed():
    data = known(500)
    assert not fit(data, types=TYPES).influence["extreme"].any()
    typo = data.with_columns(y=pl.when(id=77, time=2).then(150.0).otherwise("y"))
    found = fit(typo, types=TYPES)
    assert found.influence.filter("extreme")["id"].to_list() == [77]
    assert "Extreme   1 subject to check for errors: 77" in str(found)
    assert found.influence["weight"].mean() == pytest.approx(1)


def test_a_wave_with_one_subject_is_warned_of():
    with pytest.warns(KlicWarning, match="rest on one subject"):
        found = fit(known().filter((pl.col("time") < 4) | (pl.col("id") == 9)))
    assert found.influence["id"][0] == 9
