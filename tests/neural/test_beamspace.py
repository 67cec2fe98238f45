import tracemalloc

import numpy as np
import pytest
import scipy.io
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skdoa
from skdoa import ULA
from skdoa.datasets import make_doa, operating_point
from skdoa.metrics import hausdorff_distance, matched_rmse
from skdoa.neural.beamspace import cells


def clean(doas, n_scenes=10, **options):
    return make_doa(n_scenes, doas=doas, clean_share=1, snr_db=20, random_state=0, **options)


@given(st.floats(-0.499, 0.499))
def test_cells_decode_what_they_encode(frequency):
    found, confidence = cells.decode(cells.encode(np.array([[frequency]]), 64), 2)
    assert_allclose([found[0, 0], *confidence[0]], [frequency, 1, 0], atol=1e-6)


# Floors a few standard errors under the benchmark's figures: they catch a broken pipeline.
@pytest.mark.parametrize(
    ("point", "changes", "floor"),
    [
        ("mix", {}, 0.67),
        ("pair-12", {}, 0.9),
        ("empty", {}, 0.95),
        ("pair-12", {"n_snapshots": 256}, 0.93),
        ("count", {"n_sensors": 10}, 0.93),
        ("count", {"n_sensors": 64}, 0.93),
    ],
)
def test_accuracy(beamspace, point, changes, floor):
    scenes = operating_point(point, **changes).sample(100 if changes else 500, random_state=1)
    assert beamspace.score(scenes.X, scenes.y) >= floor


@example(16, 100, 0.0, 9)  # Two snapshots tie for a place among those shown.
@given(
    st.integers(4, 40), st.sampled_from([1, 2, 16, 100]), st.floats(-15, 15), st.integers(0, 10**6)
)
def test_gain_order_and_phase_change_nothing(beamspace, n_sensors, n_snapshots, log_gain, seed):
    rng = np.random.default_rng(seed)
    X, _ = make_doa(2, n_sensors=n_sensors, n_snapshots=n_snapshots, random_state=rng)
    factors = 10**log_gain * np.exp(2j * np.pi * rng.random(n_snapshots))
    changed = (X[..., rng.permutation(n_snapshots)] * factors).astype(np.complex64)
    assert_allclose(
        beamspace.predict_with_confidence(changed), beamspace.predict_with_confidence(X), atol=0.01
    )


@pytest.mark.parametrize(
    "options",
    [
        {"snr_db": 5, "power_offsets_db": [0, 35]},
        {"snr_db": 15, "duty_cycle": 0.2},
        {"snr_db": -13, "n_snapshots": 1000},
    ],
    ids=["far apart in power", "in bursts", "far below the noise"],
)
def test_finds_what_music_finds_in_white_noise(beamspace, options):
    scene = {"n_snapshots": 200, "doas": [-30, 10], "clean_share": 1, "random_state": 1}
    assert beamspace.score(*make_doa(40, **scene | options)) >= 0.9


def test_one_source_through_a_cheap_receiver_stays_one(beamspace):
    faults = {"gain_error_db": 1, "phase_error_deg": 10, "multipath_db": -15, "noise_spread_db": 1}
    X, _ = clean([15], 100, n_sensors=4, n_snapshots=128, **faults)
    assert np.mean(beamspace.predict_count(X) == 1) >= 0.9


def test_confidence_is_calibrated():
    X, y = make_doa(3000, random_state=1)
    angles, confidence = skdoa.load_pretrained(threshold=0.1).predict_with_confidence(X)
    assert_array_equal(np.isnan(angles), np.isnan(confidence))
    real = skdoa.metrics.real_detections(y, angles, confidence)
    for low in (0.1, 0.4, 0.7):
        near = (confidence > low) & (confidence <= low + 0.3)
        assert real[near].mean() == pytest.approx(confidence[near].mean(), abs=0.1)


