import tracemalloc
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import skdoa
from skdoa import UCA, ULA, URA, AmbiguityWarning, ElevationWarning, MUSICEstimator, SensorArray
from skdoa.bounds import crb
from skdoa.covariance import estimate_covariance
from skdoa.directions import great_circle_distance

SPECTRAL = [skdoa.BartlettEstimator, skdoa.MVDREstimator, MUSICEstimator, skdoa.SBLEstimator]
PANEL = SensorArray(URA(4, 4).xyz[:, [2, 0, 1]])
SOLID = SensorArray(np.random.default_rng(0).uniform(-0.7, 0.7, (12, 3)))
GRID, RING = URA(4, 4), UCA(8, 0.6)
every_method = pytest.mark.parametrize("method", SPECTRAL)


def hear(array, directions, n_scenes=1, snr_db=20, n_snapshots=200, seed=0):
    """Scenes made from the manual's formula, without the package's steering or simulator."""
    azimuth, elevation = np.radians(directions).T
    towards = [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation)]
    steering = np.exp(2j * np.pi * array.xyz @ [*towards, np.sin(elevation)])
    size = (n_scenes, len(azimuth) + array.n_sensors, 2 * n_snapshots)
    draws = np.random.default_rng(seed).normal(0, 0.5**0.5, size).view(complex)
    return 10 ** (snr_db / 20) * steering @ draws[:, : len(azimuth)] + draws[:, len(azimuth) :]


@every_method
@pytest.mark.parametrize(
    ("array", "elevation", "directions"),
    [
        (URA(6, 6), True, [[-120, 20], [70, 45]]),
        (GRID, True, [[0, 90]]),
        (RING, True, [[179.9, 35]]),
        (RING, (-90, 0), [[-100, -50]]),
        (PANEL, True, [[25, -35]]),
        (SOLID, True, [[-140, -89]]),
        (SOLID, (-30, 30), [[180, 0]]),
    ],
)
def test_both_angles(method, array, elevation, directions):
    X = hear(array, directions, snr_db=30)
    estimator = method(array=array, elevation=elevation).fit(X)
    angles = estimator.predict(X)
    assert angles.shape == (1, 8, 2) and np.isnan(angles[0, len(directions) :]).all()
    assert great_circle_distance(angles[0, : len(directions)], directions).max() < 0.5
    top = estimator.grid_[estimator.spectrum(X)[0].argmax()]
    assert great_circle_distance(top, directions).min() < 2


@every_method
def test_a_fixed_elevation_keeps_the_shapes(method):
    X = hear(GRID, [[70, 45]])
    estimator = method(array=GRID, elevation=45).fit(X)
    assert estimator.grid_.ndim == 1
    assert_allclose(estimator.predict(X), [[70] + [np.nan] * 7], atol=0.2)


@pytest.mark.parametrize("array", [GRID, RING, SOLID], ids=["grid", "ring", "solid"])
def test_music_is_near_the_bound_in_both_angles(array):
    truth = np.array([[-50.0, 30], [70, 55]])
    X = hear(array, truth, 400, snr_db=10)
    errors = MUSICEstimator(array=array, elevation=True).fit(X).predict(X, 2)[:, :2] - truth
    bound = np.diag(crb(array, truth, 10, 1, 200)).reshape(2, 2)
    assert_allclose(np.mean(errors**2, axis=0) ** 0.5, bound**0.5, rtol=0.15)


@given(st.sampled_from(SPECTRAL[:3]), st.floats(-180, 180), st.floats(-90, 90))
def test_no_direction_is_special(method, azimuth, elevation):
    x = SOLID.steering([azimuth], elevation)
    R = x @ x.conj().T + 1e-3 * np.eye(12)
    estimator = method(array=SOLID, elevation=True, covariance="precomputed", n_sources=1)
    assert great_circle_distance(estimator.fit(R).predict(R)[0, 0], [azimuth, elevation]) < 0.01


def test_a_line_refuses_to_search_elevation():
    with pytest.raises(ValueError, match="lie on a line"):
        MUSICEstimator(elevation=True).fit(hear(ULA(4), [[10, 0]]))


def test_a_large_grid_is_searched_in_little_memory():
    array = URA(20, 20)
    X = hear(array, [[70, 45]], n_snapshots=4)
    tracemalloc.start()
    angles = MUSICEstimator(array=array, elevation=True, n_sources=1).fit(X).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(angles[0, 0], [70, 45], atol=0.1)
    assert peak < 100e6


@every_method
@pytest.mark.parametrize(
    ("array", "directions"),
    [
        (URA(8, 8), [[70, 45]]),
        (UCA(5, 0.3), [[130, 65]]),
        (PANEL, [[25, -35]]),
        (RING, [[-100, 0], [40, 60]]),
    ],
)
def test_an_elevated_source_is_named(method, array, directions):
    X = hear(array, directions, snr_db=10)
    with pytest.warns(UserWarning) as caught:
        method(array=array, n_sources=len(directions)).fit(X).predict(X)
    assert any(
        w.category is ElevationWarning and "elevation=True" in str(w.message) for w in caught
    )


