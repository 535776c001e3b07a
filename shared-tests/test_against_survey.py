"""Weights, trials and clusters against geepack, survey and clubSandwich."""

import numpy as np
import pytest

import cases
from klic import klic_fit, klic_read

DATA = klic_read(cases.HERE / "cases" / "schools.csv")
CLOSE = "control = list(epsilon = 1e-14)"


@pytest.fixture(autouse=True)
def table(to_r):
    to_r(DATA.with_columns(by_row=DATA["w"] + DATA["x3"] ** 2))


def agree(r, ours, covariance, fit, vcov="vcov(fit)"):
    r(f"fit <- suppressWarnings({fit})")
    np.testing.assert_allclose(ours.table["estimate"], r("coef(fit)"), rtol=1e-6)
    np.testing.assert_allclose(covariance, np.array(r(f"as.matrix({vcov})")), rtol=1e-5)


@pytest.mark.parametrize("weights", ["w", "by_row"])
def test_weights_give_geeglms_and_svyglms_estimates(r, weights):
    data = DATA.with_columns(by_row=DATA["w"] + DATA["x3"] ** 2)
    ours = klic_fit("y ~ x1 + x2", data, "id", "time", family="binomial", weights=weights)
    agree(
        r,
        ours,
        ours.vcov_uncorrected,
        f"geepack::geeglm(y ~ x1 + x2, binomial, d, {weights}, id = id)",
    )
    design = f"survey::svydesign(~id, weights = ~{weights}, data = d)"
    survey = f"survey::svyglm(y ~ x1 + x2, {design}, family = quasibinomial, {CLOSE})"
    agree(r, ours, ours.vcov_uncorrected * ours.n_subjects / (ours.n_subjects - 1), survey)


def test_trials_give_geeglms_estimates(r):
    formula = "cbind(hits, misses) ~ x1 + x2"
    ours = klic_fit(formula, DATA, "id", "time", family="binomial")
    agree(r, ours, ours.vcov_uncorrected, f"geepack::geeglm({formula}, binomial, d, id = id)")


@pytest.mark.parametrize(("response", "family"), [("cost", "gaussian"), ("y", "binomial")])
def test_clusters_give_club_sandwichs_errors(r, response, family):
    ours = klic_fit(f"{response} ~ x1 + x2", DATA, "id", "time", family=family, cluster="school")
    fit = f"glm({response} ~ x1 + x2, {family}, d, {CLOSE})"
    for covariance, kind in ((ours.vcov_uncorrected, "CR0"), (ours.vcov, "CR3")):
        agree(r, ours, covariance, fit, f'clubSandwich::vcovCR(fit, d$school, "{kind}")')
