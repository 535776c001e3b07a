"""History terms against columns built by hand with pandas, and against known truths."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from klic import (
    ArgumentError,
    DataError,
    KlicWarning,
    klic_data,
    klic_effects,
    klic_fit,
    klic_select,
    klic_test,
)
from klic.panel.types import column_pairs, declare
from panels import reading


def panel(n=120, n_waves=5, seed=1):
    rng = np.random.default_rng(seed)
    wave, subject = np.tile(np.arange(n_waves), n), np.repeat(np.arange(n), n_waves)
    x, z = rng.gamma(3, size=len(wave)), rng.normal(size=len(wave))
    g = rng.choice(["a", "b", "c"], len(wave))
    return pd.DataFrame(
        {"id": subject, "t": wave, "x": x, "z": z, "g": g, "y": x + rng.normal(size=len(x))}
    )


def by_hand(data):
    """On the full grid, where an absent row is a missing value."""
    grid = pd.MultiIndex.from_product([data["id"].unique(), range(5)], names=["id", "t"])
    full = data.set_index(["id", "t"]).reindex(grid).sort_index()

    def total(values):
        return values.groupby("id").transform(lambda v: v.cumsum(skipna=False))

    def first(values):
        return values.groupby("id").transform(lambda v: v.iloc[0])

    x, lagged = full["x"], full["x"].groupby("id").shift()
    full = full.assign(
        x1=lagged,
        x2=x.groupby("id").shift(2),
        total=total(x),
        filled=total(x.fillna(0)),
        logs=total(np.log(x) * full["z"]),
        high=total((x > 3).where(x.notna()).astype(float)),
        before=total(x).groupby("id").shift(),
        lagged=total(lagged.fillna(0).where(full["z"].notna())),
        x0=first(x),
        g0=first(full["g"]),
        y0=first(full["y"]).where(full.index.get_level_values("t") > 0),
        y1=full["y"].groupby("id").shift(),
        ys=total(full["y"]).groupby("id").shift(),
    )
    return data[["id", "t"]].join(full, on=["id", "t"])


DATA = panel()
DATA = DATA.assign(x=DATA["x"].mask(DATA.index % 23 == 0), y=DATA["y"].mask(DATA.index % 17 == 1))
DATA = DATA[(DATA.index % 19 > 0) | (DATA["t"] == 0)].sample(
    frac=1, random_state=1, ignore_index=True
)
CASES = {
    "y ~ lag(x, [0, 1, 2])": "y ~ x + x1 + x2",
    "y ~ lag(x, [0, 1, 2]) * z - lag(x, 1):z - x": "y ~ x1 + x2 + z + x:z + x2:z",
    "y ~ { lag(x, [0, 1]) ** 2 } + z": "y ~ I(x**2) + I(x1**2) + z",
    "y ~ I(lag(x, range(1, 3)) ** 2):z": "y ~ I(x1**2):z + I(x2**2):z",
    "y ~ cumulative(x) + baseline(x)": "y ~ total + x0",
    "y ~ np.sqrt(cumulative(x, fill=0) + 1) * z": "y ~ np.sqrt(filled + 1) * z",
    "y ~ cumulative(np.log(x) * z) + cumulative(x > 3)": "y ~ logs + high",
    "y ~ lag(cumulative(x)) + lag(x)": "y ~ before + x1",
    "y ~ cumulative(lag(x))": "y ~ before",
    "y ~ cumulative(lag(x, fill=0))": "y ~ lagged",
    "y ~ baseline(g) + I(x - baseline(x))": "y ~ g0 + I(x - x0)",
    "I(y - baseline(y)) ~ z + baseline(y)": "I(y - y0) ~ z + y0",
    "I(y - lag(y)) ~ z + lag(cumulative(y))": "I(y - y1) ~ z + ys",
    "y ~ z + offset(cumulative(x))": "I(y - total) ~ z",
}


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(("ours", "theirs"), CASES.items(), ids=CASES)
def test_a_history_term_is_the_column_built_by_hand(ours, theirs, irregular):
    data = DATA
    if irregular:  # then only a row with a missing value is a gap
        data = DATA.assign(t=DATA.groupby("id")["t"].rank().astype(int) - 1)
    expected = smf.ols(theirs, by_hand(data)).fit()
    data = data.assign(t=data["t"] + irregular * data["id"] / 500)
    found = pickle.loads(pickle.dumps(klic_fit(ours, data, "id", "t")))
    assert found.n_rows == expected.nobs
    np.testing.assert_allclose(found.table["estimate"], expected.params)
    np.testing.assert_allclose(found.predict(data)["estimate"][found.rows], found.fitted)


@pytest.mark.parametrize("term", ["cumulative(x, fill=0)", "baseline(x)", "subject_mean(x)"])
def test_some_of_the_rows_predict_their_fitted_values_or_nothing(term):
    found = klic_fit(f"y ~ z + {term}", DATA, "id", "t")
    fitted = pd.Series(found.fitted, found.rows)
    some = DATA.sample(frac=0.8, random_state=2)
    predicted = pd.Series(found.predict(some)["estimate"], some.index).dropna()
    both = predicted.index.intersection(fitted.index)
    assert 100 < len(both) < len(some.index.intersection(fitted.index))
    np.testing.assert_allclose(predicted[both], fitted[both])


def test_new_subjects_have_their_own_history():
    found = klic_fit("y ~ cumulative(x) + baseline(x) + subject_mean(x)", DATA, "id", "t")
    new = pd.DataFrame({"id": 999, "t": [2, 0, 1], "x": [6.0, 1, 2]})
    design = [[1, 9, 1, 3], [1, 1, 1, 3], [1, 3, 1, 3]]
    np.testing.assert_allclose(
        found.predict(new)["estimate"], design @ found.table["estimate"].to_numpy()
    )


@pytest.mark.parametrize("time", ["t", None])
def test_a_subjects_mean_gives_the_within_estimator_on_an_unbalanced_panel(time):
    found = klic_fit(
        "y ~ np.log(x) + z + subject_mean(np.log(x)) + subject_mean(z)", DATA, "id", time
    )
    within = smf.ols("y ~ np.log(x) + z + C(id)", DATA).fit().params[["np.log(x)", "z"]]
    np.testing.assert_allclose(found.table["estimate"][1:3], within)
    np.testing.assert_allclose(found.predict(DATA.iloc[found.rows])["estimate"], found.fitted)


def test_the_union_wage_premium_is_that_of_plms_within_estimator():
    own = "union + married + I(exper**2)"
    means = " + ".join(f"subject_mean({term})" for term in own.split(" + "))
    found = klic_fit(f"lwage ~ {own} + C(year) + {means}", klic_data("wages"), "nr", "year")
    assert found.coef["union"] == pytest.approx(0.0800019, abs=1e-6)


def test_effects_carry_a_change_through_every_wave():
    data = panel()
    terms = "x + lag(x, fill=0) + cumulative(np.log(x) * z) + baseline(x) + subject_mean(x)"
    found = klic_fit(f"y ~ {terms}", data, "id", "t")

    def mean(x):
        return found.predict(data.assign(x=x))["estimate"].mean()

    table = klic_effects(found, "x", at=[1, 4]).table
    slope = (mean(data["x"] + 1e-6) - mean(data["x"] - 1e-6)) / 2e-6
    expected = [mean(1), mean(4), mean(4) - mean(1), slope]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)
    alone = klic_effects(found, "x[t]", at=[1, 4]).table["estimate"][2]
    assert alone == pytest.approx(3 * found.coef["x"])


def test_a_search_chooses_the_lags_and_a_test_adds_them_up():
    data = panel(300)
    data["y"] += data.groupby("id")["x"].shift().fillna(0) / 2
    best = klic_select("y ~ lag(x, [0, 1, 2, 3])", data, "id", "t").best
    assert best.model == "x + lag(x, 1)"
    assert klic_test(best, hypothesis="x + lag(x, 1) = 1.5").table["p_value"][0] > 0.01


@pytest.mark.parametrize("term", ["cumulative(x)", "lag(cumulative(x))", "cumulative(lag(x, 2))"])
@pytest.mark.parametrize("kind", ["I", "II", "IV"])
def test_a_running_sums_pairs_are_exactly_those_whose_moments_hold(kind, term):
    """The residual stands as the response, and x is correlated with each that its type leaves."""
    rng, (s, t) = np.random.default_rng(1), np.indices((5, 5))
    r = rng.standard_normal((5, 3000))
    free = {"I": s < 0, "II": s < t, "IV": s > t}[kind]
    x = free @ r + rng.standard_normal(r.shape)
    wave, subject = np.indices(x.shape)
    data = {"id": subject.ravel(), "t": wave.ravel(), "x": x.ravel(), "y": r.ravel()}
    read = reading(f"y ~ {term} + x", data, "t")[0]
    products = read.x[1][:, None] * read.y[None]
    holds = abs(products.mean(axis=2)) <= 4.5 * products.std(axis=2) / np.sqrt(3000)
    admitted = column_pairs(read, declare(read, kind, []))[1]
    # At s = t it is the model that vouches, and a column of zeros has every pair.
    others = ~np.eye(len(holds), dtype=bool) & read.x[1].any(axis=1)[:, None]
    assert holds[admitted & others].all()
    assert (admitted == holds)[others].all()


def test_what_is_fixed_in_a_subject_is_time_invariant():
    read = reading("y ~ baseline(x) + subject_mean(z) + cumulative(z)", panel(), "t")[0]
    fixed = dict.fromkeys(["baseline(x)", "subject_mean(z)"], "time-invariant")
    assert read.kinds == fixed | {"z": "time-varying"}
    averaged = [[r.column for r in term.reaches if r.averaged] for term in read.terms]
    assert averaged == [[], ["z"], []]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cumulative(y)", "holds the response"),
        ("subject_mean(lag(y))", "holds the response"),
        ("lag(subject_mean(x))", "outermost"),
        ("cumulative(g)", "one level at a time"),
        ("cumulative(x - x.mean())", "depends on the other rows"),
        ("cumulative(scale(x))", "learns from the other rows"),
        ("baseline(x, 2)", "with one column"),
        ("2:x", r"the number 2.*I\(2 \* x\)"),
        ("I(x.groupby(id).cumsum())", "not in time order.*`cumulative"),
    ],
)
def test_refused_terms(term, message):
    with pytest.raises(ArgumentError, match=message):
        klic_fit(f"y ~ {term}", DATA, "id", "t")


def test_an_undefined_value_is_not_taken_for_a_gap():
    with pytest.raises(DataError, match=r"cumulative\(np.log\(z\)\)' is infinite"):
        klic_fit("y ~ cumulative(np.log(z))", DATA, "id", "t")


def test_a_missed_first_visit_is_pointed_out():
    with pytest.warns(KlicWarning, match=r"For 1 subject \(0\), 'baseline\(x\)' starts after"):
        klic_fit("y ~ baseline(x)", panel()[1:], "id", "t")


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        (1.5, {"formula": "y ~ lag(x)"}, "'lag.x.' meets a gap"),
        (1.5, {"formula": "y ~ cumulative(x)"}, "meets a gap"),
        (9, {"formula": "y ~ x", "dropout": "~ 1"}, "left early"),
    ],
)
def test_an_unscheduled_visit_is_named(time, options, message):
    data = pd.concat([panel(), panel()[14:15].assign(t=time)])
    with pytest.warns(KlicWarning) as caught:
        klic_fit(data=data, id="id", time="t", **options)
    assert re.match(f"'t' is '{time}' in only 1 row .'id' = 2.*{message}", str(caught[0].message))
    assert not klic_fit("y ~ x", data, "id", "t").warnings


@pytest.mark.parametrize("terms", ["visit + lag(x)", "C(t) + lag(x, fill=0)", "lag(visit) + x"])
def test_rows_that_only_supply_history_may_have_other_levels(terms):
    data = panel().assign(
        visit=lambda d: "v" + d["t"].astype(str), y=lambda d: d["y"].mask(d["t"] == 0)
    )
    found = klic_fit(f"y ~ {terms}", data, "id", "t")
    predicted = found.predict(data)["estimate"]
    assert predicted.null_count() == 120
    np.testing.assert_allclose(predicted[found.rows], found.fitted)


def test_dropout_changes_no_lag_and_learns_from_rows_of_no_weight():
    data = DATA.assign(t=DATA["t"] + DATA["id"] / 500, w=1.0 * (DATA["t"] > 1))
    plain = klic_fit("y ~ lag(x)", data, "id", "t")
    found = klic_fit("y ~ lag(x)", data, "id", "t", dropout="~ z")
    lagged = data.sort_values("t").groupby("id")["x"].shift()
    table = data.assign(lagged=lagged).iloc[found.rows]
    assert found.n_rows == plain.n_rows
    expected = smf.wls("y ~ lagged", table, weights=found.weights).fit().params
    np.testing.assert_allclose(found.table["estimate"], expected)
    later = klic_fit("y ~ lag(x)", data, "id", "t", dropout="~ z", weights="w")
    ratio = later.weights / found.weights[np.isin(found.rows, later.rows)]
    np.testing.assert_allclose(ratio, ratio[0])


@pytest.mark.parametrize(
    ("formula", "time"),
    [("y ~ x", None), ("cbind(y_0, y_1) ~ x_0", None), ("y_0 + y_1 ~ x_0", "t")],
)
def test_a_table_with_a_column_for_each_visit_gets_the_line_that_reshapes_it(formula, time):
    wide = panel().pivot(index="id", columns="t", values=["y", "x"])
    wide = wide.set_axis([f"{name}_{t}" for name, t in wide], axis=1).reset_index()
    with pytest.raises(DataError, match="one column for each visit") as caught:
        klic_fit(formula, wide, "id", time)
    long = eval(str(caught.value).split("`")[1], {"pd": pd, "data": wide})
    found, expected = (
        klic_fit("y ~ x", long, "id", time or "visit"),
        smf.ols("y ~ x", panel()).fit(),
    )
    np.testing.assert_allclose(found.table["estimate"], expected.params)


def test_rows_with_no_response_after_leaving_cost_a_lag_no_pairs():
    data = panel().assign(t=lambda d: d["t"] + d["id"] / 500)
    gone = data["t"] > 2 + data["id"] % 4
    absent, missing = (
        reading("y ~ lag(x)", table, "t", dropout="~ z")[0]
        for table in (data[~gone], data.assign(y=data["y"].mask(gone)))
    )
    np.testing.assert_array_equal(
        *(column_pairs(p, declare(p, "IV", [])) for p in (absent, missing))
    )


def test_scattered_gaps_are_not_blamed_on_one_column():
    data = panel().assign(**{f"v{i}": lambda d, i=i: d["z"].mask(d["t"] == i) for i in range(5)})
    with pytest.raises(DataError, match=r"scattered over 5 columns.*Impute"):
        klic_fit("y ~ v0 + v1 + v2 + v3 + v4", data, "id", "t")


@pytest.mark.parametrize(
    ("term", "column", "value"),
    [
        ("I(b & ~baseline(b))", "b", lambda d, first: d["b"] & ~first),
        ("I((baseline(k) == 2) | b)", "k", lambda d, first: (first == 2) | d["b"]),
        ("I(k > baseline(k))", "k", lambda d, first: d["k"] > first),
        ("I((day - baseline(day)).dt.days)", "day", lambda d, first: (d["day"] - first).dt.days),
    ],
)
def test_a_baseline_is_of_its_columns_type(term, column, value):
    data = panel().assign(
        b=lambda d: d["z"] > 0,
        k=lambda d: pd.Categorical(d["g"].map({"a": 1, "b": 2, "c": 3}), [3, 2, 1], ordered=True),
        day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d["t"] ** 2 + d["id"], "D"),
    )
    made = value(data, data.groupby("id")[column].transform("first")).astype(float)
    fit = klic_fit(f"y ~ {term}", data, "id", "t")
    expected = smf.ols("y ~ made", data.assign(made=made)).fit()
    np.testing.assert_allclose(fit.table["estimate"], expected.params)
    np.testing.assert_allclose(fit.predict(data[:50])["estimate"], expected.fittedvalues[:50])


@pytest.mark.parametrize(
    "term", ["I(x.fillna(0))", "I(lag(z).fillna(0))", "cumulative(x.fillna(0))"]
)
def test_a_term_that_is_meant_to_keep_missing_values_says_that_it_cannot(term):
    data = panel()
    with pytest.warns(KlicWarning, match="never meets a missing value"):
        klic_fit(f"y ~ {term}", data.assign(x=data["x"].mask(data["z"] > 1.5)), "id", "t")
    assert not klic_fit("y ~ I(x.fillna(0))", data, "id", "t").warnings


def test_a_baseline_of_text_is_read_as_the_column_would_be():
    data = panel().assign(code=lambda d: d["g"].map({"a": "1", "b": "2", "c": "3"}))
    with pytest.raises(DataError, match="'code' is text that holds a few whole numbers"):
        klic_fit("y ~ baseline(code)", data, "id", "t")
    fit = klic_fit("y ~ I((baseline(code) == '2') | (z > 0))", data, "id", "t")
    made = (data.groupby("id")["g"].transform("first") == "b") | (data["z"] > 0)
    expected = smf.ols("y ~ made", data.assign(made=made)).fit()
    np.testing.assert_allclose(fit.table["estimate"], expected.params)
    np.testing.assert_allclose(fit.predict(data[:50])["estimate"], expected.fittedvalues[:50])
