"""Sounds in simulated rooms, as an imperfect microphone board hears them."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
from scipy.io import wavfile
from scipy.signal import butter, fftconvolve, lfilter, resample_poly, sosfilt

from skdoa.directions import unit_vectors

RATE, SPEED = 16_000, 343.0
CACHE = Path(tempfile.gettempdir()) / "skdoa-rooms"
_LANGUAGES = ("en-us", "en-gb", "de", "fr", "es", "it")
_VOICES = ("m1", "m2", "m3", "m4", "m7", "f1", "f2", "f3", "f4", "f5", "klatt", "klatt2")
_TEXT = (
    "The early train was running late again so we walked along the river to the old market where "
    "a woman sold yellow apples and nobody could remember which narrow lane would bring us home"
)
# The room is already sounding when a recording starts.
_RUN_IN = 6000

Sound = Callable[[np.random.Generator, int], np.ndarray]


class Room(NamedTuple):
    """Three sources, each as the board hears it alone, and the noise."""

    positions: np.ndarray
    directions: np.ndarray
    reverberation: float
    images: np.ndarray
    noise: np.ndarray

    def mix(self, sources: list[int]) -> np.ndarray:
        """Return the recording in which these sources sound."""
        return self.images[sources].sum(axis=0) + self.noise


def ring(n_sensors: int, radius: float) -> np.ndarray:
    """Return a level ring's positions."""
    return radius * unit_vectors(np.arange(n_sensors) * 360 / n_sensors)


def line(n_sensors: int, spacing: float) -> np.ndarray:
    """Return the positions of a line along y."""
    return np.outer(np.arange(n_sensors) - (n_sensors - 1) / 2, [0, spacing, 0])


