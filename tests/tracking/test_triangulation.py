import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skdoa.tracking import triangulate


def azimuths(places, target):
    return np.degrees(np.arctan2(*(target - np.asarray(places)).T[::-1]))


def stations(rng, n):
    turn = rng.uniform(0, 6) + np.arange(n) * 4.5 / max(n, 3) + rng.uniform(0, 0.4, n)
    return rng.uniform(500, 2000, (n, 1)) * np.c_[np.cos(turn), np.sin(turn)]


def test_square_bearings_give_the_closed_form_ellipse():
    fix = triangulate([[-1000, 0], [0, -3000]], [0, 90], margins=1.645)
    position, covariance = fix
    np.testing.assert_allclose(position, 0, atol=1e-6)
    np.testing.assert_allclose(covariance, np.diag(np.radians([3000, 1000]) ** 2), atol=1e-6)
    major, minor, direction = fix.ellipse()
    assert (major, minor) == pytest.approx(2.146 * np.radians([3000, 1000]), rel=1e-4)
    assert np.sin(np.radians(direction)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("n", "wild"), [(2, False), (3, False), (5, True)])
def test_the_ellipse_holds_the_truth_nine_times_in_ten(n, wild):
    rng, held = np.random.default_rng(n), []
    for _ in range(150):
        places, margins = stations(rng, n), rng.uniform(1, 5, n)
        bearings = azimuths(places, 0) + rng.normal(0, margins / 1.645)
        bearings[0] += wild * rng.uniform(30, 330)
        with warnings.catch_warnings(action="ignore"):
            fix = triangulate(places, bearings, margins)
        held.append(fix.contains([0, 0]))
    assert 0.85 <= np.mean(held) <= 0.95


def test_a_wild_bearing_does_not_pull_the_fix_onto_its_own_station():
    rng, held = np.random.default_rng(0), []
    for _ in range(200):
        places = rng.uniform(-4000, 4000, (3, 2))
        bearings = azimuths(places, 0) + rng.normal(0, 1.2, 3) + [rng.uniform(30, 330), 0, 0]
        try:
            with warnings.catch_warnings(action="ignore"):
                fix = triangulate(places, bearings, 2)
        except ValueError as error:
            assert str(error).startswith("The bearings")
            continue
        assert np.linalg.norm(places - fix.position, axis=1).min() > 1
        held.append(fix.contains([0, 0]))
    assert len(held) > 180 and np.mean(held) > 0.8


@given(st.integers(0, 2**32 - 1), st.floats(25, 335), st.sampled_from([4, 6, 40]))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_one_wild_or_missing_bearing_is_left_out(seed, error, n):
    target = np.array([4e5, 5e6])
    places = target + stations(np.random.default_rng(seed), n + 1)
    bearings = azimuths(places, target) + np.r_[error, np.nan, np.zeros(n - 1)]
    fix = triangulate(places, bearings, 1)
    np.testing.assert_allclose(fix.position, target, atol=0.01, rtol=0)
    assert np.flatnonzero(~fix.used).tolist() == [0, 1]
    assert fix.residuals[0] % 360 == pytest.approx(error, abs=1e-3)


def test_three_bearings_that_disagree_widen_the_ellipse_and_say_so():
    places = [[-1000, 0], [600, -800], [600, 800]]
    with pytest.warns(UserWarning, match="miss one another"):
        fix = triangulate(places, azimuths(places, 0) + np.array([25, 0, 0]), 1)
    assert fix.contains([0, 0])


def test_latitude_and_longitude_match_a_published_geodesic():
    # Flinders Peak to Buninyong, the worked example of Geoscience Australia's datum manual.
    flinders = -(37 + 57 / 60 + 3.7203 / 3600), 144 + 25 / 60 + 29.5244 / 3600
    buninyong = -(37 + 39 / 60 + 10.1561 / 3600), 143 + 55 / 60 + 35.3839 / 3600
    south = buninyong[0] - 0.5, buninyong[1]
    bearings = 306 + 52 / 60 + 5.37 / 3600, 0
    fix = triangulate([flinders, south], bearings, 0.1, geographic=True)
    np.testing.assert_allclose(fix.position, buninyong, atol=1e-5, rtol=0)
    assert fix.contains(buninyong)
    assert not fix.contains([buninyong[0] + 0.01, buninyong[1]])


def test_a_fix_across_the_date_line():
    fix = triangulate([[0, 179], [-1, -179.5]], [90, 0], geographic=True)
    np.testing.assert_allclose(fix.position, [0, -179.5], atol=1e-6)
    assert fix.ellipse()[2] % 179.99 == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("places", "bearings", "options", "words"),
    [
        ([[0, 0], [0, 100]], [0, 0], {}, "parallel"),
        ([[0, 0], [0, 100]], [0.5, -0.5], {}, "parallel"),
        ([[0, 0], [0, 100]], [-0.5, 0.5], {}, "parallel"),
        ([[0, 0], [100, 0]], [0, 180], {}, "parallel"),
        ([[50, 8], [50, 8.01], [50, 8.02]], [0, 0, 0], {"geographic": True}, "parallel"),
        ([[0, 0], [0, 100]], [-30, 30], {}, "do not meet"),
        ([[50, 8], [50, 8.1]], [-30, 30], {"geographic": True}, "do not meet"),
        ([[0, 0], [0, 0]], [0, 40], {}, "one place"),
        ([[0, 0], [0, 100]], [0, np.nan], {}, "at least 2"),
        ([[0, 0], [0, 100]], [30, 0], {"margins": 0}, "margins"),
        ([[120, 0], [0, 100]], [30, 0], {"geographic": True}, "latitude, longitude"),
    ],
)
def test_bearings_that_fix_nothing_are_refused(places, bearings, options, words):
    with pytest.raises(ValueError, match=words):
        triangulate(places, bearings, **options)


def test_a_source_at_one_station_is_fixed_by_the_others():
    places = [[0, 0], [-1000, 0], [0, -3000]]
    fix, others = triangulate(places, [45, 0, 90], 2), triangulate(places[1:], [0, 90], 2)
    np.testing.assert_allclose(fix.covariance, others.covariance, atol=1e-6)
    assert fix.used.tolist() == [False, True, True]


def test_a_source_near_one_of_two_stations_is_fixed():
    assert triangulate([[-5, 0], [0, -3000]], [0, 90], 2).position == pytest.approx(0, abs=1e-6)


def test_two_parallel_bearings_among_others_are_no_rival():
    places = [[-100, -100], [-200, -100], [-100, 0], [-200, 200]]
    with warnings.catch_warnings(action="ignore"):
        assert triangulate(places, [135, 45, 135, 90], 0.01).ellipse()[0] < 1000
