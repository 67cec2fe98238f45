"""The any-array network's training distribution."""

import numpy as np
import pytest

from skdoa import UCA, URA, BartlettEstimator
from skdoa.datasets import AnyArraySimulator
from skdoa.datasets._imperfections import add_background, echoes
from skdoa.datasets._waveforms import draw_waveforms
from skdoa.directions import direction_space, great_circle_distance
from skdoa.likelihood import Manifold


def test_it_spans_geometries_lengths_and_kinds():
    drawn = [AnyArraySimulator().sample(1, seed) for seed in range(80)]
    for scenes in drawn:
        assert np.isfinite(scenes.X).all() and 3 <= scenes.array.n_sensors <= 64
        assert scenes.X.shape[1] == scenes.array.n_sensors
        assert scenes.y.ndim == (3 if scenes.elevation else 2)
    assert {np.linalg.matrix_rank(np.cov(s.array.xyz.T), 1e-9) for s in drawn} == {1, 2, 3}
    assert {s.params["kind"][0] for s in drawn} == {
        "paper",
        "wide",
        "faulty",
        "room",
        "loud",
        "crowded",
        "brief",
    }
    lengths = [s.X.shape[2] for s in drawn]
    assert min(lengths) < 4 and max(lengths) > 5000


def test_a_seed_fixes_the_scenes():
    first, second = (AnyArraySimulator().sample(4, 7) for _ in range(2))
    np.testing.assert_array_equal(first.X, second.X)


@pytest.mark.filterwarnings("ignore::skdoa.ChannelWarning")
@pytest.mark.parametrize(
    "shares", [(0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 0, 0, 1), (0, 0, 0, 0, 0, 0, 1)]
)
def test_a_beamformer_finds_the_labelled_source(shares):
    array, errors = URA(4, 4, 0.45), []
    for seed in range(14):
        scenes = AnyArraySimulator(array=array, elevation=True, shares=shares).sample(24, seed)
        lone = np.isfinite(scenes.y[..., 0]).sum(axis=1) == 1
        if lone.any():
            beamformer = BartlettEstimator(array=array, elevation=True, n_sources=1)
            peaks = beamformer.fit(scenes.X).predict(scenes.X[lone])[:, 0]
            errors.extend(great_circle_distance(peaks, scenes.y[lone, 0]))
    assert len(errors) > 10 and np.median(errors) < 6


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"array": UCA(65, 4)}, "number of sensors"),
        ({"elevation": True}, "needs an array"),
        ({"shares": (1, 1)}, "a weight for each"),
        ({"shares": (0, 0, 0, 0)}, "a weight for each"),
    ],
)
def test_refusals(params, cause):
    with pytest.raises(ValueError, match=cause):
        AnyArraySimulator(**params)


def test_waveforms_have_unit_power_while_they_are_on():
    rng, shape = np.random.default_rng(0), (300, 2, 1000)
    powers = np.abs(draw_waveforms(rng, shape, np.array([0, 1]))) ** 2
    assert powers[powers > 0].mean() == pytest.approx(1, abs=0.05)
    steady, pulsed = (powers > 0).mean(axis=2).T
    assert np.median(steady) == 1 and 0 < pulsed.min() < 0.01 and np.median(pulsed) < 0.2
    assert 0.2 < np.mean(powers[:, 0].std(axis=1) < 1e-3) < 0.5


def test_a_crowded_scene_fills_the_array():
    simulator = AnyArraySimulator(array=UCA(5, 0.3), shares=(0, 0, 0, 0, 0, 1))
    assert np.median(np.isfinite(simulator.sample(40, 1).y).sum(axis=1)) == 4


def test_echoes_and_background_follow_the_arrays_own_response():
    class Deaf(UCA):
        def steering(self, angles, elevation=None):
            return super().steering(angles, elevation) * np.c_[[0, 1, 1, 1]]

    rng, manifold = np.random.default_rng(0), Manifold(direction_space(Deaf(4, 0.3)))
    field = echoes(rng, manifold, np.ones((6, 1, 20), np.complex64), room=True)
    add_background(rng, manifold, field, np.ones(6, bool))
    assert np.abs(field[:, 0]).max() < 0.01 < np.abs(field[:, 1:]).mean()
