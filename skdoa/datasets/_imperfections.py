"""What rooms and receivers do to a field, drawn at random for each scene."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from ..likelihood import Manifold
from ._geometries import draw_directions
from ._ranges import log_uniform
from ._signals import amplitude, complex_normal, random_phase
from ._waveforms import tones


def echoes(rng: np.random.Generator, manifold: Manifold, signals: NDArray, room: bool) -> NDArray:
    """Return the field of each source's echoes: a few weak ones, or a room's many.

    An echo's phase changes from one stretch of the record to the next, as it does when the carrier
    hops or things move. With one stretch, the echoes are coherent with their source.
    """
    n_scenes, n_sources, n_snapshots = signals.shape
    n_paths = log_uniform(rng, 5, 24) if room else int(rng.integers(1, 5))
    coherent = rng.random() < (0.25 if room else 0.6)
    n_stretches = 1 if coherent else min(n_snapshots, log_uniform(rng, 2, 60))
    shape = (n_scenes, n_sources, n_paths)
    powers = np.exp(rng.uniform(0.3, 1.5, (n_scenes, 1, 1)) * rng.standard_normal(shape))
    total_db = (-25, -8) if not room else (-12, -2) if n_stretches < 3 else (-9, 4)
    powers *= 10 ** (rng.uniform(*total_db, (n_scenes, 1, 1)) / 10) / powers.sum(2, keepdims=True)
    powers = np.minimum(powers, 0.15 if n_stretches < 3 else 0.4)
    powers *= room | (rng.random((n_scenes, 1, 1)) < 0.6)

    arrivals = draw_directions(rng, manifold.space, (n_scenes, n_sources * n_paths))
    scattered = rng.standard_normal(arrivals.shape)
    scattered /= np.linalg.norm(scattered, axis=2, keepdims=True)
    # An array's own response may be known only over its space of directions.
    inside = (rng.random((n_scenes, 1, 1)) < 0.5) | (not manifold.space.array.is_ideal)
    paths = manifold.steering(np.where(inside, arrivals, scattered)).astype(np.complex64)
    paths = paths.reshape(n_scenes, -1, n_sources, n_paths).swapaxes(1, 2)
    gains = np.sqrt(powers, dtype=np.float32)[..., None] * random_phase(rng, (*shape, n_stretches))
    by_stretch = paths @ gains
    field = np.empty((n_scenes, manifold.n_sensors, n_snapshots), np.complex64)
    edges = np.arange(n_stretches + 1) * n_snapshots // n_stretches
    for stretch, span in enumerate(map(slice, edges[:-1], edges[1:])):
        field[..., span] = by_stretch[..., stretch].swapaxes(1, 2) @ signals[..., span]
    return field


def add_background(
    rng: np.random.Generator, manifold: Manifold, field: NDArray, chosen: NDArray
) -> None:
    """Add to the chosen scenes noise from all round; for a wide array, with brighter patches."""
    n_scenes, widths = int(chosen.sum()), manifold.half_wavelengths
    coherence = np.sinc(widths)
    if not manifold.space.array.is_ideal:
        steering = manifold.steering(manifold.points)
        coherence = steering @ steering.conj().T / len(manifold.points)
    covariance = coherence * 10 ** rng.uniform(-1.8, 0.8, (n_scenes, 1, 1)) + 0j
    for _ in range(rng.integers(4) * (widths.max() > 3.5)):
        centre = manifold.steering(draw_directions(rng, manifold.space, (n_scenes, 1)))
        taper = manifold.taper(rng.uniform(3, 12, n_scenes) / widths.max())
        level = 10 ** rng.uniform(-2.2, -0.5, (n_scenes, 1, 1))
        covariance += level * taper * centre * centre.conj().swapaxes(1, 2)
    mixing = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(widths))).astype(np.complex64)
    field[chosen] += mixing @ complex_normal(rng, (n_scenes, *field.shape[1:]))


def pattern_errors(rng: np.random.Generator, directions: NDArray, n_sensors: int) -> NDArray:
    """Return factors on the steering vectors that change with direction, in some of the scenes.

    Each sensor's factor is linear in the unit vector: its real part is a ripple in the pattern,
    and its imaginary part a misplaced sensor. They reach 0.1 RMS, or 1% of a wavelength.
    """
    n_scenes = len(directions)
    size = 10 ** rng.uniform(-2.5, -1, (n_scenes, 1, 1)) * (rng.random((n_scenes, 1, 1)) < 0.3)
    slopes = size * complex_normal(rng, (n_scenes, n_sensors, 3))
    return (1 + slopes @ directions.swapaxes(1, 2)).astype(np.complex64)


def channel_errors(rng: np.random.Generator, n_scenes: int, n_sensors: int, most: float) -> NDArray:
    """Return what a calibration leaves, from about 0.015 to ``most`` in nepers and in radians."""
    size = np.exp(rng.uniform(np.log(0.015), np.log(most), (n_scenes, 1, 1)))
    size *= rng.random((n_scenes, 1, 1)) < 0.85
    parts = rng.uniform(0.7, 1.4, (2, n_scenes, 1, 1)) * rng.normal(
        size=(2, n_scenes, n_sensors, 1)
    )
    return np.exp(size * (parts[0] + 1j * parts[1])).astype(np.complex64)


def add_spurs(rng: np.random.Generator, field: NDArray, source_power: NDArray) -> None:
    """Add to some scenes a tone that is made in the receivers, and so comes from no direction.

    Its level is alike in all channels, as far as they are alike, and at least 20 dB below the
    sources.
    """
    rows = np.flatnonzero((rng.random(len(field)) < 0.4) & (source_power > 100))
    shape = (len(rows), field.shape[1], 1)
    level_db = rng.uniform(-6, np.minimum(10 * np.log10(source_power[rows]) - 20, 20))
    unlike = rng.uniform(1, 5, (len(rows), 1, 1)) * rng.standard_normal(shape)
    response = amplitude(level_db[:, None, None] + unlike) * random_phase(rng, shape)
    field[rows] += response.astype(np.complex64) * tones(rng, (len(rows), field.shape[2]))[:, None]


def receive(
    rng: np.random.Generator, array: SensorArray, field: NDArray, source_power: NDArray
) -> NDArray:
    """Pass the field through imperfect antennas and receivers, and add their noise."""
    n_scenes, n_sensors, n_snapshots = field.shape

    def sometimes(share: float, most: float) -> NDArray:
        """Draw each scene's size of a fault: usually small, and often none."""
        return most * rng.random((n_scenes, 1, 1)) ** 1.5 * (rng.random((n_scenes, 1, 1)) < share)

    def each_sensor() -> NDArray:
        return rng.standard_normal((n_scenes, n_sensors, 1))

    distance = np.linalg.norm(array.xyz[:, None] - array.xyz, axis=2) + np.diag(
        np.full(n_sensors, 1e9)
    )
    coupling = distance.min() / distance * np.exp(-2j * np.pi * distance)
    response = (
        np.eye(n_sensors) + sometimes(0.35, 0.25) * random_phase(rng, (n_scenes, 1, 1)) * coupling
    )
    phase = np.radians(sometimes(0.75, 33 if n_sensors <= 6 else 22)) * each_sensor()
    response *= amplitude(sometimes(0.6, 2) * each_sensor()) * np.exp(1j * phase)
    noise_level = amplitude(sometimes(0.6, 2.5) * each_sensor())
    if n_sensors > 3:
        broken, fault = rng.integers(n_sensors, size=(n_scenes,)), rng.random(n_scenes)
        dead, hissing = np.flatnonzero(fault < 0.04), np.flatnonzero(fault > 0.96)
        response[dead, broken[dead]] *= amplitude(rng.uniform(-50, -6, (len(dead), 1)))
        noise_level[hissing, broken[hissing]] *= amplitude(rng.uniform(4, 25, (len(hissing), 1)))
    field = response.astype(np.complex64) @ field

    # Receivers that share no oscillator jitter in phase, or drift apart.
    unsteady = np.flatnonzero(rng.random(n_scenes) < 0.25)
    wander = rng.standard_normal((len(unsteady), n_sensors, n_snapshots), np.float32)
    drifting = rng.random(len(unsteady)) < 0.6
    wander[drifting] = wander[drifting, :, :1] * np.linspace(-1.7, 1.7, n_snapshots)
    wander *= np.radians(8 * rng.random((len(unsteady), 1, 1)) ** 2)
    field[unsteady] *= np.cos(wander) + 1j * np.sin(wander)
    # Mixers whose I and Q differ add a mirror image.
    imbalanced = np.flatnonzero(rng.random(n_scenes) < 0.25)
    image = amplitude(rng.uniform(-55, -28, (len(imbalanced), 1, 1))).astype(np.float32)
    image = image * complex_normal(rng, (len(imbalanced), n_sensors, 1))
    field[imbalanced] += image * field[imbalanced].conj()
    spurious = np.flatnonzero(rng.random(n_scenes) < 0.12)
    spur = amplitude(rng.uniform(-45, -15, len(spurious))) * np.sqrt(source_power[spurious])
    field[spurious] += spur[:, None, None] * complex_normal(rng, (len(spurious), n_sensors, 1))

    noise = complex_normal(rng, field.shape)
    if n_snapshots >= 48:
        oversampled = np.flatnonzero(rng.random(n_scenes) < 0.15)
        width = np.exp(rng.uniform(np.log(0.1), 0, (len(oversampled), 1, 1)))
        passed = (np.abs(np.fft.fftfreq(n_snapshots)) <= width / 2) / np.sqrt(
            width, dtype=np.float32
        )
        noise[oversampled] = np.fft.ifft(np.fft.fft(noise[oversampled]) * passed)
    field += noise * noise_level.astype(np.float32)
    return field * amplitude(sometimes(0.7, 4.5) * each_sensor()).astype(np.float32)
