"""Telling a point source from spiky, spread interference that a subspace method took for one.

The narrowest interference leaks a known share of its power out of its beam, snapshot by snapshot,
and the mildest has a known envelope. A source is cleared by any one of these that it contradicts.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from .._algebra import adjoint, clip, diagonal, power, quadratic_form
from .._algebra import unmixing as unmix
from ..diagnostics._allowances import CALIBRATED, FALSE_ALARM, Geometry, lower
from ..diagnostics._moments import ROUNDING, Moments

# Equally likely powers of the paper's mildest texture, a gamma variable of this shape.
_SHAPE = 1.5
_MILDEST = gammaincinv(_SHAPE, (np.arange(16) + 0.5) / 16) / _SHAPE
# Only the narrowest and mildest interference passes a test this often, and most of it is neither.
_CHANCE = 4 * FALSE_ALARM
_Z = -ndtri(_CHANCE)


def are_points(geometry: Geometry, moments: Moments, vectors: NDArray, quiet: NDArray) -> NDArray:
    """Return whether all of each scene's sources are cleared. ``quiet`` projects on the noise."""
    absent, steering = np.isnan(vectors[..., 0]), geometry.unit_steering(vectors)
    size, unmixing = (geometry.n_sensors - (~absent).sum(axis=1))[:, None], unmix(steering)
    outside = np.eye(geometry.n_sensors) - steering @ unmixing
    # Only what is a source's own counts: the ghost of an array's error is coherent with its source.
    waveforms = unmixing @ moments.covariance @ adjoint(unmixing)
    diagonal(waveforms)[...] += ROUNDING
    precision = np.linalg.inv(waveforms)
    weights = adjoint(precision @ unmixing / diagonal(precision)[..., None])
    envelope = power(moments.outputs(weights)) + 1e-300
    n_snapshots, level = envelope.shape[2], envelope.mean(axis=2)
    envelope /= level[..., None]
    noise = diagonal(quiet @ moments.covariance).sum(axis=1, keepdims=True) / size
    own = clip(1 - power(weights).sum(axis=1) * noise * diagonal(precision), 1e-3, 1)
    kurtosis = (envelope**2).mean(axis=2)
    cleared = absent | _is_steady(envelope, own) | _is_keyed(envelope, own)
    # A narrowband signal fades slowly, so a scene holds too few fades to prove its envelope steady.
    # Where they are no deeper than the mildest texture's, it is no train of spikes either.
    alike = (envelope[..., 1:] * envelope[..., :-1]).mean(axis=2)
    cleared |= (alike - 1 > (kurtosis - 1) / 2) & (kurtosis < 2 + 2 / _SHAPE) & (n_snapshots >= 256)
    # With one noise dimension any wavefront fits some sources, which are then coherent, and
    # have little of their own.
    coherent = diagonal(waveforms) * diagonal(precision) * CALIBRATED > 1
    split = (size == 1) & coherent & (own < 0.9)
    if cleared.all():
        return np.asarray(~split.any(axis=1))

    # The power of the interference that would pass for each source.
    passed = quadratic_form(geometry.taper, weights * steering.conj())
    strength = own * level / (passed + 1e-300)
    carriers = np.minimum(2 * n_snapshots / kurtosis - 1, n_snapshots)
    # A few directions take most of the leak, so it varies as if it had no more.
    n_ways = np.minimum(size, 3)
    # The noise subspace is free of the channels' errors, but an eigenvector takes in one spike.
    for projector, dof in ((quiet, carriers - 1), (outside, carriers)):
        leak = strength * quadratic_form(projector * geometry.taper, steering)
        leak *= lower(n_ways * dof, _CHANCE) / (n_ways * carriers)
        floor = power(moments.outputs(projector)).sum(axis=1)
        # How the floor rises when the snapshots are weighed by the source's envelope.
        rise = ((envelope - 1) @ floor[..., None])[..., 0] / n_snapshots
        rise += _Z * floor.std(axis=1, keepdims=True) * np.sqrt(np.abs(kurtosis - 1) / n_snapshots)
        cleared |= (floor.mean(axis=1, keepdims=True) < leak) | (rise < leak * (kurtosis / 2 - 1))
    return np.asarray((cleared & ~split).all(axis=1))


def _is_steady(envelope: NDArray, own: NDArray) -> NDArray:
    """Test envelopes of unit mean by their mean logarithm, which a texture lowers."""
    textured = np.log(1 - own[..., None] + own[..., None] * _MILDEST)
    expected = textured.mean(axis=2) - np.euler_gamma
    # The variance of an exponential variable's logarithm, less what fixing its mean takes away.
    scatter = np.sqrt((np.pi**2 / 6 - 1 + textured.var(axis=2) / 2) / envelope.shape[2])
    return np.asarray(np.log(envelope).mean(axis=2) > expected + _Z * scatter)


def _is_keyed(envelope: NDArray, own: NDArray) -> NDArray:
    """Test envelopes of unit mean for one level that is switched on and off, as a pulse's is.

    Once the noise is taken out of its moments, ``m1 m3 / m2**2`` is then 1. It is 1.5 for a
    Gaussian, and more with a texture. The scatter is from simulation, and holds for long envelopes
    that stand clear of the noise.
    """
    noise, n_snapshots = 1 - own, envelope.shape[2]
    squares = envelope**2
    second = np.maximum(squares.mean(axis=2) - 4 * noise * own - 2 * noise**2, 1e-9)
    third = (squares * envelope).mean(axis=2) - noise * (
        9 * second + noise * (18 * own + 6 * noise)
    )
    n_on = n_snapshots * own**2 / second
    scatter = np.sqrt((4 * noise * own / second + 0.12) / n_on)
    clear = (own > 2 / 3) * (n_snapshots >= 128) + (own > 0.4) * (n_snapshots >= 1000)
    return np.asarray(clear & (own * third / second**2 + _Z * scatter < 1.5))
