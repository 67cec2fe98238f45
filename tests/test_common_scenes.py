"""One suite for every estimator: its answers to good, odd and bad scenes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdoa.base import DirectionEstimator

from ._estimators import CLASSICAL, ESTIMATORS, NETWORKS, X, fitted, over


@over([*CLASSICAL, *NETWORKS])
def test_shape_of_a_prediction(estimator):
    model = fitted(estimator)
    angles = model.predict(X)
    assert isinstance(model, DirectionEstimator) and angles.shape == (24, 8)
    assert_array_equal(angles, np.sort(angles, axis=1))
    assert_array_equal(model.predict_count(X), (~np.isnan(angles)).sum(axis=1))
    assert_allclose(model.predict(X[3]), angles[3:4], atol=1e-3)
    assert_array_equal(
        (~np.isnan(model.predict(X[:3], n_sources=[0, 1, 2]))).sum(axis=1), [0, 1, 2]
    )
    if hasattr(model, "spectrum"):
        assert model.spectrum(X).shape == (24, len(model.grid_))


@over(ESTIMATORS)
@pytest.mark.parametrize("gain", [1e-15, 1e15])
def test_gain_changes_nothing(estimator, gain):
    model = fitted(estimator)
    assert_allclose(model.predict(X * np.float32(gain)), model.predict(X), atol=0.02)


@over(ESTIMATORS)
def test_silent_scene_has_no_source_and_spares_its_batch(estimator):
    model, gapped = fitted(estimator), X.copy()
    gapped[2] = 0
    result = model.predict(gapped)
    assert_allclose(np.delete(result, 2, 0), np.delete(model.predict(X), 2, 0), atol=1e-3)
    if result.ndim == 1:
        assert result[2] == 0
    else:
        assert np.isnan(result[2]).all() and np.isnan(model.predict(gapped[2], n_sources=2)).all()


def changed(index, value):
    copy = X.copy()
    copy[index] = value
    return copy


@over(ESTIMATORS)
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (X.real, "left from right"),
        (X.real + 0j, "left from right"),
        (changed((7, 1, 1), np.nan), "scene 7"),
        (changed((9, 0, 0), np.inf), "scene 9"),
        (X[0, 0], "shape"),
        (X[:0], "empty"),
        (np.tile(X[0], 100).T, "swapped"),
        (X[:, :2], "2 sensors|got 2"),
    ],
    ids=range(8),
)
def test_bad_scenes(estimator, bad, message):
    if message == "swapped" and not hasattr(estimator, "predict_confidence"):
        message = "800 sensors.*swapped"
    with pytest.raises(ValueError, match=message):
        fitted(estimator).predict(bad)


@over(ESTIMATORS)
def test_faulty_channels_are_named(estimator):
    with pytest.warns(UserWarning, match="Dead.*channel 4.*scene 5|scene 5, channel 4 is dead"):
        fitted(estimator).predict(changed((5, 4), 0))
    with pytest.warns(
        UserWarning,
        match="Identical: channel 1 and channel 3|channels? (1 and )?3 (is|are) duplicated",
    ):
        fitted(estimator).predict(changed((slice(None), 3), X[:, 1]))


@over([*CLASSICAL, *NETWORKS])
@pytest.mark.parametrize(
    ("n_sources", "message"),
    [(6, "more than (these )?6 sensors"), (-1, "whole"), (1.5, "whole"), ([1, 2], "24 scenes")],
)
def test_bad_counts(estimator, n_sources, message):
    with pytest.raises(ValueError, match=message):
        fitted(estimator).predict(X, n_sources)
