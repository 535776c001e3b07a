"""The simulated designs have the properties that the docs claim."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from klic import klic_simulate, klic_study
from klic.simulate import study
from panels import TYPES, known
from panels import select_twostep as select


def lagged(name):
    return pl.col(name).shift().over("id")


def test_shape_seed_and_missing_rows():
    data = klic_simulate(400, 3, types=[1, "IV"], missing=0.25, seed=1)
    assert data.columns == ["id", "time", "y", "x1", "x2"]
    assert data.height == pytest.approx(900, abs=50)
    assert data.equals(klic_simulate(400, 3, types=[1, "IV"], missing=0.25, seed=1))
    assert not klic_simulate(seed=1).equals(klic_simulate(seed=2))


@pytest.mark.parametrize(
    ("family", "glm"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("binomial", sm.families.Binomial()),
        ("binomial(cloglog)", sm.families.Binomial(sm.families.links.CLogLog())),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_the_known_design_has_its_marginal_model(family, glm):
    data = known(15000, family=family)
    found = sm.GLM(data["y"].to_numpy(), sm.add_constant(data[:, 3:].to_numpy()), glm).fit()
    np.testing.assert_allclose(found.params, [0.3, 0.25, 0.25, 0.25, 0, 0], atol=0.03)


@pytest.mark.parametrize("design", ["known", "paper"])
def test_dependence_runs_the_way_that_each_type_says(design):
    data = klic_simulate(20000, design=design, types=[1, 2, 3, 4], beta=[0] * 5, seed=1)
    for name, lagged_effect, feedback in (("x1", 0, 0), ("x2", 1, 0), ("x3", 1, 1), ("x4", 0, 1)):
        assert (abs(data.select(pl.corr(lagged("y"), name)).item()) > 0.03) == feedback
        if design == "known" or name != "x4":  # the paper's x4 carries the response's own past
            assert (abs(data.select(pl.corr(lagged(name), "y")).item()) > 0.03) == lagged_effect


def test_the_papers_design_has_its_conditional_model():
    def log_odds(name):
        share = ((pl.col(name).rank() - 0.5) / pl.len()).over("time")
        return (share / (1 - share)).log().alias(f"past {name}")

    data = klic_simulate(20000, seed=1).with_columns(map(log_odds, ["y", "x2", "x3", "x4", "x5"]))
    data = data.with_columns(lagged("^past.*$")).drop_nulls()
    found = sm.OLS(data["y"].to_numpy(), sm.add_constant(data[:, 3:].to_numpy())).fit()
    expected = [0.58, -0.049, -0.01, -0.091, 0, 0, *[0.25] * 5]
    assert (abs(found.params - expected) < 4 * found.bse).all()


def test_a_study_summarises_klic_select_on_each_replicate(monkeypatch):
    drawn = []

    def record(*arguments, **options):
        drawn.append(klic_simulate(*arguments, **options))
        return drawn[-1]

    monkeypatch.setattr(study, "klic_simulate", record)
    table = klic_study(100, family="gaussian", n_reps=6, seed=1).table
    runs = [select(data, types=TYPES, candidates=table["model"].to_list()) for data in drawn]
    every = pl.concat(run.table for run in runs)
    for row in table.iter_rows(named=True):
        own = every.filter(model=row["model"])
        for name in ("k", "j", "klic", "mppp", "lp"):
            assert row[name] == pytest.approx(own[name].mean())
        wins = np.mean([run.choices["lp"] == row["model"] for run in runs])
        assert row["selected_lp"] == pytest.approx(wins)


def test_the_paper_to_the_letter_counts_its_infinite_klics():
    letter = {"moments": "own", "instruments": "derivative", "collapse": False}
    table = klic_study(100, family="gaussian", n_reps=4, seed=1, **letter).table
    assert table.filter(name="MO1")["infinite"].item() > table.filter(name="MU1")["infinite"].item()
