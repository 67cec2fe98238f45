from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

from skdoa import UCA, ULA, Calibrator, MDLEnumerator, MUSICEstimator
from skdoa.datasets import make_doa, operating_point
from skdoa.preprocessing import BandSelector, DCRemover

rng = np.random.default_rng(0)
FAULTS = (rng.uniform(0.5, 2, 16) * np.exp(2j * np.pi * rng.random(16)))[:, None]
BEACON = make_doa(50, doas=[25], clean_share=1, snr_db=10, random_state=1)[0]


def test_gains_are_recovered_even_in_unequal_noise():
    X, _ = make_doa(2000, doas=[25], clean_share=1, snr_db=0, random_state=1)
    noise, _ = make_doa(2000, n_sources=0, clean_share=1, random_state=2)
    ratio = Calibrator(angle=25).fit(X * FAULTS + noise).gains_ / FAULTS[:, 0]
    assert_allclose(ratio / ratio.mean(), 1, atol=0.05)


def test_calibration_restores_the_score(beamspace):
    scenes = operating_point("count").sample(300, 0)
    pipeline = make_pipeline(FrozenEstimator(Calibrator(angle=25).fit(BEACON * FAULTS)), beamspace)
    assert beamspace.score(scenes.X * FAULTS, scenes.y) < 0.05
    assert pipeline.score(scenes.X * FAULTS, scenes.y) >= beamspace.score(scenes.X, scenes.y) - 0.02


def test_pipeline_learns_from_its_single_source_scenes():
    X, y = make_doa(100, n_sources=(1, 2), clean_share=1, snr_db=15, random_state=0)
    pipeline = make_pipeline(Calibrator(), MUSICEstimator()).fit(X * FAULTS, y)
    assert pipeline.score(X * FAULTS, y) >= MUSICEstimator().fit(X).score(X, y) - 0.02


def test_save_and_load(tmp_path):
    calibrator = Calibrator(angle=25).fit(BEACON * FAULTS)
    calibrator.save(tmp_path / "cal.json")
    assert_array_equal(
        Calibrator.load(tmp_path / "cal.json").transform(BEACON), calibrator.transform(BEACON)
    )
    text = (tmp_path / "cal.json").read_text()
    for changed, message in (
        (text[:99], "damaged"),
        (text.replace('version": 2', 'version": 3'), "newer"),
    ):
        (tmp_path / "cal.json").write_text(changed)
        with pytest.raises(ValueError, match=message):
            Calibrator.load(tmp_path / "cal.json")


def test_unusable_references_are_named():
    with pytest.raises(ValueError, match="shares no signal"):
        Calibrator(angle=0).fit(make_doa(50, n_sources=0, clean_share=1, random_state=0)[0])
    with pytest.warns(UserWarning, match="One source does not explain"):
        Calibrator(angle=0).fit(
            make_doa(50, doas=[0, 40], clean_share=1, snr_db=10, random_state=0)[0]
        )


LINE, RING = ULA(4), UCA(6, 0.45)
LAGS = np.array([0, 37.3, -112.5, 0.2])


@given(st.lists(st.floats(-500, 500), min_size=3, max_size=3), st.booleans())
def test_delays_and_gains_are_recovered(make_radio, lags, whole):
    radio, lags = make_radio(), np.r_[0, np.rint(lags) if whole else lags]
    beacon = FAULTS[:4] * radio.delay(radio.hear(LINE, 15, n=4096), lags)
    calibrator = Calibrator(angle=15).fit(beacon + 0.7)
    assert_allclose(calibrator.delays_, lags, atol=0 if whole else 0.012)
    ratio = calibrator.gains_ / FAULTS[:4, 0]
    assert_allclose(ratio / ratio.mean(), 1, atol=0.02)


@pytest.mark.parametrize("band", [(-0.5, 0.5), (0.3, 0.32)])
def test_delays_leave_one_source_at_any_frequency(radio, band):
    calibrator = Calibrator(angle=0).fit(radio.delay(radio.hear(LINE, 0, n=2**14), LAGS))
    late = radio.delay(radio.hear(LINE, 25, n=8192, band=band, sigma=0.03), LAGS)[:, 1000:3000]
    X = calibrator.transform(late)
    assert X.shape[2] == 2000 - calibrator.samples_lost(2000)
    assert MDLEnumerator().fit(X).predict(X) == 1
    assert MUSICEstimator().fit(X).predict(X)[0, 0] == pytest.approx(25, abs=0.1)
    with pytest.raises(ValueError, match="before cutting"):
        calibrator.transform(late[:, :200])


