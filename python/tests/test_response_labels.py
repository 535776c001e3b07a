"""A response that has labels is a number in the terms that read it, and never silently so."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from klic import ArgumentError, KlicWarning
from klic.rows.response import check_coded
from panels import fit, known

DATA = known(80, 4, "ordinal", slope=0.5)
WORDS = ["none", "mild", "moderate", "severe", "extreme"]


def labelled(labels):
    return DATA.with_columns(y=pl.Series(labels, dtype=pl.Enum(labels)).gather(DATA["y"] - 1))


@pytest.mark.parametrize("labels", [["0", "1", "2", "3", "4+"], ["<1", "1", "2", "3", ">3"]])
def test_a_level_that_spells_a_number_is_that_number_beside_open_ended_ones(labels):
    formula = "y ~ x1 + I(lag(y) == 2)"
    found = fit(labelled(labels), formula, family="ordinal")
    by_hand = fit(DATA.with_columns(pl.col("y") - 1), formula, family="ordinal")
    np.testing.assert_allclose(found.table["estimate"], by_hand.table["estimate"])


def test_comparing_the_response_with_a_label_is_refused_with_its_number():
    with pytest.raises(ArgumentError, match="Write 4 in its place"):
        fit(labelled(WORDS), "y ~ I((lag(y) == 'severe') | (x1 > 0))", family="ordinal")
    with pytest.raises(ArgumentError, match="Write 2 in its place"):
        leaving = labelled(WORDS).filter(pl.col("time") <= 2 + pl.col("id") % 3)
        fit(leaving, "y ~ x1", family="ordinal", dropout="~ I((y == 'mild') | (x1 > 0))")
    events = DATA.with_columns(y=pl.Series(["no", "yes"]).gather((DATA["y"] > 3).cast(int)))
    with pytest.raises(ArgumentError, match="Write 1 in its place"):
        fit(events, "y ~ x1 + I(lag(y) == 'yes')", family="binomial")


@pytest.mark.parametrize(
    "code",
    [
        'I(lag(y, 2) >= "mild")',
        'lag(y != "mild")',
        'I(lag(y) %in% c("mild", "none"))',
        "lag(y).isin(['mild'])",
        'I("mild" == baseline(y))',
        'I(lag(baseline(y), 2) == "mild")',
    ],
)
def test_each_way_of_comparing_is_seen(code):
    with pytest.raises(ArgumentError, match="Write 2 in its place"):
        check_coded("y", {"none": 1, "mild": 2}, [code])


@pytest.mark.parametrize(
    "code",
    [
        'I(lag(y) == 2 & history == "mild")',
        'ifelse(lag(y) > 1, "mild", "none")',
        'ifelse(lag(y), g == "mild", 0)',
        'pmax(y, g == "mild")',
        'factor(lag(y), labels = c("none", "mild"))',
        'I(y0 == "mild")',
    ],
)
def test_other_text_in_a_term_is_left_alone(code):
    assert check_coded("y", {"none": 1, "mild": 2}, [code]) is None


def test_the_summary_gives_the_numbers_behind_a_history_term():
    found = fit(labelled(WORDS), "y ~ x1 + baseline(y)", family="ordinal")
    assert "from 1 for 'none' to 5 for 'extreme'" in " ".join(str(found).split())


def test_numbers_in_a_chosen_but_undeclared_order_are_named():
    table = DATA.to_pandas()
    with pytest.warns(KlicWarning, match="not declared as ordered"):
        found = fit(table.assign(y=pd.Categorical(table["y"], [5, 4, 3, 2, 1])), family="ordinal")
    assert found.coef == pytest.approx(fit(DATA, family="ordinal").coef)
    assert not fit(
        table.assign(y=(4 * table["y"]).astype(str).astype("category")), family="ordinal"
    ).warnings


def test_falling_numbers_are_ranks_in_a_term_and_it_says_so():
    falling = labelled(["5", "4", "3", "2", "1"])
    with pytest.warns(KlicWarning, match="1 for '5', 2 for '4'"):
        fit(falling, "y ~ C(lag(y))", family="ordinal")
    assert not fit(falling, "y ~ x1", family="ordinal").warnings
