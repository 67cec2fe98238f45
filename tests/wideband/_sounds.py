"""Sounds as microphones hear them, from the definitions alone."""

import numpy as np

from skdoa import WidebandEstimator
from skdoa.directions import unit_vectors

RATE = 16_000
TIME = np.arange(RATE) / RATE


def ring(n_sensors, radius):
    return radius * unit_vectors(np.arange(n_sensors) * 360 / n_sensors)


FOUR, SIX, LINE = ring(4, 0.032), ring(6, 0.045), np.outer(np.arange(4), [0, 0.04, 0])


def arrive(signal, positions, azimuth, elevation=0, rate=RATE, speed=343):
    lead = positions @ unit_vectors(azimuth, elevation) / speed
    shift = np.exp(2j * np.pi * np.outer(lead, np.fft.rfftfreq(len(signal), 1 / rate)))
    return np.fft.irfft(np.fft.rfft(signal) * shift, len(signal))


def noise_between(rng, low, high):
    hertz = np.fft.rfftfreq(RATE, 1 / RATE)
    signal = np.fft.irfft(np.fft.rfft(rng.normal(size=RATE)) * (hertz >= low) * (hertz <= high))
    return signal / signal.std()


def syllables(rng, turn, n_turns):
    return rng.normal(size=RATE) * ((TIME * 20).astype(int) % n_turns == turn)


def fitted(X, positions, **params):
    params = {"sample_rate": RATE, "n_sources": "auto"} | params
    return WidebandEstimator(positions=positions, **params).fit(X)


def heard(X, positions, **params):
    [angles] = fitted(X, positions, **params).predict(X)
    return angles[~np.isnan(angles.reshape(len(angles), -1)[:, 0])]


def detected(X, positions, **params):
    """Return one scene's angles, margins and flags, without the warnings."""
    found = fitted(X, positions, **params)._detections(X)
    present = ~np.isnan(found.power_db[0])
    return found.angles[0, present], found.margin[0, present], found.flags[0]


def hiss(rng, X, level=0.02):
    return X + level * rng.normal(size=X.shape)


def tone(hertz, positions, azimuth, elevation=0, rate=RATE, seconds=1.0, speed=343):
    lead = positions @ unit_vectors(azimuth, elevation) / speed
    return np.sin(2 * np.pi * hertz * (np.arange(int(seconds * rate)) / rate + lead[:, None]))


def voice(rng, n_samples=RATE):
    """Return harmonics on a gliding pitch, in four syllables a second."""
    time, harmonics = TIME[:n_samples], np.arange(1, 30, dtype=np.float32)[:, None]
    turns = np.cumsum(rng.uniform(110, 200) * (1 + 0.15 * np.sin(7 * time + rng.random()))) / RATE
    phases = 2 * np.pi * harmonics * (turns % 1).astype(np.float32) + harmonics**2
    sound = (np.cos(phases) / harmonics).sum(axis=0, dtype=float)
    sound *= np.maximum(np.sin(2 * np.pi * (4 * time + rng.random())) + 0.4, 0)
    return sound / sound.std()


def echoes(rng, signal, positions, level, n_echoes=20):
    """Return copies from random directions, 3 to 60 ms late, with this RMS together."""
    total = 0
    for _ in range(n_echoes):
        late = np.roll(signal, rng.integers(50, 1000)) * rng.normal()
        height = np.degrees(np.arcsin(rng.uniform(-1, 1)))
        total = total + arrive(late, positions, rng.uniform(-180, 180), height)
    return level * total / total.std()


def turn(degrees):
    return np.abs((np.asarray(degrees) + 180) % 360 - 180)
