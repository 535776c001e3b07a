"""Plots show the result's own numbers, and stay inside their figures."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

import klic
from panels import TYPES, fit, known, select

matplotlib.use("Agg")
LONG = "household income last year, in $ (or $ equivalent), before all taxes and transfers"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("criterion", ["lp", "bic"])
def test_the_ranking_stacks_fit_and_penalty(criterion):
    found = select(known(220, 5, slope=1), types=TYPES, collapse=False, criterion=criterion)
    grid, bars = found.plot(31).axes
    ok = found.table.filter(status="ok")
    fits, penalties = ([bar.get_width() for bar in group] for group in bars.containers)
    np.testing.assert_allclose(fits, ok["klic"])
    assert min(penalties) >= 0
    assert np.ptp(np.add(fits, penalties) - ok[criterion].to_numpy()) < 1e-9
    assert sum("infinite" in text.get_text() for text in bars.texts) == 31 - ok.height > 0
    assert len(grid.lines[1].get_xdata()) == found.terms.to_numpy().sum()


def test_the_heat_map_has_s_down_and_t_across():
    found = klic.klic_types("y ~ x2", known(2000), "id", "time")
    z = found.plot().axes[0].images[0].get_array()
    assert z[0, 1] == found.pairs.filter(s="1", t="2")["z"].item() > 5 > abs(z[1, 0])


@pytest.mark.filterwarnings("error::UserWarning", "ignore::klic.KlicWarning")
def test_every_plot_fits_with_long_names_and_a_thousand_candidates():
    data = known(types=["III"] * 10, beta=[0.1] * 11, rho_xy=0.1)
    data = data.rename({"x1": LONG, "x2": f"2nd {LONG}"})
    found = select(data)
    assert found.n_candidates == 1023
    results = [
        found, found.best, klic.klic_sensitivity(found), klic.klic_average(found),
        klic.klic_stability(found, 5, seed=1), klic.klic_types("y ~ .", data, "id", "time"),
        klic.klic_study(n_reps=2, seed=1),
    ]  # fmt: skip
    for figure in [found.best.plot("influence"), *(result.plot() for result in results)]:
        figure.savefig(io.BytesIO())
        drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
        assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.05
        assert max(width, height) < 16


def test_a_search_imports_no_plotting():
    script = (
        "import klic, sys; klic.klic_select('y ~ .', klic.klic_simulate(seed=1), 'id', 'time');"
        "sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_weights_that_are_all_one_lie_on_a_line():
    low, high = fit(known()).plot("influence").axes[0].get_ylim()
    assert low < 0.8 and high > 1.25


def test_residuals_are_drawn_by_wave():
    data = known().with_columns(pl.col("y") + pl.col("time"))
    found = fit(data, "y ~ 1")
    expected = data.group_by("time").agg(pl.col("y").mean()).sort("time")["y"] - data["y"].mean()
    np.testing.assert_allclose(found.plot("residuals").axes[0].lines[1].get_ydata(), expected)
    with pytest.raises(klic.ArgumentError, match="with `time`"):
        klic.klic_fit("y ~ 1", data, "id").plot("residuals")


def test_effects_draw_one_line_for_each_level():
    data = known().with_columns(arm=pl.col("id") % 2)
    result = klic.klic_effects(fit(data, "y ~ arm * time"), "arm", "time")
    for level, line in zip("01", result.plot().axes[0].lines, strict=True):
        expected = result.table.filter(effect="mean", value=level)["estimate"]
        np.testing.assert_allclose(line.get_ydata(), expected)


def test_no_name_is_read_as_a_pattern():
    data = known(family="binomial").select("id", "time", "y", "x1", "x2", g=pl.col("id") % 2)
    data.columns = ["^i$", "^t$", "y", "^a$", "^.*$", "^g$"]
    found = klic.klic_select("y ~ .", data, "^i$", "^t$", family="binomial", keep="`^g$`")
    assert found.plot().axes[0].lines[1].get_xdata().size == sum(map(sum, found.terms.rows()))
    results = [
        found.best, klic.klic_sensitivity(found), klic.klic_average(found),
        klic.klic_stability(found, 2), klic.klic_selective(found),
        klic.klic_effects(found, "^g$", "^t$"), klic.klic_effects(found, "^a$", "^g$"),
        klic.klic_types("y ~ .", data, "^i$", "^t$"),
    ]  # fmt: skip
    kinds = [found.best.plot(kind) for kind in ("ratios", "residuals", "influence")]
    for figure in [*kinds, *(result.plot() for result in results)]:
        figure.savefig(io.BytesIO(), dpi=20)
    assert all("^" in str(result) for result in (found, klic.klic_test(found)))
