"""Families: a link with a variance function, and the range that the mean must keep."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from klic.arrays import Bools, Floats
from klic.errors import ArgumentError
from klic.gmm.links import CLogLog, Identity, Inverse, Link, Log, Logit, Probit, TruncatedLog

_EPS, _TINY = np.finfo(float).eps, np.finfo(float).tiny
_RANGES = {"gaussian": (-np.inf, np.inf), "binomial": (0.0, 1.0), "ztpoisson": (1.0, np.inf)}


@dataclass(frozen=True)
class Family:
    """A link, with the variance function that the pilot uses."""

    name: str
    link: Link

    @property
    def linear(self) -> bool:
        return isinstance(self.link, Identity)

    @property
    def least_squares(self) -> bool:
        return self.linear and self.name == "gaussian"

    @property
    def canonical(self) -> bool:
        """Whether the link's slope is the variance, so that the score is x·r."""
        return self.link is _LINKS[self.name][0] and self.name != "gamma"

    @property
    def label(self) -> str:
        return f"{self.name}({self.link.name})"

    @property
    def range(self) -> tuple[float, float]:
        return _RANGES.get(self.name, (0.0, np.inf))

    @property
    def bounded(self) -> bool:
        """Whether the link can give a mean that the family cannot have."""
        low, high = self.range
        return self.link.low < low or self.link.high > high

    @property
    def harmless(self) -> float:
        """An η at which every formula is finite, for the cells that hold no observation."""
        return float(self.link.predictor(np.array(0.5))) if self.bounded else 0.0

    def outside(self, mu: Floats) -> Bools:
        low, high = self.range
        return (mu <= low) | (mu >= high)

    def variance(self, eta: Floats, mu: Floats) -> Floats:
        if self.name == "gaussian":
            return np.ones_like(mu)
        if self.name == "binomial":
            return np.maximum(mu * (1 - mu), _EPS)
        if self.name == "ztpoisson":
            return np.maximum(self.link.slope(eta, mu), _EPS)
        return np.maximum(mu if self.name == "poisson" else mu**2, _TINY)

    def loss(self, y: Floats, eta: Floats, mu: Floats) -> Floats:
        """Minus the quasi-likelihood of each observation."""
        if self.name == "gaussian":
            return 0.5 * (y - mu) ** 2
        if self.name == "ztpoisson":
            rate = np.exp(eta)
            return rate + np.log(exprel(-rate)) - (y - 1) * eta
        mu = np.maximum(mu, _TINY)
        if self.name == "binomial":
            return -y * np.log(mu) - (1 - y) * np.log1p(-np.minimum(mu, 1 - _EPS))
        return mu - y * np.log(mu) if self.name == "poisson" else y / mu + np.log(mu)


# The first link of each family is its default.
_LINKS: dict[str, list[Link]] = {
    "gaussian": [Identity(), Log()],
    "binomial": [Logit(), Probit(), CLogLog(), Log(), Identity()],
    "poisson": [Log(), Identity()],
    "gamma": [Log(), Inverse(), Identity()],
    "ztpoisson": [TruncatedLog()],
}
_ALONE = {"logit", "probit", "cloglog"}


def get_family(text: object) -> Family:
    """Read a family written as 'binomial', 'binomial(probit)' or just 'probit'."""
    spelt = text.lower() if isinstance(text, str) else ""
    spelt = re.sub(r"(zero\W?_?truncated|truncated|zt)[\W_]?poisson", "ztpoisson", spelt)
    words = [word.removeprefix("quasi") for word in re.findall(r"[a-z]+", spelt) if word != "link"]
    words = [word for word in words if word]
    if words and words[0] in _ALONE:
        words.insert(0, "binomial")
    for name, links in _LINKS.items():
        for link in links:
            if words in ([name], [name, link.name]):
                return Family(name, link)
    known = "; ".join(
        f"{name}: {', '.join(k.name for k in links)}" for name, links in _LINKS.items()
    )
    raise ArgumentError(
        f"The family {text!r} is not available. Set `family` to a name, with a link if it is not "
        f"the first listed, as in 'binomial(probit)'. The choices are {known}."
    )
