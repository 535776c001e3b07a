"""Visits and subjects that are outside the plan of the fit, yet shape its lags and dropout."""

import numpy as np
import pandas as pd
import pytest

from klic import DataError, klic_fit


def panel():
    """Of 120 subjects, every fourth leaves after the second of four waves."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(120), 4), "t": np.tile([1.0, 2, 3, 4], 120)})
    data = data.assign(x=rng.normal(size=480), y=rng.normal(size=480), school=data["id"] // 12)
    return data[(data["id"] % 4 > 0) | (data["t"] < 3)]


def with_visit(time):
    return pd.concat([panel(), panel().query("id == 1")[:1].assign(t=time)])


def padded(data):
    every = pd.MultiIndex.from_product([data["id"].unique(), data["t"].unique()], names=["id", "t"])
    return data.set_index(["id", "t"]).reindex(every).reset_index()


def warned(formula, data, **options):
    return " ".join(klic_fit(formula, data, "id", "t", **options).warnings)


@pytest.mark.parametrize("term", ["lag(x)", "lag(x, fill=0)", "cumulative(x, fill=0)"])
def test_empty_rows_do_not_hide_an_unscheduled_visit(term):
    assert "'2.5' in only 1 row ('id' = 1)" in warned(f"y ~ {term}", padded(with_visit(2.5)))
    assert "left early" in warned(f"y ~ {term}", padded(with_visit(5)), dropout="~ y")
    assert not warned(f"y ~ {term}", padded(panel()), dropout="~ y")


def test_a_wave_that_has_the_lagged_column_is_scheduled():
    data = panel()
    assert not warned("y ~ lag(x)", data.assign(y=data["y"].mask(data.eval("t == 2 & id > 1"))))


def test_an_extra_visit_is_named_under_irregular_times():
    def shifted(data):
        return data.assign(t=data["t"] + data["id"] / 1000)

    found = warned("y ~ x", shifted(with_visit(2.5)), dropout="~ y")
    assert "more than 4 for only 1 subject ('id' = 1). So `dropout`" in found
    assert not warned("y ~ x", shifted(panel()), dropout="~ y")


@pytest.mark.parametrize(
    ("kept", "left_out"),
    [("id < 50", 70), ("id < 50 & t > 2", 53), ("t > 2", 0), ("x > 0", 0)],
)
def test_a_subgroup_is_told_that_others_inform_its_dropout_model(kept, left_out):
    found = warned("y ~ x", panel().eval(f"w = 1.0 * ({kept})"), weights="w", dropout="~ y")
    assert f"also fitted to the {left_out} subjects" in found if left_out else not found


@pytest.mark.parametrize(("kept", "cluster"), [("id", None), ("school", "school")])
def test_one_fitted_unit_is_refused_though_others_inform_dropout(kept, cluster):
    data = panel().eval(f"w = 1.0 * ({kept} == 1)")
    with pytest.raises(DataError, match=f"The fitted rows all have '{kept}' = 1"):
        klic_fit("y ~ x", data, "id", "t", weights="w", cluster=cluster, dropout="~ y")


def test_a_correlation_that_counts_waves_names_an_unscheduled_one():
    assert "The ar1 correlation counts such a wave" in warned(
        "y ~ x", with_visit(2.5), corstr="ar1"
    )
    assert not warned("y ~ x", with_visit(2.5), corstr="exchangeable")
