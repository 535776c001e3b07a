"""The lines that say what was analysed and what was assumed."""

import polars as pl

from klic.errors import count, listing
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.scope import Scope
from klic.model.doubts import p_text
from klic.model.options import Options
from klic.model.problem import Problem
from klic.panel.panel import Panel
from klic.panel.types import TYPES
from klic.results.text import Facts

_ESTIMATORS = {
    "twostep": "two-step GMM",
    "iterated": "iterated GMM",
    "cue": "continuously updated GMM",
    "et": "exponential tilting",
}
_SOURCES = {"assumed": "assumed: not declared, and always safe", "tested": "from the data"}


def sample_facts(panel: Panel, options: Options) -> Facts:
    source = panel.provenance
    response = f"{panel.response}, {options.family}"
    if source.event is not None and options.family_name == "binomial":
        response += f"; the event is {source.event!r}"
    response += "".join(f"; {offset}" for offset in panel.offsets)
    sample = f"{count(panel.n_subjects, 'subject')} ({source.id}), {count(panel.n_rows, 'row')}"
    if gaps := panel.seen.size - panel.n_rows:
        sample += f"; {count(gaps, 'visit')} absent, taken as missing completely at random"
    waves = source.waves if panel.n_waves <= 30 else [*source.waves[:8], "...", *source.waves[-2:]]
    lines = [
        ("Response", response),
        ("Sample", sample + ("" if source.n_dropped else "; no rows dropped")),
        ("Waves", f"{panel.n_waves} ({source.time}): {' < '.join(waves)}"),
    ]
    if source.n_dropped:
        causes = ", ".join(f"{name}: {n:,}" for name, n in source.missing.items())
        dropped = f"{count(source.n_dropped, 'row')} with missing values ({causes})"
        if source.n_subjects_lost:
            dropped += f"; {count(source.n_subjects_lost, 'subject')} lost every row"
        lines.insert(2, ("Dropped", dropped))
    if source.from_text:
        lines.append(("Text", f"read as numbers: {listing(source.from_text, 20)}"))
    return lines


def type_facts(problem: Problem) -> Facts:
    groups: dict[str, dict[str, list[str]]] = {name: {} for name in (*TYPES, "extended")}
    for name, typing in problem.typings.items():
        if typing.type == "extended":
            name += f" [{typing.pairs.sum()} of {typing.pairs.size} pairs]"
        groups[typing.type].setdefault(typing.source, []).append(name)
    return [
        (
            f"Type {kind}" if kind in TYPES else "Extended",
            "; ".join(f"{', '.join(v)} ({_SOURCES.get(why, why)})" for why, v in sources.items()),
        )
        for kind, sources in groups.items()
        if sources
    ]


def type_table(problem: Problem) -> pl.DataFrame:
    rows = [(name, t.type, t.source, int(t.pairs.sum())) for name, t in problem.typings.items()]
    return pl.DataFrame(rows, ["variable", "type", "source", "pairs"], orient="row")


def moment_facts(options: Options, scope: Scope, nominal: int, whose: str = "") -> Facts:
    plan, automatic = scope.plan, options.collapse == "auto"
    text = f"{nominal:,} nominal, {scope.rank:,} used{whose}; "
    text += "collapsed by lag" if plan.collapse else "not collapsed"
    if plan.max_lag is not None:
        text += f", lags up to {plan.max_lag}"
    first = "GEE" if options.first_step == "gee" else "identity"
    errors = "Windmeijer" if options.estimator == "twostep" else "uncorrected"
    return [
        ("Moments", text + (" (automatic)" if automatic else "")),
        (
            "Method",
            f"{_ESTIMATORS[options.estimator]}, {first} first step, {options.instruments} "
            f"instruments, {errors} standard errors",
        ),
    ]


def test_text(name: str, test: ChiSquare, adjusted: float | None = None) -> str:
    if test.statistic == float("inf"):
        return f"{name} is infinite"
    verdict = p_text(test.p_value) if adjusted is None else f"adjusted {p_text(adjusted)}"
    verdict = verdict if test.df else "exactly identified"
    return f"{name} = {test.statistic:.2f} on {test.df} df ({verdict})"
