import pickle
import random
import signal
import subprocess
import sys

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skdoa
from skdoa.datasets import Scenes, Simulator, make_doa
from skdoa.neural.training.augmentation import mirror_half, shuffle_snapshots
from skdoa.neural.training.feeds import FixedFeed

SMALL = Simulator(n_sensors=4, n_snapshots=5, n_sources=1, clean_share=1, snr_db=(5, 40))
X, y = make_doa(40, n_sensors=4, n_snapshots=5, n_sources=1, random_state=0)


def tiny(**params):
    return skdoa.FCEstimator(
        **{"width": 0.03, "epochs": 2, "optimizer": "adam", "random_state": 0} | params
    )


def same_weights(first, second):
    pairs = zip(first.model_.get_weights(), second.model_.get_weights(), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


@pytest.fixture(scope="module")
def narrow_dafc():
    # Real receivers have phase errors, so the training scenes do too.
    network = skdoa.DAFCEstimator(width=0.08, epochs=6, random_state=0)
    return network.fit_simulator(SMALL.replace(phase_error_deg=(0, 25)))


def test_small_dafc_learns(narrow_dafc):
    scenes = SMALL.sample(500, random_state=99)
    errors = abs(narrow_dafc.predict(scenes.X, n_sources=1)[:, 0] - scenes.y[:, 0])
    assert np.median(errors) < 2
    assert (
        narrow_dafc.training_record_["scenes_seen"] == narrow_dafc.history_["scenes"][-1] >= 60_000
    )


def test_small_dafc_finds_measured_sources(narrow_dafc, sdr_sweep):
    scenes, truth = sdr_sweep
    assert_allclose(narrow_dafc.predict(scenes, n_sources=1)[:, 0], truth, atol=8)


KILLED_RUN = """
import os, signal, sys
import skdoa
from skdoa.datasets import Simulator

class Doomed(Simulator):
    calls = 0
    def sample(self, *arguments):
        Doomed.calls += 1
        if Doomed.calls == 20:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().sample(*arguments)
Doomed.__name__ = "Simulator"

network = skdoa.CNNEstimator(**{params!r}, checkpoint_dir=sys.argv[1])
network.fit_simulator(Doomed(n_sensors=4, n_snapshots=5))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_killed_run_resumes_to_the_same_weights(tmp_path):
    params = {
        "width": 0.03,
        "epochs": 6,
        "scenes_per_epoch": 1024,
        "batch_size": 256,
        "random_state": 0,
    }
    script = KILLED_RUN.format(params=params)
    (tmp_path / "notes.txt").write_text("mine")
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr

    simulator = Simulator(n_sensors=4, n_snapshots=5)
    stranger = skdoa.CNNEstimator(**params, checkpoint_dir=tmp_path).set_params(epochs=1)
    assert stranger.fit_simulator(simulator).training_record_["resumptions"] == 0
    resumed = skdoa.CNNEstimator(**params, checkpoint_dir=tmp_path).fit_simulator(simulator)
    assert resumed.training_record_["resumptions"] == 1
    assert same_weights(resumed, skdoa.CNNEstimator(**params).fit_simulator(simulator))
    assert len(resumed.history_["loss"]) == 6
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_seed_fixes_the_model_and_globals_are_untouched():
    def global_state():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return (
            random.getstate(),
            numpy_state[1].tolist(),
            numpy_state[2],
            keras.config.dtype_policy().name,
        )

    before = global_state()
    first = tiny(precision="bfloat16").fit(X, y)
    assert global_state() == before
    assert same_weights(first, clone(first).fit(X, y))
    assert not same_weights(first, clone(first).set_params(random_state=1).fit(X, y))


def test_max_time_alone_sets_the_length_and_the_schedule(capsys):
    network = tiny(epochs=None, max_time=3, verbose=True).fit(X, y)
    assert network.training_record_["seconds"] >= 3
    assert network.history_["learning_rate"][-1] < 1e-5
    out, err = capsys.readouterr()
    assert not out and "left" in err


def test_plateau_decay_and_early_stopping_wait_for_the_last_weight_update():
    stalled = tiny(
        epochs=20, learning_rate=1e-30, schedule="plateau", plateau_patience=2, patience=1
    )
    history = stalled.fit(X, y).history_
    assert len(history["loss"]) == 13
    assert len(set(history["val_loss"])) == 1
    assert history["learning_rate"][-1] / 1e-30 == pytest.approx(0.905**5)


def test_paper_recipe():
    params = skdoa.DAFCEstimator.paper_recipe().get_params()
    assert params["epochs"] * params["scenes_per_epoch"] == 5_000_000
    network = skdoa.DAFCEstimator.paper_recipe(width=0.03, epochs=1, scenes_per_epoch=512)
    raw = network.fit_simulator(SMALL)
    assert raw.history_["learning_rate"] == [1e-3]
    assert abs(raw.spectrum(X) - raw.spectrum(10 * X)).max() > 1e-3


def test_a_fit_leaves_nothing_in_tensorflows_caches():
    from tensorflow.python.framework.ops import _gradient_registry

    before = len(_gradient_registry.list())
    first, second = (tiny(epochs=epochs).fit(X, y).model_ for epochs in (6, 1))
    assert len(_gradient_registry.list()) == before
    assert [v.path for v in first.variables] == [v.path for v in second.variables]


def test_partial_fit_accumulates():
    network = tiny(learning_rate=0.01, augment=False)
    for _ in range(8):
        network.partial_fit(X, y)
    assert network.training_record_["scenes_seen"] == 320
    assert network.history_["loss"][-1] < 0.9 * network.history_["loss"][0]


def test_partial_fit_that_diverges_loses_nothing():
    network, twin = (tiny().partial_fit(X, y) for _ in range(2))
    with pytest.raises(FloatingPointError, match="diverged"):
        network.set_params(learning_rate=3e38).partial_fit(X, y)
    assert_array_equal(network.spectrum(X), twin.spectrum(X))
    # The optimiser's state is back too.
    network.set_params(learning_rate=None)
    assert same_weights(network.partial_fit(X, y), twin.partial_fit(X, y))
    assert network.history_["loss"] == twin.history_["loss"]


def test_partial_fit_follows_the_loss_schedule_and_a_new_optimizer():
    network = tiny(epochs=4, betas=[1], weight_interval=0.5, learning_rate=1e-30, augment=False)
    for _ in range(2):
        network.partial_fit(X, y)
    history = pickle.loads(pickle.dumps(network)).partial_fit(X, y).history_
    # Validation always has the final weights, which here are 1.
    ratios = np.divide(history["loss"], history["val_loss"])
    assert ratios[0] == pytest.approx(ratios[1]) and ratios[0] > 1.5
    assert ratios[2] == pytest.approx(1)

    network.set_params(optimizer="muon", learning_rate=0.01)
    anew = pickle.loads(pickle.dumps(network))
    assert same_weights(network.partial_fit(X, y), anew.partial_fit(X, y))


def test_interference_directions_reach_the_loss():
    assert not same_weights(tiny().fit(X, y), tiny().fit(X, y, interference_doa=np.zeros(40)))


def test_init_starts_from_saved_weights_and_survives_clone(narrow_dafc, tmp_path):
    narrow_dafc.save(tmp_path / "start.skdoa")
    tuned = clone(
        skdoa.DAFCEstimator(
            init=tmp_path / "start.skdoa", epochs=1, optimizer="adam", learning_rate=1e-9
        )
    )
    assert_allclose(tuned.fit(X, y).spectrum(X), narrow_dafc.spectrum(X), atol=1e-4)
    assert tuned.training_record_["continued_from"] == narrow_dafc.training_record_
    with pytest.raises(ValueError, match="width=1"):
        clone(tuned).set_params(width=1).fit(X, y)
    with pytest.raises(ValueError, match="5 snapshots"):
        clone(tuned).fit(X[..., :3], y)
    with pytest.raises(ValueError, match="holds a DAFCEstimator"):
        skdoa.FCEstimator(init=tuned.init).fit(X, y)


def test_augmentation_keeps_the_labels_true():
    scenes, angles = make_doa(50, n_sources=1, clean_share=1, snr_db=30, random_state=0)
    rng = np.random.default_rng(0)
    changed = mirror_half(shuffle_snapshots(Scenes(scenes, angles, {}), rng), rng)
    sign = (changed.y / angles)[:, 0]
    assert set(sign) == {-1, 1}
    assert not np.allclose(abs(changed.X[sign > 0]), abs(scenes[sign > 0]))
    assert skdoa.MUSICEstimator(n_sources=1).fit(changed.X).score(changed.X, changed.y) == 1


def test_each_epoch_reshuffles_all_but_the_held_out_scenes():
    numbers = np.arange(40.0)[:, None]
    feed = FixedFeed(
        Scenes(X, numbers, {}), lambda s: s.y, augment=None, batch_size=12, hold_out=True
    )
    first, second = (
        np.vstack([feed.training(0, 3 * epoch + i) for i in range(3)]) for epoch in (0, 1)
    )
    assert (first != second).any()
    assert_array_equal(np.sort(np.vstack([second, feed.validation(0)[0]]), axis=0), numbers)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X,), "requires y"),
        ((X, y + 100), "outside the grid"),
        ((X, y[:5]), "5 rows"),
        ((X, np.tile([0, 10, 20, 30], (40, 1))), "more than 4 sensors"),
        ((X.swapaxes(1, 2), y + 100), "outside the grid"),
    ],
)
def test_refused_fit_keeps_the_earlier_model(narrow_dafc, arguments, message):
    before = narrow_dafc.predict(X)
    with pytest.raises(ValueError, match=message):
        narrow_dafc.fit(*arguments)
    assert_array_equal(narrow_dafc.predict(X), before)


def test_wrong_shapes(narrow_dafc):
    with pytest.raises(ValueError, match="3 snapshots.*exactly 5"):
        narrow_dafc.predict(X[..., :3])
    with pytest.raises(ValueError, match="swapped"):
        narrow_dafc.predict(X.swapaxes(1, 2))
