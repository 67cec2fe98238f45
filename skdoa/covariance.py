"""Sample and robust covariance matrices, batched over scenes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._validation import check_choice, check_number, check_scenes, chunks

__all__ = ["estimate_covariance", "forward_backward_average", "spatial_smoothing"]

METHODS = ("sample", "sign", "huber", "tyler")
_MAX_ITERATIONS, _TOLERANCE = 50, 1e-4
_HUBER_QUANTILE = 0.8
# Samples that are worked on at once, few enough to stay in the cache.
_BLOCK = 2**15


def estimate_covariance(X: ArrayLike, method: str = "sample") -> NDArray:
    """Estimate each scene's spatial covariance, about a mean of zero.

    Every method is a weighted mean of ``x x^H`` over the snapshots, scaled to the power of the
    scene. "sample" weighs them alike, and "sign" by ``1 / |x|^2``. "tyler" weighs them by
    ``1 / t``, where ``t = x^H R^-1 x``, and "huber" does so only for those whose ``t`` is past
    the 80th percentile of Gaussian data with the same median. These two iterate, and measure
    ``t`` with ``R`` shrunk towards the identity by ``n_sensors / (n_sensors + n_snapshots)``, so
    they exist for any number of snapshots.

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
    covariance, power = np.empty((n_scenes, n_sensors, n_sensors), complex), np.empty(n_scenes)
    for rows in chunks(n_scenes, n_sensors * max(n_sensors, n_snapshots), _BLOCK):
        part = scenes[rows]
        with np.errstate(over="ignore", invalid="ignore"):
            matrices = part.astype(complex) if method == "precomputed" else _scatter(part)
        power[rows] = level = np.einsum("nii->n", matrices).real / n_sensors
        heard = (level > 1e-250) & (level < 1e250)
        if not heard.all() and part[~heard].any():
            raise ValueError(
                "X is too large or small to square. Scale it to within 1e-100 to 1e100."
            )
        np.multiply(matrices, (1 / np.where(heard, level, 1))[:, None, None], out=covariance[rows])
        if method in METHODS[1:] and heard.any():
            covariance[rows][heard] = _robust(_some(part, heard), level[heard], method)
    return covariance, power


def _some(scenes: NDArray, chosen: NDArray) -> NDArray:
    # A long record is alone in its chunk, and so is never copied.
    return scenes if chosen.all() else scenes[chosen]


def _blocks(scenes: NDArray) -> Iterator[NDArray]:
    """Yield runs of snapshots, cut alike whatever the batch."""
    # Double precision: in single, the noise of an 80 dB scene is lost in rounding.
    for span in chunks(scenes.shape[2], min(scenes.shape[1], 128), _BLOCK):
        yield scenes[..., span].astype(complex, copy=False)


def _scatter(scenes: NDArray) -> NDArray:
    total = None
    for block in _blocks(scenes):
        weighted = block.conj()
        weighted *= 1 / scenes.shape[2]
        term = block @ weighted.swapaxes(1, 2)
        total = term if total is None else total + term
    return np.asarray(total)


def mahalanobis(scenes: NDArray, precision: NDArray) -> NDArray:
    """Return ``x^H P x`` for each snapshot, of shape (n_scenes, n_snapshots)."""
    return (scenes.conj() * (precision @ scenes)).real.sum(axis=1)


def _reweighted(scenes: NDArray, precision: NDArray, floor: NDArray | float = 0) -> NDArray:
    """Return the mean of ``x x^H / max(x^H P x, floor)``, with a mean diagonal of 1."""
    total = np.zeros_like(precision)
    for block in _blocks(scenes):
        distance = np.maximum(mahalanobis(block, precision), floor)
        weights = np.divide(1, distance, out=np.zeros_like(distance), where=distance > 1e-100)
        total += block @ (block.conj() * weights[:, None]).swapaxes(1, 2)
    return total * (scenes.shape[1] / np.einsum("nii->n", total).real)[:, None, None]


def _median_distance(scenes: NDArray, precision: NDArray, n_live: NDArray) -> NDArray:
    """Return the median of ``x^H P x`` over the snapshots that are not silent."""
    distance = np.hstack([mahalanobis(block, precision) for block in _blocks(scenes)])
    distance.sort(axis=1)
    middle = scenes.shape[2] - 1 - np.column_stack([n_live // 2, (n_live - 1) // 2])
    return np.take_along_axis(distance, middle, axis=1).mean(axis=1, keepdims=True)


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
        floor = _median_distance(part, precision, n_live[active]) if method == "huber" else 0
        covariance[active] = updated = _reweighted(part, precision, cutoff * floor)
        active[active] = np.abs(updated - previous).max(axis=(1, 2)) > _TOLERANCE
        if not active.any():
            break
    return covariance


def forward_backward_average(covariance: NDArray) -> NDArray:
    """Average a ULA's covariances, of shape (..., n, n), with those of the reversed array.

    This doubles the effective snapshots, and decorrelates most pairs of coherent sources.
    """
    return (covariance + covariance[..., ::-1, ::-1].conj()) / 2


def spatial_smoothing(covariance: NDArray, subarray_size: int) -> NDArray:
    """Average a ULA's covariances, of shape (..., n, n), over all subarrays of one size.

    The ``n - subarray_size + 1`` subarrays restore the rank of as many coherent sources, at the
    cost of aperture. The result has shape (..., subarray_size, subarray_size).
    """
    check_number(subarray_size, "subarray_size", 2, covariance.shape[-1], whole=True)
    starts = range(covariance.shape[-1] - subarray_size + 1)
    blocks = (covariance[..., i : i + subarray_size, i : i + subarray_size] for i in starts)
    return np.asarray(sum(blocks)) / len(starts)


def source_powers(scenes: NDArray, steering: NDArray, precomputed: bool = False) -> NDArray:
    """Return each source's least-squares power per sensor, less the share of white noise in it.

    ``steering`` is (n_scenes, n_sensors, n_sources), with zeros for an absent source.
    """
    n_sensors, width = steering.shape[1:]
    adjoint = steering.conj().swapaxes(1, 2)
    gram = adjoint @ steering
    norms = np.einsum("nii->ni", gram).real
    inverse = np.linalg.inv(gram + (1e-9 * norms + (norms == 0))[:, None] * np.eye(width))
    if precomputed:
        beams, total = adjoint @ scenes @ steering, np.einsum("nii->n", scenes).real
    else:
        beams, total = np.zeros_like(gram), np.zeros(len(scenes))
        for block in map(np.ascontiguousarray, _blocks(scenes)):
            beams += _scatter(adjoint @ block) * (block.shape[2] / scenes.shape[2])
            total += np.einsum("nij,nij->n", *[block.view(float)] * 2) / scenes.shape[2]
    solved = inverse @ beams
    spare = np.maximum(n_sensors - (norms > 0).sum(axis=1), 1)
    noise = np.maximum(total - np.einsum("nii->n", solved).real, 0) / spare
    raw = np.einsum("nij,nji->ni", solved, inverse).real
    corrected = raw - noise[:, None] * np.einsum("nii->ni", inverse).real
    # Where noise explains it all, a little is left, so that there is a level in dB to report.
    return np.maximum(corrected, 0.01 * np.abs(raw)) * norms / n_sensors
