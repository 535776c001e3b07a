"""Weighted averages of predictions, and their inference by the delta method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from klic.arrays import Floats, Ints
from klic.gmm.families import get_family
from klic.results.coefficients import Coefficients, check_range, means, quantile, wald_columns
from klic.results.probabilities import probability_limits

# The scope's design (1 + n, K) and offset (1 + n,), as `Coefficients.predict` takes them.
Encoded = tuple[Floats, Floats]
Numbers = dict[str, Any]


@dataclass(frozen=True)
class GroupValues:
    value: Floats  # (G,), one for each group; or for each level of the response, and group
    gradient: Floats  # (G, k), in the standardised coefficients

    def __add__(self, other: "GroupValues") -> "GroupValues":
        return GroupValues(self.value + other.value, self.gradient + other.gradient)

    def __sub__(self, other: "GroupValues") -> "GroupValues":
        return GroupValues(self.value - other.value, self.gradient - other.gradient)

    def log(self) -> "GroupValues":
        return GroupValues(np.log(self.value), self.gradient / self.value[:, None])


@dataclass(frozen=True)
class Averager:
    coefficients: Coefficients
    group: Ints  # (n,), numbered from 0 without gaps
    weights: Floats  # (n,)
    level: float

    def average(self, values: Floats) -> Floats:
        totals = np.bincount(self.group, self.weights * values)
        return totals / np.bincount(self.group, self.weights)

    def observed(self, y: Floats) -> Floats:
        """The mean response, or the share of rows at each of its levels."""
        if (levels := self.coefficients.levels) is None:
            return self.average(y)
        nearest = np.searchsorted(np.convolve(levels.scores, [0.5, 0.5], "valid"), y)
        return np.concatenate([self.average(nearest == c) for c in range(len(levels.scores))])

    def predicted(self, design: Encoded, where: str, factor: Floats | float = 1.0) -> GroupValues:
        """The average of `factor` times each row's mean. `where` says what was changed."""
        family, x = get_family(self.coefficients.family), self.coefficients.standardised(design[0])
        if self.coefficients.levels:
            found = self.coefficients.probabilities(x, design[1][1:])
            gradients = [
                np.column_stack([self.average(row * factor) for row in found.gradient(c)])
                for c in range(len(found.value))
            ]
            values = [self.average(row * factor) for row in found.value]
            return GroupValues(np.concatenate(values), np.concatenate(gradients))
        eta = x @ self.coefficients.beta + design[1][1:]
        with np.errstate(all="ignore"):
            mean = family.link.mean(eta)
            slope = family.link.slope(eta, mean) * factor
        check_range(family, mean, f"With {where}", "Choose other values with `at`")
        gradient = np.column_stack([self.average(slope * column) for column in x.T])
        return GroupValues(self.average(mean * factor), gradient)

    def mean(self, estimate: GroupValues) -> Numbers:
        """The interval is symmetric on the link scale, as a single prediction's is."""
        family, value = get_family(self.coefficients.family), estimate.value
        error, df = self.coefficients.uncertainty(estimate.gradient)
        reach = quantile(self.level, df)
        if self.coefficients.levels:
            low, high = probability_limits(value, reach * error)
        else:
            with np.errstate(all="ignore"):
                eta = family.link.predictor(value)
                on_link = error / abs(family.link.slope(eta, value))
            low, high = means(family, eta, on_link, reach * on_link)[2:]
        return {"estimate": value, "std_error": error, "conf_low": low, "conf_high": high, "df": df}

    def against_zero(self, estimate: GroupValues) -> Numbers:
        error, df = self.coefficients.uncertainty(estimate.gradient)
        return wald_columns(estimate.value, error, self.level, df)

    def ratio(self, above: GroupValues, below: GroupValues) -> Numbers:
        """The test and the interval are of the logarithm."""
        with np.errstate(all="ignore"):
            columns = self.against_zero(above.log() - below.log())
            columns |= {n: np.exp(columns[n]) for n in ("estimate", "conf_low", "conf_high")}
            return columns | {"std_error": columns["std_error"] * columns["estimate"]}
