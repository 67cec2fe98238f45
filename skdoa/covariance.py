"""Sample and robust covariance matrices, batched over scenes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaincinv

from ._validation import check_choice, check_number, check_scenes, chunks

__all__ = ["estimate_covariance", "forward_backward_average", "spatial_smoothing"]

METHODS = ("sample", "sign", "huber", "tyler")
_MAX_ITERATIONS, _TOLERANCE = 50, 1e-4
_HUBER_QUANTILE = 0.8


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
    return shape * power[:, None, None]


def unit_covariance(scenes: NDArray, method: str) -> tuple[NDArray, NDArray]:
    """Return covariances with a mean diagonal of 1, and the powers that were divided out.

    The scenes are already validated. A silent one gives zeros.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = scenes.astype(complex) if method == "precomputed" else _scatter(scenes)
    power = np.einsum("nii->n", covariance).real / scenes.shape[1]
    extreme = ~((power > 1e-250) & (power < 1e250))
    if extreme.any() and scenes[extreme].any():
        raise ValueError("X is too large or small to square. Scale it to within 1e-100 to 1e100.")
    covariance *= (1 / np.where(extreme, 1, power))[:, None, None]
    if method in METHODS[1:]:
        covariance[~extreme] = _robust(
            scenes[~extreme] / power[~extreme, None, None] ** 0.5, method
        )
    return covariance, power


def _scatter(scenes: NDArray, weights: NDArray | None = None) -> NDArray:
    # Double precision: in single, the noise of an 80 dB scene is lost in rounding.
    total = None
    for span in chunks(scenes.shape[2], len(scenes) * scenes.shape[1]):
        block = scenes[..., span].astype(complex, copy=False)
        weighted = block.conj()
        weighted *= 1 / scenes.shape[2] if weights is None else weights[:, None, span]
        term = block @ weighted.swapaxes(1, 2)
        total = term if total is None else total + term
    return np.asarray(total)


def _unit_scatter(scenes: NDArray, weights: NDArray) -> NDArray:
    scatter = _scatter(scenes, weights)
    return scatter * (scenes.shape[1] / np.einsum("nii->n", scatter).real)[:, None, None]


def _reciprocal(values: NDArray) -> NDArray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-100)


def mahalanobis(scenes: NDArray, precision: NDArray) -> NDArray:
    """Return ``x^H P x`` for each snapshot, of shape (n_scenes, n_snapshots)."""
    return (scenes.conj() * (precision @ scenes)).real.sum(axis=1)


def _robust(scenes: NDArray, method: str) -> NDArray:
    n_scenes, n_sensors, _ = scenes.shape
    energy = (scenes.real**2 + scenes.imag**2).sum(axis=1)
    covariance = _unit_scatter(scenes, _reciprocal(energy))
    if method == "sign":
        return covariance
    live = energy > 1e-100
    shrinkage = (n_sensors / (n_sensors + live.sum(axis=1)))[:, None, None]
    cutoff = gammaincinv(n_sensors, _HUBER_QUANTILE) / gammaincinv(n_sensors, 0.5)
    # Each scene stops by itself, so that its result does not depend on its batch.
    active = np.arange(n_scenes)
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        previous, share = covariance[active], shrinkage[active]
        precision = np.linalg.inv((1 - share) * previous + share * np.eye(n_sensors))
        distance = mahalanobis(scenes[active], precision)
        if method == "huber":
            median = np.ma.median(np.ma.masked_array(distance, ~live[active]), axis=1)
            distance = np.maximum(distance, cutoff * np.asarray(median)[:, None])
        covariance[active] = updated = _unit_scatter(scenes[active], _reciprocal(distance))
        active = active[np.abs(updated - previous).max(axis=(1, 2)) > _TOLERANCE]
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
        for span in chunks(scenes.shape[2], len(scenes) * n_sensors):
            block = np.ascontiguousarray(scenes[..., span], dtype=complex)
            beams += _scatter(adjoint @ block) * (block.shape[2] / scenes.shape[2])
            total += np.einsum("nij,nij->n", *[block.view(float)] * 2) / scenes.shape[2]
    solved = inverse @ beams
    spare = np.maximum(n_sensors - (norms > 0).sum(axis=1), 1)
    noise = np.maximum(total - np.einsum("nii->n", solved).real, 0) / spare
    raw = np.einsum("nij,nji->ni", solved, inverse).real
    corrected = raw - noise[:, None] * np.einsum("nii->ni", inverse).real
    # Where noise explains it all, a little is left, so that there is a level in dB to report.
    return np.maximum(corrected, 0.01 * np.abs(raw)) * norms / n_sensors
