"""The default must not lose to the textbook, nor the textbook spoil the default."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdoa
from skdoa import UCA, ULA
from skdoa.datasets import ANY_ARRAY_POINTS, operating_point
from skdoa.metrics import scene_accuracy

DIFFERENTIAL = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/differential.py"))
ARRAYS = {"line": ULA(6), "ring": UCA(5, 0.34), "small ring": UCA(4, 0.11)}


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def hear(array, angles, waves, errors=0.0):
    rng, shape = np.random.default_rng(1), (len(waves), array.n_sensors)
    gains = 1 + errors * noise(rng, *shape, 1)
    return gains * array.steering(angles) @ waves + noise(rng, *shape, waves.shape[2])


def waveforms(decibels, length=600, n=12):
    levels = 10 ** (np.array(decibels)[:, None] / 20)
    return levels * noise(np.random.default_rng(0), n, len(levels), length)


def assert_finds(estimator, X, truth, within=3, **told):
    with warnings.catch_warnings(action="error"):
        found = estimator.predict(X, **told)
    assert scene_accuracy([truth] * len(X), found, tolerance=within) == 1


def test_random_cases_have_little_regret_and_few_flags():
    cases = [DIFFERENTIAL["draw_case"](seed, 4) for seed in range(5000, 5120)]
    cases = [case for case in cases if case.X.shape[2] >= 64]
    textbook, default, flagged = np.vstack([DIFFERENTIAL["compare"](case) for case in cases]).T
    clear = np.repeat([case.traits["weakest source"].strip() != "0 dB" for case in cases], 4)
    assert (textbook & clear).sum() > 150
    assert default[textbook & clear].mean() >= 0.98 and flagged[default].mean() < 0.01


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
class TestOrdinaryScenes:
    def test_a_loud_pulse(self, array):
        X = hear(array, [40], waveforms([45]) * (np.arange(600) < 12))
        assert_finds(skdoa.load_pretrained(array=array), X, [40])
        assert_finds(skdoa.load_pretrained(array=array), X, [40], n_sources=1)

    def test_a_source_far_below_a_jammer_through_imperfect_channels(self, array):
        X = hear(array, [-50, 50], waveforms([15, 65]), errors=0.02)
        assert_finds(skdoa.load_pretrained(array=array), X, [-50, 50], within=5)

    def test_as_many_sources_as_the_array_allows(self, array):
        span = 55 if isinstance(array, ULA) else 125
        angles = np.linspace(-span, span, array.n_sensors - 1)
        X = hear(array, angles, waveforms([30] * len(angles)))
        assert_finds(skdoa.load_pretrained(array=array), X, angles, within=8)

    def test_a_settled_scene_does_not_run_the_network(self, array, monkeypatch):
        network = skdoa.load_pretrained(array=array)
        monkeypatch.setattr(type(network), "_judge", None)
        assert_finds(network, hear(array, [40], waveforms([10], 8000, n=4), errors=0.02), [40])


def test_the_users_limits_hold_for_the_textbooks_answer_too():
    ring = UCA(8, 0.6)
    X = hear(ring, [-100, 10, 60], waveforms([30, 10, 20]))
    assert_finds(skdoa.load_pretrained(array=ring), X, [-100, 60], n_sources=2)
    assert_finds(skdoa.load_pretrained(array=ring, max_sources=1), X, [-100])
    sector = skdoa.load_pretrained(array=ring, grid=np.arange(-20, 90))
    assert_finds(sector, X, [10, 60])
    assert_finds(sector, X, [60], n_sources=1)
    assert not skdoa.load_pretrained(array=ring, threshold=1).predict_count(X).any()


def test_more_sources_than_fit_in_the_answer_are_flagged():
    angles = np.linspace(-60, 60, 10)
    X = hear(ULA(16), angles, waveforms([20] * 10, n=2))
    with pytest.warns(UserWarning, match="more sources"):
        assert skdoa.load_pretrained().detect(X).flagged("crowded").all()
    assert_finds(skdoa.load_pretrained(max_sources=12), X, angles)


@pytest.mark.parametrize("sweep", [2, 14], ids=["tremor", "glide"])
def test_a_source_that_moves_is_not_split_by_the_textbook(sweep):
    ring, waves = UCA(12, 0.85), waveforms([25], 400, n=6)
    X = ring.steering(30 + sweep * np.linspace(-0.5, 0.5, 400)) * waves + hear(ring, [0], 0 * waves)
    own = skdoa.load_pretrained(array=ring, check_input=False).predict(X)
    assert (skdoa.MDLEnumerator(array=ring).fit(X).predict(X) > 1).all()
    with warnings.catch_warnings(action="error"):
        assert_allclose(skdoa.load_pretrained(array=ring).predict(X), own)


@pytest.mark.parametrize("point", ["circle-8", "circle-5", "sparse-6"])
def test_interference_is_not_taken_for_a_point_source(point):
    simulator = operating_point(point)
    drawn = simulator.sample(200, 9)
    X, y = drawn.X, drawn.y
    own, checked = (
        skdoa.load_pretrained(array=simulator.geometry, check_input=check).predict(X)
        for check in (False, True)
    )
    scores = [scene_accuracy(y, a, tolerance=ANY_ARRAY_POINTS[point]) for a in (own, checked)]
    assert scores[1] >= scores[0] - 0.021


def test_a_line_hears_below_a_jammer_inside_interference():
    simulator = operating_point("empty", n_sensors=8, n_snapshots=256)
    X = simulator.sample(30, 0).X
    gains = 1 + 0.05 * noise(np.random.default_rng(2), 30, 8, 1)
    X = X + gains * ULA(8).steering([-35, 20]) @ waveforms([5, 42], 256, 30)
    own = skdoa.load_pretrained(check_input=False).predict(X)
    scores = [
        scene_accuracy([[-35, 20]] * 30, a, tolerance=5)
        for a in (own, skdoa.load_pretrained().predict(X))
    ]
    assert scores[1] >= 0.9 > scores[0]


def test_weak_pulses_are_told_from_spikes_by_their_one_level():
    line, gates = ULA(6), np.arange(400) // 40 == np.arange(0, 8, 2)[:, None]
    pulses = 10**0.5 * gates * np.exp(1j * np.angle(waveforms([0] * 4, 400)))
    assert_finds(
        skdoa.load_pretrained(), hear(line, [-50, -15, 15, 50], pulses), [-50, -15, 15, 50], 5
    )


def test_one_snapshot_shows_a_target_far_below_another_and_few_ghosts():
    def find(decibels):
        waves = waveforms(decibels, 1, 150)
        waves *= 10 ** (np.array(decibels)[:, None] / 20) / abs(waves)
        return skdoa.load_pretrained().predict(hear(ULA(8), [-10, 20], waves, errors=0.078))

    assert (abs(find([40, 25]) - 20) < 5).any(axis=1).mean() >= 0.95
    assert (abs(find([40, 20]) - 20) < 5).any(axis=1).mean() >= 0.7
    assert np.isnan(find([40, -99])[:, 1]).mean() >= 0.9


def test_two_tones_of_one_frequency_are_right_or_flagged():
    ring, rng = ARRAYS["ring"], np.random.default_rng(3)
    y = rng.uniform(-180, 0, (60, 1)) + np.c_[np.zeros(60), rng.uniform(50, 180, 60)]
    tones = 10**0.5 * np.exp(2j * np.pi * (0.1 * np.arange(48) + rng.random((60, 2, 1))))
    with warnings.catch_warnings(action="ignore"):
        found = skdoa.load_pretrained(array=ring).detect(hear(ring, y, tones))
    silent = ~np.array([bool(words) for words in found.flags])
    assert scene_accuracy(y[silent], found.angles[silent], tolerance=5) >= 0.95


@pytest.mark.parametrize("ring", [UCA(5, 0.34), UCA(8, 0.52)], ids=str)
def test_two_sources_that_are_both_high_are_flagged(ring):
    X = ring.steering([-30, 70], 45) @ waveforms([10, 10]) + hear(ring, [0], 0 * waveforms([0]))
    with pytest.warns(skdoa.ElevationWarning):
        assert skdoa.load_pretrained(array=ring).detect(X).flagged("elevation").mean() >= 0.9


def test_a_narrowband_source_is_settled_without_the_network(monkeypatch):
    ring, spectrum = ARRAYS["ring"], waveforms([26], 4096, 40) * (np.arange(4096) < 20)
    network = skdoa.load_pretrained(array=ring)
    monkeypatch.setattr(type(network), "_judge", None)
    assert_finds(network, hear(ring, [40], np.fft.ifft(spectrum, norm="ortho")), [40])


def test_told_the_count_an_added_wave_costs_no_other_source():
    rng, angles = np.random.default_rng(0), [-80, -64, -35, 40, 76]
    waves = waveforms([20], 100, 60) * np.exp(2j * np.pi * rng.random((60, 5, 1)))
    X, counts = hear(ULA(8), angles, waves), []
    for check in (False, True):
        with warnings.catch_warnings(action="ignore"):
            found = skdoa.load_pretrained(check_input=check).predict(X, 5)
        counts.append(np.isfinite(found).sum(axis=1))
    assert (counts[1] >= counts[0]).all()


@pytest.mark.parametrize("array", [ULA(20), UCA(20, 1.4)], ids=str)
def test_a_full_answer_inside_interference_is_flagged(array):
    span = 60 if isinstance(array, ULA) else 160
    spiky = operating_point("empty", array=array, n_snapshots=64, field_of_view=(-60, 60))
    X = spiky.sample(6, 0).X + array.steering(np.linspace(-span, span, 14)) @ waveforms(
        [5] * 14, 64, 6
    )
    with pytest.warns(UserWarning, match="more sources"):
        found = skdoa.load_pretrained(array=array).detect(X)
    full = np.isfinite(found.angles).sum(axis=1) == 8
    assert full.any() and found.flagged("crowded")[full].all()


@pytest.mark.parametrize("unit", [1e-95, 1e95])
def test_the_fallback_does_not_depend_on_the_unit(unit):
    ring = ARRAYS["ring"]
    X = hear(ring, [-50, 50], waveforms([15, 60]) * (np.arange(600) < [[600], [40]]), errors=0.02)
    network = skdoa.load_pretrained(array=ring)
    with warnings.catch_warnings(action="error"):
        assert_allclose(network.predict(unit * X), network.predict(X), atol=1e-3)
