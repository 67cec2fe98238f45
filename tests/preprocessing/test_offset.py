import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skdoa import ULA, MUSICEstimator
from skdoa.preprocessing import DCRemover


def test_an_offset_is_no_longer_a_source(radio):
    X = (radio.hear(ULA(4), 30) + 0.5).astype(np.complex64)
    assert MUSICEstimator().fit(X).predict_count(X) == 2
    found = make_pipeline(DCRemover(), MUSICEstimator(max_sources=2)).fit(X).predict(X)
    assert_allclose(found, [[30, np.nan]], atol=0.2)
    assert DCRemover().fit_transform(X).dtype == np.complex64


def test_a_stream_of_single_snapshots_loses_its_running_mean(radio):
    X, remover = radio.noise(90, 3, 1) + np.array([[1], [2j], [3]]), DCRemover(per_scene=False)
    for batch in np.split(X, [10, 50]):
        remover.partial_fit(batch)
    assert_allclose(remover.transform(X), X - X.mean(axis=0))
    with pytest.raises(ValueError, match="its own mean"):
        DCRemover().fit_transform(X)
