"""How far a scene's signal subspace lies from the reported steering vectors, and in what noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import live_median
from .._validation import chunks
from ..covariance import unit_covariance
from ..likelihood import adjoint, power

# Past this many sensors, only as many of the residual's strongest directions are sought.
_MOST_DIRECTIONS = 24
# The weights are those of Student's t with twice this many degrees of freedom. Sharper ones favour
# the snapshots whose noise is low by chance, and give margins that are too narrow.
_STUDENT = 12
# Of a long scene, so many snapshots show whether its weights vary by more than this share. Those
# of white noise vary by 0.09 to 0.14.
_SAMPLED, _UNEVEN = 128, 0.18
# Of a scene's power. Rounding leaves as much, so no scene is without noise.
ROUNDING = 1e-14

Product = Callable[[NDArray], NDArray]
"""Multiplies columns by each scene's covariance, which for a large array is never formed."""


class Departure(NamedTuple):
    """The part of each signal eigenvector that lies outside the span of the steering vectors.

    Powers are shares of the scene's.

    Attributes
    ----------
    values : ndarray of shape (n_scenes, n_sources)
        Eigenvalues of the weighted covariance within that span.
    vectors, outside : ndarray of shape (n_scenes, n_sensors, n_sources)
        Their eigenvectors, and the residual's correlation with each one's unit waveform.
    spikes : ndarray of shape (n_scenes, n_sensors, n_spikes)
        The directions in which the rest of the residual stands above its floor. Zero if absent.
    levels : ndarray of shape (n_scenes, n_spikes)
        Its power in each.
    floor, dof : ndarray of shape (n_scenes,)
        Its power in every other direction, and the real degrees of freedom of that estimate.
    colour : ndarray of shape (n_scenes, n_slopes)
        Its power along each slope of the steering vectors, over the floor.
    """

    values: NDArray
    vectors: NDArray
    outside: NDArray
    spikes: NDArray
    levels: NDArray
    floor: NDArray
    dof: NDArray
    colour: NDArray


def project_out(basis: NDArray, columns: NDArray) -> NDArray:
    """Return what orthonormal columns do not span."""
    return columns - basis @ (adjoint(basis) @ columns)


