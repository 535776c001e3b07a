"""Weighted averages of predictions, and their inference by the delta method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr

from klic.arrays import Floats, Ints
from klic.errors import DataError, count
from klic.gmm.families import get_family
from klic.results.coefficients import Coefficients, means, quantile

# The scope's design (1 + n, K) and offset (1 + n,), as `Coefficients.predict` takes them.
Design = tuple[Floats, Floats]
Columns = dict[str, Any]


@dataclass(frozen=True)
class Estimate:
    value: Floats  # (G,), one for each group
    gradient: Floats  # (G, k), in the standardised coefficients

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.gradient - other.gradient)

    def log(self) -> "Estimate":
        return Estimate(np.log(self.value), self.gradient / self.value[:, None])


@dataclass(frozen=True)
class Averager:
    coefficients: Coefficients
    group: Ints  # (n,), numbered from 0 without gaps
    weights: Floats  # (n,)
    level: float

    def average(self, values: Floats) -> Floats:
        totals = np.bincount(self.group, self.weights * values)
        return totals / np.bincount(self.group, self.weights)

    def predicted(self, design: Design, where: str, factor: Floats | float = 1.0) -> Estimate:
        """The average of `factor` times each row's mean. `where` says what was changed."""
        family, x = get_family(self.coefficients.family), self.coefficients.standardised(design[0])
        eta = x @ self.coefficients.beta + design[1][1:]
        with np.errstate(all="ignore"):
            mean = family.link.mean(eta)
            slope = family.link.slope(eta, mean) * factor
        if (outside := ~np.isfinite(mean) | (family.bounded & family.outside(mean))).any():
            remedy = f', or fit with `family="{family.name}"`' * family.bounded
            raise DataError(
                f"With {where}, the mean is out of range in {count(int(outside.sum()), 'row')}: "
                f"the {family.link.name} link gives {mean[outside][0]:.3g}, which no {family.name} "
                f"response can have. Choose other values with `at`{remedy}."
            )
        gradient = np.column_stack([self.average(slope * column) for column in x.T])
        return Estimate(self.average(mean * factor), gradient)

    def error(self, estimate: Estimate) -> Floats:
        variance = np.vecdot(estimate.gradient @ self.coefficients.covariance, estimate.gradient)
        return np.sqrt(np.maximum(variance, 0))

    def mean(self, estimate: Estimate) -> Columns:
        """The interval is symmetric on the link scale, as a single prediction's is."""
        family, value = get_family(self.coefficients.family), estimate.value
        error = self.error(estimate)
        with np.errstate(all="ignore"):
            eta = family.link.predictor(value)
            on_link = error / abs(family.link.slope(eta, value))
        reach = quantile(self.level, self.coefficients.df) * on_link
        low, high = means(family, eta, on_link, reach)[2:]
        return {"estimate": value, "std_error": error, "conf_low": low, "conf_high": high}

    def against_zero(self, estimate: Estimate) -> Columns:
        value, error, df = estimate.value, self.error(estimate), self.coefficients.df
        statistic = value / np.where(error > 0, error, np.nan)
        reach = quantile(self.level, df) * error
        return {
            "estimate": value,
            "std_error": error,
            "statistic": statistic,
            "p_value": 2 * stdtr(df, -abs(statistic)),
            "conf_low": value - reach,
            "conf_high": value + reach,
        }

    def ratio(self, above: Estimate, below: Estimate) -> Columns:
        """The test and the interval are of the logarithm."""
        with np.errstate(all="ignore"):
            columns = self.against_zero(above.log() - below.log())
            columns |= {n: np.exp(columns[n]) for n in ("estimate", "conf_low", "conf_high")}
            return columns | {"std_error": columns["std_error"] * columns["estimate"]}
