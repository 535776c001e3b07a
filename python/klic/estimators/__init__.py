"""The implementations of `model.estimator.Estimator`. Nothing else asks which one is in use."""

from klic.estimators.correlated import Correlated
from klic.estimators.correlated.advice import AdvisedLean
from klic.estimators.waves import WaveByWave
from klic.model.estimator import Estimator
from klic.model.options import Options


def choose(options: Options) -> Estimator:
    if options.corstr is not None:
        return Correlated(options)
    return AdvisedLean(options) if options.estimator == "lean" else WaveByWave(options)
