import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdoa
from skdoa.datasets import make_doa

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = FIXTURES / "v1-dafc.skdoa"


def rewritten(path, weights=None, **changes):
    with zipfile.ZipFile(SAVED) as old, zipfile.ZipFile(path, "w") as new:
        new.writestr("estimator.json", json.dumps(json.loads(old.read("estimator.json")) | changes))
        new.writestr("weights.npz", weights or old.read("weights.npz"))
    return path


def test_round_trip_keeps_everything(tmp_path):
    array, grid = skdoa.UCA(5, 0.4), np.arange(-180, 180, 5)
    X, y = make_doa(20, array=array, random_state=0)
    network = skdoa.FCEstimator(
        array=array,
        grid=grid,
        width=np.float32(0.03),
        epochs=np.int64(1),
        optimizer="adam",
        random_state=np.random.default_rng(0),
        checkpoint_dir=tmp_path,
    ).fit(X, y)
    network.save(tmp_path / "é x.skdoa")
    loaded = skdoa.load(tmp_path / "é x.skdoa")
    assert_array_equal(loaded.spectrum(X), network.spectrum(X))
    assert (loaded.array, loaded.grid) == (array, grid.tolist())
    assert (loaded.history_, loaded.training_record_) == (
        network.history_,
        network.training_record_,
    )


@pytest.mark.parametrize("name", ["dafc", "cnn", "fc", "beamspace"])
def test_format_1_estimators_give_what_they_gave(name):
    X = skdoa.io.read(FIXTURES / "v1-dataset.npz").to_array()
    expected = np.load(FIXTURES / "v1-spectra.npz")[name]
    assert_allclose(
        skdoa.load(FIXTURES / f"v1-{name}.skdoa").spectrum(X), expected, rtol=1e-3, atol=1e-6
    )


def test_format_1_dataset_and_calibration(estimate):
    found = estimate(FIXTURES / "v1-dataset.npz", "--method", "music", "--sources", 1)
    assert_allclose(list(found.values()), [[20]] * 3, atol=0.5)
    calibrator = skdoa.Calibrator.load(FIXTURES / "v1-calibration.json")
    assert_allclose(calibrator.gains_, 1, atol=0.02)
    assert (calibrator.angle, calibrator.array) == (20, skdoa.ULA(4, 0.4))


def test_a_format_2_estimator_gives_what_it_gave():
    network = skdoa.load(FIXTURES / "v2-any-array.skdoa")
    assert (network.array, network.threshold) == (skdoa.URA(2, 3), 0.4)
    assert tuple(network.elevation) == (20, 80)
    waves = np.random.default_rng(0).normal(size=(7, 128)).view(complex)
    found = network.detect([network.array.steering([70], [45]) @ waves[:1] + 0.1 * waves[1:]], 1)
    assert_allclose(found.angles[0, 0], [69.783, 44.999], atol=0.01)
    assert_allclose(found.confidence[0, 0], 0.985, atol=0.002)


def test_newer_file(tmp_path):
    with pytest.raises(ValueError, match="newer skdoa.*Upgrade"):
        skdoa.load(rewritten(tmp_path / "new.skdoa", format_version=99))


@pytest.mark.parametrize(
    "changes",
    [
        {"class": "os.system"},
        {"params": {"array": None, "surprise": 1}},
        {"architecture": {"width": 1e6, "sizes": {}}},
        {"grid": [0, 1, 2]},
        {"format_version": "one"},
        {"weights": b"junk"},
    ],
)
def test_altered_file(tmp_path, changes):
    with pytest.raises(ValueError, match="damaged"):
        skdoa.load(rewritten(tmp_path / "bad.skdoa", **changes))


@pytest.mark.parametrize("keep", [0, 0.5, 0.99])
def test_truncated_file(tmp_path, keep):
    content = SAVED.read_bytes()
    (tmp_path / "cut.skdoa").write_bytes(content[: int(keep * len(content))])
    with pytest.raises(ValueError, match="damaged"):
        skdoa.load(tmp_path / "cut.skdoa")


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    weights = io.BytesIO()
    np.savez(weights, np.array([Trap()]))
    (tmp_path / "pickle.skdoa").write_bytes(pickle.dumps(Trap()))
    for path in (rewritten(tmp_path / "trap.skdoa", weights.getvalue()), tmp_path / "pickle.skdoa"):
        with pytest.raises(ValueError, match="damaged"):
            skdoa.load(path)
    assert not (tmp_path / "sprung").exists()


def test_failed_save_spares_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "mine.skdoa").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        skdoa.load(SAVED).save(tmp_path / "mine.skdoa")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
