"""Estimates with their covariance, and the tables and predictions that follow from them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from scipy.special import stdtr, stdtrit

from klic.arrays import Bools, Floats, Ints
from klic.errors import ArgumentError, DataError, check_choice, check_level, count, listing
from klic.gmm.data import to_user
from klic.gmm.families import Family, get_family
from klic.panel.panel import Panel
from klic.saved import saved

if TYPE_CHECKING:
    from klic.formulas.encoding import Encoder


@saved("Coefficients")
@dataclass(frozen=True)
class Coefficients:
    """Kept for centred and scaled columns, so that a large origin costs predictions no digits."""

    names: list[str]
    family: str
    variables: list[str]  # the columns of the data that predictions need
    columns: Ints  # (k,), among the scope's
    centre: Floats  # (k,), zero without an intercept
    scale: Floats  # (k,)
    beta: Floats  # (k,)
    covariance: Floats  # (k, k)
    example: Floats  # (k,), the sample's first row, in the user's units
    df: float = np.inf  # of the t distribution; the normal has infinitely many

    @property
    def to_user(self) -> Floats:
        return to_user(self.centre, self.scale)

    def rescale(self, covariance: Floats) -> Floats:
        """A covariance of `beta`, in the user's units."""
        matrix = self.to_user @ covariance @ self.to_user.T
        return (matrix + matrix.T) / 2

    def table(self, level: float = 0.95) -> pl.DataFrame:
        std_error = np.sqrt(np.diag(self.rescale(self.covariance)))
        return wald_table(self.names, self.to_user @ self.beta, std_error, level, self.df)

    @property
    def ratio_name(self) -> str:
        family = get_family(self.family)
        if family.link.name not in ("logit", "cloglog", "log"):
            suited = "binomial" if family.name == "binomial" else f"{family.name}(log)"
            raise ArgumentError(
                f"Under the {family.link.name} link no coefficient is the log of a ratio. Compare "
                f'means with `klic_effects`, or fit with `family="{suited}"`.'
            )
        by_link = {"logit": "Odds", "cloglog": "Hazard"}
        by_family = {"binomial": "Risk", "poisson": "Rate", "ztpoisson": "Rate"}
        return f"{by_link.get(family.link.name) or by_family.get(family.name, 'Mean')} ratio"

    def ratios(self, level: float) -> pl.DataFrame:
        """The intercept is left out, since it compares nothing."""
        _ = self.ratio_name
        table = self.table(level).filter(~pl.col("term").is_in(["Intercept", "(Intercept)"]))
        exponents = pl.col("estimate", "conf_low", "conf_high").exp()
        return table.drop("std_error", "statistic").with_columns(exponents)

    def standardised(self, x: Floats) -> Floats:
        """The model's columns (n, k) of the scope's design `x` (1 + n, K).

        Row 0 is the sample's first row, evaluated again along with the new data.
        """
        x = x[:, self.columns]
        if (moved := abs(x[0] - self.example) > 1e-6 * self.scale).any():
            raise ArgumentError(
                f"The column {listing(np.array(self.names)[moved])} depends on the other rows, as "
                "x - mean(x) does, so it would mean something else in new data. Compute it in the "
                "data, and fit again."
            )
        return (x[1:] - self.centre) / self.scale

    def predict(self, x: Floats, offset: Floats, type: str, level: float) -> pl.DataFrame:
        """Predict from a design as `standardised` takes it, with intervals from the link scale."""
        check_choice("type", type, ("response", "link"))
        x = self.standardised(x)
        eta = x @ self.beta + offset[1:]
        with np.errstate(invalid="ignore"):  # a singular covariance can round below zero
            std_error = np.sqrt(np.vecdot(x @ self.covariance, x))
        reach = quantile(level, self.df) * std_error
        estimate, low, high = eta, eta - reach, eta + reach
        if type == "response":
            estimate, std_error, low, high = means(get_family(self.family), eta, std_error, reach)
        columns = {"estimate": estimate, "std_error": std_error, "conf_low": low, "conf_high": high}
        return pl.DataFrame(columns, nan_to_null=True)

    def predict_table(
        self, encoder: "Encoder | None", new_data: Any, type: str, level: float
    ) -> pl.DataFrame:
        from klic.formulas.encoding import encode

        assert encoder is not None, "only results made for R lack an encoder"
        return self.predict(*encode(encoder, new_data, self.variables), type, level)


def means(family: Family, eta: Floats, error: Floats, reach: Floats) -> tuple[Floats, ...]:
    """The mean, its standard error and its limits, which stop at the edge of the family's range."""
    link, low = family.link, eta - reach
    with np.errstate(all="ignore"):
        mean = link.mean(eta)
        if family.bounded and (outside := family.outside(mean)).any():
            raise DataError(
                f"The mean is out of range in {count(int(outside.sum()), 'row')} of the new data: "
                f"the {link.name} link gives {mean[outside][0]:.3g}, which no {family.name} "
                f'response can have. Leave those rows out, or fit with `family="{family.name}"`.'
            )
        # The inverse link falls, and has a pole at zero.
        ends = (
            link.mean(np.maximum(low, 0) if link.name == "inverse" else low),
            link.mean(eta + reach),
        )
        limits = np.clip(np.sort(ends, axis=0), *family.range)
        return mean, error * abs(link.slope(eta, mean)), *limits


def make_coefficients(
    panel: Panel, family: str, columns: Bools, beta: Floats, covariance: Floats, df: float
) -> Coefficients:
    present = [term for term in panel.terms if columns[term.columns[0]]]
    return Coefficients(
        names=[panel.names[c] for c in np.flatnonzero(columns)],
        family=family,
        variables=list(dict.fromkeys(v for term in present for v in term.inputs)),
        columns=np.flatnonzero(columns),
        centre=panel.centre[columns],
        scale=panel.scale[columns],
        beta=beta,
        covariance=covariance,
        example=panel.x[columns, panel.provenance.wave[0], panel.provenance.subject[0]],
        df=df,
    )


def wald_table(
    names: list[str], estimate: Floats, std_error: Floats, level: float, df: float
) -> pl.DataFrame:
    statistic, reach = estimate / std_error, quantile(level, df) * std_error
    return pl.DataFrame(
        {
            "term": names,
            "estimate": estimate,
            "std_error": std_error,
            "statistic": statistic,
            "p_value": 2 * stdtr(df, -abs(statistic)),
            "conf_low": estimate - reach,
            "conf_high": estimate + reach,
        }
    )


def quantile(level: float, df: float) -> float:
    return float(stdtrit(df, 0.5 + check_level("level", level) / 2))
