import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa import ULA
from skdoa.preprocessing import BandScanner

LINE, N, RATE = ULA(5, 0.4), 2**16, 2400


def capture(radio, users):
    """Each user is an angle, a centre and a width in kilohertz, and an amplitude."""
    x = radio.noise(5, N)
    for angle, centre, width, size in users:
        band = (centre + np.array([-0.5, 0.5]) * width) / RATE
        x += size * radio.hear(LINE, angle, n=N, band=band, sigma=0)
    return x


def bands(x):
    return BandScanner(RATE * 1e3).fit(x).bands_ / 1e3


@pytest.mark.parametrize(
    "users",
    [
        [(20, 100, 12, 0.08)],
        [(22, 75, 12, 3), (20, 100, 12, 3), (-30, 125, 12, 100)],
        [(20, 100, 12, 1), (20, 125, 12, 1)],
        [(20, 100, 11, 1), (-30, 112.5, 11, 1), (50, 125, 11, 1)],
        [(20, -100, 2000, 1), (-40, 1100, 12, 0.2)],
        [(20, 1195, 10, 1)],
    ],
    ids=["weak", "beside a loud one", "one direction", "packed", "mostly full", "at the edge"],
)
def test_each_user_has_a_band(radio, users):
    expected = [(centre - width / 2, centre + width / 2) for _, centre, width, _ in users]
    assert_allclose(bands(capture(radio, users)), expected, atol=4)


def test_sidelobes_and_sidebands_belong_to_their_signal(radio):
    t = np.arange(N) / RATE
    keyed = np.repeat(1j ** radio.rng.integers(4, size=N // 64), 64) * np.exp(2j * np.pi * 200 * t)
    swept = np.exp(2j * np.pi * 200 * t + 15j * np.sin(2 * np.pi * 5 * t))
    for signal in keyed, swept:
        found = bands(capture(radio, [(-40, -400, 12, 1)]) + 3 * radio.steer(LINE, 20) * signal)
        assert_allclose(found.mean(axis=1), [-400, 200], atol=40)


def test_bands_that_nearly_touch_still_hold_their_signals(radio):
    x = sum(radio.hear(LINE, a, n=4096, band=(f, f + 0.01)) for a, f in ((-30, 0.1), (30, 0.12)))
    found = BandScanner(1).fit(x).bands_
    assert [((low < [0.105, 0.125]) & (high > [0.105, 0.125])).any() for low, high in found] == [
        1,
        1,
    ]


@pytest.mark.parametrize("n_sensors", [2, 12])
def test_few_sensors_and_many(radio, n_sensors):
    x = radio.hear(ULA(n_sensors), 20, n=8192, band=(0.1, 0.2), sigma=1)
    assert_allclose(BandScanner(1).fit(x).bands_, [[0.1, 0.2]], atol=0.01)


def test_noise_of_any_colour_level_or_envelope_has_no_band(radio):
    colour = 0.03 + np.exp(-((np.fft.fftfreq(4096) / 0.3) ** 8))
    envelope = 1 + 9 * (np.arange(4096) < 600)
    for x in radio.noise(30, 5, 4096):
        coloured = np.fft.ifft(np.fft.fft(x) * colour) * [[1], [3], [0], [0.5], [1]]
        assert bands(coloured).shape == bands(x * envelope).shape == (0, 2)
    assert not len(bands(np.zeros((3, 1024), complex)))


def test_a_stream_gives_what_its_scenes_give_together(radio):
    scenes = np.stack(np.split(capture(radio, [(20, 100, 12, 0.2)]), 4, axis=1))
    scanner = BandScanner(RATE * 1e3)
    for scene in scenes:
        scanner.partial_fit(scene)
    assert len(scanner.bands_) == 1
    assert_allclose(scanner.bands_ / 1e3, bands(scenes))
    with pytest.raises(ValueError, match="too short to scan"):
        bands(scenes[..., :100])


def test_a_burst_is_found_wherever_it_falls_and_noise_is_not(radio):
    noise, burst = radio.noise(5, 2**16), 10 * np.exp(0.7j * np.arange(330))
    assert not len(BandScanner(2.4e6).fit(noise).bands_)
    for start in range(20_000, 22_100, 175):
        X = noise.copy()
        X[:, start : start + 330] += burst
        assert len(BandScanner(2.4e6).fit(X).bands_)
