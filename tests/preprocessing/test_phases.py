import numpy as np
import pytest

from skdoa import UCA, ULA, URA
from skdoa.preprocessing import check_phases

ARRAYS = [ULA(4), ULA(8), UCA(5, 0.3), UCA(8, 0.6), URA(4, 4)]


@pytest.mark.parametrize("array", ARRAYS, ids=repr)
def test_sources_echoes_and_noise_pass(radio, array):
    def scene(n_paths):
        paths = [
            radio.steer(array, *radio.rng.uniform([-180, 0], [180, 70])) for _ in range(n_paths)
        ]
        wave = sum(radio.noise(1) * path for path in paths)
        return wave * radio.noise(64) + 0.1 * radio.noise(array.n_sensors, 64)

    assert not check_phases([scene(k % 3) for k in range(60)], array).any()


def test_two_paths_that_are_level_at_every_sensor_pass(radio):
    wave = radio.steer(ULA(8), 30) + 1j * radio.steer(ULA(8), -30)
    np.testing.assert_allclose(abs(wave), 2**0.5)
    assert not check_phases(wave * radio.noise(64), ULA(8)).any()


@pytest.mark.parametrize("array", [ULA(8), UCA(8, 0.6), URA(4, 4)], ids=repr)
def test_random_phases_are_marked(radio, array):
    phases = np.exp(2j * np.pi * radio.rng.random((20, array.n_sensors, 1)))
    assert check_phases(phases * radio.hear(array, 20, n=200), array).mean() >= 0.9
