"""The check of a within-subject effect, which `x + subject_mean(x)` gives."""

from itertools import compress

from klic.arrays import Bools
from klic.errors import p_text
from klic.model.pooled import Pooled
from klic.model.questions import diagnose
from klic.model.typetests import ALPHA, FEEDBACK


def about_within(pooled: Pooled, model: Bools, alpha: float = ALPHA) -> list[str]:
    """Warn of feedback into a covariate whose subject mean is among the `model`'s terms.

    The mean holds the covariate's later values, so feedback puts today's residual in the formula.
    """
    panel = pooled.panel
    averaged = (name for term in compress(panel.terms, model) for name in term.averaged)
    names = [name for name in dict.fromkeys(averaged) if panel.kinds.get(name) == "time-varying"]
    if not names or not pooled.sampling.ordered:
        return []
    return [
        f"The response appears to feed back into {name!r} ({p_text(p)}), so with its subject mean "
        "in the formula its coefficient is a biased estimate of the within-subject effect. The "
        "bias is greatest when the waves are few, and no type removes it. Report it with that "
        "caution, or leave the mean out to estimate the association at one time."
        for name, tests in diagnose(pooled, names).items()
        if (p := tests[FEEDBACK].p_value) < alpha
    ]