@pytest.mark.parametrize(("n_sensors", "n_snapshots"), [(16, 16), (8, 200), (4, 100)])
def test_about_as_precise_as_root_music(beamspace, n_sensors, n_snapshots):
    X, y = clean([-20.3, 25.6], 150, n_sensors=n_sensors, n_snapshots=n_snapshots)
    root_music = skdoa.RootMUSICEstimator(n_sources=2).fit(X)
    assert matched_rmse(y, beamspace.predict(X)) < 1.5 * matched_rmse(y, root_music.predict(X))


@pytest.mark.parametrize("spacing", [0.25, 0.4, 0.9])
def test_any_spacing(spacing):
    array = ULA(16, spacing)
    X, y = clean([-20, 25], array=array)
    assert skdoa.load_pretrained(array=array, grid=np.arange(-33, 34)).score(X, y) == 1


def test_array_set_after_loading_takes_effect():
    array = ULA(8, 0.3)
    assert skdoa.load_pretrained().set_params(array=array).score(*clean([40], array=array)) == 1


def test_narrow_spacing_gives_no_impossible_angle():
    X, _ = clean([-50, 10])
    angles = skdoa.load_pretrained(array=ULA(16, 0.25)).predict(X)
    assert_allclose(angles[:, :2], [[20.3, np.nan]] * 10, atol=0.3)


def test_n_jobs_changes_nothing(beamspace):
    X, _ = make_doa(150, random_state=0)
    assert_array_equal(skdoa.load_pretrained(n_jobs=1).predict(X), beamspace.predict(X))


def test_gaps_in_a_record_are_not_data(beamspace):
    X, y = clean([-20, 25], n_snapshots=40)
    X[..., 5:30] = 0
    assert beamspace.score(X, y) == 1


def test_no_noise(beamspace):
    X = ULA(8).steering([-33.3, 20.6]) @ np.exp(2j * np.pi * np.outer([1, 3], np.arange(20)) / 20)
    assert hausdorff_distance([[-33.3, 20.6]], beamspace.predict(X)) < 1e-3


def test_long_record_takes_less_memory_than_itself(beamspace):
    X, y = clean([-20, 25], 1, n_snapshots=400_000)
    tracemalloc.start()
    score, peak = beamspace.score(X, y), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score == 1 and peak < X.nbytes


def test_spectrum_peaks_at_the_source(beamspace):
    spectrum = beamspace.spectrum(clean([33], 1)[0])[0]
    assert abs(beamspace.grid_[spectrum.argmax()] - 33) < 0.5
    assert spectrum.max() > 0.8 and np.median(spectrum) < 0.01


def test_fine_tuning_a_clone_starts_from_the_shipped_weights(beamspace):
    X, y = clean([-20, 25], 20, n_sensors=8)
    tuned = clone(beamspace).set_params(epochs=1, optimizer="adam", random_state=0).fit(X, y)
    assert tuned.score(*clean([0, 40], n_sensors=12)) == 1
    assert not np.array_equal(tuned.spectrum(X), beamspace.spectrum(X))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"array": skdoa.UCA(8, 0.5)}, "ULA"),
        ({"array": ULA(129)}, "4 to 128"),
        ({"width": 2}, "from scratch"),
        ({"threshold": 2}, "threshold"),
        ({"name": "music"}, "'beamspace'"),
    ],
)
def test_refusals(params, message):
    with pytest.raises(ValueError, match=message):
        skdoa.load_pretrained(**{"name": "beamspace"} | params)


@pytest.mark.parametrize(("n_sensors", "tolerance"), [(86, 0.3), (12, 1)])
def test_measured_radar(beamspace, shared, n_sensors, tolerance):
    x = scipy.io.loadmat(shared / "recordings/radar/realData_demo.mat")["bv_final"].T
    assert_allclose(beamspace.predict(x[:n_sensors])[0, :3], [0, 7, np.nan], atol=tolerance)


def test_measured_sdr(beamspace, sdr_sweep):
    scenes, truth = sdr_sweep
    assert_allclose(beamspace.predict(scenes)[:, :2], np.c_[truth, truth * np.nan], atol=7)
