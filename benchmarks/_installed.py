"""Arrays that are not as drawn, from the physics alone. None of this uses skdoa."""

from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre, spherical_jn, spherical_yn

SOUND_SPEED = 343.0


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return complex noise of unit power."""
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]


def towards(azimuth: np.ndarray, elevation: np.ndarray | float = 0.0) -> np.ndarray:
    """Return unit vectors (..., 3)."""
    turn, rise = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.stack([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)], -1)


@dataclass
class Installed:
    """Sensors and scatterers at ``points``, whose fields ``mixing`` takes to the channels."""

    points: np.ndarray
    mixing: np.ndarray

    @classmethod
    def draw(cls, xyz: np.ndarray, seed: int, n_scatterers: int = 3) -> "Installed":
        """Add 1 dB and 15° of gain errors, coupling of -12 dB at half a wavelength, and metal.

        With metal, 0.8 to 1.5 wavelengths from the centre, the sensors are misplaced too.
        """
        rng, n = np.random.default_rng(seed), len(xyz)
        sensors = xyz + rng.normal(0, 0.015 * bool(n_scatterers), xyz.shape)
        around = towards(rng.uniform(0, 360, n_scatterers), rng.uniform(-20, 20, n_scatterers))
        points = np.vstack(
            [sensors, xyz.mean(0) + around * rng.uniform(0.8, 1.5, (len(around), 1))]
        )
        distance = np.linalg.norm(sensors[:, None] - points, axis=2)
        # Every body re-radiates a spherical wave.
        turns = np.r_[np.full(n, rng.random()), rng.random(n_scatterers)]
        strength = np.r_[np.full(n, 0.12), np.full(n_scatterers, 0.2)] * np.exp(2j * np.pi * turns)
        mixing = strength * np.exp(-2j * np.pi * distance) / np.maximum(distance, 0.4)
        mixing[np.arange(n), np.arange(n)] = 1
        gains = np.exp(rng.normal(0, np.log(10) / 20, n) + 1j * np.radians(rng.normal(0, 15, n)))
        return cls(points, gains[:, None] * mixing)

    def steering(self, azimuth: np.ndarray, elevation: np.ndarray | float = 0.0) -> np.ndarray:
        """Turn degrees (..., n) into steering vectors (..., n_sensors, n), which NaN makes 0."""
        phase = 2 * np.pi * self.points @ towards(azimuth, elevation).swapaxes(-1, -2)
        return self.mixing @ np.nan_to_num(np.exp(1j * phase))

    def hear(
        self,
        rng: np.random.Generator,
        azimuth: np.ndarray,
        elevation: np.ndarray | float = 0.0,
        snr_db: float = 20.0,
        n_snapshots: int = 256,
    ) -> np.ndarray:
        """Return scenes with sources at degrees (n_scenes,) or (n_scenes, n_sources)."""
        azimuth, elevation = np.broadcast_arrays(azimuth, elevation)
        steering = self.steering(*(np.reshape(a, (len(a), -1)) for a in (azimuth, elevation)))
        n_scenes, n_sensors, n_sources = steering.shape
        signals = 10 ** (snr_db / 20) * gaussian(rng, n_scenes, n_sources, n_snapshots)
        return steering @ signals + gaussian(rng, n_scenes, n_sensors, n_snapshots)


@dataclass
class Ball:
    """Microphones at these azimuths on the equator of a rigid sphere."""

    azimuths: tuple[float, ...]
    radius: float = 0.0875
    sample_rate: float = 16000.0

    @property
    def positions(self) -> np.ndarray:
        """In metres."""
        return self.radius * towards(np.array(self.azimuths))

    def pressure(self, azimuth: float, hertz: np.ndarray, elevation: float = 0.0) -> np.ndarray:
        """Return Rayleigh's series for a plane wave, as (n_microphones, n_frequencies)."""
        size = np.maximum(2 * np.pi * hertz * self.radius / SOUND_SPEED, 1e-2)
        order = np.arange(int(size.max()) + 12)[:, None]
        slope = spherical_jn(order, size, True) - 1j * spherical_yn(order, size, True)
        modes = (2 * order + 1) * 1j ** (order - 1) / (size**2 * slope)
        cosines = towards(np.array(self.azimuths)) @ towards(np.array(azimuth), elevation)
        return eval_legendre(order.T, cosines[:, None]) @ modes

    def impulse_response(self, azimuth: float, elevation: float = 0.0) -> np.ndarray:
        """Return 128 samples for each microphone."""
        hertz = np.fft.rfftfreq(128, 1 / self.sample_rate)
        fade = np.cos(np.pi / 2 * np.clip(20 * hertz / self.sample_rate - 9, 0, 1)) ** 2
        return np.roll(np.fft.irfft(self.pressure(azimuth, hertz, elevation) * fade), 48, axis=1)

    def hear(self, rng: np.random.Generator, azimuth: float, n_samples: int = 8000) -> np.ndarray:
        """Return a recording of white noise, 25 dB above the microphones' own."""
        source = rng.normal(size=n_samples + 127)
        heard = [np.convolve(source, taps, "valid") for taps in self.impulse_response(azimuth)]
        return np.array(heard) + rng.normal(0, 10 ** (-25 / 20), (len(heard), n_samples))
