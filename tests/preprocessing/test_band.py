import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import estimator_checks

from skdoa import MDLEnumerator
from skdoa.preprocessing import BandScanner, BandSelector, DCRemover, select_bands

RATE, BAND = 2.4e6, (94e3, 106e3)


def tone(hertz, n):
    return np.exp(2j * np.pi * hertz / RATE * np.arange(n)) * [[1], [1j]]


@pytest.mark.parametrize("step", [BandScanner(), BandSelector(), DCRemover()], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_set_params",
        "check_mixin_order",
    ],
)
def test_sklearn_conventions(step, check):
    getattr(estimator_checks, check)(type(step).__name__, step)


@given(st.integers(20_000, 70_000), st.floats(-3e3, 3e3))
def test_a_tone_keeps_its_size_and_phases_and_moves_to_the_centre(n, offset):
    selector = BandSelector(BAND, RATE)
    [out] = selector.fit_transform(tone(100e3 + offset, n))
    assert_allclose(np.abs(out), 1, atol=0.01)
    assert_allclose(out[1], 1j * out[0], atol=1e-9)
    hertz = np.angle(np.vdot(out[0, :-1], out[0, 1:])) / (2 * np.pi) * selector.sample_rate_
    assert hertz == pytest.approx(offset, abs=RATE / n)


@pytest.mark.parametrize(
    ("n", "hertz"),
    [(52_000, 107.2e3), (52_000, 92.8e3), (2**18, 107.2e3), (1024, 150e3), (4096, 0)],
)
def test_a_neighbour_is_rejected_by_60_db(n, hertz):
    out = BandSelector(BAND, RATE).fit_transform(tone(hertz, n))
    assert np.mean(np.abs(out) ** 2) < 1e-6


def test_noise_stays_white_so_that_counts_are_right(radio):
    out = BandSelector((-0.01, 0.03), 1).fit_transform(radio.noise(100, 4, 2000))
    power = np.mean(np.abs(out) ** 2)
    assert power == pytest.approx(0.04, rel=0.03)
    assert abs(np.mean(out[..., 1:] * out[..., :-1].conj())) < 0.02 * power
    assert not MDLEnumerator().fit(out).predict(out).any()


def test_batches_and_absolute_frequencies_change_nothing(radio):
    X = radio.noise(3, 2, 4000).astype(np.complex64)
    whole = BandSelector(BAND, RATE).fit_transform(X)
    absolute = BandSelector(np.add(BAND, 433e6), RATE, frequency=433e6).fit(X)
    assert whole.dtype == np.complex64
    assert_allclose(np.concatenate([absolute.transform(scene) for scene in X]), whole, atol=1e-6)
    assert_array_equal(select_bands(X, [BAND, (0, 1e6)], RATE)[0], whole)


@pytest.mark.parametrize(
    ("band", "message"),
    [((2, 1), "rise"), ((0, np.nan), "rise"), ((433e6, 434e6), "carrier"), ((94, 106), "hertz")],
)
def test_refusals(radio, band, message):
    with pytest.raises(ValueError, match=message):
        BandSelector(band, RATE).fit(radio.noise(2, 4000))


def test_a_band_changed_after_fit_takes_effect(radio):
    x = radio.noise(3, 4000)
    changed = BandSelector((0, 100), 1000).fit(x).set_params(band=(-300, -100))
    assert (changed.band_, changed.sample_rate_) == ((-300, -100), 200)
    assert_allclose(changed.transform(x), BandSelector((-300, -100), 1000).fit_transform(x))


@pytest.mark.parametrize("cycles", [-0.47, 0.02, 0.31])
def test_fractional_delays_are_removed_on_the_way(cycles):
    lags, times = np.array([0, 0.5, -0.3]), np.arange(8000)
    late = np.exp(2j * np.pi * cycles * (times - lags[:, None]))
    [[found]] = select_bands(late, [(cycles - 0.02, cycles + 0.02)], 1, delays=lags)
    assert_allclose(found / found[0], 1, atol=0.01)


@pytest.mark.parametrize("delays", [[0, 0.5], [0, 0, 7], [0, 0, np.nan]])
def test_delays_that_a_band_cannot_remove_are_refused(delays):
    with pytest.raises(ValueError, match="3 numbers from -1 to 1"):
        select_bands(np.ones((3, 800), complex), [(0, 0.2)], 1, delays=delays)
