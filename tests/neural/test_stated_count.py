"""``n_sources`` as a parameter of the networks."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa.datasets import make_doa
from skdoa.neural import PRETRAINED

X, y = make_doa(4, doas=[-20, 30], clean_share=1, snr_db=10, random_state=0)


def counts(angles):
    return set(np.isfinite(angles).sum(axis=1))


@pytest.mark.parametrize("name", PRETRAINED)
def test_the_parameter_is_the_count_of_a_call_that_gives_none(name):
    free, told = skdoa.load_pretrained(name), skdoa.load_pretrained(name, n_sources=1)
    assert_array_equal(told.predict(X), free.predict(X, n_sources=1))
    assert counts(told.predict(X)) == counts(told.detect(X).angles) == {1}
    assert counts(told.predict(X, n_sources=2)) == {2}
    assert_array_equal(told.spectrum(X), free.spectrum(X))
    assert counts(told.set_params(n_sources=0).predict(X)) == {0}
    told.n_sources = None
    assert_array_equal(told.predict(X), free.predict(X))


@pytest.mark.parametrize("name", ["beamspace", "any-array", "fc"])
@pytest.mark.parametrize(
    ("value", "cause"),
    [(-1, "n_sources"), (1.5, "n_sources"), ("mdl", "n_sources"), (9, "max_"), (16, "sensors")],
)
def test_a_bad_count_is_refused(name, value, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        skdoa.load_pretrained(name, array=skdoa.ULA(16), n_sources=value)


def test_a_search_finds_the_true_count():
    search = GridSearchCV(skdoa.load_pretrained(epochs=0), {"n_sources": [1, 2, 3]}, cv=2)
    assert search.fit(X, y).best_params_ == {"n_sources": 2}
    assert_array_equal(search.cv_results_["mean_test_score"], [0, 1, 0])


def test_files_and_pickles_keep_it_and_older_ones_count(tmp_path):
    told = skdoa.load_pretrained(n_sources=np.int64(1))
    told.save(tmp_path / "told.skdoa")
    for again in (skdoa.load(tmp_path / "told.skdoa"), pickle.loads(pickle.dumps(told))):
        assert counts(again.predict(X)) == {1}
    assert skdoa.load(Path(__file__).parents[1] / "fixtures/v1-dafc.skdoa").n_sources is None
    del told.__dict__["n_sources"], told._applied["n_sources"]
    older = pickle.loads(pickle.dumps(told))
    assert counts(older.predict(X)) == {2}
    assert counts(older.set_params(n_sources=1).predict(X)) == {1}
    assert counts(older.set_params(threshold=0.4).predict(X)) == {1}


def test_a_finder_follows_its_networks_count_unless_it_has_its_own():
    network = skdoa.load_pretrained(n_sources=1)
    assert counts(skdoa.DirectionFinder(estimator=network).fit(X).predict(X)) == {1}
    finder = skdoa.DirectionFinder(estimator=network, n_sources=2).fit(X)
    assert_allclose(finder.predict(X)[:, :2], y[:, :2], atol=1)
