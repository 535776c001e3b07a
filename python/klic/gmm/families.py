"""Links and variance functions."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from klic.arrays import Floats
from klic.errors import ArgumentError

_EPS = np.finfo(float).eps


class Link(ABC):
    """The mean μ = h(η) and its derivatives in η."""

    name: str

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

    def mean(self, eta: Floats) -> Floats:
        # Several times faster than scipy's expit, and this is the inner loop of a search.
        mu = np.negative(eta)
        np.exp(mu, out=mu)
        mu += 1
        return np.reciprocal(mu, out=mu)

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


@dataclass(frozen=True)
class Family:
    """A link, with the variance function that the pilot uses."""

    name: str
    link: Link

    @property
    def linear(self) -> bool:
        return isinstance(self.link, Identity)

    @property
    def label(self) -> str:
        return f"{self.name}({self.link.name})"

    def variance(self, mu: Floats) -> Floats:
        if self.name == "gaussian":
            return np.ones_like(mu)
        if self.name == "binomial":
            return np.maximum(mu * (1 - mu), _EPS)
        return np.maximum(mu if self.name == "poisson" else mu**2, np.finfo(float).tiny)

    def loss(self, y: Floats, mu: Floats) -> Floats:
        """Minus the quasi-likelihood of each observation."""
        if self.name == "gaussian":
            return 0.5 * (y - mu) ** 2
        mu = np.maximum(mu, np.finfo(float).tiny)
        if self.name == "binomial":
            return -y * np.log(mu) - (1 - y) * np.log1p(-np.minimum(mu, 1 - _EPS))
        return mu - y * np.log(mu) if self.name == "poisson" else y / mu + np.log(mu)


# The first link of each family is its default.
_LINKS: dict[str, list[Link]] = {
    "gaussian": [Identity()],
    "binomial": [Logit(), Probit(), CLogLog()],
    "poisson": [Log()],
    "gamma": [Log()],
}


def get_family(text: object) -> Family:
    """Read a family written as 'binomial', 'binomial(probit)' or just 'probit'."""
    words = re.findall(r"[a-z]+", text.lower()) if isinstance(text, str) else []
    words = [word.removeprefix("quasi") for word in words if word != "link"]
    for name, links in _LINKS.items():
        for link in links:
            if words in ([name], [name, link.name]) or (name, words) == ("binomial", [link.name]):
                return Family(name, link)
    raise ArgumentError(
        f"The family {text!r} is not available. Set `family` to 'gaussian', 'binomial', "
        "'binomial(probit)', 'binomial(cloglog)', 'poisson' or 'gamma' (which has the log link)."
    )
