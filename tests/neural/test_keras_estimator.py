import pickle
import random

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa.datasets import Simulator
from skdoa.neural import KerasEstimator, model_inputs

GRID = np.arange(-60.0, 61, 2)
SIMULATOR = Simulator(n_sensors=6, n_snapshots=8, n_sources=1, clean_share=1, snr_db=25)
SCENES = SIMULATOR.sample(40, random_state=0)
X, y = SCENES.X, SCENES.y


def beam_powers(scenes):
    steering = np.exp(1j * np.pi * np.outer(np.arange(6), np.sin(np.radians(GRID))))
    return (abs(steering.conj().T @ scenes) ** 2).mean(axis=2) / 36


def dense(shape, n_grid, **options):
    return keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(n_grid, **options)])


def beamformer():
    """A model with no weights, whose answer is Bartlett's."""
    return keras.Sequential([keras.Input((len(GRID),)), keras.layers.Rescaling(20, -15)])


def brief(model=dense, **params):
    return KerasEstimator(model, **{"grid": GRID, "epochs": 1, "random_state": 0} | params)


def test_it_learns_from_a_simulator_and_keeps_its_answers_in_a_pickle():
    def kernel(estimator):
        return estimator.model_.get_weights()[0]

    settings = {"scenes_per_epoch": 12_000, "learning_rate": 0.2, "n_sources": 1}
    network = brief(features=beam_powers, **settings).fit_simulator(SIMULATOR)
    assert network.score(X, y) > 0.8
    assert_array_equal(network.detect(X).angles, network.predict(X))
    again = pickle.loads(pickle.dumps(network))
    assert_array_equal(again.spectrum(X), network.spectrum(X))
    assert not np.array_equal(kernel(again.partial_fit(X, y)), kernel(network))
    with pytest.raises(ValueError, match="needs training"):
        network.set_params(features=None).predict(X)


def test_a_trained_model_is_taken_as_it_is_and_can_be_searched():
    network = brief(beamformer(), features=beam_powers, epochs=0)
    search = GridSearchCV(network, {"threshold": [1, 0.5]}, cv=2).fit(X, y)
    assert_array_equal(search.cv_results_["mean_test_score"], [0, 1])
    finder = skdoa.DirectionFinder(estimator=search.best_estimator_).fit(X)
    assert_allclose(finder.predict(X)[:, 0], y[:, 0], atol=1.5)


def test_training_starts_from_a_copy_of_a_given_model():
    model = dense(None, len(GRID))
    model.build((None, 8, 12))
    before = model.get_weights()[0]
    after = brief(model, learning_rate=1e-3).fit(X, y).model_.get_weights()[0]
    assert_array_equal(model.get_weights()[0], before)
    assert 0 < abs(after - before).max() < 2e-3


def test_the_seed_fixes_unseeded_layers_and_no_global_state():
    state = random.getstate()
    first, second, other = (clone(brief(random_state=seed)).fit(X, y) for seed in (0, 0, 1))
    assert_array_equal(first.spectrum(X), second.spectrum(X))
    assert abs(first.spectrum(X) - other.spectrum(X)).max() > 0.1
    assert random.getstate() == state


def test_several_inputs_an_own_loss_and_the_models_penalties():
    class Pair(keras.Model):
        def __init__(self, shapes, n_grid):
            super().__init__()
            assert shapes == [(48,), (48,)]
            self.out = keras.layers.Dense(
                n_grid, bias_initializer="ones", bias_regularizer=keras.regularizers.L1(1)
            )

        def call(self, inputs):
            return self.out(inputs[0] * inputs[1])

    def parts(scenes):
        return [part.reshape(len(scenes), -1) for part in (scenes.real, scenes.imag)]

    network = brief(Pair, features=parts, loss=lambda targets, logits: 0 * logits + 7).fit(X, y)
    assert network.history_["loss"] == pytest.approx([7 + len(GRID)])
    assert len(model_inputs(network, X)) == 2


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"model": None}, "model must be"),
        ({"model": lambda shape, n: "dense"}, "must return"),
        ({"model": lambda shape, n: dense(shape, 3)}, r"\(None, 61\)"),
        ({"model": lambda shape, n: dense(shape, n, activation="sigmoid")}, "logits"),
        ({"features": lambda scenes: scenes}, "real arrays"),
        ({"loss": "mse"}, "loss must be"),
        ({"epochs": 0}, "trained Keras model"),
    ],
)
def test_refusals(params, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        brief(**params).fit(X, y)


def test_it_cannot_be_saved_without_its_code(tmp_path):
    with pytest.raises(TypeError, match="Pickle"):
        brief().save(tmp_path / "mine.skdoa")
