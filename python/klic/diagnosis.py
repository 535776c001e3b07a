"""From a Panel to the tests of its covariates' types."""

from dataclasses import replace

from klic.errors import ArgumentError, KlicError, check_level, emit
from klic.estimators import choose
from klic.estimators.waves import warnings as doubts
from klic.gmm.diagnostics import fit_scope
from klic.model.options import Options
from klic.model.typetests import pair_tests, suggest_types
from klic.panel.panel import Panel
from klic.panel.types import Typing
from klic.parallel import numerics
from klic.results.types import TypeTests, make_type_tests


@numerics()
def find_types(
    panel: Panel, typings: dict[str, Typing], options: Options, alpha: float
) -> TypeTests:
    """`typings` are the defaults, in which every time-varying covariate is Type III.

    Where the panel cannot support wave-by-wave moments, the lean ones are tested.
    """
    alpha = check_level("alpha", alpha)
    varying = [name for name, kind in panel.kinds.items() if kind == "time-varying"]
    if not varying:
        raise ArgumentError(
            "Every covariate in the formula is time-invariant or depends on the wave alone, so all "
            "are Type I and there is nothing to test. Add a time-varying covariate."
        )
    estimator = choose(options)
    pooled, test, warnings = estimator.pool(panel), None, list(panel.provenance.warnings)
    try:
        suggestions = suggest_types(estimator, pooled, varying, alpha)
    except KlicError as error:
        if options.lean:
            raise
        if options.moved:
            raise type(error)(
                error.cause, f"Leave out `{'` and `'.join(options.moved)}`."
            ) from None
        return find_types(panel, typings, replace(options, estimator="lean"), alpha)
    if not options.lean:
        base = estimator.problem(pooled, typings)
        beta, test = fit_scope(base.scope)
        warnings += doubts.about_moments(base, advise=False)
        warnings += doubts.about_rejection(base, beta, test, "the type tests rest")
    warnings += doubts.about_untested(suggestions)
    pairs = {name: pair_tests(pooled, name, alpha) for name in varying}
    return make_type_tests(pooled, suggestions, pairs, test, alpha, emit(warnings))
