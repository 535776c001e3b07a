"""Follow the advice in each message: it must work, and must not be what was already set."""

import ast
import re

import polars as pl
import pytest

from klic import KlicError
from panels import TYPES, fit, known, select

TWO = {"estimator": "twostep"}
STRONG = known(220, 5, slope=1)
BENT = known(150, 5, "poisson", seed=3).with_columns(pl.col("y") * (1 + 3 * (pl.col("time") == 1)))
RUNS_OFF = known(250, 3, "poisson", beta=[0.1, 0.4, 0.3, -0.3, 0, 0], seed=3).with_columns(
    pl.col("y") * (pl.col("time") + (pl.col("id") % 2))
)
CASES = {
    "Too few subjects": (fit, known(14), {"collapse": False}),
    "Too few subjects: 10": (select, known(10, 30), TWO | {"formula": "y ~ x1 + x2"}),
    "limit is 3,000": (select, known(50, 30, types=["I"] * 5), {"types": "I", "collapse": False}),
    "Every candidate failed": (
        select,
        STRONG,
        {"formula": "y ~ x1 + x2 + x3 + x4", "types": "I", "collapse": False},
    ),
    "KLIC is infinite": (fit, known(90, 5, slope=1), {"types": "I", "collapse": False}),
    "Beyond one for every three": (fit, known(40, 6), {"types": TYPES, "collapse": True}),
    "rest on one subject": (fit, known().filter((pl.col("time") < 4) | (pl.col("id") == 9)), TWO),
    "could not be estimated": (
        fit,
        RUNS_OFF,
        {
            "formula": "y ~ x3",
            "family": "poisson",
            "types": "I",
            "instruments": "derivative",
            "collapse": False,
        },
    ),
    "far from GEE": (fit, BENT, TWO | {"family": "poisson"}),
    "The penalty, not the data": (
        select,
        known(500, 10, slope=0.065, seed=2),
        {"types": TYPES, "criterion": "lp"},
    ),
    "small models win": (select, known(), {"moments": "own"}),
    "Nobody has the event": (
        fit,
        known(family="binomial").with_columns(pl.col("y") * (pl.col("time") > 1)),
        TWO | {"family": "binomial"},
    ),
}


def messages(function, data, options):
    try:
        return function(data, **options).warnings, False
    except KlicError as error:
        return [str(error)], True


def remedies(message, options):
    """The options to call with next, for each alternative that the message gives."""
    for advice in re.split(r",? or ", message[re.search(r"\b[Uu]se `", message).start() :]):
        given = {k: ast.literal_eval(v) for k, v in re.findall(r"`(\w+)=([^`]+)`", advice)}
        without = re.findall(r"`(\w+)`", advice.partition(" without ")[2])
        assert all(options.get(name) != value for name, value in given.items()), advice
        assert set(without) <= set(options), advice
        if given:
            yield {k: v for k, v in options.items() if k not in without} | given


@pytest.mark.parametrize("symptom", CASES)
def test_each_remedy_removes_its_symptom(symptom):
    function, data, options = CASES[symptom]
    (message,) = [m for m in messages(function, data, options)[0] if symptom in m]
    followed = [messages(function, data, again) for again in remedies(message, options)]
    assert followed
    for found, failed in followed:
        assert not failed, found
        assert not any(symptom in m for m in found)


@pytest.mark.parametrize(
    ("options", "advice", "followed"),
    [
        ({"max_terms": 1}, "leave `max_terms` out", {}),
        ({"candidates": ["x4"]}, "add the full formula", {"candidates": ["x4", "x1+x2+x3+x4+x5"]}),
    ],
)
def test_when_the_data_reject_every_candidate(options, advice, followed):
    data = known(30, 20, slope=3)
    with pytest.raises(KlicError, match=advice):
        select(data, **options)
    assert select(data, **followed).best.model.startswith("x1 + x2 + x3")


def test_a_sound_two_step_fit_is_not_called_far_from_gee():
    found = [fit(known(seed=seed), types=TYPES, **TWO).warnings for seed in range(20)]
    assert not any("far from GEE" in warning for warnings in found for warning in warnings)
