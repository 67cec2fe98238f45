"""A measured array in the estimators, the bound and the simulator, and in files."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

import skdoa
from skdoa import MeasuredArray
from skdoa.arrays import drop_sensors
from skdoa.arrays._response import central_differences
from skdoa.directions import unit_vectors
from skdoa.metrics import scene_accuracy

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def line(physics):
    nominal, y = skdoa.ULA(12), np.arange(-90, 91, 6.0)
    truth = physics.Installed.draw(nominal.xyz, 3, n_scatterers=0)
    return truth, MeasuredArray.from_sweep(truth.hear(np.random.default_rng(0), y), y, nominal)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["default", "MUSIC", "MVDR", "Bartlett", "ML", "SBL"])
def test_every_method_for_any_geometry_uses_it(ring, rng, name):
    y = np.array([[-143.0], [-55], [27], [115]])
    X = ring.truth.hear(rng, y, snr_db=15)
    if name == "default":
        estimator = skdoa.load_pretrained(array=ring.measured)
    else:
        estimator = getattr(skdoa, f"{name}Estimator")(array=ring.measured, n_sources=1).fit(X)
    found = estimator.detect(X)
    assert scene_accuracy(y, found.angles, tolerance=0.7) == 1
    assert not any(found.flags)
    assert (found.margin[:, 0] < 2).all()


def test_methods_for_an_ideal_line_refuse_it(line, rng):
    with pytest.raises(ValueError, match="uniform linear array"):
        skdoa.ESPRITEstimator(array=line[1]).fit(line[0].hear(rng, [0]))


def test_the_simulator_and_the_bound_use_it(ring):
    X, _ = skdoa.datasets.make_doa(
        300,
        array=ring.measured,
        doas=[40],
        clean_share=1,
        snr_db=15,
        n_snapshots=50,
        random_state=0,
    )
    found = skdoa.BartlettEstimator(array=ring.measured, n_sources=1).fit(X).predict(X)[:, 0]
    bound = skdoa.bounds.crb(ring.measured, [40], 10**1.5, 1, 50)[0, 0]
    assert np.mean((found - 40) ** 2) == pytest.approx(bound, rel=0.25)


@pytest.mark.parametrize(("elevation", "frequency"), [(0, 1.0), (35, 1.0), (0, np.array([1, 1.1]))])
def test_slopes_are_the_responses(ring, rng, elevation, frequency):
    vectors = unit_vectors(np.r_[180, rng.uniform(-180, 180, 5)].reshape(2, 3), elevation)
    tangents = np.cross(
        vectors[..., None, :], rng.normal(size=(2, 3, 2, 3)) if elevation else [0, 0, 2]
    )
    for array in (ring.measured, ring.measured.select([3, 0, 1])):
        expected = central_differences(array, vectors, tangents, frequency)
        assert array.response_slopes(vectors, tangents, frequency) == pytest.approx(
            expected, abs=1e-5
        )


def test_the_quick_look_up_agrees_with_the_full_response(line):
    level, nearly = (line[1].steering(np.arange(-180, 180.1, 0.9), rise) for rise in (0, 1e-7))
    assert level == pytest.approx(nearly, abs=1e-4)
    assert (abs(level) ** 2).mean(axis=0) == pytest.approx(1, abs=1e-4)


def test_a_dead_channel_is_left_out_of_it(ring, rng, error_of):
    rest = drop_sensors(ring.measured, [2])
    assert error_of(rest, lambda azimuth: np.delete(ring.truth.steering(azimuth), 2, 0)) < 0.01
    X = ring.truth.hear(rng, [70, -20]) * [[1], [1], [0], [1], [1]]
    with pytest.warns(skdoa.ChannelWarning):
        found = skdoa.load_pretrained(array=ring.measured).predict(X)
    assert scene_accuracy([70, -20], found, tolerance=1) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_measured_line_keeps_the_close_pairs(line, rng):
    truth, measured = line
    network = skdoa.load_pretrained(array=measured)
    assert isinstance(network, skdoa.BeamspaceDAFCEstimator)
    y = rng.uniform(-35, 35, (30, 1)) + np.array([0, 2.5])
    X = truth.hear(rng, y, n_snapshots=16)
    assert scene_accuracy(y, network.predict(X), tolerance=1) >= 0.9
    peak = network.grid_[network.spectrum(truth.hear(rng, [24])).argmax()]
    assert peak == pytest.approx(24, abs=0.5)


def test_a_source_near_the_end_of_a_measured_line_is_one_source(line, rng):
    X = line[0].hear(rng, [84, -86, 10])
    music = skdoa.MUSICEstimator(array=line[1]).fit(X)
    assert music.space_.period == 180
    assert abs(music.predict(X)[:, 0]) == pytest.approx([84, 86, 10], abs=2)


def test_decoupling_does_not_make_sources_of_the_noise(line, rng):
    y = rng.uniform(-50, 50, 20)
    X = line[0].hear(rng, y, snr_db=-6, n_snapshots=1000)
    assert skdoa.load_pretrained(array=line[1], check_input=False).score(X, y) >= 0.95


def test_a_line_with_metal_nearby_goes_to_the_other_network(physics, rng):
    nominal, y = skdoa.ULA(8), np.arange(-90, 91, 5.0)
    sweep = physics.Installed.draw(nominal.xyz, 0).hear(rng, y)
    assert (
        skdoa.neural.choose_pretrained(MeasuredArray.from_sweep(sweep, y, nominal)) == "any-array"
    )


def test_a_sweeps_echoes_are_not_counted(ring, physics, rng):
    def with_echo(y):
        echo = ring.truth.steering(rng.uniform(-180, 180, (len(y), 1)))
        source, late = physics.gaussian(rng, 2, len(y), 1, 256)
        direct = ring.truth.steering(y[:, None]) * source
        return (
            direct
            + echo * (0.25 * source + 0.08 * late)
            + 0.01 * physics.gaussian(rng, *direct.shape)
        )

    y = np.arange(0, 360, 6.0)
    measured = MeasuredArray.from_sweep(with_echo(y), y, ring.nominal)
    lone, pair = with_echo(y[::3]), with_echo(y[::3]) + with_echo(y[::3] + 120)
    with warnings.catch_warnings(action="ignore"):
        music = skdoa.MUSICEstimator(array=measured).fit(lone)
        assert np.mean(music.predict_count(lone) == 1) >= 0.7
        assert (music.predict_count(pair) >= 2).all()
        measured.echo_level = 0
        assert (music.predict_count(lone) == 2).all()


def test_it_is_saved_alone_and_inside_a_network(ring, rng, tmp_path):
    ring.measured.save(tmp_path / "ring.json")
    loaded = MeasuredArray.load(tmp_path / "ring.json")
    assert loaded == ring.measured == pickle.loads(pickle.dumps(loaded)) != ring.nominal
    assert loaded.left_out_error == ring.measured.left_out_error
    assert loaded != loaded.select([1, 0, 2, 3, 4])
    network, X = skdoa.load_pretrained(array=loaded), ring.truth.hear(rng, [10, 200])
    network.save(tmp_path / "network.skdoa")
    np.testing.assert_array_equal(
        skdoa.load(tmp_path / "network.skdoa").predict(X), network.predict(X)
    )


def test_the_first_formats_open(ring, error_of):
    network = skdoa.load(FIXTURES / "v3-measured.skdoa")
    for array in (MeasuredArray.load(FIXTURES / "v1-measured-array.json"), network.array_):
        assert error_of(array, ring.truth.steering) < 0.01
    assert network.spectrum(ring.sweep[:1]).shape == (1, len(network.grid_))


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda content: content | {"format_version": 2}, "newer skdoa"),
        (lambda content: {"gains": []}, "no measured array"),
        (lambda content: content | {"response_error": "x"}, "its error"),
        (lambda content: content | {"table": content["table"] | {"nodes": [2, 7]}}, "reshape"),
        (lambda content: content | {"table": content["table"] | {"channels": [9] * 5}}, "agree"),
    ],
)
def test_damaged_files_are_refused(tmp_path, damage, said):
    content = json.loads((FIXTURES / "v1-measured-array.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(damage(content)))
    with pytest.raises(ValueError, match=f"bad.json.*{said}"):
        MeasuredArray.load(tmp_path / "bad.json")


@pytest.fixture
def no_training(monkeypatch):
    """Leave the weights alone, so that a test sees only what `fit` learns of the array."""
    monkeypatch.setattr(skdoa.BeamspaceDAFCEstimator, "_train", lambda *_: None)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fit_learns_phases_from_scenes_with_several_sources(no_training, tmp_path):
    X, y = skdoa.datasets.make_doa(120, n_sensors=8, clean_share=1, snr_db=10, random_state=0)
    phases = np.exp(1j * np.radians([0, 30, -20, 60, 35, 90, 50, 120]))[:, None]
    network = skdoa.load_pretrained(array=skdoa.ULA(8))
    perfect = network.score(X[60:], y[60:])
    assert network.fit(X[:60], y[:60]).array_.is_ideal
    assert network.score(X[60:] * phases, y[60:]) < 0.2
    network.fit(X[:60] * phases, y[:60]).save(tmp_path / "tuned.skdoa")
    for tuned in (network, skdoa.load(tmp_path / "tuned.skdoa", grid=np.arange(-80, 81))):
        assert tuned.score(X[60:] * phases, y[60:]) > perfect - 0.05
    assert not network.set_params(array=skdoa.ULA(8, 0.499)).array_.is_ideal
    with pytest.warns(UserWarning, match="that response is not used"):
        assert network.set_params(array=skdoa.ULA(8, 0.4)).array_.is_ideal


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fit_mends_phases_put_on_a_measured_line(no_training, shared):
    with np.load(shared / "recordings/usrp-line/captures.npz") as data:
        X, y, nominal = data["X"], data["y"], skdoa.ULA(4, float(data["spacing"]))
    X, known = X * np.exp(1j * np.radians([[0], [15], [25], [45]])), np.arange(len(y)) % 3 == 0
    network = skdoa.load_pretrained(array=nominal)
    before = network.predict(X[1::3], n_sources=1)[:, 0]
    after = network.fit(X[known], y[known]).predict(X[1::3], n_sources=1)[:, 0]
    assert np.median(abs(after - y[1::3])) < 3 < 4 < np.median(abs(before - y[1::3]))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_half_of_a_measured_panel_helps_with_the_other_half(shared):
    with np.load(shared / "recordings/ble-panel/captures.npz") as data:
        X, y, nominal = data["X"], data["y"], skdoa.SensorArray(data["positions"])
    medians = []
    for array in (nominal, MeasuredArray.from_sweep(X[::2], y[::2], nominal)):
        beam = skdoa.BartlettEstimator(array=array, n_sources=1, elevation=True).fit(X)
        errors = skdoa.directions.great_circle_distance(beam.predict(X[1::2])[:, 0], y[1::2])
        medians.append(np.median(errors))
    assert medians[1] < medians[0]
