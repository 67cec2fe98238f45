"""Frames of an FMCW radar, from the delay of each echo at each sample."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import unit_vectors
from .._validation import Seed, check_number
from ._config import SPEED_OF_LIGHT, RadarConfig, check_config

_PATCHES_A_BIN = 8


def simulate_frames(
    config: RadarConfig,
    targets: ArrayLike = (),
    n_frames: int = 1,
    *,
    snr_db: ArrayLike = -10.0,
    noise: float = 30.0,
    clutter_db: float | None = None,
    clutter_shape: float = 0.5,
    clutter_speed: float = 0.05,
    gains: ArrayLike | None = None,
    random_state: Seed = None,
) -> NDArray:
    """Simulate the beat signal of point targets, clutter and noise.

    An echo with the round-trip delay ``tau`` is ``exp(2j pi (f tau - slope tau^2 / 2))`` while the
    ramp is at ``f``. Targets move during and between chirps, so range migration, range-Doppler
    coupling and the phase between transmitters all follow. Their waves are plane.

    Parameters
    ----------
    config : RadarConfig
        The radar.
    targets : array-like of shape (n_targets, 4)
        Range in metres at the start of the first frame, radial velocity, azimuth and elevation.
    n_frames : int, default=1
        Frames, ``config.frame_period`` apart.
    snr_db : float or array-like of shape (n_targets,), default=-10
        In one sample of one channel, before the transforms' gain.
    noise : float, default=30
        The RMS of a complex sample's noise.
    clutter_db : float, optional
        Power of the ground's echo over the noise, in one sample. It is spread over all ranges, and
        azimuths within 60°.
    clutter_shape : float, default=0.5
        Of the gamma-distributed power in each range bin, which makes the clutter K-distributed.
        The smaller, the heavier its tails.
    clutter_speed : float, default=0.05
        Its RMS velocity.
    gains : complex array-like of shape (n_channels,), optional
        The errors of a board that is not calibrated.
    random_state : int, Generator or RandomState, optional
        For the echoes' phases, the clutter and the noise.

    Returns
    -------
    complex64 ndarray of shape (n_frames, n_loops, n_channels, n_samples)
    """
    check_config(config)
    check_number(n_frames, "n_frames", 1, whole=True)
    check_number(noise, "noise", 0, above=True)
    check_number(clutter_db, "clutter_db", optional=True)
    check_number(clutter_shape, "clutter_shape", 0, above=True)
    check_number(clutter_speed, "clutter_speed", 0)
    rows = np.array(targets, dtype=float, ndmin=2) if np.size(targets) else np.empty((0, 4))
    if rows.shape[1:] != (4,) or not np.isfinite(rows).all():
        raise ValueError(
            "targets needs a finite row of range, velocity, azimuth and elevation for each; got "
            f"shape {rows.shape}."
        )
    rng = np.random.default_rng(random_state)
    levels = 10 ** (np.broadcast_to(snr_db, len(rows)) / 20)
    amplitudes = levels * np.exp(2j * np.pi * rng.random(len(rows)))
    channels = config.channel_signs * (1 if gains is None else np.asarray(gains))
    frames = np.empty((n_frames, *config.frame_shape), np.complex64)
    for number, frame in enumerate(frames):
        start = number * (config.frame_period or config.frame_duration)
        frame[...] = 0
        for row, amplitude in zip(rows, amplitudes, strict=True):
            frame += np.complex64(amplitude) * _echo(config, start, *row)
        if clutter_db is not None:
            frame += 10 ** (clutter_db / 20) * _clutter(config, clutter_shape, clutter_speed, rng)
        frame[...] = noise * (frame * channels[:, None] + _gaussian(rng, *frame.shape))
    return frames


def _gaussian(rng: np.random.Generator, *shape: int) -> NDArray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / 2**0.5


def _chirp_times(config: RadarConfig) -> NDArray:
    """Return seconds from the frame's start, as (n_loops, n_transmitters)."""
    chirps = np.arange(config.n_loops * config.n_transmitters)
    return config.chirp_period * chirps.reshape(config.n_loops, -1)


def _phasors(cycles: NDArray) -> NDArray:
    phase = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(phase) + 1j * np.sin(phase)


def _echo(
    config: RadarConfig, start: float, metres: float, speed: float, azimuth: float, elevation: float
) -> NDArray:
    on_ramp = config.adc_start + np.arange(config.n_samples) / config.sample_rate
    hertz = config.start_frequency + config.slope * on_ramp
    seconds = start + _chirp_times(config)[..., None, None] + on_ramp
    delay = 2 * (metres + speed * seconds) / SPEED_OF_LIGHT
    lead = config.array.xyz @ unit_vectors(np.array(azimuth), elevation) / config.carrier
    across = _phasors(-lead.reshape(config.n_transmitters, -1, 1) * hertz)
    along = _phasors(delay * (hertz - config.slope * delay / 2))
    return (along * across).reshape(config.frame_shape)


def _clutter(config: RadarConfig, shape: float, speed: float, rng: np.random.Generator) -> NDArray:
    """Return unit power from slow patches, too slow to leave their range bins."""
    size = (config.n_range_bins, _PATCHES_A_BIN)
    texture = rng.gamma(shape, 1 / shape, (size[0], 1))
    amplitudes = _gaussian(rng, *size) * np.sqrt(texture / np.prod(size))
    steering = config.array.steering(rng.uniform(-60, 60, size)).conj() * amplitudes[:, None]
    steering = steering.reshape(size[0], config.n_transmitters, -1, size[1])
    doppler = 2 * rng.normal(0, speed, size) / config.wavelength
    motion = _phasors(doppler[:, None, :, None] * _chirp_times(config).T[:, None])
    bins = (steering @ motion).reshape(size[0], config.n_channels, -1).T
    samples = np.fft.ifft(bins, config.n_samples, norm="forward")
    return samples if config.slope > 0 else samples[..., ::-1]
