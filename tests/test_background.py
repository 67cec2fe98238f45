"""A capture with the sources off, on scenes that are made here from the definitions."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import skdoa
from skdoa import UCA, ULA, URA, SensorArray
from skdoa.background import BackgroundEstimator
from skdoa.background._likelihood import threshold, weigh
from skdoa.background._model import Background
from skdoa.covariance import estimate_covariance
from skdoa.directions import direction_space
from skdoa.metrics import scene_accuracy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAIR = [-5.45, 6.55]


class Site:
    """An array in unit noise, with spread interference and emitters that are always on."""

    def __init__(self, array=None, inr=3.16, centre=(0.55,), nu=None, emitters=(), gains=1):
        self.array, self.rng = array or ULA(16), np.random.default_rng(0)
        self.inr, self.centre, self.nu, self.emitters, self.gains = inr, centre, nu, emitters, gains

    def noise(self, *shape):
        return self.rng.normal(size=(*shape[:-1], 2 * shape[-1])).view(complex) / 2**0.5

    def capture(self, n, length, sources=()):
        """Scenes, given each source's direction and power."""
        xyz, shape = self.array.xyz, (n, self.array.n_sensors, length)
        taper = 0.9 ** (2 * np.linalg.norm(xyz[:, None] - xyz, axis=2))
        texture = self.rng.gamma(self.nu, 1 / self.nu, (n, 1, length)) if self.nu else 1
        X = np.linalg.cholesky(taper) @ self.noise(*shape) * np.sqrt(self.inr * texture)
        X *= self.array.steering(*self.centre)
        for direction, power in (*self.emitters, *sources):
            X += self.array.steering(*np.ravel(direction)) * power**0.5 * self.noise(n, 1, length)
        return self.gains * X + self.noise(*shape)

    def estimator(self, inner=None, length=512):
        inner = inner or skdoa.load_pretrained(array=self.array)
        return BackgroundEstimator(inner, self.capture(1, length)[0]).fit()

    def pairs(self, n, length=16, power=1):
        return self.capture(n, length, [(angle, power) for angle in PAIR]), np.tile(PAIR, (n, 1))


def test_one_source_s_likelihood_has_its_closed_form():
    steering = ULA(4).steering([[10]])
    covariance = np.eye(4) + 2 * steering @ steering.conj().mT
    evidence = weigh(steering, covariance)
    assert evidence.ratios.item() == pytest.approx(9)
    assert evidence.total.item() == pytest.approx(9 - 1 - np.log(9))


@pytest.mark.parametrize("length", [1, 32])
@pytest.mark.parametrize(("array", "elevation"), [(ULA(8), None), (URA(3, 3), True)])
def test_the_threshold_gives_its_false_alarm_rate(array, elevation, length):
    space = direction_space(array, None, elevation)
    beams = space.steering(space.coarse(0.25)).conj().T.astype(np.complex64)
    X = Site().noise(2000 if length == 1 else 800, array.n_sensors, length).astype(np.complex64)
    ratio = (abs(beams @ X) ** 2).mean(axis=2).max(axis=1) / array.n_sensors
    rate = np.mean(length * (ratio - 1 - np.log(ratio)) > threshold(space, length, 0.05))
    assert 0.025 < rate < 0.075


def test_a_white_background_is_modelled_as_white():
    model = Background.from_snapshots(3 * Site().noise(16, 64))
    np.testing.assert_allclose(model.levels, 9, rtol=0.1)


def test_a_pair_that_gaussian_interference_masks_is_found():
    site = Site()
    estimator, (X, y) = site.estimator(), site.pairs(200)
    found = estimator.detect(X)
    assert estimator.estimator_.score(X, y) < 0.3
    assert scene_accuracy(y, found.angles) > 0.75
    assert np.mean([bool(words) for words in found.flags]) <= 0.01
    assert np.nanmedian(found.power_db) == pytest.approx(0, abs=1)
    errors = abs(found.angles[..., None] - PAIR).min(axis=2)
    assert 0.84 < np.mean((errors <= found.margin)[np.isfinite(errors)]) < 0.96
    assert estimator.noise_floor_db_ == pytest.approx(0.5, abs=0.7)


def test_one_snapshot_of_noise_is_no_source_and_one_of_a_source_is():
    site = Site(ULA(8), inr=0)
    estimator = site.estimator()
    assert np.mean(estimator.predict_count(site.capture(1000, 1)) > 0) < 0.02
    X = site.capture(100, 1) + 3 * site.array.steering([20])
    assert np.mean(estimator.predict_count(X) == 1) > 0.9


