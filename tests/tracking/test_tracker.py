import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from skdoa.diagnostics import Detections
from skdoa.directions import azimuth_elevation, great_circle_distance
from skdoa.tracking import Tracker

TIMES = np.arange(100) / 10


def wrap(degrees):
    return (degrees + 180) % 360 - 180


def seen(paths, noise=0.5, confidence=0.9, seed=0, **others):
    """Sorted, noisy detections of azimuths given as columns."""
    paths = np.column_stack(paths)
    angles = np.sort(wrap(paths + np.random.default_rng(seed).normal(0, noise, paths.shape)))
    others = {"margin": 0 * angles + 1.645 * noise} | others
    return Detections(angles, confidence and 0 * angles + confidence, 0 * angles, **others)


def between(start, stop, values):
    return np.where((start <= TIMES) & (stop > TIMES), values, np.nan)


def identities(tracks):
    return np.unique(tracks.ids[tracks.ids >= 0]).tolist()


@pytest.mark.parametrize("bare", [False, True])
def test_identities_survive_an_unresolved_crossing_at_180_degrees(bare):
    first, second = 140 + 8 * TIMES, 205 - 5 * TIMES
    close = abs(first - second) < 8
    found = seen([np.where(close, (first + second) / 2, first), np.where(close, np.nan, second)], 1)
    tracks = Tracker().track((found.angles, None, None) if bare else found, TIMES)
    assert identities(tracks) == [0, 1]
    late = int(abs(wrap(tracks.follow(0)[10] - first[10])) > 10)
    assert abs(wrap(tracks.follow(late) - first))[10:].max() < 4
    assert abs(wrap(tracks.follow(1 - late) - second))[10:].max() < 4
    np.testing.assert_allclose(tracks.rate[-1, [late, 1 - late]], [8, -5], atol=1.5)


def test_a_pass_overhead_at_uneven_times_is_one_track_with_honest_margins():
    rng, covered = np.random.default_rng(1), []
    for _ in range(8):
        times = rng.exponential(0.1, 120).cumsum()
        turn = np.radians(8 * (times - 6))
        path = np.c_[np.sin(turn), 0 * turn, np.cos(turn)]
        angles = azimuth_elevation(path + rng.normal(0, np.radians(1), path.shape))[:, None]
        ones = np.ones((120, 1))
        tracks = Tracker().track(Detections(angles, 0.9 * ones, ones, margin=2.146 * ones), times)
        errors = great_circle_distance(tracks.follow(0), azimuth_elevation(path))[5:]
        assert identities(tracks) == [0]
        assert errors.mean() < 0.7
        assert tracks.rate[-1, 0, 1] == pytest.approx(-8, abs=2)
        covered.append(errors < tracks.margin[5:, 0])
    assert 0.85 < np.mean(covered) < 0.98


def test_a_margin_that_is_bias_does_not_shrink():
    found = seen([0 * TIMES], noise=0.1, margin=np.full((100, 1), 5.0))
    assert Tracker().track(found, TIMES).margin[-1, 0] > 4.5


@pytest.mark.parametrize(("max_pause", "expected"), [(None, [0]), (2, [0, 1])])
def test_a_pause_hides_a_track_and_keeps_its_identity(max_pause, expected):
    found = seen([np.fmax(between(0, 4, 30), between(7, 10, 30))])
    tracks = Tracker(max_pause=max_pause).track(found, TIMES)
    assert identities(tracks) == expected
    assert (tracks.ids[46:70] < 0).all()
    assert (tracks.ids[74:, 0] >= 0).all()


@pytest.mark.parametrize(("angle", "expected"), [(0, [0]), (30, [0, 1])])
def test_a_burst_keeps_its_identity_and_lends_it_to_no_stranger(angle, expected):
    found = seen([np.fmax(between(0, 0.1, 0), between(3, 10, angle))], confidence=0.99)
    assert identities(Tracker().track(found, TIMES)) == expected


def test_talkers_who_take_turns_keep_apart():
    tracks = Tracker().track(seen([np.where(TIMES % 4 < 2, 10.0, 28)]), TIMES)
    assert tracks.ids[[19, 39, 59, 79]].max(axis=1).tolist() == [0, 1, 0, 1]
    assert (tracks.ids[[39, 59, 79], 1:] < 0).all()


def test_weak_detections_keep_a_track_alive_but_start_none():
    found = seen([0 * TIMES - 40, 0 * TIMES + 40])
    found.confidence[:] = 0.38
    found.confidence[:20, 0] = 0.95
    tracks = Tracker().track(found, TIMES)
    assert identities(tracks) == [0]
    assert abs(tracks.follow(0)[5:] + 40).max() < 2


def test_a_wide_margin_explains_a_low_confidence():
    sharp, vague = (seen([0 * TIMES + 20], noise, confidence=0.38) for noise in (0.5, 7))
    assert identities(Tracker().track(sharp, TIMES)) == []
    assert identities(Tracker().track(vague, TIMES)) == [0]


def test_a_lucky_run_where_weak_detections_recur_starts_no_track():
    found = seen([0 * TIMES + 20])
    found.confidence[:] = 0.25
    found.confidence[50:52] = 0.85
    assert identities(Tracker().track(found, TIMES)) == []
    assert identities(Tracker().track(found.take(slice(50, None)), TIMES[50:])) == [0]


