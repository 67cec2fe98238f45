"""The odds of a point source against interference, on scenes whose truth is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import skdoa
from skdoa import UCA, ULA
from skdoa.diagnostics._allowances import geometry_of
from skdoa.diagnostics._moments import Moments
from skdoa.directions import direction_space
from skdoa.metrics import scene_accuracy
from skdoa.neural._odds import point_odds

RING = UCA(6, 0.4)
TIME = np.arange(32)
GATES = {"steady": TIME >= 0, "keyed": TIME // 4 % 3 > 0, "pulse": abs(TIME - 9.5) < 2}


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def source(rng, array, angle, gate, n=60):
    wave = gate * np.exp(2j * np.pi * rng.random((n, 1, len(gate)))) / gate.mean() ** 0.5
    return array.steering([angle]) @ wave


def interference(rng, array, angle, texture, rho=0.9):
    gaps = np.linalg.norm(array.xyz[:, None] - array.xyz, axis=2)
    speckle = np.linalg.cholesky(rho ** (2 * gaps)) @ noise(rng, len(texture), len(gaps), 32)
    return array.steering([angle]) * speckle * np.sqrt(texture)


def odds(array, X, angles):
    space = direction_space(array, None, None)
    vectors = space.to_vectors(np.tile(np.array(angles, float), (len(X), 1)))
    asked = np.tile(np.arange(len(angles)) == 0, (len(X), 1))
    return point_odds(geometry_of(space), Moments.of(X), vectors, asked)[:, 0]


@pytest.mark.parametrize("gate", GATES.values(), ids=GATES)
@pytest.mark.parametrize("neighbour", [0, 100], ids=["alone", "beside a loud one"])
def test_a_source_as_loud_as_the_noise_has_the_odds(gate, neighbour):
    rng = np.random.default_rng(0)
    gains = 1 + 0.04 * noise(rng, 60, 6, 1)
    loud = neighbour * RING.steering([-100]) @ noise(rng, 60, 1, 32)
    X = gains * (source(rng, RING, 30, gate) + loud) + noise(rng, 60, 6, 32)
    assert (odds(RING, X, [30, -100] if neighbour else [30]) > np.log(2)).mean() >= 0.8


def test_a_burst_of_noise_is_told_from_interference_by_its_leak_alone():
    rng, burst = np.random.default_rng(5), np.tile(20.0 * (abs(TIME - 12) < 4), (60, 1, 1))
    point = RING.steering([30]) @ (np.sqrt(burst) * noise(rng, 60, 1, 32))
    shares = [
        (odds(RING, X + noise(rng, 60, 6, 32), [30]) > np.log(2)).mean()
        for X in (point, interference(rng, RING, 30, burst))
    ]
    assert shares[0] >= 0.7 and shares[1] <= 0.05


def test_loud_and_very_narrow_spikes_are_no_source():
    rng = np.random.default_rng(6)
    X = interference(rng, RING, 30, rng.gamma(0.2, 15, (60, 1, 32)), rho=0.995)
    assert (odds(RING, X + noise(rng, 60, 6, 32), [30]) > np.log(2)).mean() <= 0.05


@pytest.mark.parametrize("kind", ["spiky", "mild", "in a burst", "absent"])
def test_interference_has_not(kind):
    rng = np.random.default_rng(1)
    texture = {
        "spiky": rng.gamma(0.2, 5, (60, 1, 32)),
        "mild": rng.gamma(1.2, 1 / 1.2, (60, 1, 32)),
        "in a burst": np.tile(4.0 * (abs(TIME - 12) < 4), (60, 1, 1)),
        "absent": np.zeros((60, 1, 32)),
    }[kind]
    X = interference(rng, RING, 30, 2 * texture) + noise(rng, 60, 6, 32)
    assert (odds(RING, X, [30]) > np.log(2)).mean() <= 0.05


def test_the_odds_mean_what_they_say():
    """Among as many of each, the share of sources is the chance that the odds give."""
    rng, n = np.random.default_rng(2), 400
    sources = 0.7 * RING.steering([30]) @ noise(rng, n, 1, 32)
    shape = rng.uniform(0.15, 1.5, (n, 1, 1))
    spread = interference(rng, RING, 30, rng.gamma(shape, 0.49 / shape, (n, 1, 32)))
    chance = expit(odds(RING, np.vstack([sources, spread]) + noise(rng, 2 * n, 6, 32), [30]))
    said = chance > 2 / 3
    assert said[:n].mean() > 0.3
    assert abs(said[:n].sum() / said.sum() - chance[said].mean()) < 0.1


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-20, 20), st.floats(0, 6))
def test_the_odds_do_not_depend_on_the_unit(exponent, phase):
    rng = np.random.default_rng(3)
    X = source(rng, RING, 30, GATES["keyed"], 3) + noise(rng, 3, 6, 32)
    scaled = 10**exponent * np.exp(1j * phase) * X
    assert_allclose(odds(RING, scaled, [30]), odds(RING, X, [30]), atol=1e-3)


@pytest.mark.parametrize("array", [ULA(6), RING], ids=str)
@pytest.mark.parametrize("length", [10, 14])
def test_the_default_keeps_a_weak_keyed_source_in_a_short_scene(array, length):
    rng, gate = np.random.default_rng(4), np.arange(length) * 8 // length % 3 > 0
    X = 1.2 * source(rng, array, 30, gate) + 10 * source(rng, array, -45, gate | True)
    found = skdoa.load_pretrained(array=array).predict(X + noise(rng, *X.shape))
    assert scene_accuracy([[-45, 30]] * len(X), found, tolerance=8) >= 0.85