def speech(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """Return shuffled words in one of espeak-ng's voices."""
    if not shutil.which("espeak-ng"):
        raise SystemExit("This benchmark speaks with espeak-ng. Install it, and put it on PATH.")
    voice = f"{rng.choice(_LANGUAGES)}+{rng.choice(_VOICES)}"
    words = " ".join(rng.choice(_TEXT.split(), 6 + 4 * n_samples // RATE))
    manner = ["-v", voice, "-s", str(rng.integers(120, 180)), "-p", str(rng.integers(30, 70))]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["espeak-ng", *manner, "-w", f"{folder}/words.wav", words], check=True)
        rate, samples = wavfile.read(f"{folder}/words.wav")
    spoken = np.resize(resample_poly(samples.astype(float), RATE, rate), n_samples)
    # Some voices are duller than others.
    return lfilter([1], [1, -rng.uniform(0, 0.85)], spoken)


def machine(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """Return a steady noise, broad or narrow, or a hum with harmonics."""
    kind, noise = rng.integers(4), rng.normal(size=n_samples)
    if kind < 2:
        return lfilter([1], [1, -0.9 * kind], noise)
    if kind == 2:
        edges = rng.uniform(500, 2200) * np.array([1, rng.uniform(1.3, 2.5)])
        return sosfilt(butter(6, edges, "bandpass", fs=RATE, output="sos"), noise)
    seconds, harmonics = np.arange(n_samples) / RATE, np.arange(1, 16)[:, None]
    turns = rng.uniform(120, 400) * seconds + rng.uniform(0, 2) * np.sin(12 * seconds)
    return (np.sin(2 * np.pi * harmonics * turns + harmonics**2) / harmonics).sum(axis=0)


def tone(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """Return a steady tone."""
    return np.sin(2 * np.pi * 200 * 15 ** rng.random() / RATE * np.arange(n_samples))


def simulate(
    rng: np.random.Generator,
    positions: np.ndarray,
    sounds: list[Sound],
    seconds: float,
    reverberation: float,
    hiss_db: float,
) -> Room:
    """Place three sounds, 30° or more apart, around a board on a table.

    A ``reverberation`` of 0 is the open air. ``hiss_db`` is the microphones' own noise.
    """
    size, centre, directions, places = _furnish(rng, is_line=not positions[:, 0].any())
    absorption, order = pra.inverse_sabine(reverberation, size) if reverberation else (1.0, 0)
    walls = ("east", "west", "north", "south", "ceiling", "floor")
    materials = {
        wall: pra.Material(min(absorption * rng.uniform(0.6, 1.4), 0.99)) for wall in walls
    }
    room = pra.ShoeBox(size, fs=RATE, materials=materials, max_order=min(order, 50))
    for place in places:
        room.add_source(place)
    room.add_microphone_array((centre + positions + rng.normal(0, 7e-4, positions.shape)).T)
    room.compute_rir()
    n_samples, images = int(seconds * RATE), []
    for index, sound in enumerate(sounds):
        dry = sound(rng, _RUN_IN + n_samples)
        wet = np.array([fftconvolve(dry, rirs[index])[_RUN_IN : len(dry)] for rirs in room.rir])
        images.append(wet / wet.std() * 10 ** (rng.uniform(-3, 3) / 20))
    noise = _diffuse_noise(rng, positions, n_samples) * 10 ** (rng.uniform(-30, -10) / 20)
    noise += rng.normal(size=noise.shape) * 10 ** (hiss_db / 20)
    heard = _mismatched(rng, np.array([*images, noise])).astype(np.float32)
    return Room(positions, directions, reverberation, heard[:-1], heard[-1])


def free_field(
    rng: np.random.Generator,
    positions: np.ndarray,
    sounds: list[Sound],
    seconds: float,
    hiss_db: float,
    imperfect: bool,
) -> Room:
    """Place three sounds as `simulate` does, as plane waves with no other noise than hiss."""
    directions, n_samples = _furnish(rng, is_line=not positions[:, 0].any())[2], int(seconds * RATE)
    if not positions[:, 0].any():
        directions[:, 1] = 0
    hertz, images = np.fft.rfftfreq(n_samples + 2 * _RUN_IN, 1 / RATE), []
    for sound, vector in zip(sounds, unit_vectors(*directions.T), strict=True):
        shift = np.exp(2j * np.pi * np.outer(positions @ vector / SPEED, hertz))
        heard = np.fft.irfft(np.fft.rfft(sound(rng, n_samples + 2 * _RUN_IN)) * shift)
        images.append(heard[:, _RUN_IN:-_RUN_IN] / heard.std())
    heard = np.array([*images, rng.normal(size=images[0].shape) * 10 ** (hiss_db / 20)])
    heard = (_mismatched(rng, heard) if imperfect else heard).astype(np.float32)
    return Room(positions, directions, 0.0, heard[:-1], heard[-1])


def _furnish(rng: np.random.Generator, is_line: bool) -> tuple[np.ndarray, ...]:
    widest, highest = (70, 8) if is_line else (180, 40)
    while True:
        size = rng.uniform([3.5, 3.5, 2.4], [8, 7, 3.4])
        centre = rng.uniform([0.6, 0.6, 0.7], [size[0] - 0.6, size[1] - 0.6, 1.3])
        directions = rng.uniform([-widest, 0], [widest, highest], (3, 2))
        places = centre + rng.uniform(0.8, 2.6, (3, 1)) * unit_vectors(*directions.T)
        gaps = _turn(directions[:, 0] - np.roll(directions[:, 0], 1))
        if gaps.min() >= 30 and (places > 0.3).all() and (places < size - 0.3).all():
            return size, centre, directions, places


def _diffuse_noise(rng: np.random.Generator, positions: np.ndarray, n_samples: int) -> np.ndarray:
    """Return pink noise that comes from all round."""
    hertz = np.fft.rfftfreq(n_samples, 1 / RATE)
    gaps = np.linalg.norm(positions[:, None] - positions, axis=2)
    coherence = np.sinc(2 * hertz[:, None, None] * gaps / SPEED) + 1e-3 * np.eye(len(gaps))
    white = rng.normal(size=(len(hertz), len(gaps), 2)) @ [[1], [1j]]
    noise = np.fft.irfft((np.linalg.cholesky(coherence) @ white)[..., 0].T / np.sqrt(hertz + 100))
    return noise / noise.std()


def _mismatched(rng: np.random.Generator, signals: np.ndarray) -> np.ndarray:
    """Give each microphone an error of gain, and one of phase that wanders with frequency."""
    spectra = np.fft.rfft(signals)
    along, n_sensors = np.linspace(0, 8, spectra.shape[2]), signals.shape[1]
    knots = rng.normal(0, np.radians(rng.uniform(0, 6)), (n_sensors, 9))
    phases = np.array([np.interp(along, np.arange(9), row) for row in knots])
    gains = 10 ** (rng.normal(0, 1.2, (n_sensors, 1)) / 20)
    return np.fft.irfft(spectra * gains * np.exp(1j * phases))


def cached(folder: Path, make: Callable[[np.random.Generator], Room], seed: int, n: int) -> list:
    """Return ``n`` rooms, simulating those that the folder does not hold."""
    folder.mkdir(parents=True, exist_ok=True)
    pra.constants.set("num_threads", 1)
    rooms = []
    for index in range(n):
        path = folder / f"{make.__name__}-{seed}-{index}.npz"
        if not path.exists():
            np.savez(path, **make(np.random.default_rng([seed, index]))._asdict())
        with np.load(path) as saved:
            rooms.append(Room(**saved))
    return rooms


def _turn(degrees: np.ndarray) -> np.ndarray:
    return np.abs((degrees + 180) % 360 - 180)


def azimuth_errors(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return each true azimuth's error in the best pairing, and 180 for one that is missed."""
    padded = np.r_[found, np.full(max(len(true) - len(found), 0), np.nan)]
    pairings = np.array(list(permutations(padded, len(true))))
    errors = np.nan_to_num(_turn(pairings - true), nan=180)
    return errors[errors.sum(axis=1).argmin()]
