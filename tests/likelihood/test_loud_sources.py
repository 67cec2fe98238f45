"""Channel gains, pulses and coherent pairs, in scenes built here from plane waves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skdoa import UCA, ULA, URA
from skdoa.datasets import Simulator
from skdoa.directions import direction_space, unit_vectors
from skdoa.likelihood import Manifold, condense, find_loud_sources

RING, WIDE_RING = UCA(5, 0.34), UCA(8, 0.59)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def waves(array, azimuths, elevations=None):
    return np.exp(2j * np.pi * array.xyz @ unit_vectors(azimuths, elevations).swapaxes(-1, -2))


def receive(rng, steering, signals):
    return steering @ signals + noise(rng, len(signals), steering.shape[-2], signals.shape[2])


def examine(array, X, elevation=None):
    manifold = Manifold(direction_space(array, elevation=elevation))
    groups, singles = condense(X)
    loud = find_loud_sources(manifold, groups, singles)
    angles = manifold.space.to_angles(loud.known.directions)
    return loud, angles, loud.known.powers * groups.scale[:, None] ** 2


def unexplained(array, errors):
    """The RMS of log gains, less the constant and the phase slopes that a direction absorbs."""
    logs = np.log(errors) - np.log(errors).mean(axis=1, keepdims=True)
    centred = array.xyz - array.xyz.mean(axis=0)
    phases = logs.imag - logs.imag @ centred @ np.linalg.pinv(centred)
    return np.sqrt(np.mean(logs.real**2 + phases**2, axis=1))


@pytest.mark.parametrize("levels_db", [(50, 10), (50, 48, 10)], ids=["one jammer", "two"])
@pytest.mark.parametrize("array", [ULA(8), WIDE_RING, URA(3, 3, 0.4)], ids=["line", "ring", "grid"])
def test_a_jammer_shows_the_channels_gains(array, levels_db):
    rng, n, elevation = np.random.default_rng(0), len(levels_db), isinstance(array, URA) or None
    gains = np.exp(0.1 * noise(rng, 20, array.n_sensors))
    steering = waves(array, [-50, 10, 55][:n], [30, 60, 40][:n] if elevation else None)
    signals = noise(rng, 20, n, 200) * 10 ** (np.c_[list(levels_db)] / 20)
    loud = examine(array, receive(rng, gains[..., None] * steering, signals), elevation)[0]
    assert np.median(unexplained(array, gains)) > 0.07
    assert np.percentile(unexplained(array, loud.gains / gains), 90) < 0.025


@pytest.mark.parametrize(
    ("azimuths", "levels_db", "n_snapshots"),
    [([20], [60], 500), ([20, 23], [50, 50], 500), ([-40, 20], [60, 5], 12), ([20], [40], 1)],
    ids=["one", "close pair", "short record", "one snapshot"],
)
def test_perfect_channels_are_left_alone(azimuths, levels_db, n_snapshots):
    rng = np.random.default_rng(1)
    signals = noise(rng, 30, len(azimuths), n_snapshots) * 10 ** (np.c_[levels_db] / 20)
    loud, _, powers = examine(WIDE_RING, receive(rng, waves(WIDE_RING, azimuths), signals))
    assert np.abs(loud.gains - 1).max() < 0.003 and not powers.any()


def test_an_uncalibrated_array_is_not_bent_into_a_plane_wave():
    rng = np.random.default_rng(2)
    gains = np.exp(2j * np.pi * rng.random((20, 8, 1)))
    X = receive(rng, gains * waves(WIDE_RING, [20]), 100 * noise(rng, 20, 1, 100))
    assert (examine(WIDE_RING, X)[0].gains == 1).all()


def test_errors_below_the_background_are_left_alone():
    rng, array = np.random.default_rng(2), UCA(16, 1.1)
    gains, around = np.exp(0.2 * noise(rng, 10, 16, 1)), np.arange(0, 360, 24)
    signals = noise(rng, 10, 15, 400) * np.c_[[300] + [70] * 14]
    assert (examine(array, receive(rng, gains * waves(array, around), signals))[0].gains == 1).all()


@pytest.mark.parametrize(("n_snapshots", "length"), [(200, 20), (3000, 300), (20_000, 40)])
def test_a_pulse_is_found_beside_a_steady_source(n_snapshots, length):
    rng = np.random.default_rng(3)
    signals = 3 * noise(rng, 4, 2, n_snapshots)
    signals[:, 0] = 300 * (np.arange(n_snapshots) < length) * np.exp(1j * np.arange(n_snapshots))
    loud, angles, powers = examine(RING, receive(rng, waves(RING, [70, -100]), signals))
    assert not loud.coherent.any() and not powers[:, 1:].any()
    np.testing.assert_allclose(angles[:, 0], 70, atol=0.2)
    np.testing.assert_allclose(powers[:, 0], 300**2, rtol=0.15)


@pytest.mark.parametrize("array", [ULA(8), RING], ids=["line", "ring"])
@pytest.mark.parametrize("n_snapshots", [16, 200])
def test_spiky_interference_is_no_pulse_and_no_error(array, n_snapshots):
    conditions = {"n_sources": 0, "clean_share": 0, "inr_db": 30, "nu": 0.1, "rho": 0.9}
    X = Simulator(array=array, n_snapshots=n_snapshots, **conditions).sample(100, 0).X
    loud, _, powers = examine(array, X)
    assert powers.any(axis=1).mean() <= 0.05 and (loud.gains != 1).any(axis=1).mean() <= 0.1


def test_two_tones_of_one_frequency_are_split():
    rng = np.random.default_rng(4)
    true = rng.uniform(-180, -10, (60, 1)) + np.c_[np.zeros(60), rng.uniform(50, 180, 60)]
    signals = 3 * np.exp(1j * (0.7 * np.arange(256) + rng.uniform(0, 7, (60, 2, 1))))
    loud, angles, powers = examine(RING, receive(rng, waves(RING, true), signals))
    right = np.abs(np.sort(angles[:, :2]) - true).max(axis=1) < 5
    assert np.mean(loud.coherent & right) > 0.93 and (loud.gains == 1).all()
    assert np.median(powers[:, :2]) == pytest.approx(9, rel=0.05)


def test_uncorrelated_sources_and_errors_are_no_coherent_pair():
    rng, compact = np.random.default_rng(5), UCA(4, 0.1)
    X = receive(rng, waves(compact, [-10, 160]), 10 * noise(rng, 30, 2, 256))
    assert not examine(compact, X)[0].coherent.any()
    gains = np.exp(0.15 * noise(rng, 200, 5, 1))
    X = receive(rng, gains * waves(RING, [30]), 100 * noise(rng, 200, 1, 64))
    assert examine(RING, X)[0].coherent.mean() <= 0.01


@settings(max_examples=8)
@given(st.integers(0, 99), st.floats(-9, 9))
def test_the_gains_do_not_depend_on_the_scale_or_the_order(seed, log_scale):
    rng = np.random.default_rng(seed)
    steering = np.exp(0.1 * noise(rng, 2, 5, 1)) * waves(RING, [30, -100])
    X = receive(rng, steering, noise(rng, 2, 2, 64) * [[300], [3]])
    changed = rng.permutation(X, axis=2) * 10**log_scale
    np.testing.assert_allclose(
        examine(RING, changed)[0].gains, examine(RING, X)[0].gains, atol=1e-4
    )
