"""The shared kernels against their definitions, and what saved weights and seeds rely on."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdoa import UCA, ULA, URA, SensorArray
from skdoa.arrays import line_response
from skdoa.datasets import ANY_ARRAY_POINTS, OPERATING_POINTS, make_doa, operating_point
from skdoa.directions import Scanner, _scanner, direction_space
from skdoa.neural.beamspace import cells
from skdoa.neural.beamspace.features import features
from skdoa.neural.beamspace.scaled_scenes import ScaledScenes
from skdoa.peaks import parabola_vertex

FIXTURES = Path(__file__).parent / "fixtures"
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


class Coupled(UCA):
    def response(self, vectors, frequency=1.0):
        ideal = super().response(vectors, frequency)
        return ideal + 0.3j * np.roll(ideal, 1, axis=-2)


@pytest.mark.parametrize("largest", [2**22, 100])
@pytest.mark.parametrize(
    "array", [ULA(5), UCA(9, 0.5), URA(3, 4), Coupled(9, 0.5), SensorArray([0, 1.5, 0.5, 0.5])]
)
def test_the_scanner_gives_the_quadratic_form(array, largest, monkeypatch):
    monkeypatch.setattr(_scanner, "_LARGEST_TABLE", largest)
    monkeypatch.setattr(_scanner, "_BLOCK", largest)
    monkeypatch.setattr(_scanner, "_SMALL_TABLE", largest)
    space, rng = direction_space(array), np.random.default_rng(0)
    angles, powers = rng.uniform(-90, 90, 30), rng.random((2, 30))
    scanner, a = Scanner(space, space.to_vectors(angles)), array.steering(angles)
    before = pickle.dumps(scanner)
    R = np.einsum("ip,np,jp->nij", a, powers, a.conj())
    expected = np.einsum("ip,nij,jp->np", a.conj(), R, a).real
    assert_allclose(scanner.synthesize(powers), R, atol=1e-10)
    assert_allclose(scanner.beams(R), expected)
    assert_allclose(scanner.at(scanner.prepare(R), np.array([scanner.points] * 2)), expected)
    assert pickle.dumps(scanner) == before


@QUICK
@given(st.floats(-50, 50) | st.sampled_from([0.5, -0.25, 0.0]))
def test_a_lines_response_is_the_exponential(frequency):
    steering = line_response(np.array([frequency, np.nan]), 9)
    assert_allclose(steering[:, 0], np.exp(2j * np.pi * frequency * np.arange(9)), atol=1e-11)
    assert not steering[:, 1].any()


@QUICK
@given(st.floats(-5, 5), st.floats(0.1, 10))
def test_a_parabolas_vertex_is_found_or_approached(top, curvature):
    heights = 3 - curvature * (np.array([-1, 0, 1]) - top) ** 2
    assert_allclose(parabola_vertex(heights, 2.0), np.clip(top, -2, 2), atol=1e-9)


@QUICK
@given(st.integers(0, 1000), st.floats(0.05, 0.9))
def test_a_floor_loses_no_source_above_it(seed, floor):
    probability = np.random.default_rng(seed).random((1, 64)) ** 30
    (every, sure), (some, kept) = (cells.decode(probability, 8, f) for f in (0, floor))
    assert_allclose(some[kept > floor], every[sure > floor])


def pinned_features():
    for n_sensors, n_snapshots in (4, 1), (5, 60):
        X = make_doa(1, n_sensors=n_sensors, n_snapshots=n_snapshots, random_state=3)[0]
        beams, levels, scene = features(ScaledScenes(X))
        yield from (beams[:, :3].ravel(), levels.ravel(), scene.ravel())


def pinned_scenes():
    for name in (*OPERATING_POINTS, *ANY_ARRAY_POINTS):
        yield operating_point(name).sample(3, 0).X[:, -1, -1]
    yield make_doa(3, multipath_db=-9, spur_db=-20, jitter_deg=3, random_state=0)[0][:, -1, -1]


@pytest.mark.parametrize("values", [pinned_features, pinned_scenes])
def test_features_and_seeded_scenes_are_those_of_the_release(values):
    expected = np.load(FIXTURES / "v2-pinned.npz")[values.__name__]
    assert_allclose(np.concatenate(list(values())), expected, atol=2e-3)
