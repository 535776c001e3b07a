"""The arguments that choose an estimator, checked and with "auto" resolved."""

from dataclasses import dataclass

import numpy as np

from klic.errors import ArgumentError, check_choice, check_whole
from klic.gmm.estimators import ESTIMATORS
from klic.gmm.families import get_family
from klic.saved import saved


@saved("Options")
@dataclass(frozen=True)
class Options:
    family: str
    estimator: str = "twostep"
    first_step: str = "gee"
    instruments: str = "covariate"
    collapse: bool | str = "auto"
    max_lag: int | None = None
    moments: str = "shared"

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", get_family(self.family).label)
        check_choice("estimator", self.estimator, ("auto", *ESTIMATORS))
        check_choice("moments", self.moments, ("shared", "own"))
        if self.estimator == "auto":
            object.__setattr__(self, "estimator", "twostep")
        check_choice("first_step", self.first_step, ("gee", "identity"))
        check_choice("instruments", self.instruments, ("covariate", "derivative"))
        if not isinstance(self.collapse, bool | np.bool_) and self.collapse != "auto":
            raise ArgumentError(
                f"`collapse` must be 'auto', `True` or `False`, not {self.collapse!r}."
            )
        if self.max_lag is not None:
            object.__setattr__(self, "max_lag", check_whole("max_lag", self.max_lag, 0))

    @property
    def family_name(self) -> str:
        return get_family(self.family).name

    @property
    def lean(self) -> bool:
        """Whether the moments are the lean ones, and not wave by wave."""
        return self.estimator == "lean"
