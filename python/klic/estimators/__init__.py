"""The implementations of `model.estimator.Estimator`. Nothing else asks which one is in use."""

from klic.estimators.lean import Lean
from klic.estimators.waves import WaveByWave
from klic.model.estimator import Estimator
from klic.model.options import Options


def choose(options: Options) -> Estimator:
    return Lean(options) if options.estimator == "lean" else WaveByWave(options)
