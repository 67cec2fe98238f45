"""The array owns its response, whichever method a subclass wrote it in."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdoa import UCA, ULA, MUSICEstimator, SensorArray
from skdoa.arrays import drop_sensors, has_own_steering
from skdoa.directions import direction_space, unit_vectors

RING = UCA(5, 0.4)
GAINS = np.exp(0.3j * np.arange(5))[:, None] * np.linspace(1, 2, 5)[:, None]


class ByResponse(UCA):
    def response(self, vectors, frequency=1.0):
        return GAINS * super().response(vectors, frequency)


class BySteering(UCA):
    def steering(self, angles, elevation=None):
        return GAINS * super().steering(angles, elevation)


class ByPath(UCA):
    def path_lengths(self, angles, elevation=None):
        return super().path_lengths(angles, elevation) + np.log(GAINS) / (2j * np.pi)


class SteeringOverResponse(ByResponse):
    def steering(self, angles, elevation=None):
        return 2 * super().steering(angles, elevation)


class ResponseOverSteering(BySteering):
    def response(self, vectors, frequency=1.0):
        return 2 * super().response(vectors, frequency)


class Mixin:
    def response(self, vectors, frequency=1.0):
        return GAINS * super().response(vectors, frequency)


class Mixed(Mixin, UCA):
    pass


KINDS = {UCA: 1, ByResponse: GAINS, BySteering: GAINS, ByPath: GAINS, Mixed: GAINS}
KINDS |= {SteeringOverResponse: 2 * GAINS, ResponseOverSteering: 2 * GAINS}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-180, 180), st.floats(-89, 89))
def test_one_method_gives_the_others(kind, azimuth, elevation):
    array, u = kind(5, 0.4), unit_vectors([azimuth], [elevation])
    expected = KINDS[kind] * np.exp(2j * np.pi * RING.xyz @ u.T)
    tangents = np.array([[3 * unit_vectors(azimuth + 90), unit_vectors(azimuth, elevation + 90)]])
    slopes = 2j * np.pi * (RING.xyz @ tangents[0].T) * expected
    for part, kept in (array, slice(None)), (drop_sensors(array, [1]), [0, 2, 3, 4]):
        assert part.is_ideal == (kind is UCA) != has_own_steering(part)
        assert_allclose(part.response(u), expected[kept])
        assert_allclose(part.steering(azimuth, elevation), expected[kept])
        assert_allclose(part.response_slopes(u, tangents)[:, 0], slopes[kept], atol=1e-6)


@pytest.mark.parametrize("kind", [UCA, ByResponse])
def test_frequency_scales_the_positions(kind):
    u, factors = unit_vectors([10, 200, -60]), np.array([0.5, 2.0])
    tangents = unit_vectors([100, 290, 30])[:, None]
    responses = kind(5, 0.4).response(u, factors)
    slopes = kind(5, 0.4).response_slopes(u, tangents, factors)
    for index, factor in enumerate(factors):
        scaled = kind(5, 0.4 * factor)
        assert_allclose(responses[index], scaled.steering([10, 200, -60]))
        assert_allclose(slopes[index], scaled.response_slopes(u, tangents), atol=1e-7)


def test_steering_alone_refuses_what_it_cannot_know():
    class Level(UCA):
        def steering(self, angles):
            return super().steering(angles)

    assert_allclose(Level(5, 0.4).response(unit_vectors([30])), RING.steering(30))
    with pytest.raises(ValueError, match="takes no elevation"):
        Level(5, 0.4).response(unit_vectors([30], [10]))
    with pytest.raises(ValueError, match="one frequency"):
        Level(5, 0.4).response(unit_vectors([30]), 2.0)
    assert Level(5, 0.4) == Level(5, 0.4) != RING


class Patch(UCA):
    """A ring that is turned by 12° within a patch of directions."""

    def __init__(self, azimuths=(0, 0), elevations=(-90, 90)):
        super().__init__(5, 0.4)
        self.patch = azimuths, elevations

    def steering(self, angles, elevation=None):
        (left, right), (low, high) = self.patch
        rise, angles = 0 if elevation is None else elevation, np.asarray(angles)
        inside = (left < angles) & (angles < right) & (low < rise) & (rise < high)
        return super().steering(angles + 12 * inside, elevation)


@pytest.mark.parametrize("patch", [[(100, 170)], [(20, 21)], [(-40, -30), (50, 60)]])
def test_arrays_that_differ_anywhere_are_unequal(patch):
    assert Patch(*patch) != Patch()
    assert Patch(*patch) == pickle.loads(pickle.dumps(Patch(*patch)))
    assert hash(Patch(*patch)) == hash(copy.deepcopy(Patch(*patch)))


@pytest.mark.filterwarnings("ignore::skdoa.arrays.AmbiguityWarning")  # The patch has edges.
def test_an_array_that_differs_only_behind_takes_effect():
    behind = Patch((100, 170))
    a = behind.steering([135])
    R = [a @ a.conj().T + 1e-3 * np.eye(5)]
    music = MUSICEstimator(n_sources=1, array=Patch(), covariance="precomputed").fit(R)
    assert_allclose(music.predict(R)[0, 0], 147, atol=0.05)
    assert_allclose(music.set_params(array=behind).predict(R)[0, 0], 135, atol=0.05)


class Table(SensorArray):
    """Known from 0° to 360° alone, and with an attribute that happens to be called response."""

    def __init__(self, gains):
        super().__init__(RING.positions)
        self.response = gains

    def steering(self, angles):
        if np.min(angles) < -1e-6:
            raise ValueError("outside the table")
        return self.response * super().steering(angles)


def test_a_table_is_asked_in_the_degrees_of_the_grid():
    space = direction_space(Table(GAINS), np.arange(360))
    u = unit_vectors([0, 300])
    steering, slopes = space.steering_derivatives(u)
    assert_allclose(steering, GAINS * RING.steering([0, 300]))
    exact = RING.response_slopes(u, space.tangents(u))
    assert_allclose(slopes, GAINS[..., None] * exact, atol=5e-3)
    assert Table(GAINS) == Table(GAINS) != Table(GAINS.conj())


def test_a_part_keeps_what_the_whole_knows_of_itself():
    class Front(ByResponse):
        response_error = 0.1

        def covers(self, vectors):
            return vectors[..., 0] > 0

    part = drop_sensors(Front(5, 0.4), [0])
    assert part.response_error == 0.1
    assert part.covers(unit_vectors([0, 180])).tolist() == [True, False]
    assert Front(5, 0.4) != ByResponse(5, 0.4) == BySteering(5, 0.4)


@pytest.mark.parametrize("other", ["cardioid", lambda self, frequency: 1 / frequency])
def test_another_use_of_the_name_response_changes_nothing(other):
    array = type("Microphones", (ULA,), {"response": other})(6)
    x = ULA(6).steering([25])
    assert array.is_ideal and type(array).response is other
    assert_allclose(MUSICEstimator(n_sources=1, array=array).fit(x).predict(x)[0, 0], 25, atol=1e-3)
