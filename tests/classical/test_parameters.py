"""Parameters changed after fit, counters, geometries of a user's own, and subclasses."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa import UCA, ULA, URA, MUSICEstimator, SBLEstimator, SensorArray
from skdoa.classical import QuadraticSpectrum, SpectralEstimator
from skdoa.datasets import make_doa

SPECTRAL = [skdoa.BartlettEstimator, skdoa.MVDREstimator, MUSICEstimator, SBLEstimator]
ALL = [*SPECTRAL, skdoa.RootMUSICEstimator, skdoa.ESPRITEstimator]
RING = UCA(8, 0.6)
X, y = make_doa(
    6, n_sensors=8, n_snapshots=60, doas=[-20, 30], clean_share=1, snr_db=15, random_state=0
)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    "change",
    [
        {"subarray_size": 5},
        {"array": ULA(8, 0.4)},
        {"grid": np.arange(0, 60)},
        {"n_sources": 1, "max_sources": 1},
        {"n_sources": skdoa.AICEnumerator(max_sources=1)},
        {"forward_backward": True, "covariance": "sign"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_change_after_fit_is_as_if_fitted_with_it(method, change):
    expected = method(**change).fit(X).predict(X)
    assert not np.array_equal(expected, method().fit(X).predict(X), equal_nan=True)
    assert_array_equal(method().fit(X).set_params(**change).predict(X), expected)
    assigned = method().fit(X)
    for name, value in change.items():
        setattr(assigned, name, value)
    assert_array_equal(assigned.predict(X), expected)


@pytest.mark.parametrize(
    ("estimator", "change", "message"),
    [
        (MUSICEstimator(array=RING), {"forward_backward": True}, "needs a uniform linear"),
        (skdoa.MDLEnumerator(array=RING), {"subarray_size": 4}, "needs a uniform linear"),
        (MUSICEstimator(), {"n_sources": "MDL"}, "'mdl', 'aic'"),
        (MUSICEstimator(), {"covariance": "Tyler"}, "covariance must be"),
        (MUSICEstimator(), {"elevation": True}, "lie on a line"),
        (MUSICEstimator(n_sources=4), {"subarray_size": 3}, "more than 3 sensors"),
        (skdoa.MVDREstimator(), {"diagonal_loading": -1}, "diagonal_loading"),
        (SBLEstimator(), {"loss": "huber"}, "loss must be"),
        (skdoa.ESPRITEstimator(), {"array": RING}, "needs a uniform linear"),
    ],
)
def test_an_invalid_change_is_refused_until_it_is_undone(estimator, change, message):
    scenes = make_doa(2, array=estimator.array or ULA(8), clean_share=1, random_state=0)[0]
    before = estimator.get_params()
    expected = estimator.fit(scenes).predict(scenes)
    estimator.set_params(**change)
    with pytest.raises(ValueError, match=message):
        estimator.predict(scenes)
    assert_array_equal(estimator.set_params(**before).predict(scenes), expected)


def test_a_refused_fit_leaves_nothing_behind():
    music = MUSICEstimator(n_sources="none")
    with pytest.raises(ValueError, match="n_sources"):
        music.fit(X)
    with pytest.raises(NotFittedError):
        music.predict(X)


def test_a_network_counts_and_is_not_refitted(beamspace, monkeypatch):
    scenes, truth = make_doa(40, random_state=0)
    monkeypatch.setattr(type(beamspace), "fit", None)
    expected = MUSICEstimator().fit(scenes).predict(scenes, beamspace.predict_count(scenes))
    music = MUSICEstimator(n_sources=beamspace)
    for twin in (music, clone(music), pickle.loads(pickle.dumps(music))):
        assert_array_equal(twin.fit(scenes).predict(scenes), expected)
    assert_array_equal(
        MUSICEstimator().fit(scenes).set_params(n_sources=beamspace).predict(scenes), expected
    )
    threshold = beamspace.threshold
    search = GridSearchCV(music, {"n_sources__threshold": [0.5, 1.0]}, cv=2, error_score="raise")
    assert np.ptp(search.fit(scenes, truth).cv_results_["mean_test_score"]) > 0
    assert beamspace.threshold == threshold


def test_a_counter_shares_the_geometry(beamspace):
    with pytest.raises(ValueError, match="same array"):
        MUSICEstimator(array=RING, n_sources=beamspace).fit(X)
    with pytest.raises(ValueError, match="needs a uniform linear"):
        MUSICEstimator(array=RING, n_sources=skdoa.MDLEnumerator(forward_backward=True)).fit(X)


def test_sbl_reports_its_iterations():
    assert 3 < SBLEstimator().fit(X).n_iter_ < 200
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        hasty = SBLEstimator(max_iter=3).fit(X)
    assert hasty.n_iter_ == 3
    with pytest.warns(ConvergenceWarning):
        hasty.predict(X)


def test_sbl_is_quiet_on_weak_sources():
    weak = make_doa(5, n_sensors=4, doas=[20], clean_share=1, snr_db=0, random_state=0)[0]
    with warnings.catch_warnings(action="error"):
        assert SBLEstimator(n_sources=1).fit(weak).predict_count(weak).all()


class Tapered(ULA):
    """Cables of rising length, and sensors that fade towards the ends of the line."""

    def steering(self, angles):
        cables = np.exp(0.9j * np.arange(self.n_sensors))[:, None]
        return super().steering(angles) * cables * np.cos(np.radians(angles))[..., None, :]


@pytest.mark.parametrize("method", ALL)
def test_a_subclass_has_its_own_steering(method):
    array = Tapered(8)
    a = array.steering([50])
    R = a @ a.conj().T + 1e-3 * np.eye(8)
    estimator = method(array=array, covariance="precomputed", n_sources=1)
    if method in SPECTRAL:
        assert estimator.fit(R).predict(R)[0, 0] == pytest.approx(50, abs=0.05)
    else:
        with pytest.raises(ValueError, match="its own steering"):
            estimator.fit(R)


class Capon(SpectralEstimator):
    spectrum_is_power = True

    def __init__(self, *, loading=1e-6, array=None, elevation=None):
        super().__init__(array=array, elevation=elevation)
        self.loading = loading

    def make_spectrum(self, covariance, n_sources, n_snapshots):
        inverse = np.linalg.inv(covariance + self.loading * np.eye(covariance.shape[1]))
        return lambda steering: 1 / (steering.conj() * (inverse @ steering)).sum(axis=1)


@pytest.mark.parametrize(
    ("array", "elevation"),
    [
        (ULA(8), None),
        (RING, None),
        (URA(3, 4), True),
        (SensorArray(np.random.default_rng(0).uniform(-0.6, 0.6, (7, 3))), True),
    ],
)
def test_a_users_spectrum_gives_what_the_built_in_one_does(array, elevation):
    geometry = {"array": array, "elevation": elevation}
    scenes = make_doa(5, **geometry, n_snapshots=99, clean_share=1, snr_db=20, random_state=0)[0]
    scenes[2] = 0
    ours, theirs = skdoa.MVDREstimator(**geometry).fit(scenes), clone(Capon(**geometry)).fit(scenes)
    assert_allclose(theirs.spectrum(scenes), ours.spectrum(scenes), rtol=1e-6)
    assert_allclose(theirs.predict(scenes), ours.predict(scenes), atol=1e-2)


def test_a_spectrum_may_be_negative_and_must_have_the_right_shape():
    class InDecibels(SpectralEstimator):
        def make_spectrum(self, covariance, n_sources, n_snapshots):
            return lambda steering: 10 * np.log10(QuadraticSpectrum(covariance / 99)(steering))

    class Unsummed(SpectralEstimator):
        def make_spectrum(self, covariance, n_sources, n_snapshots):
            return lambda steering: covariance @ steering

    expected = skdoa.BartlettEstimator().fit(X).predict(X)
    assert_allclose(InDecibels().fit(X).predict(X), expected, atol=1e-3)
    with pytest.raises(ValueError, match="a value for each scene and direction"):
        Unsummed().fit(X).predict(X)


def test_a_subclass_may_give_a_matrix_and_a_scale():
    from skdoa.classical._base import SpectralEstimator

    class Scaled(SpectralEstimator):
        def _matrix(self, chunk):
            return -np.linalg.inv(chunk.covariance + 1e-6 * np.eye(8))

        def _scale(self, form, chunk):
            return -chunk.power[:, None] / form

    assert Scaled().fit(X).score(X, y) == 1
    assert_allclose(Scaled().fit(X).spectrum(X), skdoa.MVDREstimator().fit(X).spectrum(X))


@pytest.mark.filterwarnings("ignore::skdoa.ElevationWarning")
def test_pickles_of_the_first_release_give_their_old_answers():
    fixture = Path(__file__).parents[1] / "fixtures/v1-classical.pickle"
    scenes, cases = pickle.loads(fixture.read_bytes())
    assert len(cases) == 5
    for estimator, expected in cases:
        assert_allclose(estimator.predict(scenes), expected, atol=1e-6)
        assert_allclose(clone(estimator).fit(scenes).predict(scenes), expected, atol=1e-6)


def test_shared_parameters_are_described_and_own_ones_win():
    text = skdoa.ESPRITEstimator.__doc__
    assert "n_jobs : int, optional" in text and "Only its ends matter" in text
    assert "elevation :" not in text and "spectrum_is_power" not in text
