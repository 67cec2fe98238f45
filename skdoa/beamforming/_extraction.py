"""Each narrowband source's waveform, by a Wiener filter that adapts to each snapshot."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ..directions import DirectionSpace
from ..likelihood import Manifold, adjoint, condense, diagonal, power
from ._compound import CompoundPrecision, outer_sum, rescaled
from ._interference import Blocked, fit_interference
from ._mismatch import refine_steering

_N_POWER_STEPS = 3


def extract_waveforms(space: DirectionSpace, scenes: NDArray, vectors: NDArray) -> NDArray:
    """Estimate the waveform of the source in each direction.

    The steering vectors are first corrected for errors in the array's response. The noise and the
    interference are then learnt from what the sources leave, and each snapshot gets the Wiener
    filter for its own interference power. Sources that are not listed count as interference.

    Parameters
    ----------
    space : DirectionSpace
        The array, as a fitted estimator's ``space_`` holds it.
    scenes : complex ndarray of shape (n_scenes, n_sensors, n_samples)
        Finite samples.
    vectors : ndarray of shape (n_scenes, width, 3)
        Unit vectors towards the sources, NaN where absent.

    Returns
    -------
    complex ndarray of shape (n_scenes, width, n_samples)
        The ``s`` of ``x = A s + noise``, with a mean gain of 1. NaN where a source is absent.
    """
    _, n_sensors, n_samples = scenes.shape
    present = ~np.isnan(vectors[..., 0])
    waveforms = np.zeros((*present.shape, n_samples), np.result_type(scenes, np.complex64))
    used = np.flatnonzero(present.any(axis=0))
    live = np.flatnonzero(present.any(axis=1) & scenes.any(axis=(1, 2)))
    manifold = Manifold(space.whole)
    for part in chunks(len(live), n_sensors * max(n_samples, len(manifold.points))):
        rows = live[part]
        steering = space.steering(vectors[rows][:, used])
        waveforms[np.ix_(rows, used)] = _filtered(manifold, scenes[rows], steering)
    waveforms[~present] = np.nan
    return waveforms


def _filtered(manifold: Manifold, scenes: NDArray, steering: NDArray) -> NDArray:
    snapshots, _ = condense(scenes)
    norms = np.linalg.norm(steering, axis=1, keepdims=True) + 1e-300
    steering = refine_steering(snapshots, steering / norms)
    data = Blocked.of(snapshots, steering)
    steady, clutter, prior, _ = fit_interference(manifold, data)
    # The textures come from what the sources leave, so that a loud pulse is not muted.
    blocked = data.precision(steady, clutter)
    energy = snapshots.per_group(power(blocked.basis @ snapshots.columns))
    posterior, _ = blocked.posterior(energy, prior)

    # Least squares overrates sources that nearly coincide, so plain beams bound it.
    powers = np.minimum(
        diagonal(data.unmixing @ data.covariance @ adjoint(data.unmixing)),
        100 * diagonal(adjoint(steering) @ data.covariance @ steering),
    )
    form = CompoundPrecision.of(steady + outer_sum(steering, powers), clutter)
    for _ in range(_N_POWER_STEPS):
        terms = form.score_terms(snapshots, form.basis @ snapshots.columns, posterior, 1.0)
        powers = rescaled(powers, steering, *terms)
        form = CompoundPrecision.of(steady + outer_sum(steering, powers), clutter)

    matched = adjoint(form.basis @ steering)
    waveforms = np.empty((len(scenes), steering.shape[2], scenes.shape[2]), complex)
    gains = np.zeros((*waveforms.shape[:2], 1))
    for span in chunks(scenes.shape[2], len(scenes) * manifold.n_sensors, 2**16):
        block = scenes[..., span] / snapshots.scale[:, None, None]
        shrinkage = form.shrinkage @ blocked.posterior(power(blocked.basis @ block), prior)[0]
        waveforms[..., span] = matched @ (shrinkage * (form.basis @ block))
        gains += power(matched) @ shrinkage.sum(axis=2, keepdims=True) / scenes.shape[2]
    return waveforms / (gains * norms.swapaxes(1, 2) + 1e-300) * snapshots.scale[:, None, None]
