"""The negative binomial and inverse Gaussian families. shared-tests has R's glm.nb and glm."""

import numpy as np
import polars as pl
import pytest

from klic import ArgumentError, DataError
from klic.gmm.families import get_family
from panels import TYPES, assert_same_fit, fit, known, select

COUNTS = known(150, 4, "negbin(theta=2)", slope=0.4)


def test_a_winner_has_the_theta_of_its_own_formula():
    found = select(COUNTS, family="negbin", candidates=["y ~ x1"], types=TYPES).best
    alone = fit(COUNTS, "y ~ x1", family="negbin", types=TYPES)
    np.testing.assert_allclose(found.vcov, alone.vcov)
    assert found.theta == pytest.approx(alone.theta)
    assert found.theta < 0.8 * fit(COUNTS, family="negbin").theta


def test_giving_the_estimated_theta_gives_the_same_fit():
    found = fit(COUNTS, family="negbin", types=TYPES)
    given = fit(COUNTS, family=f"negbin(theta={found.theta!r})", types=TYPES)
    assert_same_fit(given, found, rtol=1e-6)
    variance = found.fitted + found.fitted**2 / found.theta
    np.testing.assert_allclose(found.resid_pearson, found.residuals / np.sqrt(variance))


def test_counts_with_no_excess_variance_get_the_poisson_fit():
    data = COUNTS.with_columns(pl.col("y").clip(1, 3))
    found = fit(data, family="negbin")
    assert_same_fit(found, fit(data, family="poisson"))
    assert found.theta == np.inf and "this is the Poisson fit" in str(found)


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("Negative Binomial", "negbin(log)"),
        ("negbin(identity, theta = 1e-2)", "negbin(identity, theta=0.01)"),
        ("InverseGaussian", "inverse_gaussian(log)"),
        ("inverse.gaussian(1/mu^2)", "inverse_gaussian(1/mu^2)"),
        ("inverse_gaussian(inverse)", "inverse_gaussian(inverse)"),
    ],
)
def test_spellings(text, label):
    assert get_family(text).label == get_family(label).label == label


@pytest.mark.parametrize("text", ["negbin(2)", "negbin(alpha=2)", "negbin(theta=0)"])
def test_a_dispersion_that_is_not_plainly_theta_is_refused(text):
    with pytest.raises(ArgumentError, match="theta as a number above zero"):
        get_family(text)


def test_an_inverse_gaussian_response_must_be_positive():
    with pytest.raises(DataError, match="An inverse_gaussian response must be above zero"):
        fit(COUNTS, family="inverse_gaussian")


@pytest.mark.parametrize("family", ["inverse_gaussian(1/mu^2)", "ordinal(cloglog)"])
def test_a_links_derivatives_are_the_numerical_ones(family):
    link, eta, h = get_family(family).link, np.array([-0.7, 0.4, 2.0]), 1e-6

    def derivatives(eta):
        mu = link.mean(eta)
        return np.array([mu, link.slope(eta, mu), *link.bends(eta, mu)])

    numerical = (derivatives(eta + h) - derivatives(eta - h)) / (2 * h)
    np.testing.assert_allclose(derivatives(eta)[1:], numerical[:-1], rtol=1e-6)
    np.testing.assert_allclose(link.predictor(link.mean(eta)), eta)