def test_a_detection_weighs_by_its_margin():
    rng, deviations = np.random.default_rng(2), np.where(np.arange(100) % 2, 0.2, 4.0)[:, None]
    angles = deviations * rng.normal(size=(100, 1))
    tracks = Tracker().track(Detections(angles, None, angles, margin=1.645 * deviations), TIMES)
    assert tracks.follow(0)[20:].std() < 0.2


@pytest.mark.parametrize("interval", [0.001, 0.1, 60])
def test_the_defaults_follow_a_turning_source_at_any_pace(interval):
    path = 25 * np.sin(np.arange(200) / 15) * min(1, interval * 10)
    tracks = Tracker().track(seen([path]), interval * np.arange(200))
    assert identities(tracks) == [0]
    assert np.nanmean(abs(tracks.follow(0) - path)) < 1
    assert np.isfinite(tracks.follow(0)).mean() > 0.95


@pytest.mark.parametrize(("n_false", "span"), [(1, 60), (3, 180), (0.05, 90)])
def test_noise_alone_makes_under_one_track_in_a_thousand_scenes(n_false, span):
    rng = np.random.default_rng(3)
    angles = rng.uniform(-span, span, (4000, int(np.ceil(n_false))))
    angles[rng.random(4000) > n_false] = np.nan
    assert len(identities(Tracker().track(angles))) < 4


def test_transmitters_in_one_direction_keep_their_bands():
    rng = np.random.default_rng(4)
    centres = np.tile([100e3, 125e3, 300e3], 50)
    band = centres[:, None] + [-5e3, 5e3] + rng.normal(0, 500, (150, 2))
    found = seen([np.zeros(150)], band=band, time=TIMES[:50].repeat(3)).take(rng.random(150) < 0.8)
    tracks = Tracker().track(found)
    steady = tracks.to_detections(found).band[30:]
    assert identities(tracks) == [0, 1, 2]
    for identity in range(3):
        assert np.ptp(steady[tracks.ids[30:, 0] == identity], axis=0).max() < 500


def test_a_turning_array_keeps_a_still_source():
    heading = np.random.default_rng(5).uniform(0, 360, 100)
    tracks = Tracker().track(seen([heading - 70], heading=heading), TIMES)
    assert identities(tracks) == [0]
    assert abs(wrap(heading - tracks.follow(0) - 70))[5:].max() < 2


def test_azimuths_keep_their_range():
    tracker = Tracker()
    assert tracker.track(np.full(20, 300.0)).angles[-1, 0] == pytest.approx(300)


@given(st.integers(0, 2**32 - 1), st.integers(0, 60))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_it_is_causal_and_goes_on_from_its_last_call(seed, cut):
    rng = np.random.default_rng(seed)
    times = rng.exponential(0.1, 60).cumsum()
    paths = rng.uniform(-180, 180, (3, 1)) + rng.normal(0, 10, (3, 1)) * times
    paths[rng.random(paths.shape) < 0.2] = np.nan
    found = seen([*paths, rng.uniform(-180, 180, 60)], seed=seed, time=times)
    tracker = Tracker()
    whole = tracker.track(found)
    first = tracker.reset().track(found.take(slice(cut)))
    second = pickle.loads(pickle.dumps(tracker)).track(found.take(slice(cut, None)))
    for together, *parts in zip(whole, first, second, strict=True):
        np.testing.assert_array_equal(together[:, :4], np.vstack([part[:, :4] for part in parts]))
    assert (np.isnan(whole.angles) == (whole.ids < 0)).all()
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in whole.ids)
    np.testing.assert_array_equal(clone(tracker).track(found).ids, whole.ids)


def test_memory_is_level_while_sources_come_and_go():
    rng, tracker, sizes = np.random.default_rng(6), Tracker(), []
    for _ in range(6):
        sources = rng.uniform(-180, 180, 20).repeat(30)
        tracker.track(seen([sources, rng.uniform(-180, 180, 600)]))
        sizes.append(len(pickle.dumps(tracker)))
    assert max(sizes[3:]) < 1.5 * max(sizes[:3])


@pytest.mark.parametrize(
    ("found", "times", "words"),
    [
        (np.zeros(3), [20, 21], "each of the 3 scenes"),
        (np.zeros(3), [20, 22, 21], "never fall"),
        (np.zeros(3), [20, 21, np.nan], "finite seconds"),
        (np.zeros(3), [0, 1, 2], "reset"),
        (np.zeros((3, 1, 2)), None, "elevations"),
        (np.full(3, np.inf), None, "infinity"),
        (np.zeros((1, 999)), None, "limit"),
        ((np.zeros((3, 1)), np.full((3, 1), 80), None), None, "confidence must lie"),
        ((np.zeros((3, 1)), np.zeros(3), None), None, "confidence must have shape"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(found, times, words):
    tracker = Tracker()
    tracker.track(np.zeros(100), TIMES)
    with pytest.raises(ValueError, match=words):
        tracker.track(found, times)
    assert tracker.track([0.0], [10]).ids.tolist() == [[0]]
