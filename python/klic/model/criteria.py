"""The four criteria. Each is KLIC plus a penalty, and smaller is better."""

from dataclasses import dataclass

import numpy as np

from klic.arrays import Floats, Ints
from klic.saved import saved

CRITERIA = ("lp", "mppp", "aic", "bic")
C_MPPP = 0.10
C_LP = 0.01
# Under `criterion="auto"`, BIC ranks if it puts LP's winner more than this behind its own.
OVERRULE = 0.25


@saved("Penalties")
@dataclass(frozen=True)
class Penalties:
    n_subjects: int  # the independent units
    n_rows: int
    c_mppp: float = C_MPPP
    c_lp: float = C_LP

    def per_unit(self, criterion: str, k: Ints, j: Ints) -> Floats:
        """The penalty of 'mppp' or 'lp' at c = 1."""
        return k * j * (np.log(self.n_rows) if criterion == "lp" else 1.0)

    def of(self, criterion: str, k: Ints, j: Ints, n_moments: Floats | int) -> Floats:
        if criterion in ("lp", "mppp"):
            c = self.c_lp if criterion == "lp" else self.c_mppp
            return c * self.per_unit(criterion, k, j)
        return (k - n_moments) * (2.0 if criterion == "aic" else np.log(self.n_subjects))
