"""What a search is asked for, and what "auto" comes to for a given panel."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from klic.errors import ArgumentError, check_choice, check_whole, count
from klic.model.criteria import C_LP, C_MPPP, CRITERIA, FEW_TERMS
from klic.model.estimator import Estimator
from klic.saved import saved
from klic.selection.candidates import OfferedTerms
from klic.wording import echo, setting

HEURISTICS = ("forward", "backward", "stepwise")
# LP and BIC hold among few terms, with at least this many units for each column.
_UNITS_FOR_LP = 15
# Beyond a few terms, a screen comes first if there are fewer units than this for each column, since
# KLIC is then too noisy; or more terms than this, since an exact search is then too slow.
_UNITS_UNSCREENED, _MOST_UNSCREENED = 10, 40


@saved("Request")
@dataclass(frozen=True)
class Request:
    criterion: str
    c_mppp: float | str
    c_lp: float | str
    moments: str
    search: str
    top: int | None

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, ("auto", *CRITERIA, "ebic"))
        check_choice("search", self.search, ("auto", "exhaustive", "screen", *HEURISTICS))
        for name in ("c_mppp", "c_lp"):
            c = getattr(self, name)
            if not (isinstance(c, str) and c == "auto"):
                check_constant(name, c, " or 'auto'")
        if self.top is not None:
            object.__setattr__(self, "top", check_whole("top", self.top, 1))

    @property
    def criteria(self) -> list[str]:
        """Those that have a say, once the request is settled. The first ranks unless overruled."""
        return ["lp", "bic"] if self.criterion == "auto" else [self.criterion]

    def settled(self, estimator: Estimator, offer: OfferedTerms) -> "Request":
        """The criterion stays "auto" only where BIC may overrule LP.

        The search stays "auto" only where it is exact, and may cut a long table short.
        """
        criterion, search, panel = self.criterion, self.search, offer.panel
        if search in ("screen", *HEURISTICS) and offer.listed is not None:
            raise ArgumentError(f"With `candidates`, use {setting(search='exhaustive')}.")
        if criterion == "auto":
            usual = (self.c_mppp, self.c_lp) == (C_MPPP, C_LP)
            criterion = estimator.criterion if usual else "lp"
        if criterion == "auto" and why_ebic(offer):
            criterion = "ebic"
        if search == "auto" and (criterion != "ebic" or offer.listed is not None):
            search = "exhaustive"
        crowded = panel.n_units < _UNITS_UNSCREENED * len(panel.names)
        if search == "auto" and offer.n_free > (FEW_TERMS if crowded else _MOST_UNSCREENED):
            search = "screen"
        return replace(self, criterion=criterion, search=search)


def why_ebic(offer: OfferedTerms) -> str:
    """Why LP and BIC would keep noise here, if they would."""
    panel, n_columns = offer.panel, len(offer.panel.names)
    if offer.listed is None and offer.n_free > FEW_TERMS:
        return f"{offer.n_free:,} terms compete"
    if offer.listed is not None and len(offer.listed) > 2**FEW_TERMS:
        return f"{len(offer.listed):,} models compete"
    if panel.n_units < _UNITS_FOR_LP * n_columns:
        return f"{panel.n_units:,} independent units are few for {count(n_columns, 'coefficient')}"
    return ""


def check_constant(name: str, c: object, otherwise: str = "") -> float:
    if not isinstance(c, Real) or isinstance(c, bool) or not 0 <= float(c) < np.inf:
        raise ArgumentError(
            f"`{name}` must be a number of at least zero{otherwise}, not {echo(c)}."
        )
    return float(c)
