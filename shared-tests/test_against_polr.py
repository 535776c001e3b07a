"""Ordinal, negative binomial and inverse Gaussian fits against MASS, glm and sandwich."""

import numpy as np
import polars as pl
import pytest

import cases
from klic import klic_fit, klic_read

SANDWICH = 'sandwich::vcovCL(fit, d$id, type = "HC0", cadjust = FALSE)'
CLOSE = "control = glm.control(1e-14, 100)"
PANELS = {
    "koch": ("geepack::koch", "trt + day"),
    "respdis": (
        """with(geepack::respdis, data.frame(
            id = seq_along(trt), day = rep(1:4, each = length(trt)), trt, y = c(y1, y2, y3, y4)
        ))""",
        "trt * day",
    ),
}


def agree(r, ours, estimates="coef(fit)", order="TRUE", rtol=1e-5):
    np.testing.assert_allclose(ours.table["estimate"], r(estimates), rtol=rtol)
    theirs = np.array(r(f"{SANDWICH}[{order}, {order}]"))
    scale = np.sqrt(np.outer(np.diag(theirs), np.diag(theirs)))
    np.testing.assert_allclose(ours.vcov_uncorrected / scale, theirs / scale, atol=10 * rtol)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("panel", PANELS)
def test_an_ordinal_fit_is_polrs_with_its_cluster_sandwich(r, panel, link):
    table, terms = PANELS[panel]
    r(f"d <- transform({table}, day = day / 4)")
    data = pl.DataFrame({n: np.array(r(f"d${n}")) for n in ("id", "day", "trt", "y")})
    ours = klic_fit(f"y ~ {terms}", data, "id", "day", family=f"ordinal({link})")
    method = link.replace("logit", "logistic")
    r(f"""fit <- MASS::polr(
        ordered(y) ~ {terms}, d, method = "{method}", Hess = TRUE, control = list(reltol = 1e-15)
    )""")
    agree(r, ours, "c(fit$zeta, coef(fit))", "c(names(fit$zeta), names(coef(fit)))")
    probabilities = ours.predict(data)["estimate"].to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(probabilities, np.array(r("fitted(fit)")), atol=1e-6)


def test_the_test_of_proportional_odds_is_the_sandwich_score_test_in_a_wider_model(r, to_r):
    """The wider model's scores are numerical, and its information is summed over the levels."""
    to_r(data := klic_read(cases.HERE / "cases" / "grades.csv"))
    ours = klic_fit("y ~ x1 + x2", data, "id", "time", family="ordinal", cluster="clinic")
    robust, independent = r("""local({
        fit <- MASS::polr(ordered(y) ~ x1 + x2, d, control = list(reltol = 1e-15))
        log_chance <- function(b, level) {
          edges <- outer(-b[4] * d$x1 - b[5] * d$x2, b[1:3], `+`) + outer(d$x1, c(b[6:7], 0))
          log(t(apply(cbind(0, plogis(edges), 1), 1, diff))[cbind(seq_len(nrow(d)), level)])
        }
        at <- c(fit$zeta, coef(fit), 0, 0)
        scores <- function(level) numerical_jacobian(function(b) log_chance(b, level), at, 1e-5)
        information <- Reduce(`+`, lapply(1:4, function(level) {
          crossprod(scores(level) * exp(log_chance(at, level) / 2))
        }))
        free <- rbind(-solve(information[1:5, 1:5], information[1:5, 6:7]), diag(2))
        left <- rowsum(scores(d$y + 1), d$clinic) %*% free
        test <- function(variance) drop(colSums(left) %*% solve(variance, colSums(left)))
        c(test(crossprod(left)), test(t(free) %*% information %*% free))
    })""")
    assert ours.proportional_odds["statistic"][0] == pytest.approx(min(robust, independent), 1e-4)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_negative_binomial_fit_is_glm_nbs(r, to_r, weights):
    data = klic_read(cases.HERE / "cases" / "counts.csv").drop_nulls()
    to_r(data := data.with_columns(w=1.0 + pl.col("id") % 3))
    formula = "y ~ x1 + offset(exposure)"
    ours = klic_fit(formula, data, "id", "time", family="negbin", weights=weights)
    r(f"fit <- MASS::glm.nb({formula}, d, weights = {weights or 'NULL'}, {CLOSE})")
    agree(r, ours, rtol=1e-7)
    assert ours.theta == pytest.approx(r("fit$theta")[0], rel=1e-6)


@pytest.mark.parametrize("link", ["1/mu^2", "log", "inverse", "identity"])
def test_an_inverse_gaussian_fit_is_glms(r, to_r, link):
    data = klic_read(cases.HERE / "cases" / "schools.csv").drop_nulls()
    to_r(data := data.with_columns(pl.col("cost") + 5))
    ours = klic_fit("cost ~ x1 + x2", data, "id", "time", family=f"inverse_gaussian({link})")
    r(f'fit <- glm(cost ~ x1 + x2, inverse.gaussian("{link}"), d, {CLOSE})')
    agree(r, ours, rtol=1e-6)
