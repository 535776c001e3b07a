"""Old names, until their importers have moved."""

from typing import Any

from klic.model.estimator import Problem
from klic.model.pooled import Pooled

__all__ = ["Pooled", "Problem", "pool"]


def pool(panel: Any, options: Any) -> Any:
    from functools import partial
    from types import SimpleNamespace

    from klic.estimators import choose

    estimator = choose(options)
    return SimpleNamespace(problem=partial(estimator.problem, estimator.pool(panel)))
