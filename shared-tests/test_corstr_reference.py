"""A working correlation against reference/correlated.R, with types, weights, trials and lags."""

import json

import polars as pl
import pytest

import cases
import klic

TYPES = {"x1": "I", "x2": "II", "x3": "IV"}
CASES = {
    "unstructured": ("cost ~ x1 + x2", {"family": "gamma", "cluster": "school", "weights": "w"}),
    "ar1": ("cbind(hits, misses) ~ x2 + lag(x3) + lag(x2)", {"family": "binomial(probit)"}),
    "exchangeable": ("stays ~ x1 + x2 + x3", {"family": "poisson", "dropout": "~ y"}),
}


@pytest.mark.parametrize("corstr", CASES)
def test_against_the_reference(r, to_r, corstr):
    formula, arguments = CASES[corstr]
    arguments = arguments | {"types": TYPES, "corstr": corstr}
    data = klic.klic_read(cases.HERE / "cases" / "schools.csv").filter(pl.col("id") <= 60)
    to_r(data := data.filter(pl.col("time") <= 3) if corstr == "unstructured" else data)
    ours = cases.summarise(klic.klic_fit(formula, data, "id", "time", **arguments))
    case = {"call": "klic_fit", "formula": formula, "id": "id", "time": "time"}
    theirs = r("""function(json) {
        found <- reference_case(jsonlite::fromJSON(json), d)
        found$moments <- NULL
        jsonlite::toJSON(found, auto_unbox = TRUE, digits = I(15), na = "string")
    }""")(json.dumps(case | {"arguments": arguments}))[0]
    for quantity, gap in cases.differences(ours, json.loads(theirs)).items():
        assert gap <= cases.tolerance(quantity, "lean"), quantity