def test_delays_keep_their_time_at_another_rate(radio):
    beacon = radio.delay(radio.hear(LINE, 0, n=4096), [0, 10, -4, 3])
    calibrator = Calibrator(angle=0, sample_rate=2e6).fit(beacon)
    assert_array_equal(calibrator.adapted(sample_rate=1e6).delays_, [0, 5, -2, 1.5])
    assert_array_equal(calibrator.adapted(channels=[3, 1]).delays_, [0, 7])
    assert not Calibrator(angle=0).fit(radio.hear(LINE, 0)).delays_.any()


@pytest.mark.parametrize("cycles", [[0], [0.05], [0.05, -0.2]])
def test_tones_cannot_show_delays(radio, cycles):
    tones = np.exp(2j * np.pi * np.outer(cycles, np.arange(8192))).sum(axis=0)
    beacon = FAULTS[:4] * tones + 0.05 * radio.noise(4, 8192)
    with pytest.warns(UserWarning, match="too narrow"):
        assert not Calibrator(angle=0).fit(beacon).delays_.any()
    gains = Calibrator(angle=0, delays=False).fit(beacon).gains_
    assert_allclose(np.angle(gains), np.angle(FAULTS[:4, 0] / FAULTS[0]), atol=0.01)


def test_a_narrow_beacon_gives_rough_delays_and_says_so(radio):
    beacon = radio.delay(radio.hear(LINE, 0, n=2**15, band=(0.04, 0.045)), LAGS)
    with pytest.warns(UserWarning, match="too narrow"):
        assert_allclose(Calibrator(angle=0).fit(beacon).delays_, LAGS, atol=1.5)


@pytest.mark.parametrize(
    ("order", "words"), [([0, 2, 1, 3, 4], "1 and 2 look swapped"), ([4, 3, 2, 1, 0], "reversed")]
)
def test_miswiring_is_named(radio, order, words):
    beacon = np.exp(0.1j * radio.rng.normal(size=(5, 1))) * radio.hear(ULA(5), 25)
    Calibrator(angle=25).fit(beacon)
    with pytest.warns(UserWarning, match=words):
        Calibrator(angle=25).fit(beacon[order])


def test_an_elevated_beacon(radio):
    beacon = FAULTS[:6] * radio.hear(RING, 40, 50)
    given_angles = Calibrator(angle=40, elevation=50, array=RING).fit(beacon)
    for calibrator in given_angles, Calibrator(array=RING).fit(beacon, [[[40, 50]]]):
        ratio = calibrator.gains_ / FAULTS[:6, 0]
        assert_allclose(ratio / ratio.mean(), 1, atol=0.02)


@pytest.mark.parametrize("between", [[], [DCRemover(), BandSelector((-0.3, 0.3), 1)]])
@pytest.mark.parametrize(("array", "angle"), [(RING, 40), (ULA(6, 0.4), 40), (ULA(6, 0.4), 0)])
def test_a_pipeline_needs_its_array_stated_once(radio, between, array, angle):
    beacon, field = (FAULTS[:6] * radio.hear(array, a) for a in (angle, -60))
    for calibrator in Calibrator(angle=angle, array=array), Calibrator(angle=angle):
        steps = make_pipeline(calibrator, *between, MUSICEstimator(array=array, n_sources=1))
        assert steps.fit(beacon).predict(field)[0, 0] == pytest.approx(-60, abs=0.5)


def test_an_assumed_line_that_cannot_be_corrected_is_named(radio):
    cabled, field = FAULTS[:6] * radio.hear(ULA(6), 0), FAULTS[:6] * radio.hear(RING, -100)
    music = MUSICEstimator(array=RING, n_sources=1)
    stated = make_pipeline(Calibrator(angle=0, array=ULA(6)), music).fit(cabled)
    assert stated.predict(field)[0, 0] == pytest.approx(-100, abs=0.5)
    with pytest.warns(UserWarning, match="over the air"):
        found = make_pipeline(Calibrator(angle=0), music).fit(cabled).predict(field)
    assert_array_equal(found, stated.predict(field))
    two = np.stack([radio.hear(RING, angle) for angle in (40, 41)])
    with pytest.raises(ValueError, match="assumed a half-wavelength line"):
        make_pipeline(Calibrator(), music).fit(two, [40, 41]).predict(field)


def test_each_format_opens_whole(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures"
    first, second = (Calibrator.load(fixtures / f"v{n}-calibration.json") for n in (1, 2))
    assert (first.angle, first.array, first.delays_.tolist()) == (20, ULA(4, 0.4), [0] * 4)
    assert (second.angle, second.elevation, second.sample_rate) == (40, 10, 2.4e6)
    assert second.array == UCA(4, 0.3) and second.notes_["frequency"] == 433e6
    assert_allclose(second.delays_, LAGS, atol=0.01)
    assert_allclose(np.angle(second.gains_), [0, 1, -2, 0.5], atol=0.01)
    second.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (fixtures / "v2-calibration.json").read_text()
