import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import InconsistentVersionWarning

from skdoa import WidebandEstimator
from skdoa.metrics import hausdorff_distance

SQUARE = 0.04 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [0, 0]])


def plane_waves(positions, azimuths, rate=16_000, speed=343, n_samples=8000):
    """Independent noises, each reaching first the sensors nearest to its source."""
    rng = np.random.default_rng(0)
    frequencies, total = np.fft.rfftfreq(n_samples, 1 / rate), 0
    for azimuth in np.radians(azimuths):
        lead = positions @ [np.cos(azimuth), np.sin(azimuth)] / speed
        spectrum = np.fft.rfft(rng.standard_normal(n_samples))
        total += np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(lead, frequencies)))
    return total + 0.05 * rng.standard_normal(total.shape)


@pytest.mark.parametrize("method", ["music", "mvdr", "bartlett"])
@pytest.mark.parametrize("azimuth", [-135.5, 20.3, 180])
def test_one_source(method, azimuth):
    X = plane_waves(SQUARE, [azimuth])
    estimator = WidebandEstimator(positions=SQUARE, sample_rate=16_000, method=method).fit(X)
    assert hausdorff_distance([[azimuth]], estimator.predict(X)) < 0.3


def test_two_sources_under_water_past_the_aliasing_frequency():
    line = np.c_[np.zeros(8), np.arange(8) * 0.5]
    X = plane_waves(line, [-50, 15], speed=1500)
    estimator = WidebandEstimator(
        positions=line, sample_rate=16_000, speed=1500, band=(500, 3000), n_sources=2
    ).fit(X)
    assert hausdorff_distance([[-50, 15]], estimator.predict(X)) < 0.3
    assert estimator.predict_count(np.stack([X, 0 * X])).tolist() == [2, 0]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"band": (100, 9000)}, "half the sample rate"),
        ({"positions": None}, "positions"),
        ({"positions": SQUARE[:4]}, "5 sensors"),
    ],
)
def test_refusals(params, message):
    with pytest.raises(ValueError, match=message):
        WidebandEstimator(**{"positions": SQUARE, "sample_rate": 16_000} | params).fit(
            plane_waves(SQUARE, [0])
        )


@pytest.mark.parametrize(("version", "answer"), [(1, 33), (2, 36.92)])
def test_released_pickles_keep_their_answers(version, answer):
    # The second has frames of 32 samples, which keep the file small and the answer coarse.
    path = Path(__file__).parents[1] / f"fixtures/v{version}-wideband.pickle"
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        estimator = pickle.loads(path.read_bytes())
    assert (estimator.method, estimator.elevation) == ("music", None)
    assert abs(estimator.predict(plane_waves(estimator.positions, [33]))[0, 0] - answer) < 1


def test_a_pickle_keeps_a_parameter_that_is_yet_to_be_put_right():
    X = plane_waves(SQUARE, [33])
    estimator = WidebandEstimator(positions=SQUARE, sample_rate=16_000).fit(X)
    estimator.speed = -1
    loaded = pickle.loads(pickle.dumps(estimator))
    with pytest.raises(ValueError, match="speed"):
        loaded.predict(X)
    assert abs(loaded.set_params(speed=343.0).predict(X)[0, 0] - 33) < 1
