"""Links: the mean as a function of the linear predictor."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import exprel, lambertw, ndtr, ndtri

from klic.arrays import Floats


class Link(ABC):
    """The mean μ = h(η) and its derivatives in η."""

    name: str
    # The means that some η gives.
    low, high = -np.inf, np.inf

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """h(η)."""

    @abstractmethod
    def predictor(self, mu: Floats) -> Floats:
        """The η at which h(η) = μ."""

    @abstractmethod
    def slope(self, eta: Floats, mu: Floats) -> Floats:
        """The first derivative."""

    @abstractmethod
    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        """The second and third derivatives."""

    def complement(self, eta: Floats) -> Floats:
        """1 − h(η) under an ordinal response's link, with its digits where h is close to 1."""
        return self.mean(-eta)


class Identity(Link):
    name = "identity"

    def mean(self, eta: Floats) -> Floats:
        return eta

    def predictor(self, mu: Floats) -> Floats:
        return mu

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return np.ones_like(eta)

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(eta), np.zeros_like(eta)


class Log(Link):
    name = "log"
    low = 0.0

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def predictor(self, mu: Floats) -> Floats:
        return np.log(mu)

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return mu

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        return mu, mu


class Logit(Link):
    name = "logit"
    low, high = 0.0, 1.0

    def mean(self, eta: Floats) -> Floats:
        # Several times faster than scipy's expit, and this is the inner loop of a search.
        mu = np.negative(eta)
        np.exp(mu, out=mu)
        mu += 1
        return np.divide(1, mu, out=mu)

    def predictor(self, mu: Floats) -> Floats:
        return np.log(mu) - np.log1p(-mu)

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        slope = 1 - mu
        slope *= mu
        return slope

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        slope = self.slope(eta, mu)
        return slope * (1 - 2 * mu), slope * (1 - 6 * slope)


class Probit(Link):
    name = "probit"
    low, high = 0.0, 1.0

    def mean(self, eta: Floats) -> Floats:
        return ndtr(eta)

    def predictor(self, mu: Floats) -> Floats:
        return ndtri(mu)

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        slope = self.slope(eta, mu)
        return -eta * slope, (eta**2 - 1) * slope


class CLogLog(Link):
    name = "cloglog"
    low, high = 0.0, 1.0

    def mean(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(eta))

    def predictor(self, mu: Floats) -> Floats:
        return np.log(-np.log1p(-mu))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return np.exp(eta - np.exp(eta))

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        slope = self.slope(eta, mu)
        hazard = np.exp(np.minimum(eta, 50))  # the slope is already zero there
        return slope * (1 - hazard), slope * ((1 - hazard) ** 2 - hazard)


class Survival(Link):
    """The chance of passing a cut-point, when that of staying below it has the cloglog link.

    The logit and the probit are symmetric, so they need no such mirror image.
    """

    name = "cloglog"
    low, high = 0.0, 1.0
    _below = CLogLog()

    def mean(self, eta: Floats) -> Floats:
        return np.exp(-np.exp(-eta))

    def complement(self, eta: Floats) -> Floats:
        return self._below.mean(-eta)

    def predictor(self, mu: Floats) -> Floats:
        return -np.log(-np.log(mu))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return self._below.slope(-eta, mu)

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        second, third = self._below.bends(-eta, mu)
        return -second, third


class Inverse(Link):
    name = "inverse"

    def mean(self, eta: Floats) -> Floats:
        return 1 / eta

    def predictor(self, mu: Floats) -> Floats:
        return 1 / mu

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return -(mu**2)

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        return 2 * mu**3, -6 * mu**4


class InverseSquare(Inverse):
    """Beyond the pole the mean is taken as negative, so that it is out of range and not NaN."""

    name = "1/mu^2"

    def mean(self, eta: Floats) -> Floats:
        return np.sign(eta) / np.sqrt(abs(eta))

    def predictor(self, mu: Floats) -> Floats:
        return 1 / (mu * abs(mu))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return -0.5 * abs(mu) ** 3

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        return 0.75 * mu**5, -1.875 * abs(mu) ** 7


class TruncatedLog(Link):
    """η = ln λ, for the mean λ / (1 − exp(−λ)) of a Poisson count that is known to be positive.

    The link is canonical, so the derivatives are the count's cumulants.
    """

    name = "log"
    low = 1.0

    def mean(self, eta: Floats) -> Floats:
        return 1 / exprel(-np.exp(eta))

    def predictor(self, mu: Floats) -> Floats:
        # Lambert's W loses its digits next to 1, where the series takes over.
        excess = mu - 1
        series = 2 * excess - 2 * excess**2 / 3
        return np.log(np.where(excess < 1e-4, series, mu + lambertw(-mu * np.exp(-mu)).real))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return mu * (1 + np.exp(eta) - mu)

    def bends(self, eta: Floats, mu: Floats) -> tuple[Floats, Floats]:
        rate, first = np.exp(eta), self.slope(eta, mu)
        second = first * (1 + rate - 2 * mu) + mu * rate
        return second, second * (1 + rate - 2 * mu) + 2 * first * (rate - first) + mu * rate
