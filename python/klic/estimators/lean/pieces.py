"""The GLM's scores in the form that `gmm.few_units` takes."""

from collections.abc import Iterator

import numpy as np

from klic.arrays import Floats, Ints
from klic.gmm.data import Data
from klic.gmm.few_units import FewUnits, Piece, find_few_units


def glm_few_units(data: Data, beta: Floats, cluster: Ints | None) -> FewUnits | None:
    """The working model has independent rows. Trials lower a row's variance, and weights do not."""
    family = data.family

    def pieces() -> Iterator[Piece]:
        for block in data.blocks:
            x = block.x
            if not family.least_squares:
                eta = block.predictor(beta)
                mu, trials = family.link.mean(eta), 1 if block.trials is None else block.trials
                x = x * (family.link.slope(eta, mu) * np.sqrt(trials / family.variance(eta, mu)))
            subjects = np.arange(block.subjects.start, block.subjects.stop)
            unit = subjects if cluster is None else cluster[subjects]
            yield Piece(unit, x if block.weights is None else x * block.weights, x)

    return find_few_units(pieces)
