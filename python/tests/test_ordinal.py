"""The ordinal family, against statsmodels, closed forms and the binomial family."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit, logit

from klic import (
    ArgumentError,
    DataError,
    KlicWarning,
    LimitError,
    klic_average,
    klic_effects,
    klic_stability,
)
from klic.gmm import data as blocks
from panels import TYPES, assert_same_fit, assert_same_ranking, fit, known, n_blocks, select

DATA = known(200, 4, "ordinal", slope=0.5, missing=0.1).with_columns(
    arm=pl.col("id") % 2, w=1.0 + pl.col("id") % 3, clinic=pl.col("id") // 3
)
WORDS = ["none", "mild", "moderate", "severe", "extreme"]
IN_WORDS = DATA.with_columns(y=pl.Series(WORDS, dtype=pl.Enum(WORDS)).gather(DATA["y"] - 1))


def ordinal(data=DATA, formula="y ~ x1 + x2 + x3", **options):
    return fit(data, formula, **{"family": "ordinal"} | options)


def with_one_row_at(level):
    y = DATA["y"].to_numpy() * 2
    y[7] = level
    return DATA.with_columns(y=y)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_estimates_sandwich_and_probabilities_are_statsmodels(link):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    ours, x = ordinal(family=f"ordinal({link})"), DATA["x1", "x2", "x3"].to_numpy()
    model = OrderedModel(DATA["y"].to_numpy(), x, distr=link)
    cuts, slopes = np.split(ours.table["estimate"].to_numpy(), [4])
    theirs = np.r_[slopes, cuts[0], np.log(np.diff(cuts))]
    scores = model.score_obs(theirs)
    assert abs(scores.sum(axis=0)).max() < 1e-5
    by_subject = pd.DataFrame(scores).groupby(DATA["id"].to_numpy()).sum().to_numpy()
    influence = by_subject @ np.linalg.inv(model.hessian(theirs))[:, :3]
    np.testing.assert_allclose(ours.vcov_uncorrected[4:, 4:], influence.T @ influence, rtol=1e-3)

    chances, scores = model.predict(theirs), np.arange(1, 6)
    np.testing.assert_allclose(ours.predict(DATA)["estimate"], chances.ravel(), rtol=1e-9)
    np.testing.assert_allclose(ours.predict(DATA, "link")["estimate"], x @ slopes, atol=1e-12)
    spread = np.sqrt(chances @ scores**2 - (chances @ scores) ** 2)
    np.testing.assert_allclose(ours.resid_pearson, (DATA["y"] - chances @ scores) / spread)


def test_two_levels_are_the_binomial_family_with_the_intercept_negated():
    data = DATA.with_columns(y=pl.col("y") > 3)
    options = {"types": TYPES, "weights": "w", "cluster": "clinic"}
    ours, binary = ordinal(data, **options), fit(data, family="binomial", **options)
    signs = np.array([-1, 1, 1, 1])
    np.testing.assert_allclose(ours.table["estimate"] * signs, binary.table["estimate"])
    np.testing.assert_allclose(ours.vcov * np.outer(signs, signs), binary.vcov)
    assert (ours.klic, ours.j) == (pytest.approx(binary.klic), binary.j)
    assert ours.proportional_odds is None


def test_reversing_the_levels_negates_the_fit():
    ours, other = ordinal(types=TYPES), ordinal(DATA.with_columns(y=-pl.col("y")), types=TYPES)
    order = [3, 2, 1, 0, 4, 5, 6]
    np.testing.assert_allclose(other.table["estimate"][order], -ours.table["estimate"])
    np.testing.assert_allclose(other.table["std_error"][order], ours.table["std_error"])
    for name in ("statistic", "df"):
        np.testing.assert_allclose(other.proportional_odds[name], ours.proportional_odds[name])


def test_only_the_order_of_the_levels_matters():
    table = DATA.to_pandas()
    table["y"] = pd.Categorical.from_codes(table["y"] - 1, WORDS, ordered=True)
    expected = ordinal(types=TYPES)
    for data in (DATA.with_columns(y=pl.col("y") ** 3 - 9), table, IN_WORDS):
        found = ordinal(data, types=TYPES)
        assert_same_fit(found, expected)
    assert list(found.coef)[:2] == ["none|mild", "mild|moderate"]
    assert found.ratios()["term"].to_list() == ["x1", "x2", "x3"]


def test_an_offset_is_a_slope_held_fixed():
    free = ordinal()
    held = ordinal(DATA.with_columns(o=pl.col("x3") * free.coef["x3"]), "y ~ x1 + x2", offset="o")
    np.testing.assert_allclose(held.table["estimate"], free.table["estimate"][:-1])
    np.testing.assert_allclose(held.fitted, free.fitted)


def test_a_lag_of_the_response_is_its_rank():
    earlier = DATA.select("id", time=pl.col("time") + 1, before="y")
    by_hand = ordinal(DATA.join(earlier, on=["id", "time"]), "y ~ x1 + C(before)")
    found = ordinal(IN_WORDS, "y ~ x1 + C(lag(y))")
    np.testing.assert_allclose(found.vcov, by_hand.vcov)
    np.testing.assert_allclose(found.table["estimate"], by_hand.table["estimate"])
    means = klic_effects(ordinal(IN_WORDS, "y ~ lag(y)"), "y", at=["mild", "severe"]).table
    assert means["value"].unique(maintain_order=True)[:2].to_list() == ["mild", "severe"]


def test_without_terms_each_probability_is_its_share_with_a_ratio_estimators_error():
    found = ordinal(IN_WORDS, "y ~ 1")
    table, subject = klic_effects(found).table, DATA["id"].rank("dense").to_numpy() - 1
    counts = np.zeros((subject.max() + 1, 5))
    np.add.at(counts, (subject, DATA["y"].to_numpy() - 1), 1)
    share = counts.sum(axis=0) / counts.sum()
    left_out = (counts.sum(axis=0) - counts) / (counts.sum() - counts.sum(axis=1))[:, None]
    assert table["category"].to_list() == WORDS * 2
    np.testing.assert_allclose(table["estimate"], np.tile(share, 2))
    for each in (table[:5], found.predict(DATA[:1])):
        np.testing.assert_allclose(each["std_error"], np.linalg.norm(left_out - share, axis=0))
        middle = (logit(each["conf_low"].to_numpy()) + logit(each["conf_high"].to_numpy())) / 2
        np.testing.assert_allclose(expit(middle), share)


def test_effects_are_the_delta_method_on_average_probabilities():
    found = ordinal(formula="y ~ x1 + arm", weights="w")
    x1, w, first = DATA["x1"].to_numpy(), DATA["w"].to_numpy(), (DATA["time"] == 1).to_numpy()

    def difference(beta):
        edges = beta[:4, None, None] - beta[4] * x1[first] - beta[5] * np.array([[0], [1]])
        chances = np.diff(expit(edges), axis=0, prepend=0, append=1)
        return np.average(chances[:, 1] - chances[:, 0], axis=1, weights=w[first])

    beta = found.table["estimate"].to_numpy()
    gradient = np.array([difference(beta + h) - difference(beta - h) for h in 1e-6 * np.eye(6)])
    variance = np.diag(gradient.T @ found.vcov @ gradient) / 2e-6**2
    table = klic_effects(found, "arm", by="time").table.filter(by="1", effect="difference")
    np.testing.assert_allclose(table["estimate"], difference(beta))
    np.testing.assert_allclose(table["std_error"], np.sqrt(variance), rtol=1e-5)
    slopes = klic_effects(found, "x1").table.filter(effect="slope")["estimate"]
    assert slopes[0] < 0 < slopes[4] and abs(slopes.sum()) < 1e-8


def test_the_summary_names_the_term_whose_odds_are_not_proportional():
    spread = pl.col("y").replace({2: 1, 4: 5})
    found = ordinal(
        DATA.with_columns(y=pl.when(arm=1).then(spread).otherwise("y")),
        "y ~ x1 + arm",
    )
    assert found.proportional_odds["df"].to_list() == [3, 3]
    assert found.proportional_odds["p_value"][0] > 0.05
    assert "proportional odds fail for arm," in str(found)
    assert "no term clearly departs" in str(ordinal())


def test_copies_of_a_subjects_rows_are_no_evidence_against_proportional_odds():
    copies = pl.concat([DATA.with_columns(pl.col("time") + 4 * k) for k in range(5)])
    more = pl.concat([DATA.with_columns(pl.col("time") + 4 * k) for k in range(10)])
    found, expected = (ordinal(d).proportional_odds["statistic"] for d in (more, copies))
    np.testing.assert_allclose(found, expected)


def test_a_search_keeps_the_cut_points_whatever_its_route(monkeypatch):
    options = {"formula": "y ~ x1 + x2 + x4", "family": "ordinal", "types": TYPES, "weights": "w"}
    whole = select(DATA, **options)
    assert whole.best.model == "x1 + x2"
    assert (whole.table["k"] - whole.terms.sum_horizontal()).unique().to_list() == [4]
    assert_same_ranking(select(DATA, top=2, **options).table, whole.table[:2])
    averaged = klic_average(pickle.loads(pickle.dumps(whole))).predict(DATA[:1])["estimate"]
    np.testing.assert_allclose(averaged, whole.best.predict(DATA[:1])["estimate"], atol=0.02)
    monkeypatch.setattr(blocks, "KEPT_NUMBERS", 0)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1)
    remade = select(DATA, **options)
    assert n_blocks(remade) > 1
    assert_same_ranking(remade.table, whole.table)
    assert_same_fit(remade.best, whole.best, rtol=1e-7)


def test_the_screen_finds_the_terms_among_more_columns_than_a_search_takes():
    noise = pl.DataFrame(np.random.default_rng(2).normal(size=(DATA.height, 520)))
    data = noise.hstack(IN_WORDS["id", "time", "y", "x1", "x2", "x3"])
    found = select(data, family="ordinal").best
    assert found.model == "x1 + x2 + x3"
    expected = ordinal(IN_WORDS).predict(data[:2])["estimate"]
    np.testing.assert_allclose(found.predict(data[:2])["estimate"], expected)


def test_rare_and_empty_levels_are_named():
    with pytest.warns(KlicWarning, match="level 'moderate' of 'y'"):
        found = ordinal(IN_WORDS.filter(pl.col("y") != "moderate"))
    assert list(found.coef)[:3] == ["none|mild", "mild|severe", "severe|extreme"]
    with pytest.warns(KlicWarning, match=r"rarely '5' \(1 row\)"):
        search = select(with_one_row_at(5), "y ~ x1 + x2", family="ordinal")
    # About a third of the resamples lack that level.
    assert klic_stability(search, n_boot=8, seed=1, progress=False).n_failed == 0


def test_two_levels_that_one_subject_alone_has_do_not_spoil_the_ranking():
    y = DATA["y"].to_numpy().copy()
    y[np.flatnonzero(DATA["id"] == DATA["id"].mode().min())[:2]] = 6, 7
    options = {"formula": "y ~ x1 + x2 + x3 + x4", "family": "ordinal", "types": TYPES}
    found, merged = (select(DATA.with_columns(y=v), **options) for v in (y, y.clip(1, 5)))
    assert found.best.model == merged.best.model == "x1 + x2 + x3"
    assert found.best.klic == pytest.approx(merged.best.klic, abs=0.5)


def test_an_ordered_response_in_the_gaussian_family_points_to_the_ordinal():
    digits = DATA.with_columns(pl.col("y").cast(pl.String).cast(pl.Enum(list("12345"))))
    with pytest.warns(KlicWarning, match='family="ordinal"'):
        assert_same_fit(fit(digits), fit(DATA))
    with pytest.raises(DataError, match='ordered, so use `family="ordinal"`'):
        fit(IN_WORDS)


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (IN_WORDS.cast({"y": pl.String}), {}, DataError, "Nominal responses are not supported"),
        (DATA, {"formula": "x1 ~ x2"}, DataError, "must be whole numbers"),
        (DATA, {"formula": "id ~ x2"}, LimitError, "levels, and the limit is 30"),
        (DATA, {"formula": "y ~ 0 + x1"}, ArgumentError, "cut-points in place of an intercept"),
        (DATA, {"corstr": "ar1"}, ArgumentError, "`corstr`.*ordinal"),
        (DATA, {"estimator": "twostep"}, ArgumentError, "do not take the ordinal family"),
        (DATA.with_columns(x3=pl.col("y") > 2), {}, DataError, "Separation: 'x3'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(data, options, error, message):
    with pytest.raises(error, match=message):
        ordinal(data, **options)


def test_a_cloglog_slope_is_not_passed_off_as_a_log_hazard_ratio():
    with pytest.raises(ArgumentError, match=r"exp\(-estimate\)"):
        ordinal(family="ordinal(cloglog)").ratios()
