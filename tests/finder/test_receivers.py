"""Receivers that lose coherence are named, and healthy captures that look like them are not."""

import io
import re
import warnings

import numpy as np
import pytest

import skdoa
from skdoa import UCA, ULA, Detections, DirectionFinder

FAULTS = {"clock", "delay", "mirrored"}
ARRAYS = pytest.mark.parametrize("array", [ULA(2), ULA(4), UCA(5, 0.35)], ids=repr)


def examine(array, x, snapshots=None, **params):
    """Stream samples as from a receiver, and return each scene's faults and the warnings."""
    pipe = io.BytesIO(x.T.astype("<c8").tobytes())
    recording = skdoa.io.read(pipe, dtype="cf32", n_sensors=len(x))
    finder = DirectionFinder(array, "bartlett", n_sources=1, sample_rate=1e6, **params)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = Detections.concatenate(list(finder.stream(recording, snapshots)))
    faults = ["".join(words & FAULTS) for words in found.flags]
    return faults, " ".join(str(warning.message) for warning in caught)


@ARRAYS
@pytest.mark.parametrize("lost", [7, 512, 6000])
def test_samples_lost_midway(radio, array, lost):
    x = radio.hear(array, 20, n=2**16 + lost, band=(-0.2, 0.2), sigma=0.5)
    x[-1, 2**14 : -lost] = x[-1, 2**14 + lost :]
    faults, said = examine(array, x[:, :-lost], 4096)
    assert faults == [""] * 4 + ["delay"] * 12
    assert f" {lost} samples apart" in said


def test_a_loss_late_in_a_long_stream_of_short_scenes(radio):
    x = np.tile(radio.hear(ULA(2), 20, n=2**14), 100)
    x[1, -(2**15) :] = np.roll(x[1], 100)[-(2**15) :]
    faults, _ = examine(ULA(2), x, 512)
    assert set(faults[:-72]) == {""} and set(faults[-56:]) == {"delay"}


@ARRAYS
@pytest.mark.parametrize(("hertz", "snapshots"), [(-40, 1024), (900, None), (21_000, 2048)])
@pytest.mark.parametrize("band", [(), (0.1, 0.1001)], ids=["wide", "narrow"])
def test_separate_clocks(radio, array, hertz, snapshots, band):
    x = radio.hear(array, 20, n=2**17, band=band)
    x[array.n_sensors // 2 :] *= np.exp(2j * np.pi * hertz / 1e6 * np.arange(2**17))
    faults, said = examine(array, x, snapshots)
    # The slowest drift takes a few cycles to show.
    assert set(faults[len(faults) * 3 // 4 if hertz == -40 else 0 :]) == {"clock"}
    assert hertz < 0 or float(re.search(r"by (\S+) Hz", said)[1]) == pytest.approx(hertz, rel=0.01)


@ARRAYS
@pytest.mark.parametrize("params", [{}, {"band": (9e4, 12e4)}, {"band": "scan"}], ids=str)
def test_i_and_q_exchanged(radio, array, params):
    x = radio.hear(array, 20, n=8192, band=(0.1, 0.11))
    x[1] = x[1].imag + 1j * x[1].real
    assert set(examine(array, x, **params)[0]) == {"mirrored"}


def test_a_weak_signal_shows_its_clocks_in_its_band(radio):
    x = radio.hear(ULA(2), 20, n=2**17, band=(0.1, 0.104), sigma=10)
    x[1] *= np.exp(2j * np.pi * 1e-4 * np.arange(2**17))
    assert examine(ULA(2), x, band=(1e5, 104e3))[0] == ["clock"]


def lookalikes(radio, n=4096):
    """Two sources whose coherences cancel between neighbours, and channels that share nothing."""
    t, (a, b, c) = np.arange(n), (radio.steer(ULA(2), angle) for angle in (-30, 30, 90))
    symbols = radio.rng.choice([-1, 1], n)
    thirds = [np.array([[1], [np.exp(2j * np.pi * k / 3)]]) for k in range(3)]
    edges = np.linspace(-0.5, 0.5, 4)
    spikes = np.zeros((2, n))
    spikes[[0, 1], [100, 700]] = 1000
    return {
        "tones": a * np.exp(0.3j * t) + b * np.exp(0.5j * t),
        "opposite tones": a * np.exp(0.3j * t) + b * np.exp(-0.3j * t),
        "real modulation": a * symbols + b * radio.signal(n),
        "adjacent bands": a * radio.signal(n, 0, 0.2) + b * radio.signal(n, 0.2, 0.4),
        "stepped bands": sum(v * radio.signal(n, *edges[k : k + 2]) for k, v in enumerate(thirds)),
        "time slots": np.hstack([v * radio.signal(n // 12) for v in thirds * 4]),
        "an echo": a * (s := radio.signal(n)) + b * np.roll(s, 40),
        "a passing source": ULA(2).steering(np.linspace(-90, 90, n)) * radio.signal(n),
        "spikes": spikes,
        "silence": 0 * c * t,
    }


def test_healthy_lookalikes_draw_no_flag(radio):
    for name, x in lookalikes(radio).items():
        assert examine(ULA(2), x + 0.1 * radio.noise(*x.shape))[0] == [""], name
    assert set(examine(ULA(2), radio.noise(2, 2**19), 256)[0]) == {""}


def test_a_weak_stream_is_still_tested_as_it_goes(radio):
    x = np.tile(radio.hear(ULA(2), 20, n=2**14, sigma=1.2), 160)
    x[1, -(2**20) :] = x[1, -(2**20) :].conj()
    faults, _ = examine(ULA(2), x, 2**14)
    assert set(faults[:96]) == {""} and set(faults[-32:]) == {"mirrored"}