@pytest.mark.parametrize(
    ("site", "length", "power"),
    [({"nu": 0.2}, 512, 1), ({"nu": 0.2}, 8, 1), ({"inr": 0}, 4, 0.2), ({}, 16, 30), ({}, 64, 1)],
    ids=["spiky", "spiky and short", "white and short", "short", "steady"],
)
def test_a_background_does_no_harm(site, length, power):
    site = Site(**site)
    estimator, (X, y) = site.estimator(length=length), site.pairs(60, power=power)
    found = estimator.detect(X)
    assert scene_accuracy(y, found.angles) >= estimator.estimator_.score(X, y) - 0.02
    assert found.flagged("background").mean() < 0.02


def test_a_faint_source_beside_a_jammer_on_imperfect_channels_is_kept():
    gains = 1 + 0.05 * Site().noise(8, 1)
    site = Site(ULA(8), gains=gains)
    X = site.capture(30, 256, [(-40, 3), (30, 1e4)])
    found = site.estimator().detect(X)
    assert scene_accuracy(np.tile([-40, 30], (30, 1)), found.angles) > 0.9
    assert not any(found.flags)


def test_a_jammer_s_scatter_is_no_change_of_background():
    site = Site(UCA(5, 0.34), inr=0, emitters=[(3, 16)])
    estimator = site.estimator()
    site.gains = 1 + 0.14 * site.noise(40, 5, 1)
    X = site.capture(40, 256, [(-105, 10), (44, 1e5)])
    assert not estimator.detect(X).flagged("background").any()


@pytest.mark.parametrize("n_sources", [None, 1])
@pytest.mark.parametrize("interference", [{"inr": 0}, {}, {"nu": 0.2}], ids=str)
def test_an_emitter_of_the_background_is_not_reported(interference, n_sources):
    site = Site(ULA(8), emitters=[(-40, 100)], **interference)
    found = site.estimator().detect(site.capture(30, 64, [(30, 5)]), n_sources)
    assert scene_accuracy(np.full(30, 30), found.angles) > 0.9
    assert not found.flagged("background").any()


@pytest.mark.parametrize("nu", [None, 0.2])
def test_a_louder_source_in_an_emitter_s_direction_is_reported(nu):
    site = Site(ULA(8), emitters=[(-40, 10)], nu=nu)
    assert site.estimator().score(site.capture(20, 64, [(-40, 100)]), np.full(20, -40)) > 0.9


@pytest.mark.parametrize(
    ("then", "now", "gain"),
    [
        ({}, {"centre": (30,)}, 1),
        ({}, {"inr": 0}, 1),
        ({}, {"inr": 15}, 1),
        ({}, {"nu": 0.2}, 1),
        ({"inr": 0}, {}, 1),
        ({"emitters": [(-40, 10)]}, {}, 1),
        ({}, {}, 1.5),
        ({}, {}, 0.7),
        ({"nu": 0.2}, {"nu": 0.2}, 3),
        ({"nu": 0.2}, {"nu": 0.2}, 0.5),
    ],
    ids=str,
)
def test_a_stale_background_is_flagged_and_left_unused(then, now, gain):
    estimator, X = Site(**then).estimator(), gain * Site(**now).pairs(10, 64)[0]
    with pytest.warns(UserWarning, match="background no longer matches"):
        found = estimator.detect(X)
    stale = found.flagged("background")
    assert stale.mean() >= 0.8
    np.testing.assert_allclose(found.angles[stale], estimator.estimator_.predict(X)[stale])


def test_half_a_decibel_of_drift_is_neither_flagged_nor_a_source():
    site = Site(ULA(8), emitters=[(-40, 100)])
    estimator = site.estimator(length=20_000)
    for gain in (0.944, 1.06):
        found = estimator.detect(gain * site.capture(4, 4096, [(30, 1)]))
        assert scene_accuracy(np.full(4, 30), found.angles) == 1
        assert not any(found.flags)


@pytest.mark.parametrize("name", ["MUSIC", "RootMUSIC", "Bartlett", "dafc"])
def test_a_chosen_estimator_gains_too(name):
    site = Site(emitters=[(40, 10)])
    inner = skdoa.load_pretrained(name) if name.islower() else getattr(skdoa, name + "Estimator")()
    X, y = site.pairs(20, power=3)
    assert site.estimator(inner).score(X, y) > 0.8


def test_the_estimator_s_own_count_and_sector_hold():
    site = Site(emitters=[(40, 10)])
    X, y = site.pairs(20, power=3)
    assert (site.estimator(skdoa.MUSICEstimator(n_sources=1)).predict_count(X) == 1).all()
    assert site.estimator(skdoa.MUSICEstimator(grid=np.arange(0.0, 60))).score(X, y[:, 1]) > 0.8


