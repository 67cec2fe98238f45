"""Every public estimator, with its defaults or SETTINGS, and scenes to try it on."""

from functools import cache

import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone

import skdoa
from skdoa.base import DirectionEstimator
from skdoa.datasets import make_doa
from skdoa.neural._base import NetworkEstimator

TINY = {"width": 0.03, "epochs": 1, "optimizer": "adam", "precision": "float32", "random_state": 0}
SETTINGS = {
    # Barely trained, it would rightly warn that its answers do not fit the data.
    "AnyArrayEstimator": {"check_input": False},
    "BeamspaceDAFCEstimator": {"threshold": 0.01},
    "MLEstimator": {"n_sources": 1},
    "MUSICEstimator": {"covariance": "tyler"},
    "SBLEstimator": {"tol": 0.1},
    "BandScanner": {"sample_rate": 1e6},
    "BandSelector": {"band": (-1e5, 2e5), "sample_rate": 1e6},
    "Calibrator": {"angle": 0},
    "WidebandEstimator": {"positions": 0.04 * np.arange(4), "sample_rate": 16_000},
}


def public_estimators():
    members = [getattr(m, name) for m in (skdoa, skdoa.preprocessing) for name in m.__all__]
    for cls in dict.fromkeys([*members, skdoa.DirectionFinder]):
        if isinstance(cls, type) and issubclass(cls, BaseEstimator):
            settings = TINY if issubclass(cls, NetworkEstimator) else {}
            yield cls(**settings | SETTINGS.get(cls.__name__, {}))


EVERYTHING = list(public_estimators())
PREPROCESSING = [e for e in EVERYTHING if type(e).__name__ in skdoa.preprocessing.__all__]
# Those that take complex snapshots, and give angles or counts.
ESTIMATORS = [
    e for e in EVERYTHING if hasattr(e, "predict") and not isinstance(e, skdoa.WidebandEstimator)
]
NETWORKS = [e for e in ESTIMATORS if isinstance(e, NetworkEstimator)]
CLASSICAL = [e for e in ESTIMATORS if isinstance(e, DirectionEstimator) and e not in NETWORKS]
X, y = make_doa(
    24, n_sensors=6, n_snapshots=8, n_sources=(1, 2), clean_share=1, snr_db=20, random_state=0
)
X.flags.writeable = False
# The shipped networks' own size, and hard enough that no score is 0 or 1 by default.
MIXED = make_doa(24, n_snapshots=16, n_sources=(1, 2), clean_share=0.7, snr_db=15, random_state=0)


def over(estimators):
    return pytest.mark.parametrize("estimator", estimators, ids=lambda e: type(e).__name__)


def data(estimator):
    """Return scenes of the kind that this estimator takes, and their angles."""
    if isinstance(estimator, skdoa.WidebandEstimator):
        sound = np.random.default_rng(0).standard_normal((3, 5, 4096))
        return sound[:, :1] + 0.1 * sound[:, 1:], np.zeros(3)
    if estimator in PREPROCESSING:
        return make_doa(
            3, n_sensors=6, n_snapshots=512, doas=[0], clean_share=1, snr_db=20, random_state=0
        )
    return X, y


def shipped(network):
    return type(network)(init=network._kind, epochs=0)


@cache
def fitted(estimator):
    return clone(estimator).fit(*data(estimator))
