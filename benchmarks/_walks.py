"""Two talkers who walk past each other in a simulated room, with pauses."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
from _rooms import RATE, _diffuse_noise, _mismatched, ring, speech
from scipy.signal import fftconvolve

from skdoa.directions import unit_vectors

BOARD = ring(6, 0.045)
SECONDS = 8
# A talker's response is computed this often, and faded from each place to the next.
_STRIDE = RATE // 4
# Later reflections than these are over 20 dB down, and each waypoint would take seconds.
_MOST_REFLECTIONS = 17


class Walk(NamedTuple):
    """The recording, and for each 10 ms each talker's azimuth and power at the mouth."""

    recording: np.ndarray
    azimuths: np.ndarray
    powers: np.ndarray

    def frames(self, seconds: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the scenes, the azimuths, and who speaks: within 10 dB of their mean power."""
        length, steps = round(seconds * RATE), round(seconds * 100)
        n = self.recording.shape[1] // length
        X = self.recording[:, : n * length].reshape(-1, n, length).swapaxes(0, 1)
        azimuths, powers = (v[: n * steps].reshape(n, steps, 2).mean(axis=1) for v in self[1:])
        return X, (azimuths + 180) % 360 - 180, powers > 0.1 * self.powers.mean(axis=0)


def walk(rng: np.random.Generator) -> Walk:
    """Simulate talkers 1 to 1.8 m away, who turn 6 to 14 degrees a second in opposite senses."""
    size = rng.uniform([5, 4.6, 2.4], [8, 7, 3.4])
    centre = rng.uniform([2.1, 2.1, 0.7], [size[0] - 2.1, size[1] - 2.1, 1.2])
    absorption, order = pra.inverse_sabine(rng.uniform(0.2, 0.6), size)
    microphones = (centre + BOARD + rng.normal(0, 7e-4, BOARD.shape)).T
    meeting, moment = rng.uniform(-180, 180), rng.uniform(0.35, 0.65) * SECONDS
    rates, n_samples = rng.uniform(6, 14, 2) * [1, -1], SECONDS * RATE

    def azimuths(seconds: np.ndarray) -> np.ndarray:
        return meeting + (seconds[:, None] - moment) * rates

    stops, images, powers = np.arange(0, n_samples + 1, _STRIDE), [], []
    for path in azimuths(stops / RATE).T:
        room = pra.ShoeBox(
            size,
            fs=RATE,
            materials=pra.Material(absorption),
            max_order=min(order, _MOST_REFLECTIONS),
        )
        start = centre + np.array([0, 0, rng.uniform(0.1, 0.6)])
        for place in start + rng.uniform(1, 1.8) * unit_vectors(path):
            room.add_source(place)
        room.add_microphone_array(microphones)
        room.compute_rir()
        dry, pause = speech(rng, n_samples), rng.integers(RATE, n_samples - 2 * RATE)
        dry[pause : pause + rng.integers(RATE // 2, RATE)] = 0
        wet = np.zeros((len(BOARD), n_samples + 2 * RATE))
        for index, stop in enumerate(stops):
            near = np.arange(max(stop - _STRIDE, 0), min(stop + _STRIDE, n_samples))
            piece = dry[near] * (1 - abs(near - stop) / _STRIDE)
            for channel, responses in zip(wet, room.rir, strict=True):
                echoes = fftconvolve(piece, responses[index])
                channel[near[0] : near[0] + len(echoes)] += echoes
        images.append(
            wet[:, :n_samples] / wet[:, :n_samples].std() * 10 ** rng.uniform(-0.15, 0.15)
        )
        powers.append((dry**2).reshape(-1, RATE // 100).mean(axis=1))
    noise = _diffuse_noise(rng, BOARD, n_samples) * 10 ** (rng.uniform(-30, -10) / 20)
    noise += rng.normal(size=noise.shape) * 10 ** (rng.uniform(-40, -15) / 20)
    recording = _mismatched(rng, (sum(images) + noise)[None])[0].astype(np.float32)
    return Walk(recording, azimuths((np.arange(100 * SECONDS) + 0.5) / 100), np.transpose(powers))


def walks(folder: Path, seed: int, n: int) -> list[Walk]:
    """Return ``n`` walks, simulating those that the folder does not hold."""
    folder.mkdir(parents=True, exist_ok=True)
    pra.constants.set("num_threads", 1)
    found = []
    for index in range(n):
        path = folder / f"walk-{seed}-{index}.npz"
        if not path.exists():
            np.savez(path, **walk(np.random.default_rng([seed, index]))._asdict())
        with np.load(path) as saved:
            found.append(Walk(**saved))
    return found
