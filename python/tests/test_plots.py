"""Plots show the result's own numbers, and stay inside their figures."""

import io
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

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
    fits, penalties = fits[: ok.height], penalties[: ok.height]
    np.testing.assert_allclose(fits, ok["klic"])
    assert min(penalties) > -1e-9
    assert np.ptp(np.add(fits, penalties) - ok[criterion].to_numpy()) < 1e-9
    assert sum("infinite" in text.get_text() for text in bars.texts) == 31 - ok.height > 0
    assert len(grid.lines[1].get_xdata()) == found.terms.to_numpy().sum()


def test_the_heat_map_has_s_down_and_t_across():
    found = klic.klic_types("y ~ x2", known(2000), "id", "time")
    z = found.plot("pairs").axes[0].images[0].get_array()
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


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def points(ax):
    return [line for line in ax.lines if line.get_marker() in "osD^"]


def test_a_clear_slope_in_small_units_stands_clear_of_zero():
    data = known(300, beta=[0, 1, 1, 0, 0, 0])
    (alike,) = fit(data, "y ~ x1 + x2").plot().axes
    np.testing.assert_allclose(points(alike)[0].get_xdata(), 1, atol=0.15)
    found = fit(data.with_columns(pl.col("x1") * 10_000), "y ~ x1 + x2")
    (ax,) = found.plot().axes
    assert points(ax)[0].get_xdata()[0] > 0.25 * np.ptp(ax.get_xlim())
    assert "own scale" in ax.get_xlabel()
    assert float(ax.texts[0].get_text().split()[0]) == pytest.approx(found.coef["x1"], rel=0.01)


def test_a_factors_levels_share_a_scale():
    data = known(300, beta=[0, 1, 1, 0, 0, 0])
    found = fit(
        data.with_columns(pl.col("x1") * 10_000, pl.col("y") + pl.col("time")), "y ~ x1 + C(time)"
    )
    (ax,) = found.plot().axes
    levels = found.table.filter(pl.col("term").str.contains("time"))["estimate"].to_numpy()
    drawn = points(ax)[0].get_xdata()[1:]
    np.testing.assert_allclose(drawn / drawn[0], levels / levels[0])
    assert "each term has its own scale" in ax.get_xlabel()


def test_terms_are_chosen_and_dummies_left_out():
    data = known(240).with_columns(state=pl.col("id") % 12, x10="x3")
    found = fit(data, "y ~ x1 + x10 + C(state)")
    for kind in ("coefficients", "influence"):
        (ax,) = found.plot(kind).axes
        assert names(ax) == ["x1", "x10"] and "C(state)" in ax.get_title().split("Not shown")[1]
        assert len(names(found.plot(kind, terms="state").axes[0])) == 11
        asked = ["C(state)[T.3]", "x1", "Intercept"]
        assert names(found.plot(kind, terms=asked).axes[0]) == asked
    for terms, message in (("stat", "Did you mean"), ([], "names of terms"), (3, "names of terms")):
        with pytest.raises(klic.ArgumentError, match=message):
            found.plot(terms=terms)
    with pytest.raises(klic.ArgumentError, match="shows no terms"):
        found.plot("residuals", terms="x1")


def test_plots_go_into_the_callers_axes():
    found = select(known())
    figure, (left, right) = pyplot.subplots(1, 2)
    assert found.best.plot(ax=left) is found.plot(5, terms=["x2", "x1"], ax=right) is figure
    assert pyplot.get_fignums() == [figure.number] and points(left)
    assert [label.get_text() for label in figure.axes[1].get_xticklabels()] == ["x2", "x1"]
    assert all(ax.get_position().x0 > 0.5 for ax in figure.axes[1:])
    with pytest.raises(klic.ArgumentError, match="or 2 axes"):
        found.plot(ax=pyplot.subplots(3)[1])


def test_the_influence_plot_names_the_unit_that_moves_most():
    data = known(1500).with_columns(y=pl.when(id=77, time=2).then(900.0).otherwise("y"))
    found = fit(data, "y ~ x1")
    (ax,) = found.plot("influence").axes
    moved = found.coef["x1"] - fit(data.filter(pl.col("id") != 77), "y ~ x1").coef["x1"]
    (note,) = (text for text in ax.texts if text.get_text() == "77")
    assert note.xy[0] == pytest.approx(moved / found.table["std_error"][1], rel=1e-4)
    assert sum(line.get_xdata().size for line in points(ax)) < 1500


def test_of_ten_thousand_terms_those_in_the_models_are_shown():
    found = select(known())
    unused = np.zeros((found.table.height, 10_000), bool)
    unused = pl.DataFrame(unused, [f"gene{i}" for i in range(10_000)])
    grid, _ = replace(found, terms=unused.hstack(found.terms)).plot().axes
    assert {label.get_text() for label in grid.get_xticklabels()} == set(found.terms.columns)
    shares = pl.DataFrame({"term": unused.columns, "frequency": np.linspace(0, 1, 10_000)})
    _, terms = replace(klic.klic_stability(found, 2, seed=1), terms=shares).plot().axes
    assert names(terms) == unused.columns[:-16:-1]


def test_risks_are_called_risks():
    found = fit(known(family="binomial"), "y ~ x1", family="binomial")
    assert klic.klic_effects(found, "x1").plot().axes[0].get_ylabel().startswith("Risk of y")


@pytest.mark.parametrize("version", [1, 2])
def test_saved_results_are_plotted(version):
    path = Path(__file__).parents[2] / "shared-tests" / "saved" / f"v{version}.pkl"
    results = pickle.loads(path.read_bytes())["results"]
    assert all(result.plot().axes for name, result in results.items() if name != "test")
    (ax,) = results["fit"].plot("influence").axes
    np.testing.assert_allclose(points(ax)[0].get_xdata(), results["fit"].influence["leverage"])


def test_residuals_are_drawn_by_wave():
    data = known().with_columns(pl.col("y") + pl.col("time"))
    found = fit(data, "y ~ 1")
    expected = data.group_by("time").agg(pl.col("y").mean()).sort("time")["y"] - data["y"].mean()
    np.testing.assert_allclose(points(found.plot("residuals").axes[0])[0].get_ydata(), expected)
    with pytest.raises(klic.ArgumentError, match="with `time`"):
        klic.klic_fit("y ~ 1", data, "id").plot("residuals")


def test_effects_draw_one_line_for_each_level():
    data = known().with_columns(arm=pl.col("id") % 2)
    result = klic.klic_effects(fit(data, "y ~ arm * time"), "arm", "time")
    for level, line in zip("01", points(result.plot().axes[0]), strict=True):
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
