"""Each channel's gain and phase, from the covariance of one source."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .._wording import either, warn

_MAX_SWAP_SENSORS = 64


def fit_gains(covariance: NDArray, n_snapshots: int) -> tuple[NDArray, float]:
    """Fit ``g g^H`` to the covariance off its diagonal, which the noise does not reach."""
    level = np.sqrt(np.diag(covariance).real)
    if not level.all():
        raise ValueError(f"Channel {level.argmin()} is silent, so it cannot be calibrated.")
    coherence = covariance / np.outer(level, level)
    crossed = ~np.eye(len(level), dtype=bool)
    # Noise alone gives each pair a squared coherence of about 1 / n_snapshots.
    heard = (np.abs(coherence) ** 2 * crossed).sum(axis=1) / (len(level) - 1)
    if heard.min() < min(0.5, 6 / n_snapshots):
        raise ValueError(
            f"Channel {heard.argmin()} shares no signal with the others. Calibrate on a louder "
            "source or a longer recording, and check that the channels share a clock."
        )
    model = coherence
    for _ in range(20):
        values, vectors = np.linalg.eigh(np.where(crossed, coherence, model))
        shape = vectors[:, -1] * np.sqrt(values[-1])
        model = np.outer(shape, shape.conj())
    error = float(
        np.linalg.norm((coherence - model)[crossed]) ** 2 / heard.sum() / (len(level) - 1)
    )
    if error > 0.1:
        warn(
            "One source does not explain the calibration data, so the gains may be wrong. "
            "Calibrate without other sources, interference or strong echoes, and check that no "
            "channels are swapped."
        )
    gains = shape * level * np.exp(-1j * np.angle(shape[0]))
    return gains / np.exp(np.log(np.abs(gains)).mean()), error


def choose_beacon(varying: NDArray, constant: NDArray, n_snapshots: int) -> NDArray:
    """Return the beacon's covariance, given those of the scenes' means and of the rest.

    A constant is a receiver's offset, which would bias the gains, unless it is the beacon.
    """
    level = np.sqrt(np.diag(varying + constant).real) + 1e-150
    moving, still = (part / np.outer(level, level) for part in (varying, constant))
    own = np.maximum(np.diag(moving).real, 1e-150)
    shared = (np.abs(moving) ** 2 / np.outer(own, own))[~np.eye(len(own), dtype=bool)].mean()
    if shared < 20 / n_snapshots or own.mean() < 1e-8:
        return varying + constant
    if own.mean() > 0.1:
        return varying
    first, second = (np.linalg.eigh(part)[1][:, -1] for part in (moving, still))
    if abs(np.vdot(first, second)) < 0.9:
        warn(
            "A constant, much louder than the signal beside it, was taken to be the beacon. If it "
            f"is the receiver's offset, remove it first, with {either('DCRemover', '--remove-dc')}."
        )
    return varying + constant


def find_miswiring(gains: NDArray, steering: NDArray) -> str | None:
    """Name the simple mistake after which the channels would be in phase, if there is one.

    Gains absorb a swap at the beacon's angle and at no other. It can show only in a receiver whose
    channels are nearly in phase by themselves, and with a beacon that they hear at different times.
    """
    n_sensors = len(gains)
    heard = gains / np.abs(gains) * steering

    def phases(vector: NDArray) -> NDArray:
        left = vector * steering.conj()
        return np.angle(left * left.sum().conj())

    if not 3 <= n_sensors <= _MAX_SWAP_SENSORS or np.abs(phases(heard)).max() < np.radians(20):
        return None
    mistakes = {
        "The channels look reversed, or the sign of the angle or of the receiver is wrong": (
            min(
                heard.conj(),
                heard[::-1],
                heard[-np.arange(n_sensors)],
                key=lambda v: phases(v).std(),
            )
        )
    }
    for i, j in combinations(range(n_sensors), 2):
        swapped = heard.copy()
        swapped[[i, j]] = heard[[j, i]]
        mistakes[f"Channels {i} and {j} look swapped"] = swapped
    mistake = min(mistakes, key=lambda name: phases(mistakes[name]).std())
    before, after = (float(phases(vector).std()) for vector in (heard, mistakes[mistake]))
    # The chance that a receiver's random phases come this near to one of the mistakes.
    half = (n_sensors - 1) / 2
    ball = (np.pi * n_sensors * after**2 / (2 * np.pi) ** 2) ** half / math.gamma(half + 1)
    chance = (len(mistakes) + 2) * ball * n_sensors**0.5
    return mistake if chance < 0.002 and after < min(before / 2, np.radians(20)) else None
