"""A network's geometry is never lost, and a parameter changed after fit is applied or refused."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa import UCA, ULA, URA, SensorArray
from skdoa.datasets import Simulator, make_doa

TINY = {"width": 0.03, "epochs": 1, "optimizer": "adam", "precision": "float32", "random_state": 0}


def one_source(array, angle):
    return make_doa(8, array=array, doas=[angle], clean_share=1, snr_db=25, random_state=0)


def test_fit_keeps_the_geometry_of_fit_simulator(tmp_path):
    array = ULA(8, 0.45)
    X, y = one_source(array, 50)
    network = skdoa.BeamspaceDAFCEstimator(init="beamspace", epochs=0)
    network.fit_simulator(Simulator(array=array)).save(tmp_path / "m.skdoa")
    started = skdoa.BeamspaceDAFCEstimator(init=tmp_path / "m.skdoa", epochs=0)
    for again in (network, skdoa.load(tmp_path / "m.skdoa"), started):
        assert_allclose(again.fit(X, y).predict(X)[:, 0], 50, atol=0.5)
    assert started.set_params(array=ULA(8)).fit(X, y).array_ == ULA(8)


@pytest.mark.parametrize("change", [setattr, lambda e, name, value: e.set_params(**{name: value})])
@pytest.mark.parametrize(
    ("name", "value"), [("array", ULA(16, 0.3)), ("grid", [-9, 0, 9]), ("width", 0.5)]
)
def test_a_change_that_needs_training_is_refused_until_undone(change, name, value):
    X, network = one_source(ULA(16), 20)[0], skdoa.load_pretrained("fc")
    before = network.spectrum(X)
    change(network, name, value)
    for call in (network.predict, network.spectrum, pickle.loads(pickle.dumps(network)).predict):
        with pytest.raises(ValueError, match="from scratch"):
            call(X)
    change(network, name, None)
    assert_array_equal(network.spectrum(X), before)


def test_an_assigned_array_takes_effect():
    network = skdoa.load_pretrained()
    network.array = ULA(8, 0.3)
    assert_allclose(network.predict(one_source(ULA(8, 0.3), 20)[0])[:, 0], 20, atol=0.5)


@pytest.mark.parametrize("params", [{"array": UCA(8, 0.6)}, {"grid": [0, 90, 120]}])
def test_a_refused_change_leaves_nothing_set(params):
    network = skdoa.load_pretrained(array=ULA(8, 0.3))
    before = network.get_params()
    with pytest.raises(ValueError, match=r"uniform linear|broadside"):
        network.set_params(threshold=0.9, **params)
    assert network.get_params() == before
    assert_allclose(network.predict(one_source(ULA(8, 0.3), 20)[0])[:, 0], 20, atol=0.5)


class Named(SensorArray):
    pass


class Reversed(ULA):
    def steering(self, angles, elevation=None):
        return super().steering(angles, elevation).conj()


def test_own_steering_is_refused_where_it_would_be_ignored(tmp_path):
    with pytest.raises(ValueError, match="own steering"):
        skdoa.load_pretrained("beamspace", array=Reversed(6))
    network = skdoa.FCEstimator(array=Reversed(6), checkpoint_dir=tmp_path, **TINY)
    network.fit(*one_source(Reversed(6), 20))
    with pytest.raises(ValueError, match=r"cannot be saved.*pickle"):
        network.save(tmp_path / "m.skdoa")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("array", [Named([[0, 0, 0], [0.4, 0, 0.1], [0, 0.4, 0.3]]), URA(2, 3)])
def test_any_geometry_is_saved(array, tmp_path):
    X, y = one_source(array, 20)
    network = skdoa.FCEstimator(array=array, **TINY).fit(X, y)
    network.save(tmp_path / "m.skdoa")
    loaded = skdoa.load(tmp_path / "m.skdoa")
    assert isinstance(array, type(loaded.array_))
    assert_array_equal(loaded.array_.positions, array.positions)
    assert_array_equal(loaded.spectrum(X), network.spectrum(X))


def test_two_angles_are_trained_on_and_saved(tmp_path):
    array = URA(3, 3)
    X, y = make_doa(8, array=array, doas=[[120, 50]], clean_share=1, snr_db=25, random_state=0)
    network = skdoa.load_pretrained(array=array, elevation=(20, 80), epochs=1, optimizer="adam")
    network.fit(X, y).save(tmp_path / "m.skdoa")
    loaded = skdoa.load(tmp_path / "m.skdoa")
    assert (loaded.array, loaded.elevation) == (array, (20, 80))
    assert_array_equal(loaded.grid_, network.grid_)
    assert_array_equal(loaded.predict(X), network.predict(X))
    assert_allclose(loaded.predict(X, n_sources=1)[:, :1], y, atol=2)


def test_a_pipeline_gives_its_calibrator_the_networks_array():
    array = ULA(8, 0.3)
    gains = np.exp(1j * np.arange(8) ** 2)[:, None]
    calibrator = skdoa.Calibrator(angle=40).fit(gains * one_source(array, 40)[0])
    X = calibrator.transform(gains * one_source(array, -20)[0])
    for name in ("beamspace", "any-array"):
        network = skdoa.load_pretrained(name, array=array)
        assert_allclose(network.predict(X, n_sources=1)[:, 0], -20, atol=1)


def test_elevations_are_refused_by_a_network_of_azimuth():
    simulator = Simulator(array=URA(2, 3), elevation=True)
    with pytest.raises(ValueError, match=r"simulator's y must be \(n_scenes, n_sources\),"):
        skdoa.FCEstimator(**TINY).fit_simulator(simulator)


def test_threshold_is_tuned_without_training():
    X, y = make_doa(40, random_state=0)
    network = skdoa.load_pretrained(epochs=0)
    search = GridSearchCV(network, {"threshold": [0.001, 0.5]}, cv=2).fit(X, y)
    scores = [clone(network).set_params(threshold=t).fit(X).score(X, y) for t in (0.001, 0.5)]
    assert_allclose(search.cv_results_["mean_test_score"], scores)
    assert scores[0] < scores[1] == network.score(X, y)
    assert search.best_estimator_.training_record_ == network.training_record_
