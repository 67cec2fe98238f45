"""Sample and robust covariance matrices, batched over scenes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._algebra import adjoint, diagonal, inner, live_median, loaded_gram, quadratic_form
from ._validation import check_choice, check_number, check_scenes, chunks

__all__ = ["estimate_covariance", "forward_backward_average", "spatial_smoothing"]

METHODS = ("sample", "sign", "huber", "tyler")
_MAX_ITERATIONS, _TOLERANCE = 50, 1e-4
_HUBER_QUANTILE = 0.8
# Samples that are worked on at once, few enough to stay in the cache.
_BLOCK = 2**15


def estimate_covariance(X: ArrayLike, method: str = "sample") -> NDArray:
    """Estimate each scene's spatial covariance, about a mean of zero.

    Every method is a weighted mean over the ``K`` snapshots, scaled to the power of the scene::

        R = sum(w * x x^H) / K

        "sample"    w = 1
        "sign"      w = 1 / |x|^2             [1]
        "huber"     w = min(1, c / t)         [2]
        "tyler"     w = 1 / t                 [3]

    Here ``t = x^H R^-1 x``, and ``c`` is its 80th percentile in Gaussian data with the same median.
    "huber" and "tyler" iterate. They measure ``t`` with ``R`` shrunk towards the identity [4] by
    ``n_sensors / (n_sensors + K)``, so they exist for any number of snapshots.

    Parameters
    ----------
    X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
        A 2-D array is one scene.
    method : {"sample", "sign", "huber", "tyler"}, default="sample"
        As above.

    Returns
    -------
    complex128 ndarray of shape (n_scenes, n_sensors, n_sensors)
        In the squared units of ``X``.

    References
    ----------
    1. S. Visuri, H. Oja and V. Koivunen, "Subspace-based direction-of-arrival estimation using
       nonparametric statistics", IEEE Trans. Signal Process. 49(9), 2001.
    2. E. Ollila, D. E. Tyler, V. Koivunen and H. V. Poor, "Complex elliptically symmetric
       distributions: survey, new results and applications", IEEE Trans. Signal Process. 60(11),
       2012.
    3. D. E. Tyler, "A distribution-free M-estimator of multivariate scatter", Annals of Statistics
       15(1), 1987.
    4. Y. Chen, A. Wiesel and A. O. Hero, "Robust shrinkage estimation of high-dimensional
       covariance matrices", IEEE Trans. Signal Process. 59(9), 2011.

    Examples
    --------
    >>> from skdoa.covariance import estimate_covariance
    >>> estimate_covariance([[1, -1], [1j, -1j]])[0, 1, 0].item()
    1j
    """
    check_choice(method, "method", METHODS)
    shape, power = unit_covariance(check_scenes(X), method)
    shape *= power[:, None, None]
    return shape


def unit_covariance(scenes: NDArray, method: str) -> tuple[NDArray, NDArray]:
    """Return covariances with a mean diagonal of 1, and the powers that were divided out.

    The scenes are already validated. A silent one gives zeros.
    """
    n_scenes, n_sensors, n_snapshots = scenes.shape
    parts = list(chunks(n_scenes, n_sensors * max(n_sensors, n_snapshots), _BLOCK))
    if len(parts) == 1:
        return _unit_covariance(scenes, method)
    covariance, power = np.empty((n_scenes, n_sensors, n_sensors), complex), np.empty(n_scenes)
    for rows in parts:
        covariance[rows], power[rows] = _unit_covariance(scenes[rows], method)
    return covariance, power


def _unit_covariance(scenes: NDArray, method: str) -> tuple[NDArray, NDArray]:
    with np.errstate(over="ignore", invalid="ignore"):
        matrices = scenes.astype(complex) if method == "precomputed" else _scatter(scenes)
    power = diagonal(matrices).sum(axis=1) / scenes.shape[1]
    live = (power > 1e-250) & (power < 1e250)
    if np.count_nonzero(live) < len(live) and scenes[~live].any():
        raise ValueError("X is too large or small to square. Scale it to within 1e-100 to 1e100.")
    matrices *= (1.0 / np.where(live, power, 1.0))[:, None, None]
    if method in METHODS[1:] and live.any():
        matrices[live] = _robust(_some(scenes, live), power[live], method)
    return matrices, power


def _some(scenes: NDArray, chosen: NDArray) -> NDArray:
    # A long record is alone in its chunk, and so is never copied.
    return scenes if chosen.all() else scenes[chosen]


def _blocks(scenes: NDArray) -> Iterator[NDArray]:
    """Yield runs of snapshots, cut alike whatever the batch."""
    # Double precision: in single, the noise of an 80 dB scene is lost in rounding.
    for span in chunks(scenes.shape[2], min(scenes.shape[1], 128), _BLOCK):
        yield scenes[..., span].astype(complex, copy=False)


def _scatter(scenes: NDArray) -> NDArray:
    terms = map(_outer_sum, _blocks(scenes))
    return sum(terms, next(terms)) * (1 / scenes.shape[2])


def _outer_sum(block: NDArray) -> NDArray:
    if block.shape[2] < 256 or block.strides[1] != block.itemsize:
        return np.asarray(block @ adjoint(block))
    # A stream's channels are interleaved, and their real product needs no conjugated copy.
    parts = block.mT.view(float)
    products = parts.mT @ parts
    real = products[:, ::2, ::2] + products[:, 1::2, 1::2]
    return np.asarray(real + 1j * (products[:, 1::2, ::2] - products[:, ::2, 1::2]))


def mahalanobis(scenes: NDArray, precision: NDArray) -> NDArray:
    """Return ``x^H P x`` for each snapshot, of shape (n_scenes, n_snapshots)."""
    return quadratic_form(precision, scenes)


def _reweighted(scenes: NDArray, precision: NDArray, floor: NDArray | float = 0) -> NDArray:
    """Return the mean of ``x x^H / max(x^H P x, floor)``, with a mean diagonal of 1."""
    total = np.zeros_like(precision)
    for block in _blocks(scenes):
        distance = np.maximum(mahalanobis(block, precision), floor)
        weights = np.divide(1, distance, out=np.zeros_like(distance), where=distance > 1e-100)
        total += block @ (block.conj() * weights[:, None]).swapaxes(1, 2)
    return total * (scenes.shape[1] / diagonal(total).sum(axis=1))[:, None, None]


def _robust(scenes: NDArray, power: NDArray, method: str) -> NDArray:
    from scipy.special import gammaincinv

    n_sensors, power = scenes.shape[1], power[:, None, None]
    identity = np.eye(n_sensors, dtype=complex)
    covariance = _reweighted(scenes, identity / power)
    if method == "sign":
        return covariance
    n_live = np.sum([block.any(axis=1).sum(axis=1) for block in _blocks(scenes)], axis=0)
    shrinkage = (n_sensors / (n_sensors + n_live))[:, None, None]
    cutoff = gammaincinv(n_sensors, _HUBER_QUANTILE) / gammaincinv(n_sensors, 0.5)
    # Each scene stops by itself, so that its result does not depend on its batch.
    active = np.ones(len(scenes), bool)
    for _ in range(_MAX_ITERATIONS):
        part, previous, share = _some(scenes, active), covariance[active], shrinkage[active]
        precision = np.linalg.inv((1 - share) * previous + share * identity) / power[active]
        floor: NDArray | float = 0
        if method == "huber":
            distance = (mahalanobis(block, precision) for block in _blocks(part))
            floor = cutoff * live_median(np.hstack(list(distance)), n_live[active, None])
        covariance[active] = updated = _reweighted(part, precision, floor)
        active[active] = np.abs(updated - previous).max(axis=(1, 2)) > _TOLERANCE
        if not active.any():
            break
    return covariance


def forward_backward_average(covariance: NDArray) -> NDArray:
    """Average a ULA's covariances, of shape (..., n, n), with those of the reversed array.

    The result is ``(R + J conj(R) J) / 2``, where ``J`` reverses the sensors. This doubles the
    effective snapshots, and decorrelates most pairs of coherent sources (S. U. Pillai and B. H.
    Kwon, IEEE Trans. Acoust., Speech, Signal Process. 37(1), 1989).
    """
    return (covariance + covariance[..., ::-1, ::-1].conj()) / 2


def spatial_smoothing(covariance: NDArray, subarray_size: int) -> NDArray:
    """Average a ULA's covariances, of shape (..., n, n), over all subarrays of one size.

    The result is the mean of ``R[i : i + m, i : i + m]`` for ``m = subarray_size``, of shape
    (..., m, m). The ``n - m + 1`` subarrays restore the rank of as many coherent sources, at the
    cost of aperture (T.-J. Shan, M. Wax and T. Kailath, IEEE Trans. Acoust., Speech, Signal
    Process. 33(4), 1985).
    """
    check_number(subarray_size, "subarray_size", 2, covariance.shape[-1], whole=True)
    starts = range(covariance.shape[-1] - subarray_size + 1)
    blocks = (covariance[..., i : i + subarray_size, i : i + subarray_size] for i in starts)
    return np.asarray(sum(blocks)) / len(starts)


def source_powers(scenes: NDArray, steering: NDArray, precomputed: bool = False) -> NDArray:
    """Return each source's least-squares power per sensor, less the share of white noise in it.

    That is the diagonal of ``A^+ (R - noise * I) A^+^H``, where the noise is the power in each
    dimension outside the span of ``A`` (H. L. Van Trees, Optimum Array Processing, 2002, section
    8.5). ``steering`` is (n_scenes, n_sensors, n_sources), with zeros for an absent source.
    """
    n_sensors, norms = steering.shape[1], inner(steering, steering)
    inverse = np.linalg.inv(loaded_gram(steering, 1e-9 * norms))
    if not precomputed and n_sensors <= 8 and scenes.shape[2] >= 1024:
        # For a small array, the covariance costs less than the beams.
        scenes, precomputed = _scatter(scenes), True
    if precomputed:
        beams, total = adjoint(steering) @ scenes @ steering, diagonal(scenes).sum(axis=1)
    else:
        beams, total = np.zeros_like(inverse), np.zeros(len(scenes))
        for block in map(np.ascontiguousarray, _blocks(scenes)):
            beams += _scatter(adjoint(steering) @ block) * (block.shape[2] / scenes.shape[2])
            total += np.einsum("nij,nij->n", *[block.view(float)] * 2) / scenes.shape[2]
    solved = inverse @ beams
    spare = np.maximum(n_sensors - (norms > 0).sum(axis=1), 1)
    noise = np.maximum(total - diagonal(solved).sum(axis=1), 0) / spare
    raw = diagonal(solved @ inverse)
    # Where noise explains it all, a little is left, so that there is a level in dB to report.
    corrected = np.maximum(raw - noise[:, None] * diagonal(inverse), 0.01 * np.abs(raw))
    return corrected * norms / n_sensors
