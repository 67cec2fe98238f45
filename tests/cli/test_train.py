import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdoa
from skdoa import UCA, ULA
from skdoa.datasets import Simulator, make_doa


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def train(cli):
    def run(line):
        status, _, err = cli("train", *line.split(), "--epochs", 1, "--seed", 0)
        assert status == 0, err
        return skdoa.load("new.skdoa")

    return run


def labelled(array, angle, **extras):
    X, y = make_doa(8, array=array, doas=[angle], clean_share=1, snr_db=25, random_state=0)
    np.savez("s.npz", X=X, y=y, **extras)
    return X


@pytest.mark.parametrize(
    ("flags", "extras", "spacing"),
    [("--spacing 0.5", {}, 0.5), ("", {"spacing": 0.5}, 0.5), ("", {}, 0.3)],
)
def test_a_stated_spacing_replaces_that_of_init(train, flags, extras, spacing):
    skdoa.load_pretrained(array=ULA(8, 0.3)).save("old.skdoa")
    X = labelled(ULA(8, spacing), 20, **extras)
    network = train(f"s.npz -o new.skdoa --init old.skdoa {flags}")
    assert_allclose(network.predict(X, n_sources=1)[:, 0], 20, atol=1)


def test_a_saved_network_keeps_its_kind_and_array(train, monkeypatch):
    labelled(UCA(5, 0.4), 150)
    first = train("s.npz -o new.skdoa --method fc --width 0.03 --circle 0.4 --frequency 299792458")
    assert_allclose(first.array_.positions, UCA(5, 0.4).positions, atol=1e-9)
    drawn, sample = [], Simulator.sample
    monkeypatch.setattr(Simulator, "sample", lambda *a: drawn.append(a[0]) or sample(*a))
    second = train("new.skdoa --init new.skdoa --max-time 0.2")
    assert (type(second), second.array_) == (skdoa.FCEstimator, first.array_)
    assert np.ptp(drawn[-1].field_of_view) > 350


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--circle 0.2", "--frequency"),
        ("--circle 0.2 --spacing 0.5", "--spacing does not apply"),
        ("--frequency 1e9", "--frequency does not apply"),
        ("--init beamspace --elevation", "takes no elevation"),
        ("--init beamspace --circle 0.2 --frequency 433e6", "uniform linear"),
        ("--init beamspace --epochs 0", "at least 1"),
        ("--init missing.skdoa", "saved file"),
    ],
)
def test_refusals(refusal, flags, message):
    labelled(ULA(5), 20)
    assert message in refusal("train", "s.npz", *flags.split())


def test_a_simulated_file_brings_its_array(cli, train):
    ring = ("--sensors", 5, "--circle", 0.4, "--frequency", 299792458)
    assert cli("simulate", "s.npz", "--scenes", 8, *ring)[0] == 0
    network = train("s.npz -o new.skdoa --method fc --width 0.03")
    assert_allclose(network.array_.positions, UCA(5, 0.4).positions, atol=1e-9)


def test_any_array_is_fine_tuned_on_two_angles(cli, train):
    sky = ("--panel", 2, 3, "--elevation", 30, 80)
    assert cli("simulate", "s.npz", "--scenes", 8, *sky)[0] == 0
    network = train("s.npz -o new.skdoa --init any-array")
    assert (type(network), network.elevation) == (skdoa.AnyArrayEstimator, (30, 80))
    assert_allclose(network.array_.positions, skdoa.URA(2, 3).positions)
    assert network.training_record_["scenes_seen"] == 8
