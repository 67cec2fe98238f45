import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from skdoa import UCA, ULA, SensorArray
from skdoa.datasets import make_doa
from skdoa.io import frame
from skdoa.preprocessing import check_channels, describe_faults, usable_channels

LINE = ULA(5, 0.4)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5


def heard(array=LINE, angles=(25,), n=1024):
    return array.steering(angles) @ noise(len(angles), n, seed=1) + 0.1 * noise(array.n_sensors, n)


def clip(x, limit):
    return x.view(float).clip(-limit, limit).view(x.dtype)


def spoil(x, channel, fault):
    x, own = x.copy(), noise(x.shape[1], seed=2)
    own = own if x.dtype.kind == "c" else own.real
    x[channel] = {
        "dead": 0,
        "unplugged": 0.1 * own,
        "hissing": x[channel] + 2 * own,
        "duplicated": x[channel - 1],
        "clipped": clip(x[channel], 0.8),
    }[fault]
    return x


FAULTS = ["dead", "unplugged", "hissing", "duplicated", "clipped"]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("array", [LINE, UCA(6, 0.45), ULA(16)], ids=repr)
@given(channel=st.integers(0, 4), gain=st.sampled_from([1e-30, 1, 1e30]))
def test_each_fault_is_named_at_any_scale(array, fault, channel, gain):
    x = gain * spoil(heard(array), channel, fault)
    found = check_channels(np.stack([heard(array), x]), array)
    expected = [fault * (c == channel) for c in range(array.n_sensors)]
    assert found.tolist() == [[""] * array.n_sensors, expected]


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_of_waveforms(fault):
    sound = noise(16010, seed=1).real
    x = (
        np.array([sound[lag : lag + 16000] for lag in (0, 3, 9, 5, 2)])
        + 0.05 * noise(5, 16000).real
    )
    assert not check_channels(x).astype(bool).any()
    twin = fault * (fault == "duplicated")
    assert check_channels(spoil(x, 2, fault)).tolist() == [["", twin, fault, "", ""]]


def test_a_stuck_converter_is_dead_and_an_offset_does_not_hide_a_loose_cable():
    x = heard()
    x[1] = 0.3 - 0.2j
    x[4] = 0.1 * noise(1024, seed=3)
    assert check_channels(x + 0.4).tolist() == [["", "dead", "", "", "unplugged"]]


TONE = np.exp(2j * np.pi * np.arange(1024) / 64)
QPSK = 1j ** np.random.default_rng(0).integers(4, size=1024) * (1 + 1j)
HEALTHY = {
    "noise through unequal gains": noise(50, 5, 256) * [[2], [1], [0.5], [1], [0.7]],
    "few snapshots": noise(500, 4, 5),
    "coarse samples": (0.7 * noise(50, 4, 256)).round(),
    "silence": np.zeros((4, 100), complex),
    "no noise, at broadside": np.ones((5, 1)) * noise(256),
    "no noise, repeating": ULA(5).steering([30]) * noise(256),
    "no noise, two repeating": ULA(5).steering([0, 30]) @ noise(2, 256),
    "a tone": LINE.steering([10]) * TONE,
    "a quantised tone": (100 * LINE.steering([10]) * np.exp(0.1j * np.arange(9999))).round(),
    "a constellation": LINE.steering([10]) * QPSK,
    "phases against channel 0": ULA(5).steering(np.linspace(-40, 40, 200)),
    "a still target": LINE.steering([10]) + 0.1 * noise(5, 256),
    "the paper's mix": make_doa(300, n_snapshots=64, random_state=0)[0],
    "more sources than sensors": heard(ULA(4), np.linspace(-55, 55, 7)),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_captures_pass(name):
    assert not check_channels(HEALTHY[name]).astype(bool).any()


@pytest.mark.parametrize("array", [ULA(4), ULA(5), ULA(8), UCA(5, 0.4)], ids=repr)
@pytest.mark.parametrize("angles", [(-30, 30), (0, 42), (10, 25)])
def test_coherent_sources_may_cancel_at_any_antenna(array, angles):
    first, second = array.steering(angles).T
    waves = first - second * (first / second)[:, None]
    X = waves[..., None] * noise(1024, seed=1) + 0.1 * noise(array.n_sensors, 1024)
    assert not check_channels(X, array).astype(bool).any()


def test_measured_recordings_pass(shared, sdr_sweep):
    line, panel = (
        np.load(shared / f"recordings/{n}/captures.npz") for n in ("usrp-line", "ble-panel")
    )
    captures = [
        (sdr_sweep[0], None),
        (line["X"], None),
        (panel["X"], SensorArray(panel["positions"])),
    ]
    for path in (shared / "recordings").glob("mic-*/*.wav"):
        sound = soundfile.read(path)[0].T
        captures += [(sound, None), (frame(sound, 4000), None)]
    assert len(captures) == 11
    assert not any(check_channels(*capture).astype(bool).any() for capture in captures)


def test_words_and_choices():
    assert describe_faults(["", ""]) == ""
    assert describe_faults(["dead", "", "hissing"], [4, 5, 6]).startswith("channel 4 is dead")
    faults = [["dead", "", "", "clipped"], ["dead", "dead", "", ""], ["", "", "", "clipped"]]
    assert usable_channels(faults).tolist() == [[0, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 0]]
    with pytest.raises(ValueError, match="the array has 4"):
        check_channels(heard(), ULA(4))
