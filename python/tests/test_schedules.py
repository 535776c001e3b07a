"""Times become waves or visits in the right order, or are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from klic import ArgumentError, DataError, KlicWarning, LimitError, klic_fit, klic_types
from panels import assert_same_fit, fit, known, reading

ID, TIME = pl.col("id"), pl.col("time")
DATA = known(120, 4)
EXACT = DATA.with_columns(TIME + ID / 1000)


def read(data, formula="y ~ x1", time="time", **options):
    return reading(formula, data, time, **options)[0]


def least_squares(data, *names):
    x = np.column_stack([np.ones(data.height), data.select(names)])
    return np.linalg.lstsq(x, data["y"].to_numpy())[0]


def test_continuous_times_count_as_visits_and_a_missing_value_leaves_a_gap():
    gap = pl.when((ID > 30) | (TIME.floor() != 2)).then("x1")
    found, expected = (fit(d.with_columns(gap), types="II") for d in (EXACT.reverse(), DATA))
    assert_same_fit(found, expected)
    assert not found.warnings
    assert read(EXACT).provenance.timing == "visits"


def test_a_rotating_panel_keeps_its_waves_and_jittered_days_do_not():
    assert read(DATA.with_columns(TIME + ID % 8)).provenance.timing == "waves"
    assert read(DATA.with_columns(TIME * 30 + ID % 5)).provenance.timing == "visits"


def test_a_repeated_visit_is_refused_and_its_remedy_works():
    data = pl.concat([EXACT, EXACT[5]])
    with pytest.raises(DataError, match=r"'id' = 2 is repeated at 'time' = 2.002.*leave `time`"):
        fit(data)
    assert klic_fit("y ~ x1", data, "id").n_rows == data.height


@pytest.mark.parametrize("types", [None, "I", "auto"])
def test_without_time_the_order_of_rows_does_not_matter(types):
    data = known(150, 4, missing=0.2)
    tables = (data, data.sort("y"), data.sample(fraction=1, shuffle=True, seed=1))
    first, *others = (klic_fit("y ~ x1 + time", d, "id", types=types) for d in tables)
    for other in others:
        assert_same_fit(other, first, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"types": "II"}, {"types": "IV"}, {"types": "extended"}, {"dropout": "~ y"}, {"f": "lag(x1)"}],
)
def test_what_needs_an_order_asks_for_time(options):
    options = dict(options)
    with pytest.raises(ArgumentError, match=r"needs the order.*`time`"):
        klic_fit(f"y ~ {options.pop('f', 'x1')}", DATA, "id", **options)


LEAN_ONLY = {
    "visit times": (EXACT, "'time' has 480 distinct.*number each subject's visits"),
    "few subjects": (DATA.filter(ID < 5), "Too few subjects"),
    "many waves": (known(8, 250), "250 waves"),
}


@pytest.mark.parametrize(("data", "message"), LEAN_ONLY.values(), ids=LEAN_ONLY)
def test_wave_by_wave_moments_refuse_what_lean_fits(data, message):
    with pytest.raises((DataError, LimitError), match=f'{message}.*`estimator="lean"`'):
        fit(data, estimator="twostep")
    found = fit(data, estimator="lean").table["estimate"]
    np.testing.assert_allclose(found, least_squares(data, "x1", "x2", "x3"))


def test_a_wave_without_events_stops_only_wave_by_wave_moments():
    data = known(300, 4, "binomial").with_columns(pl.col("y") * (TIME != 2))
    with pytest.raises(DataError, match=r"Nobody has the event in wave '2'.*lean"):
        fit(data, family="binomial", estimator="twostep")
    assert fit(data, family="binomial").fitted.mean() == pytest.approx(data["y"].mean())
    assert klic_types("y ~ x1", data, "id", "time", family="binomial").table.height == 1


def test_one_row_for_each_subject_is_fitted_with_a_warning():
    data = DATA.filter(TIME == 1)
    with pytest.warns(KlicWarning, match="`id` names the subject, not the row"):
        found = fit(data, "y ~ x1")
    np.testing.assert_allclose(found.table["estimate"], least_squares(data, "x1"))


def labelled(labels, kind):
    text = np.array(labels)[DATA["time"].to_numpy() - 1]
    levels = sorted(labels) if kind == "alphabetical" else labels
    return DATA.to_pandas().assign(time=text if kind == "text" else pd.Categorical(text, levels))


CLEAR = [
    ["Day -28", "Day -21", "Day -14", "Day -7"],
    ["Day -7", "Day 0", "Day 7", "Day 14"],
    ["Day 01", "Day 07", "Day 14", "Day 90"],
    ["wave-1", "wave-2", "wave-9", "wave-10"],
    ["0.25", "0.5", "1.5", "10.0"],
    ["2019.25", "2019.5", "2019.75", "2020.0"],
    ["2019.11", "2019.12", "2020.01", "2020.02"],
    ["2019.9.1", "2019.10.1", "2019.11.1", "2020.1.1"],
    ["2019 Q3", "2019 Q4", "2020 Q1", "2020 Q2"],
    ["FY08", "FY09", "FY10", "FY11"],
    ["10", "20", "30", "90"],
]
UNCLEAR = [
    ["11.2019", "12.2019", "01.2020", "02.2020"],
    ["112019", "122019", "012020", "022020"],
    ["11.19", "12.19", "01.20", "02.20"],
    ["21.01", "28.01", "04.02", "11.02"],
    ["2019.9", "2019.10", "2019.11", "2019.12"],
    ["week 1.8", "week 1.9", "week 1.10", "week 1.11"],
    ["FY98", "FY99", "FY00", "FY01"],
    ["98", "99", "00", "01"],
    ["T-4", "T-3", "T-2", "T-1"],
]


@pytest.mark.parametrize("kind", ["text", "alphabetical", "in order"])
@pytest.mark.parametrize("labels", CLEAR + UNCLEAR, ids=" ".join)
def test_labels_are_ordered_only_if_they_have_one_reading(labels, kind):
    if labels in CLEAR or kind == "in order":
        assert read(labelled(labels, kind)).provenance.waves == labels
    else:
        with pytest.raises(DataError, match=r"order.*unclear"):
            read(labelled(labels, kind))


def test_a_guess_never_overrules_a_factors_own_order():
    labels = ["week 8", "week 4", "week 2", "week 1"]
    data = labelled(labels, "in order")
    with pytest.raises(DataError, match=r"not the order of their numbers.*ordered"):
        read(data)
    assert read(data.assign(time=data["time"].cat.as_ordered())).provenance.waves == labels
