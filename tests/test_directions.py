import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdoa import UCA, ULA, URA, AmbiguityWarning, SensorArray
from skdoa.directions import direction_space, great_circle_distance, unit_vectors

PANEL = SensorArray(URA(4, 4).xyz[:, [2, 0, 1]])
SOLID = SensorArray(np.random.default_rng(0).uniform(-0.7, 0.7, (12, 3)))
TILTED = SensorArray(URA(4, 3).xyz @ [[0.8, 0, 0.6], [0, 1, 0], [-0.6, 0, 0.8]])


class Coupled(SensorArray):
    def steering(self, angles, elevation=None):
        ideal = super().steering(angles, elevation)
        return ideal + 0.3j * np.roll(ideal, 1, axis=-2)


SPACES = {
    "line": (ULA(8), None, None),
    "narrow line": (ULA(8, 0.3), None, 20),
    "line along x": (SensorArray([[0, 0], [0.5, 0], [1.5, 0]]), None, None),
    "behind a line": (ULA(8), np.arange(120, 241), None),
    "circle": (UCA(8, 0.6), None, None),
    "raised sector": (UCA(8, 0.6), np.arange(150, 211), 35),
    "above": (URA(4, 4), None, True),
    "below": (UCA(8, 0.6), None, (-90, 0)),
    "band": (URA(4, 4), np.arange(150, 231), (20, 60)),
    "in front": (PANEL, None, True),
    "behind": (PANEL, np.arange(100, 261), True),
    "tilted": (TILTED, None, True),
    "sphere": (SOLID, None, True),
    "coupled line": (Coupled(ULA(6).positions), None, None),
    "coupled grid": (Coupled(URA(3, 3).positions), None, True),
}
every_space = pytest.mark.parametrize(
    "space", [direction_space(*arguments) for arguments in SPACES.values()], ids=list(SPACES)
)


def beam_towards(space, sources):
    return lambda vectors, rows: space.overlap(sources[rows, None], vectors)[:, 0]


def test_great_circle_distance_of_known_pairs():
    first, second = (
        [[179, 0], [0, 90], [10, 0], [0, 45]],
        [[-179, 0], [77, 90], [-170, 0], [90, 45]],
    )
    assert_allclose(great_circle_distance(first, second), [2, 0, 180, 60], atol=1e-9)


@every_space
def test_slopes_agree_with_small_moves(space):
    points = space.coarse(0.3)
    step = 1e-7 * np.eye(space.n_angles)[:, None]
    there_and_back = space.move(space.move(points, 0.01 + 0 * step[0]), -0.02 + 0 * step[0])
    points = points[space.distance(space.move(there_and_back, 0.01 + 0 * step[0]), points) < 1e-2]
    points = points[np.abs(space.tangents(points)).max(axis=(1, 2)) < 5][1:-1]
    assert len(points) > 2
    steering, slopes = space.steering_derivatives(points)
    moved = space.move(points, step)
    assert_allclose((moved - points).swapaxes(0, 1) / 1e-7, space.tangents(points), atol=1e-3)
    assert_allclose(np.moveaxis(space.steering(moved) - steering, 0, -1) / 1e-7, slopes, atol=1e-2)


@every_space
@given(seed=st.integers(0, 1000))
def test_moves_stay_inside(space, seed):
    points = space.coarse(1.0)
    moved = space.move(
        points, np.random.default_rng(seed).normal(size=(len(points), space.n_angles))
    )
    assert_allclose(np.linalg.norm(moved, axis=1), 1)
    azimuth = space.to_angles(moved).reshape(len(points), -1)[:, 0]
    elevation = np.degrees(np.arcsin(moved[:, 2]))
    for angles, (low, high) in ((azimuth, space.sector), (elevation, space.elevations)):
        assert angles.min() >= low - 1e-6 and angles.max() <= high + 1e-6


@every_space
def test_coarse_points_cover_the_grid(space):
    gaps = space.phase_distance(space.grid_vectors[::7, None], space.coarse(0.5)).min(axis=1)
    assert gaps.max() <= 0.5


@every_space
def test_search_finds_a_beam_wherever_it_points(space):
    points = space.grid_vectors[:: len(space.grid) // 150 + 1]
    nudges = np.random.default_rng(0).normal(0, 0.01, (len(points), space.n_angles))
    sources = np.vstack([points, space.move(points, nudges)])
    values, ones = space.overlap(sources, space.scan_points), np.ones(len(sources), int)
    found = space.search(values, beam_towards(space, sources), ones)
    assert space.overlap(sources[:, None], found).min() > 1 - 1e-6
    error = space.distance(found[:, 0], sources)
    # At half-wavelength spacing, opposite horizons are one direction.
    assert np.minimum(error, 180 - error).max() < 0.3 and np.median(error) < 1e-3


@every_space
def test_absent_sources_stay_absent(space):
    vectors = np.stack([space.grid_vectors[5], np.full(3, np.nan)])[None]
    steering, slopes = space.steering_derivatives(vectors)
    assert steering[..., 0].all() and not steering[..., 1].any() and not slopes[:, :, 1].any()
    assert np.isnan(space.move(vectors, np.zeros(space.n_angles))[0, 1]).all()


def test_sources_beyond_the_bounds_are_dropped_or_folded_in():
    sector = direction_space(ULA(8), np.arange(-30, 31))
    angles = sector.to_angles(sector.confine(unit_vectors([[10, 50, 30.1]])))
    assert_allclose(angles, [[10, np.nan, 30]])
    wide = direction_space(URA(4, 4, 1.0), elevation=(65, 90))
    alias = unit_vectors(180, np.degrees(np.arccos(1 - np.cos(np.radians(75)))))
    assert_allclose(wide.to_angles(wide.confine(alias[None, None])), [[[0, 75]]], atol=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ULA(8), None, True), "lie on a line"),
        ((SensorArray([[0, 0, 0], [0.3, 0.3, 0.3], [1, 1, 1]]), None, (0, 40)), "lie on a line"),
        ((SensorArray([[0, 0, 0], [0, 0, 0.5]]), None, None), "cannot measure azimuth"),
        ((URA(4, 4), None, (-20, 40)), "above from below"),
        ((PANEL, np.arange(0, 181), True), "front from back"),
        ((URA(4, 4), None, 90), "every azimuth"),
        ((URA(4, 4), None, (40, 10)), "must rise"),
        ((URA(4, 4), None, (0, 100)), "at most 90"),
        ((URA(4, 4), None, "up"), "None, True"),
        ((URA(4, 4), np.ones((9, 2)), None), "elevation=True"),
        ((URA(4, 4, 500.0), None, True), "wavelengths"),
    ],
)
def test_impossible_searches_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        _ = direction_space(*arguments).grid


@pytest.mark.parametrize(
    ("array", "elevation", "ambiguous"),
    [
        (URA(4, 4), True, False),
        (URA(2, 2), True, False),
        (URA(16, 16), True, False),
        (UCA(5, 0.3), True, False),
        (PANEL, True, False),
        (SOLID, True, False),
        (URA(4, 4, 0.6), True, True),
        (URA(8, 8, 1.0), True, True),
        (URA(4, 4, 1.0), (65, 90), False),
    ],
)
def test_grating_lobes_in_the_sky_are_named(array, elevation, ambiguous):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        direction_space(array, elevation=elevation).warn_if_ambiguous()
    assert [w.category for w in caught] == [AmbiguityWarning] * ambiguous
