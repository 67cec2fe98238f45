"""The conventional and the minimum-variance beamformer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_number
from ..arrays import SensorArray
from ._base import PARAMETERS, Chunk, SpectralEstimator


class BartlettEstimator(SpectralEstimator):
    __doc__ = f"""Delay-and-sum beamformer, with the spectrum ``a^H R a / n_sensors**2``.

    That is power per sensor, in the squared units of ``X``. It tolerates coherent sources and
    array errors, and cannot resolve sources within a beamwidth.
{PARAMETERS}
    """

    _spectrum_needs_count = False

    def _matrix(self, chunk: Chunk) -> NDArray:
        return chunk.covariance

    def _scale(self, form: NDArray, chunk: Chunk) -> NDArray:
        return np.maximum(form, 0) * chunk.power[:, None] / chunk.covariance.shape[1] ** 2


class MVDREstimator(SpectralEstimator):
    __doc__ = f"""Capon's minimum-variance beamformer, with the spectrum ``1 / (a^H R^-1 a)``.

    That is power per sensor, in the squared units of ``X``. Loading the diagonal of ``R`` keeps it
    defined down to one snapshot.
{PARAMETERS}
    diagonal_loading : float, optional
        Relative to the mean power at a sensor. By default 0.01 with fewer than two snapshots a
        sensor, and otherwise 1e-6.
    """

    _spectrum_needs_count = False
    diagonal_loading: float | None

    def __init__(
        self,
        *,
        n_sources: Any = "mdl",
        grid: ArrayLike | None = None,
        array: SensorArray | None = None,
        covariance: str = "sample",
        forward_backward: bool = False,
        subarray_size: int | None = None,
        n_snapshots: int | None = None,
        max_sources: int = 8,
        n_jobs: int | None = None,
        diagonal_loading: float | None = None,
    ) -> None:
        self._store(locals())

    def _check_params(self) -> None:
        check_number(self.diagonal_loading, "diagonal_loading", 0, optional=True)

    def _matrix(self, chunk: Chunk) -> NDArray:
        size = chunk.covariance.shape[1]
        loading: Any = self.diagonal_loading
        if loading is None:
            n_terms = self._n_terms(chunk.scenes)
            loading = 1e-6 if n_terms is None else np.where(n_terms < 2 * size, 1e-2, 1e-6)[:, None]
        negated = -chunk.covariance
        # The floor keeps a singular covariance invertible when no loading is asked for.
        np.einsum("nii->ni", negated)[...] -= np.maximum(loading, 1e-10)
        inverse = np.linalg.inv(negated)
        # Rounding leaves an ill-conditioned inverse unsymmetric, and the scan reads only half.
        return (inverse + inverse.conj().swapaxes(1, 2)) / 2 if np.min(loading) < 1e-3 else inverse

    def _scale(self, form: NDArray, chunk: Chunk) -> NDArray:
        return chunk.power[:, None] / np.maximum(-form, 1e-12)
