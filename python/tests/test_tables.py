"""Tables as people have them give the clean table's result, or an error that says why not."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from klic import DataError, klic_fit, klic_select
from panels import assert_same_fit, known

ID, TIME, Y, X, G = (pl.col(name) for name in ("id", "time", "y", "x2", "g"))
CLEAN = known(200, 4, "binomial").select(
    ID, TIME, Y, (X * 8).round() / 8 + 6, g=pl.Series(["a", "b", "c"] * 267)[:800].shuffle(1)
)
SEASONS = ["spring", "summer", "autumn", "winter"]


def run(data, types="II"):
    return klic_fit("y ~ x2 + g", data, "id", "time", family="binomial", types={"x2": types})


def waves(labels, dtype=pl.String):
    return TIME.replace_strict([1, 2, 3, 4], labels).cast(dtype)


def responses(no, yes, dtype=pl.String):
    return Y.replace_strict([0, 1], [no, yes]).cast(dtype)


def first_is(column, value):
    return pl.when(ID == 1, TIME == 1).then(pl.lit(value)).otherwise(column.cast(pl.String))


NUMBERED = ["wave 1", "wave 2", "wave 10", "wave 11"]
SAME = {
    "text ids": {"id": pl.format("p-{}", ID)},
    "categorical ids": {"id": ID.cast(pl.String).cast(pl.Categorical)},
    "float ids": {"id": ID / 4},
    "ids above 2^53": {"id": ID + 2**60},
    "unsigned ids": {"id": ID.cast(pl.UInt64) + pl.lit(2**63, pl.UInt64)},
    "years": {"time": TIME * 2 + 1999.0},
    "dates": {"time": waves([date(2020, m, 1) for m in (1, 2, 10, 11)], pl.Date)},
    "date-times": {"time": waves([date(2020, m, 1) for m in (1, 2, 10, 11)], pl.Datetime)},
    "dates as text": {"time": waves(["2019-12-31", "2020-02-01", "2020-10-01", "2021-01-01"])},
    "numbers as text": {"time": waves(["-1", "2", "10", "11"])},
    "numbered labels": {"time": waves(NUMBERED)},
    "alphabetical levels": {"time": waves(NUMBERED, pl.Enum(sorted(NUMBERED)))},
    "ordered levels": {"time": waves(SEASONS, pl.Enum(SEASONS))},
    "booleans": {"y": Y == 1},
    "yes and no": {
        "y": pl.when(ID > 9).then(responses("no", "YES")).otherwise(responses("No ", "yes"))
    },
    "yes listed first": {"y": responses("no", "yes", pl.Enum(["yes", "no"]))},
    "two levels": {"y": responses("well", "ill", pl.Enum(["well", "unused", "ill"]))},
    "0 and 1 as text": {"y": Y.cast(pl.String)},
    "padded numbers": {"x2": pl.format(" {} ", X)},
    "decimal commas": {"x2": X.cast(pl.String).str.replace(".", ",", literal=True)},
    "float32": {"x2": X.cast(pl.Float32), "y": Y.cast(pl.UInt8)},
    "decimal": {"x2": X.cast(pl.Decimal(10, 3)), "id": ID.cast(pl.Decimal(10, 0))},
    "unused levels": {"g": G.cast(pl.Enum(["none", "a", "b", "other", "c"]))},
    "categorical": {"g": G.cast(pl.Categorical)},
}


@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_the_same_as_the_clean_table(change):
    data = CLEAN.with_columns(**change).sample(fraction=1, shuffle=True, seed=1)
    before = data.clone()
    assert_same_fit(run(data), run(CLEAN))
    assert data.equals(before)


class Stream:
    def __arrow_c_stream__(self, requested_schema=None):
        return CLEAN.__arrow_c_stream__(requested_schema)


CONTAINERS = {
    "lazy": CLEAN.lazy,
    "arrow": CLEAN.to_arrow,
    "batches": lambda: pa.Table.from_batches(CLEAN.to_arrow().to_batches(70)).to_reader(),
    "stream": Stream,
    "pandas": CLEAN.to_pandas,
    "nullable": lambda: CLEAN.to_pandas().convert_dtypes(),
    "arrow-backed": lambda: CLEAN.to_pandas(use_pyarrow_extension_array=True),
    "index": lambda: CLEAN.to_pandas().set_index(["id", "time"]),
    "categories": lambda: CLEAN.to_pandas().astype(
        {n: "category" for n in ("id", "time", "y", "g")}
    ),
    "objects": lambda: CLEAN.to_pandas().astype(object),
}


@pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container(make):
    data = make()
    assert_same_fit(run(data), run(CLEAN))
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, make())


def test_arrow_types_that_polars_lacks():
    def with_time(values, kind):
        return CLEAN.to_arrow().set_column(1, "time", pa.array(values, kind))

    times, interval = CLEAN["time"].to_list(), pa.month_day_nano_interval()
    assert_same_fit(
        run(with_time([(0, t // 2, t % 2 * 10**9) for t in times], interval)), run(CLEAN)
    )
    assert_same_fit(run(with_time(times, pa.decimal256(50, 2))), run(CLEAN))
    months = with_time([(t, 0, 0) for t in times], interval)
    ranges = CLEAN.to_pandas().assign(time=pd.arrays.IntervalArray.from_breaks(range(801)))
    for data in (months, ranges):
        with pytest.raises(DataError, match=r"'time' has the type .*Convert it to numbers"):
            run(data)


@pytest.mark.parametrize("blank", [None, "NA", ".", "", " nan"])
@pytest.mark.parametrize("column", ["id", "time", "y", "x2"])
def test_every_way_of_writing_a_missing_value(column, blank):
    found = run(CLEAN.with_columns(first_is(pl.col(column), blank).alias(column)))
    assert_same_fit(found, run(CLEAN[1:]))
    assert found.n_dropped == 1


def test_nulls_nans_blank_rows_and_subjects_with_one_row_or_none():
    gap = pl.when(ID == 1).then(np.nan).when((ID != 2) | (TIME == 3)).then(X)
    messy = pl.concat([CLEAN.with_columns(x2=gap), CLEAN.clear(3)])
    expected = run(CLEAN.filter(ID > 1, (ID != 2) | (TIME == 3)))
    for data in (messy, messy.to_pandas(), messy.to_pandas().convert_dtypes()):
        found = run(data)
        assert_same_fit(found, expected)
        assert (found.n_dropped, found.n_subjects) == (10, 199)


@pytest.mark.parametrize("spelling", [2, 2.0, "2", "ii", "Type II", " type_2"])
def test_spellings_of_a_type(spelling):
    assert run(CLEAN, spelling).types.row(1)[:2] == ("x2", "II")


def test_a_typographic_minus_sign():
    data = CLEAN.with_columns(X - 6)
    typeset = data.with_columns(X.cast(pl.String).str.replace("-", "\u2212"))
    assert_same_fit(run(typeset), run(data))


def test_the_order_of_waves_and_the_event_are_printed():
    text = str(run(CLEAN.with_columns(**SAME["alphabetical levels"], **SAME["two levels"])))
    assert "wave 1 < wave 2 < wave 10 < wave 11" in text
    assert "the event is 'ill'" in text


REFUSED = {
    "unclear order": ({"time": waves(SEASONS)}, "order.*'time'.*'autumn'.*ordered"),
    "day-first dates": (
        {"time": waves(["01/02/2020", "02/01/2021", "3/1/2022", "4/1/2023"])},
        "order.*unclear",
    ),
    "counting down": (
        {"time": waves([f"{n} days before" for n in (9, 6, 3, 1)])},
        "order.*unclear",
    ),
    "repeated row": ({"time": TIME.clip(1, 3)}, "'id' = 1 is repeated at 'time' = 3"),
    "rounded ids": ({"id": (ID + 2**60).cast(pl.Float64)}, "'id'.*beyond 2.53.*as text"),
    "split subject": (
        {"id": pl.when(ID == 1, TIME == 1).then(pl.lit("P1 ")).otherwise(pl.format("p{}", ID))},
        "'P1 ', 'p1'",
    ),
    "1 and 2": ({"y": Y + 1}, "'y' is coded 1/2.*0/1"),
    "out of range": ({"y": Y * 3}, "'y' has 3 in"),
    "unknown labels": ({"y": responses("well", "ill")}, "'y' has the labels 'ill', 'well'.*0/1"),
    "stray word": ({"x2": first_is(X, "<5")}, "'x2' holds numbers stored as text.*'<5'"),
    "currency": ({"x2": pl.format("${}", X)}, r"'x2' holds numbers stored as text.*'\$3"),
    "units": ({"x2": pl.format("{} kg", X)}, "'x2' holds numbers stored as text.* kg'"),
    "twin accents": ({"g": first_is(G.replace("a", "\u00e9"), "e\u0301")}, "'g'.*encoding"),
    "thousands": ({"x2": pl.format("{},{}", TIME, ID + 100)}, "'x2'.*decimals or thousands"),
    "ticked boxes": ({"x2": waves(["1", "1,3", "3", "2,3"])}, r"'x2'.*ticked boxes.*`C\(x2\)`"),
    "numbers as levels": (
        {"x2": X.cast(pl.String).cast(pl.Enum(CLEAN["x2"].unique().cast(pl.String)))},
        "'x2' is a factor whose levels are numbers",
    ),
    "many levels": ({"g": pl.format("town {}", ID)}, "'g'.*200 levels"),
    "twin levels": ({"g": first_is(G, "A ")}, "'g'.*'A ', 'a'"),
    "NA as a level": ({"g": first_is(G, "NA")}, "'g'.*'NA'.*category or a missing"),
    "infinite": ({"x2": X / (ID - 1)}, "'x2' is infinite in 4 rows"),
    "constant": ({"x2": pl.lit(3)}, r"'x2' is constant \(3\)"),
    "one level": ({"g": pl.lit("a")}, "'g' is constant"),
    "all missing": ({"x2": None}, "'x2' is missing in 800 of 800"),
    "collinear": ({"x2": (G == "b") * 2 + 1}, r"'g\[T.b\]' is a linear combination of 'x2'"),
    "separation": ({"x2": Y + X / 100}, "Separation: 'x2'"),
    "separated level": ({"y": Y * (G != "c")}, r"Separation: 'g\[T.c\]'"),
    "few subjects": ({"id": pl.when(ID == 1).then(ID), "y": TIME % 2}, "Too few subjects"),
}


@pytest.mark.parametrize(("change", "message"), REFUSED.values(), ids=REFUSED)
def test_refused_with_the_column_the_values_and_the_remedy(change, message):
    with pytest.raises(DataError, match=message):
        run(CLEAN.with_columns(**change))


def test_a_covariate_that_is_constant_within_one_wave():
    data = CLEAN.with_columns(x2=pl.when(TIME == 1).then(0.1).otherwise(X))
    full = klic_fit("y ~ x2", CLEAN, "id", "time", types="I", collapse=False)
    found = klic_fit("y ~ x2", data, "id", "time", types="I", collapse=False)
    assert (found.j, found.n_moments, found.status) == (full.j, full.n_moments - 4, "ok")


@pytest.mark.parametrize(
    "name",
    [
        "body mass",
        "a.b",
        "âge",
        "体重",
        "class",
        "np",
        "C",
        "a+b",
        "$x^{$",
        "*",
        "^x.*$",
        "1st",
        "exit(1)",
    ],
)
def test_column_names_are_never_code(name):
    data = CLEAN.rename({"x2": name})
    for table, formula in ((data, f"y ~ `{name}` + g"), (data.lazy(), "y ~ .")):
        found = klic_select(
            formula, table, "id", "time", types={name: 2}, family="binomial", c_lp=0
        )
        assert found.best.model == f"{name} + g"
        assert_same_fit(found.best, run(CLEAN))
    assert name in str(found)
    np.testing.assert_allclose(found.best.predict(data)["estimate"], found.best.fitted)
    assert_same_fit(
        klic_fit(f"y ~ np.log(`{name}`)", data, "id", "time"),
        klic_fit("y ~ np.log(x2)", CLEAN, "id", "time"),
    )