def test_two_angles():
    site = Site(URA(4, 4), inr=10, centre=(20, 50), emitters=[((-100, 40), 30)])
    estimator = site.estimator(skdoa.load_pretrained(array=site.array, elevation=True))
    angles = estimator.predict(site.capture(20, 32, [((45, 55), 5)]))
    assert scene_accuracy(np.tile([45, 55], (20, 1, 1)), angles, tolerance=4) > 0.85


def test_an_array_with_a_response_of_its_own():
    coupling = np.eye(8) + 0.3j * (np.eye(8, k=1) + np.eye(8, k=-2))

    class Coupled(SensorArray):
        def response(self, vectors, frequency=1.0):
            return coupling @ super().response(vectors, frequency)

    site = Site(Coupled(UCA(8, 0.6).positions), emitters=[(-100, 30)])
    assert site.estimator().score(site.capture(20, 128, [(150, 5)]), np.full(20, 150)) > 0.9


@pytest.mark.parametrize("nu", [None, 0.2])
def test_a_dead_channel_is_left_out_of_the_background_too(nu):
    site = Site(emitters=[(40, 10)], nu=nu)
    estimator, (X, y) = site.estimator(), site.pairs(20, 64)
    X[:, 5] = 0
    found = estimator.detect(X)
    assert scene_accuracy(y, found.angles) > 0.85
    assert found.flags == [{"channel"}] * 20


def test_covariances_give_the_answer_of_their_snapshots():
    site = Site()
    off, (X, _) = site.capture(8, 64), site.pairs(10, 64)
    inner = skdoa.MUSICEstimator(covariance="precomputed", n_snapshots=64)
    given = BackgroundEstimator(inner, estimate_covariance(off)).fit()
    expected = BackgroundEstimator(skdoa.MUSICEstimator(), off).fit().predict(X)
    np.testing.assert_allclose(given.detect(estimate_covariance(X)).angles, expected, atol=0.01)


def test_the_spectrum_peaks_at_what_is_new():
    site = Site(emitters=[(-40, 100)])
    estimator = site.estimator()
    [spectrum] = estimator.spectrum(site.capture(1, 256, [(30, 1)]))
    assert estimator.grid_[spectrum.argmax()] == pytest.approx(30, abs=1)
    assert np.median(spectrum) == pytest.approx(1, abs=0.15)


def test_it_is_cloned_pickled_and_changed_as_other_estimators_are():
    site = Site()
    estimator, X = site.estimator(), site.pairs(5)[0]
    expected = estimator.predict(X)
    for twin in (clone(estimator).fit(X), pickle.loads(pickle.dumps(estimator))):
        np.testing.assert_array_equal(twin.predict(X), expected)
    estimator.set_params(background=100 * estimator.background)
    assert estimator.detect(X).flagged("background").all()


@pytest.mark.parametrize(
    ("background", "message"),
    [
        (Site().noise(8, 100), "background has 8 channels, but the array has 16"),
        (Site().noise(100, 16), "background has 100 channels, but the array has 16"),
        (Site().noise(512, 16), "background has 512 channels.*n_sensors, n_snapshots"),
        (Site().noise(16), "background must be scenes"),
        (Site().noise(16, 100).real, "background must be scenes"),
        (Site().noise(16, 100) * np.nan, "background must be scenes"),
        (Site().noise(16, 100) * 0, "background is all zeros"),
        (Site().noise(16, 1), "background is too short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_background_is_refused(background, message):
    with pytest.raises(ValueError, match=message):
        BackgroundEstimator(skdoa.MUSICEstimator(array=ULA(16)), background).fit()


def test_scenes_from_another_array_are_refused():
    estimator = BackgroundEstimator(skdoa.load_pretrained(), Site().noise(8, 100)).fit()
    with pytest.raises(ValueError, match="background has 8 channels, but the array has 16"):
        estimator.predict(Site().noise(16, 16))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    n_sensors=st.sampled_from([2, 3, 6]),
    lengths=st.tuples(st.sampled_from([8, 40]), st.sampled_from([1, 2, 30])),
    nu=st.sampled_from([None, 0.1]),
    gain=st.sampled_from([1e-20, 1e20]),
    n_sources=st.sampled_from([None, 0, 1]),
)
def test_the_answer_ignores_a_gain_that_both_share(n_sensors, lengths, nu, gain, n_sources):
    site = Site(ULA(n_sensors), inr=10, nu=nu)
    off, X = site.capture(1, lengths[0]), site.capture(3, lengths[1], [(30, 20)])
    X[2] = 0
    inner = skdoa.BartlettEstimator(n_sources=1)
    plain, scaled = (
        BackgroundEstimator(inner, g * off).fit().detect(g * X, n_sources) for g in (1, gain)
    )
    np.testing.assert_allclose(scaled.angles, plain.angles, atol=1e-3)
    assert scaled.flags == plain.flags
    assert np.array_equal(np.isfinite(plain.margin), np.isfinite(plain.angles))
