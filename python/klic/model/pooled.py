"""The pooled GLM: the part of a fit that depends on neither the types nor the estimator."""

from dataclasses import dataclass, replace

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.gmm.data import Data, make_data
from klic.gmm.dropout import Dropout, fit_dropout
from klic.gmm.families import get_family
from klic.gmm.pilot import fit_glm
from klic.model.options import Options
from klic.panel.panel import Panel


@dataclass(frozen=True)
class Sampling:
    """How the rows came about."""

    ordered: bool
    cluster: Ints | None
    dropout: Dropout | None
    weights: Floats | None  # (T, N): the user's, times those for dropout


@dataclass(frozen=True)
class Pooled:
    panel: Panel
    options: Options
    data: Data
    glm: Floats
    sampling: Sampling
    columns: Bools  # those of the panel that `data` has

    def only(self, columns: Bools) -> "Pooled":
        """The GLM of a smaller model. It can be estimated, but is the start of no search."""
        if columns.all():
            return self
        data = self.data.only(columns)
        return replace(self, data=data, glm=fit_glm(data), columns=columns)


def weigh_rows(panel: Panel) -> Sampling:
    weights, dropout = panel.weights, None
    if panel.staying is not None:
        dropout = fit_dropout(panel.staying)
        weights = dropout.weights * (panel.seen if weights is None else weights)
    return Sampling(panel.provenance.timing != "none", panel.cluster, dropout, weights)


def pool(panel: Panel, options: Options, instruments: str | None = None) -> Pooled:
    """`instruments` are as in `make_data`."""
    sampling = weigh_rows(panel)
    data = make_data(panel, get_family(options.family), instruments, sampling.weights)
    return Pooled(panel, options, data, fit_glm(data), sampling, np.ones(len(panel.names), bool))
