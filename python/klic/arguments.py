"""What the functions that take a formula share about their arguments, in both languages."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from klic import wording
from klic.errors import ArgumentError, suggest

_ADVICE = {
    "cov_struct zcor Mv R dep_data update_dep": "Name the working correlation as `corstr`: klic "
    "estimates it, and uses it as far as `types` allows.",
    "corstr": "Leave it out: it plays no part here.",
    "waves": "Name that column as `time`.",
    "groups": "Name that column as `id`.",
    "std.err cov_type": "Leave it out: standard errors are always robust.",
    "scale.fix scale.value scale": "Leave it out: robust standard errors need no scale.",
    "na.action missing": "Leave it out: rows with a missing value are dropped, and counted.",
    "start etastart mustart start_params control maxiter": "Leave it out: klic starts from the "
    "pooled GLM, and reports a fit that does not converge.",
    "method": "Leave it out, or choose an `estimator`.",
    "contrasts": "Set the contrasts on the factor itself, or with C() in the formula.",
    "exposure": "Add the log of the exposure as the `offset`.",
    "link": 'Give it with the `family`, as in "binomial(log)".',
    "subset": "Filter the table first.",
    "x y": "Leave it out: a fit keeps what its methods need.",
}


def refuse_others(names: Iterable[str], function: Callable[..., Any]) -> None:
    """Say what to write in place of another package's argument, or of a misspelt one."""
    for name in names:
        known = [p for p in inspect.signature(function).parameters if p != "others"]
        advice = next((text for keys, text in _ADVICE.items() if name in keys.split()), None)
        cause = f"{wording.function(function.__name__)} has no argument {name!r}."
        raise ArgumentError(cause, advice or suggest(name, known))
