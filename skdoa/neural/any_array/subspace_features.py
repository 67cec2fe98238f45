"""What the textbook's subspace and least-squares methods say of each candidate."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._algebra import adjoint, clip, diagonal, power, quadratic_form
from ...likelihood import Eigen
from .stacking import Features, Log

# An eigenvalue below this share of the trace is rounding.
_ROUNDING = 1e-13


def subspace_features(eigen: Eigen, count: NDArray, steering: NDArray, powers: NDArray) -> Features:
    """Return features of shape (n_scenes, n_candidates) or (n_scenes, 1).

    Nothing here is loaded, so a source 60 dB below another still shows.
    """
    covariance, values, vectors = eigen
    n_sensors, count = covariance.shape[1], count[:, None]
    trace = diagonal(covariance).sum(axis=1, keepdims=True)
    values = values / trace
    # Ascending, so that the first m eigenvalues stand for noise of m dimensions.
    sizes, scenes = np.arange(1, n_sensors + 1), np.arange(len(values))[:, None]
    n_empty = n_sensors - np.minimum(count, n_sensors).astype(int)
    values = np.maximum(values, np.maximum(values[scenes, n_empty], _ROUNDING))
    shares = power(adjoint(vectors) @ steering) / n_sensors

    # The minimum description length of Wax and Kailath.
    unevenness = sizes * np.log(values.cumsum(axis=1) / sizes) - np.log(values).cumsum(axis=1)
    lengths = count * unevenness + (n_sensors**2 - sizes**2) * np.log(count + 1) / 2
    last = lengths.argmin(axis=1)[:, None]
    n_noise, n_signals = last + 1, n_sensors - 1 - last
    is_noise = sizes <= n_noise
    noise = (values * is_noise).sum(axis=1, keepdims=True) / n_noise
    null = (is_noise[:, None] @ shares)[:, 0] * n_sensors / n_noise
    capon = 1 / (n_sensors * ((1 / values)[:, None] @ shares)[:, 0])

    order = np.argsort(-powers * (np.arange(powers.shape[1]) > 0), axis=1)
    rank = np.argsort(order, axis=1)
    ordered = steering.mT[scenes, order[:, : n_sensors - 1]].mT
    basis = np.linalg.qr(ordered)[0]
    taken = quadratic_form(covariance, basis) / trace
    # What each candidate leaves, with all the stronger ones, in each remaining dimension.
    left = np.maximum(1 - taken.cumsum(axis=1), _ROUNDING) / (n_sensors - sizes[: taken.shape[1]])
    place, counted = np.minimum(rank, taken.shape[1] - 1), rank < taken.shape[1]
    relative = powers * n_sensors / trace
    return [
        Log(null, 1e-5),
        Log(null * relative * count / noise, 1e-1, 0.2),
        Log(capon * n_sensors / (relative + 1e-30), 1e-4),
        Log(capon * n_sensors / noise, 1e-1, 0.2),
        clip(n_signals - rank - 0.5, -2, 2) / 2,
        rank / 4,
        n_signals / n_sensors,
        1 / n_noise,
        Log(count * unevenness[scenes, last] / n_noise**2, 1e-1),
        Log(noise * n_sensors, 1e-8, 0.2),
        Log(np.where(counted, (taken / left)[scenes, place], 0.9), 0.1),
        Log(np.where(counted, (left / noise)[scenes, place], 0.99), 0.01),
        Log(np.where(counted, left[scenes, place] * n_sensors, 1), 1e-8, 0.2),
    ]
