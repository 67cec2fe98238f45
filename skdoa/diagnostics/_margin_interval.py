"""From a distribution of the error to a margin in degrees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..directions import DirectionSpace

COVERAGE = 0.9
# Past half a radian a step may come round again, so the margin grows in proportion instead.
_LONGEST_STEP = 0.5


class Errors(NamedTuple):
    """A mixture of Gaussians about each of some directions, as `to_degrees` takes it."""

    shares: NDArray
    shifts: NDArray
    covariances: NDArray
    dof: NDArray


def mixture_radius(shares: NDArray, mean: NDArray, variance: NDArray) -> NDArray:
    """Return the radius that holds `COVERAGE` of a mixture, whose parts lie along the last axis.

    ``mean`` and ``variance`` are those of each part's squared length. Its cube root is close to
    Gaussian (Wilson and Hilferty, 1931).
    """
    from scipy.special import ndtr, ndtri

    spread = np.maximum(variance / (9 * mean**2), 1e-12)
    centre, width = np.cbrt(mean) * (1 - spread), np.cbrt(mean) * np.sqrt(spread)
    each = np.log(centre + ndtri(COVERAGE) * width)
    likely = shares > 1e-3
    low = each.min(axis=-1, where=likely, initial=np.inf)
    high = each.max(axis=-1, where=likely, initial=-np.inf)
    for _ in range(8):
        middle = (low + high) / 2
        short = (shares * ndtr((np.exp(middle)[..., None] - centre) / width)).sum(-1) < COVERAGE
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.exp(0.75 * (low + high))


def to_degrees(
    space: DirectionSpace,
    vectors: NDArray,
    shares: NDArray,
    shifts: NDArray,
    covariances: NDArray,
    dof: ArrayLike = np.inf,
) -> NDArray:
    """Return the margins of vectors (..., 3), whose errors are a mixture of Gaussians.

    The parts have ``shares`` (..., n_parts), and ``shifts`` (..., n_parts, n_angles) and
    ``covariances`` (..., n_parts, n_angles, n_angles) in the coordinates of ``space.move``.
    ``dof`` is the degrees of freedom with which the covariances' scale was estimated.
    """
    from scipy.special import ndtri, stdtrit

    tail = (1 + COVERAGE) / 2
    covariances = covariances * ((stdtrit(dof, tail) / ndtri(tail)) ** 2)[..., None, None, None]
    tangents = space.tangents(vectors)
    metric = (tangents @ tangents.swapaxes(-1, -2))[..., None, :, :]
    noise, bias = covariances @ metric, (shifts[..., None] * shifts[..., None, :]) @ metric
    mean = np.einsum("...ii->...", noise + bias)
    variance = 2 * np.einsum("...ij,...ji->...", noise, noise + 2 * bias)
    radius = mixture_radius(np.broadcast_to(shares, mean.shape), mean, variance)

    # The radius is walked along the errors' longest axis, since the coordinates bend at endfire.
    moment = (shares[..., None, None] * (noise + bias) / mean[..., None, None]).sum(axis=-3)
    moment = np.linalg.matrix_power(moment, 4)
    longest = np.abs(np.einsum("...ii->...i", moment)).argmax(axis=-1)
    axis = np.take_along_axis(moment, longest[..., None, None], axis=-1)[..., 0]
    length = np.linalg.norm((axis[..., None] * tangents).sum(axis=-2), axis=-1)
    step = axis * (radius / length)[..., None]
    stride = np.linalg.norm(step, axis=-1)
    excess = np.maximum(stride / _LONGEST_STEP, 1)
    step /= excess[..., None]

    def reach(share: float) -> NDArray:
        ends = [space.move(vectors, sign * share * step) for sign in (1, -1)]
        return space.distance(np.array(ends), vectors)

    ends = reach(1)
    if space.period not in (None, 360) and (beyond := ends > space.period / 2).any():
        # A line's two ends are one direction. The far one counts if it holds a tenth of the odds.
        likely = (reach(ndtri(COVERAGE) / ndtri(tail)) > space.period / 2).any(axis=0)
        ends = np.where(beyond, likely * space.period, ends)
    return np.clip(ends.max(axis=0) * excess, 1e-6, 180)


def beside(distance: NDArray, margin: NDArray, n_angles: int) -> NDArray:
    """Return the margin of a point at a distance from an unbiased estimate with that margin."""
    from scipy.special import chdtri

    noise, bias = (margin**2 / chdtri(n_angles, 1 - COVERAGE))[..., None], distance[..., None] ** 2
    mean, variance = n_angles * noise + bias, 2 * noise * (n_angles * noise + 2 * bias)
    return np.minimum(mixture_radius(np.ones_like(mean), mean, variance), 180)
