import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skdoa import UCA, ULA, URA, SensorArray
from skdoa.datasets import ANY_ARRAY_POINTS, Simulator, make_doa, operating_point
from skdoa.directions import great_circle_distance, unit_vectors

SOLID = SensorArray(np.random.default_rng(0).uniform(0, 1, (6, 3)))
UPRIGHT = SensorArray(URA(3, 3).xyz[:, [2, 0, 1]])
TILTED = SensorArray(URA(3, 3).positions @ [[0.8, 0, -0.6], [0, 1, 0]])


def wavefront(array, azimuth, elevation):
    turn, rise = np.radians([azimuth, elevation])
    towards = [np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)]
    return np.exp(2j * np.pi * array.xyz @ towards)


def likeness(snapshots, wave):
    return np.linalg.norm(wave.conj() @ snapshots) / np.linalg.norm(snapshots) / len(wave) ** 0.5


@pytest.mark.parametrize("array", [URA(3, 3), UPRIGHT, SOLID])
@pytest.mark.parametrize("elevation", [True, (10, 50), 35])
def test_the_wavefront_comes_from_the_label(array, elevation):
    X, y = make_doa(
        5, array=array, elevation=elevation, n_sources=1, clean_share=1, snr_db=60, random_state=0
    )
    assert y.shape == ((5, 1) if elevation == 35 else (5, 1, 2))
    for scene, direction in zip(X, y[:, 0], strict=True):
        pair = (direction, 35) if elevation == 35 else direction
        assert likeness(scene, wavefront(array, *pair)) > 0.9999


def test_interference_comes_from_its_label():
    X, _, params = make_doa(
        5, array=SOLID, elevation=True, n_sources=0, clean_share=0, inr_db=60, rho=1,
        return_params=True, random_state=0,
    )  # fmt: skip
    labels = zip(X, params["interference_doa"], params["interference_elevation"], strict=True)
    assert min(likeness(scene, wavefront(SOLID, *pair)) for scene, *pair in labels) > 0.999


@pytest.mark.parametrize(
    ("array", "axis", "lowest"),
    [
        (URA(3, 3), [0, 0, 1], 0),
        (UPRIGHT, [1, 0, 0], 0),
        (TILTED, [0.6, 0, 0.8], 0),
        (SOLID, [0, 1, 0], -1),
    ],
)
def test_directions_are_uniform_over_what_the_array_tells_apart(array, axis, lowest):
    y = Simulator(array=array, elevation=True, n_sources=1, n_snapshots=1).sample(3000, 0).y[:, 0]
    # Archimedes: equal areas of a sphere have equal heights.
    heights = unit_vectors(*y.T) @ axis
    assert heights.min() > lowest - 1e-5
    assert stats.kstest(heights, stats.uniform(lowest, 1 - lowest).cdf).pvalue > 0.01


def test_pairs_and_near_sources_are_great_circle_degrees_apart():
    sky = Simulator(array=SOLID, elevation=True, n_sources=2, n_snapshots=1, clean_share=0)
    y = sky.replace(pair_share=1, pair_separation=7).sample(200, 0).y
    assert_allclose(great_circle_distance(y[:, 0], y[:, 1]), 7)
    assert (np.diff(y[..., 0]) >= 0).all()
    near = sky.replace(near_share=1).sample(200, 0)
    centre = np.c_[near.params["interference_doa"], near.params["interference_elevation"]]
    assert 7 < great_circle_distance(near.y, centre[:, None]).max() <= 8


def test_fixed_pairs_are_sorted_by_azimuth():
    y = make_doa(1, array=UCA(6, 0.5), doas=[[70, 45], [-100, 10]])[1]
    assert_allclose(y, [[[-100, 10], [70, 45]]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array": ULA(8), "elevation": True}, "line"),
        ({"elevation": (0, 100)}, "elevation"),
        ({"doas": [[10, 120]]}, "±90"),
        ({"doas": [[10, 20]], "elevation": 30}, "fixes another"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        Simulator(**{"array": URA(3, 3)} | options)


@pytest.mark.parametrize("name", ANY_ARRAY_POINTS)
def test_any_array_points(name):
    scenes = operating_point(name).sample(300, 0)
    n_sensors = int(name.split("-")[1])
    assert scenes.X.shape[1] == n_sensors
    assert scenes.y.shape[1:] == (min(4, n_sensors // 2), *[2] * (name == "panel-16"))
    azimuths = scenes.y[..., 0] if name == "panel-16" else scenes.y
    reach = np.nanmax(np.abs(azimuths[scenes.params["kind"] != "near"]))
    assert reach == pytest.approx(60 if name == "sparse-6" else 180, abs=5)
