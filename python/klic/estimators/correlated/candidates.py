"""Which working correlations a panel can have, and which of them "auto" compares."""

import numpy as np

from klic.errors import ArgumentError, DataError, LimitError
from klic.estimators.correlated.choice import INDEPENDENCE
from klic.model.pooled import weights_vary
from klic.panel.panel import Panel
from klic.wording import setting

# The standard errors of an unstructured fit take a pass over the data for each pair of waves.
_MOST_WAVES = 30
# So "auto" tries it on short panels alone, and only with this many subjects for each wave and pair
# of waves. With fewer, it wins by chance more often than by merit.
_FEW_WAVES = 10
_SUBJECTS_PER_WAVE = 20


def candidates(panel: Panel, corstr: str) -> list[str]:
    """The simpler come first."""
    if corstr != "auto":
        return [corstr]
    if weights_vary(panel):
        return [INDEPENDENCE]
    # With two waves there is one correlation, whatever it is called.
    if panel.provenance.timing == "none" or panel.n_waves <= 2:
        return [INDEPENDENCE, "exchangeable"]
    return [INDEPENDENCE, "exchangeable", "ar1", *["unstructured"] * _is_ample(panel)]


def _is_ample(panel: Panel) -> bool:
    if panel.n_waves > _FEW_WAVES:
        return False
    seen = panel.seen.astype(np.float32)
    return bool((seen @ seen.T).min() >= _SUBJECTS_PER_WAVE * panel.n_waves)


def check_structure(panel: Panel, corstr: str) -> None:
    """Refuse a working correlation that this panel cannot have."""
    given, source = setting(corstr=corstr), panel.provenance
    if corstr in ("ar1", "unstructured") and source.timing == "none":
        raise ArgumentError(
            f"{given} needs the order of the rows within each {source.id!r}.",
            f"Name the column that holds it as `time`, or use {setting(corstr='exchangeable')}.",
        )
    if corstr == "unstructured" and panel.n_waves > _MOST_WAVES:
        raise LimitError(
            f"{given} has a correlation for each pair of waves. {source.time!r} has "
            f"{panel.n_waves:,} waves, and the limit is {_MOST_WAVES}.",
            f"Use {setting(corstr='auto')}, which tries the simpler structures.",
        )
    if corstr not in ("auto", INDEPENDENCE) and weights_vary(panel):
        raise DataError(
            f"{given} cannot be used with these `weights`. {varying_weights(panel)}",
            f"Use {setting(corstr=INDEPENDENCE)}, or if the weights are for dropout, give its "
            "model as `dropout` instead.",
        )


def varying_weights(panel: Panel) -> str:
    return (
        f"The weights in {panel.provenance.weights!r} vary within a subject, so a pair of rows has "
        "no known weight, and a guess would bias the estimates."
    )