def test_one_elevated_scene_in_a_batch_is_named():
    X = hear(RING, [[40, 0]], 300, n_snapshots=16)
    X[123] = hear(RING, [[40, 60]], n_snapshots=16)
    with pytest.warns(ElevationWarning, match="scene 123"):
        MUSICEstimator(array=RING, n_sources=1).fit(X).predict(X)
    R = estimate_covariance(X)
    with pytest.warns(ElevationWarning, match="scene 123"):
        MUSICEstimator(array=RING, n_sources=1, covariance="precomputed").fit(R).detect(R)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("array", [UCA(5, 0.3), RING, GRID, SOLID])
@pytest.mark.parametrize(("n_sources", "snr_db"), [(1, 20), (2, 20), (3, 20), (2, -10)])
def test_level_sources_through_imperfect_sensors_raise_no_warning(array, n_sources, snr_db):
    errors = np.random.default_rng(0).normal(0, 0.07, (16, array.n_sensors, 2)).view(complex)
    X = np.exp(errors) * hear(array, [[-130, 0], [40, 5]], 16, snr_db)
    estimator = MUSICEstimator(array=array, n_sources=n_sources, grid=np.arange(-160, -100))
    assert estimator.fit(X).predict(X).shape == (16, 8)


def test_a_half_wavelength_grid_warns_only_along_its_axes():
    X = hear(GRID, [[40, 0]])
    music = MUSICEstimator(array=GRID).fit(X)
    assert music.predict(X)[0, 0] == pytest.approx(40, abs=0.1)
    with pytest.warns(AmbiguityWarning, match="look alike"):
        music.predict(hear(GRID, [[91, 0]]))
    with pytest.warns(AmbiguityWarning, match="look alike"):
        skdoa.BartlettEstimator(array=GRID).fit(X).predict(hear(GRID, [[15, 0]]), 2)


@pytest.mark.parametrize(
    ("method", "n_sources"),
    [*product([*SPECTRAL, skdoa.RootMUSICEstimator], ["mdl", 1, 2]), (skdoa.ESPRITEstimator, 2)],
)
def test_a_sector_invents_no_source_and_loses_none(method, n_sources):
    X = hear(ULA(8), [[10, 0], [50, 0]], 10)
    angles = method(grid=np.arange(-30, 31), n_sources=n_sources).fit(X).predict(X)
    assert_allclose(angles, np.tile([10] + [np.nan] * 7, (10, 1)), atol=1)


@every_method
def test_a_band_of_elevations_invents_no_source(method):
    X = hear(URA(6, 6), [[-120, 20], [70, 65]])
    angles = method(array=URA(6, 6), elevation=(0, 40)).fit(X).predict(X)
    assert_allclose(angles[0, :2], [[-120, 20], [np.nan] * 2], atol=1)


@pytest.mark.parametrize("method", SPECTRAL[::2])
def test_measured_ceiling_board(shared, method):
    board = np.load(next((shared / "recordings/ble-panel").glob("*.npz")))
    estimator = method(array=SensorArray(board["positions"]), n_sources=1).fit(board["X"])
    with pytest.warns(ElevationWarning):
        estimator.predict(board["X"])
    angles = estimator.set_params(elevation=True).predict(board["X"])
    assert np.median(great_circle_distance(angles[:, 0], board["y"].reshape(-1, 2))) <= 8


def test_measured_radio_sky(shared):
    station = np.load(next((shared / "recordings/lofar").glob("*.npz")))
    array, R = SensorArray(station["positions"]), station["covariance"]
    bartlett = skdoa.BartlettEstimator(array=array, elevation=True, covariance="precomputed")
    with pytest.warns(skdoa.ChannelWarning, match="channel 46"):
        angles = bartlett.fit(R).predict(R, n_sources=3)[0, :3]
    assert great_circle_distance(angles[:, None], station["y"].reshape(3, 2)).min(axis=0).max() < 1


def test_three_sources_anywhere_are_all_found():
    truth = np.random.default_rng(0).uniform([-180, 0], [180, 90], (200, 3, 2))
    steering = UCA(5, 0.3).steering(truth[..., 0], truth[..., 1])
    R = steering @ steering.conj().swapaxes(1, 2) + 1e-4 * np.eye(5)
    music = MUSICEstimator(array=UCA(5, 0.3), elevation=True, covariance="precomputed").fit(R)
    gaps = great_circle_distance(music.predict(R, 3)[:, :3, None], truth[:, None])
    assert (gaps < 0.2).any(axis=1).all(axis=1).mean() >= 0.98
