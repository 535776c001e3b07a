"""Intervals after selection, against closed forms, selecting again, and simulation."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from klic import ArgumentError, klic_selective
from klic.followups import selective
from klic.followups.selective.pivot import Pivot
from panels import TYPES, known, select


def one_line(z, size=1, df=np.inf, penalty=900.0):
    return Pivot(np.array([z]), np.array([size]), np.array([df]), 32, 6, penalty)


def test_the_pivot_inverts_a_truncated_normal():
    """An estimate of 3, which would have been chosen above 2."""
    regions = np.array([[[-1, np.inf]]])

    def limit(share):
        return optimize.brentq(lambda m: stats.truncnorm.cdf(3, 2 - m, np.inf, m) - share, -9, 9)

    tail = (0.05 - 0.005) / (1 - 0.005) / 2
    found = np.ravel(one_line(3.0).limits(regions, 0.95))
    np.testing.assert_allclose(3 + found, [limit(1 - tail), limit(tail)], atol=1e-6)
    for size, within in ((1, 2 * stats.norm.sf(3) / stats.norm.sf(2)), (2, np.exp(-5 / 2))):
        p = one_line(3.0, size).p_values(regions)[0]
        assert 0.9 * p / (1 - 0.1 * p) == pytest.approx(within)


def test_an_estimate_on_the_edge_has_a_finite_interval():
    low, high = one_line(2.0, df=99, penalty=4).limits(np.array([[[-1e-9, np.inf]]]), 0.95)
    assert -4.5 <= low[0] < high[0] <= 4.5


def test_an_interval_excludes_zero_just_when_the_p_value_is_below_its_error_rate():
    rng, n = np.random.default_rng(0), 400
    z, df = rng.normal(0, 5, n), rng.choice([1.2, 4, 20, 500], n)
    edges = np.cumsum(rng.lognormal(-0.5, 1.5, (2, n, 2)), axis=2)
    near, far = np.c_[-edges[0, :, 0], edges[1, :, 0]], np.c_[edges[1, :, 1], np.full(n, np.inf)]
    regions = np.stack([near, far * (rng.random((n, 1)) < 0.5).choose([np.nan, 1])], axis=1)
    regions = np.nan_to_num(regions, posinf=np.inf)
    pivot = Pivot(z, np.ones(n, dtype=int), df, 32, 6, 4.0)
    p = pivot.p_values(regions)
    for level in (0.5, 0.9, 0.95, 0.999):
        low, high = z + pivot.limits(regions, level)
        excluded = (low > 0) | (high < 0)
        assert 0 < excluded.sum() < n
        np.testing.assert_array_equal(excluded, p < 1 - level)


def test_a_term_of_one_column_has_its_coefficients_p_value():
    found = klic_selective(select(known(), criterion="aic"))
    assert found.terms["p_value"].to_list() == found.table["p_value"][1:].to_list()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "aic"},
        {"criterion": "mppp"},
        {"keep": "x4", "max_terms": 3},
        {"candidates": ["x1", "x1 + x2", "x1 + x2 + x3", "x3", "1"]},
        {"waves": 10},
        {"weights": "w"},
    ],
    ids=str,
)
def test_the_region_is_where_selecting_again_gives_the_same_model(monkeypatch, options):
    """Adding δ·x to a continuous response moves x's coefficient, and next to nothing else."""
    options, seen = dict(options), []
    data = known(1500, options.pop("waves", 4), slope=0.055, seed=3)
    real = selective.chosen_along
    monkeypatch.setattr(selective, "chosen_along", lambda *a: seen.append(real(*a)) or seen[0])
    if "weights" in options:
        data = data.with_columns(w=1 + pl.col("id") % 4)
    selection = select(data, **options)
    klic_selective(selection)
    name, error = selection.best.table.select("term", "std_error").row(1)
    (region,), checked = seen, []
    for delta in np.arange(-7, 2, 0.6):
        if abs(region[1] - delta).min() > 0.25:
            moved = data.with_columns(pl.col("y") + delta * error * pl.col(name))
            inside = ((region[1, :, 0] < delta) & (delta < region[1, :, 1])).any()
            assert (select(moved, **options).best.model == selection.best.model) == inside, delta
            checked.append(inside)
    assert set(checked) == {True, False}


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "aic", "max_terms": 5}, {"keep": "x8"}], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_top_gives_what_the_full_table_gives(seed, options):
    data = known(
        400,
        3,
        seed=seed,
        types=["III"] * 8,
        beta=[0, 0.3, 0.1, 0.1, 0.08, 0.05, 0, 0, 0],
        rho_xy=0.1,
    )
    formula = "y ~ x1 * x2 + x3 + x4 + x5 + x6 + x7 + x8"
    found, expected = (
        klic_selective(select(data, formula, top=top, **options)) for top in (1, None)
    )
    assert found.method == "conditional"
    np.testing.assert_allclose(found.table[:, 1:], expected.table[:, 1:], rtol=0.01, atol=1e-3)


def test_null_terms_that_got_in_are_covered_and_their_tests_are_uniform():
    covered, plain, whole = [], [], []
    for seed in range(250):
        data = known(150, 3, seed=seed, types=["III"] * 4, beta=[0, 0.5, 0, 0, 0], rho_xy=0.1)
        data = data.with_columns(pl.col("x4").round().clip(-1, 1))
        found = klic_selective(select(data, "y ~ x1 + x2 + x3 + C(x4)", criterion="aic"), 0.9)
        for table, hits in ((found.table, covered), (found.ordinary, plain)):
            null = table.filter(pl.col("term").is_in(["x2", "x3"]))
            hits += ((null["conf_low"] < 0) & (null["conf_high"] > 0)).to_list()
        whole += found.terms.filter(df=2)["p_value"].to_list()
    assert np.mean(covered) > 0.82 > 0.55 > np.mean(plain)
    assert len(whole) > 20
    assert stats.kstest(whole, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "twostep"}, {"estimator": "cue", "collapse": True}], ids=str
)
def test_clear_effects_keep_their_ordinary_intervals(options):
    selection = select(known(1000, slope=0.4), types=TYPES, **options)
    found = pickle.loads(pickle.dumps(klic_selective(selection)))
    assert found.table.columns == ["term", "estimate", "p_value", "conf_low", "conf_high"]
    assert found.ordinary.equals(selection.best.table) or np.allclose(
        found.ordinary[:, 1:], selection.best.table[:, 1:]
    )
    widths = [(t["conf_high"] - t["conf_low"]).to_numpy() for t in (found.table, found.ordinary)]
    np.testing.assert_allclose(widths[0] / widths[1], 1.02, atol=0.03)
    assert found.table["p_value"].max() < 1e-6
    assert "klic_selective" in str(selection)


@pytest.mark.parametrize("options", [{"search": "forward"}, {"moments": "own"}], ids=str)
def test_a_choice_that_cannot_be_followed_gets_simultaneous_intervals(options):
    selection = select(known(), **options)
    found, plain = klic_selective(selection), selection.best.table
    assert found.method == "simultaneous"
    assert "simultaneous" in str(found)
    constant = (found.table["conf_high"] - plain["estimate"]) / plain["std_error"]
    np.testing.assert_allclose(constant, stats.norm.isf(0.025 / 32), rtol=0.015)


def test_bad_arguments():
    with pytest.raises(ArgumentError, match="result of `klic_select`"):
        klic_selective(select(known()).best)
    with pytest.raises(ArgumentError, match="`level`"):
        klic_selective(select(known()), 95)