def departure(
    scenes: NDArray, basis: NDArray, slopes: NDArray, n_snapshots: int, precomputed: bool
) -> Departure:
    """Split scenes by an orthonormal basis of their steering vectors, (n_scenes, n_sensors, m)."""
    n_sensors, n_sources = basis.shape[1:]
    times = _given(scenes) if precomputed else _weighted(scenes, basis)
    cross = times(basis)
    values, turn = np.linalg.eigh(adjoint(basis) @ cross)
    values = np.maximum(values, ROUNDING)
    outside = project_out(basis, cross) @ turn / np.sqrt(values)[:, None]
    outside[..., : max(n_sources - n_snapshots, 0)] = 0
    rest = 1 - values.sum(axis=1) - power(outside).sum(axis=(1, 2))

    def residual(columns: NDArray) -> NDArray:
        columns = project_out(basis, columns)
        return project_out(basis, times(columns)) - outside @ (adjoint(outside) @ columns)

    n_spare, n_left = n_sensors - n_sources, max(n_snapshots - n_sources, 0)
    most = max(min(n_spare - 1, n_left // 2, _MOST_DIRECTIONS // 2), 0)
    levels, spikes = _strongest(residual, basis.shape[:2], most)
    scale = n_snapshots / max(n_left, 1)
    levels, floor, n_spikes = split_at_edge(levels * scale, rest * scale, n_spare, n_left)
    spikes = spikes * (np.arange(most) < n_spikes[:, None])[:, None]
    dof = 2.0 * (n_spare - n_spikes) * (n_left - n_spikes)
    probes = project_out(spikes, slopes)
    colour = (probes.conj() * residual(probes)).real.sum(axis=1) * scale
    colour /= floor[:, None] * power(probes).sum(axis=1) + 1e-300
    return Departure(values, basis @ turn, outside, spikes, levels, floor, dof, colour)


def _given(covariances: NDArray) -> Product:
    trace = np.einsum("nii->n", covariances).real
    unit = covariances.astype(complex) / np.where(trace > 0, trace, 1)[:, None, None]
    return unit.__matmul__


def _weighted(scenes: NDArray, basis: NDArray) -> Product:
    """Return the product with a covariance in which snapshots with loud residuals count little."""
    n_scenes, n_sensors, n_snapshots = scenes.shape
    if n_sensors > _MOST_DIRECTIONS:
        return partial(_product, scenes, _weights(scenes, basis))
    if n_snapshots <= 2 * _SAMPLED:
        return _product(scenes, _weights(scenes, basis)).__matmul__
    # Weighing every snapshot of a long scene is costly, and gains nothing unless it has bursts.
    sample = scenes[..., :: n_snapshots // _SAMPLED]
    weights = _weights(sample, basis)
    bursty = (weights / weights.mean(axis=1, keepdims=True)).std(axis=1) > _UNEVEN
    covariance = unit_covariance(scenes, "sample")[0] / n_sensors
    for rows in chunks(n_scenes, n_sensors * n_snapshots, 2**16):
        if (chosen := bursty[rows]).any():
            some = scenes[rows] if chosen.all() else scenes[rows][chosen]
            covariance[rows][chosen] = _product(some, _weights(some, basis[rows][chosen]))
    return covariance.__matmul__


def _spans(scenes: NDArray) -> Iterator[tuple[slice, NDArray]]:
    for span in chunks(scenes.shape[2], min(scenes.shape[1], 128), 2**15):
        yield span, scenes[..., span].astype(complex)


def _weights(scenes: NDArray, basis: NDArray) -> NDArray:
    """Return Student's weights of the residual's energy, which give the scene a power of 1."""
    loudness, energy = np.empty((2, len(scenes), scenes.shape[2]))
    for span, block in _spans(scenes):
        loudness[:, span] = power(block).sum(axis=1)
        energy[:, span] = loudness[:, span] - power(adjoint(basis) @ block).sum(axis=1)
    energy = np.maximum(energy, ROUNDING * loudness)
    typical = np.maximum(
        live_median(energy.copy(), np.count_nonzero(energy, axis=1)[:, None].clip(1)), 1e-300
    )
    weights = 1 / (_STUDENT / (basis.shape[1] - basis.shape[2]) + energy / typical)
    return weights / np.maximum((weights * loudness).sum(axis=1, keepdims=True), 1e-300)


def _product(scenes: NDArray, weights: NDArray, columns: NDArray | None = None) -> NDArray:
    """Return the weighted covariance, or its product with some columns."""
    total: NDArray | int = 0
    for span, block in _spans(scenes):
        weighted = adjoint(block) * weights[:, span, None]
        total = total + block @ (weighted if columns is None else weighted @ columns)
    return np.asarray(total)


def _strongest(residual: Product, shape: tuple[int, ...], count: int) -> tuple[NDArray, NDArray]:
    """Return a Hermitian operator's highest eigenvalues and their vectors, highest first."""
    n_scenes, n_sensors = shape
    if not count:
        return np.zeros((n_scenes, 0)), np.zeros((*shape, 0), complex)
    if n_sensors <= _MOST_DIRECTIONS:
        values, vectors = np.linalg.eigh(residual(np.eye(n_sensors)))
    else:
        # Subspace iteration (Halko, Martinsson and Tropp, 2011), from the same start every time.
        sketch = np.random.default_rng(0).normal(size=(n_sensors, count + 4))
        for _ in range(2):
            sketch = np.linalg.qr(residual(sketch))[0]
        values, vectors = np.linalg.eigh(adjoint(sketch) @ residual(sketch))
        vectors = sketch @ vectors
    return values[:, : -count - 1 : -1], vectors[..., : -count - 1 : -1]


def split_at_edge(
    values: NDArray, total: NDArray, n_spare: int, n_left: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Keep the eigenvalues above the Marchenko-Pastur edge of those below, and average the rest."""
    taken = np.arange(values.shape[1] + 1)
    rest = total[:, None] - np.column_stack([np.zeros(len(values)), values.cumsum(axis=1)])
    rows, columns = n_spare - taken, np.maximum(n_left - taken, 1)
    floors = np.maximum(rest * max(n_left, 1) / (rows * columns), ROUNDING)
    edges = floors * (np.sqrt(rows) + np.sqrt(columns)) ** 2 / max(n_left, 1)
    n_spikes = (values > edges[:, :-1]).cumprod(axis=1).sum(axis=1)
    floor = floors[np.arange(len(values)), n_spikes]
    return np.maximum(values, floor[:, None]), floor, n_spikes
