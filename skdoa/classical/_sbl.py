"""Sparse Bayesian learning."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_choice, check_number
from ..arrays import SensorArray
from ..base import keep_strongest
from ..covariance import mahalanobis
from ..metrics import angular_distance
from ..peaks import refine_peaks
from ._base import PARAMETERS, Chunk, SpectralEstimator

# Grid points this far below the strongest are what pruning has not yet removed.
_PRUNED = 1e-8


class SBLEstimator(SpectralEstimator):
    __doc__ = f"""Sparse Bayesian learning (Gerstoft et al., 2016).

    It fits ``R = A diag(gamma) A^H + noise * I`` over the grid by maximum likelihood, and
    ``gamma``, the power per sensor from each direction, is the spectrum. It copes with coherent
    sources and few snapshots, and is far slower than the other methods.
{PARAMETERS}
    loss : {{"gaussian", "student-t"}}, default="gaussian"
        The model of a snapshot. Student's t discounts outliers, and needs covariance="sample".
    degrees_of_freedom : float, default=2.1
        Of the Student-t loss; fewer suits heavier tails.
    max_iter : int, default=200
        The most updates for a scene.
    tol : float, default=1e-3
        A scene stops once an update changes ``gamma`` by less than this share.
    """

    loss: str
    degrees_of_freedom: float
    max_iter: int
    tol: float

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
        loss: str = "gaussian",
        degrees_of_freedom: float = 2.1,
        max_iter: int = 200,
        tol: float = 1e-3,
    ) -> None:
        self._store(locals())

    def _check_params(self) -> None:
        check_choice(self.loss, "loss", ("gaussian", "student-t"))
        check_number(self.degrees_of_freedom, "degrees_of_freedom", 0, above=True)
        check_number(self.max_iter, "max_iter", 1, whole=True)
        check_number(self.tol, "tol", 0)
        if self.loss == "student-t" and (self.covariance != "sample" or self.subarray_size):
            raise ValueError(
                "loss='student-t' weighs whole snapshots itself, so it needs covariance='sample' "
                "and no subarray_size. Use loss='gaussian' with those."
            )

    def _scan(self, matrices: NDArray) -> NDArray:
        return np.maximum(self._scanner.on_grid(self._scanner.prepare(matrices)), 1e-300)

    def _precision(self, gamma: NDArray, noise: NDArray) -> NDArray:
        identity = np.eye(self._scanner.array.n_sensors)
        return np.linalg.inv(self._scanner.synthesize(gamma) + noise[:, None, None] * identity)

    def _noise(self, gamma: NDArray, chunk: Chunk) -> NDArray:
        """Return the power per dimension that the highest peaks leave unexplained."""
        peaks = self._grid_peaks(gamma, chunk)
        used = ~np.isnan(keep_strongest(peaks, chunk.counts, peaks.shape[1]))
        steering = self._scanner.array.steering(np.nan_to_num(peaks)) * used[:, None]
        adjoint = steering.conj().swapaxes(1, 2)
        gram = adjoint @ steering + 1e-9 * np.eye(peaks.shape[1])
        explained = np.linalg.solve(gram, adjoint @ chunk.covariance @ steering)
        total = np.einsum("nii->n", chunk.covariance).real
        residual = np.maximum(total - np.einsum("nii->n", explained).real, 1e-6 * total + 1e-30)
        return residual / (steering.shape[1] - used.sum(axis=1))

    def _reweighted(self, chunk: Chunk, precision: NDArray) -> NDArray:
        scenes = chunk.scenes / np.sqrt(chunk.power)[:, None, None]
        freedom = self.degrees_of_freedom
        weights = (freedom + 2 * scenes.shape[1]) / (freedom + 2 * mahalanobis(scenes, precision))
        scatter = (scenes * weights[:, None]) @ scenes.conj().swapaxes(1, 2)
        return self._average(scatter / scenes.shape[2])

    def _learn(self, chunk: Chunk) -> tuple[NDArray, NDArray, NDArray]:
        """Return ``gamma``, the noise power and the covariance that they fit, at unit power."""
        covariance = chunk.covariance.copy()
        gamma = self._scan(covariance) / covariance.shape[1] ** 2
        noise = self._noise(gamma, chunk)
        active = np.flatnonzero(chunk.power > 0)
        for _ in range(self.max_iter):
            if not len(active):
                break
            part = Chunk(*(values[active] for values in chunk))
            previous = gamma[active]
            precision = self._precision(previous, noise[active])
            if self.loss == "student-t":
                covariance[active] = self._reweighted(part, precision)
            part = part._replace(covariance=covariance[active])
            fit = self._scan(precision @ part.covariance @ precision) / self._scan(precision)
            gamma[active] = updated = np.maximum(previous * fit, 1e-30)
            noise[active] = self._noise(updated, part)
            active = active[
                np.abs(updated - previous).sum(axis=1) > self.tol * previous.sum(axis=1)
            ]
        return gamma, noise, covariance

    def _spectrum(self, chunk: Chunk) -> NDArray:
        return self._learn(chunk)[0] * chunk.power[:, None]

    def _estimate(self, chunk: Chunk) -> NDArray:
        gamma, noise, covariance = self._learn(chunk)
        peaks = self._grid_peaks(
            gamma * (gamma > _PRUNED * gamma.max(axis=1, keepdims=True)), chunk
        )
        return np.hstack(
            [self._refine(peak[:, None], gamma, noise, covariance) for peak in peaks.T]
        )

    def _refine(
        self, peak: NDArray, gamma: NDArray, noise: NDArray, covariance: NDArray
    ) -> NDArray:
        """Maximise the likelihood of one source off the grid, with all the others held."""
        scanner = self._scanner
        own = angular_distance(peak, self.grid_) <= 1.5 * np.diff(self.grid_).max()
        precision = self._precision(gamma * ~own, noise)
        heard, expected = map(scanner.prepare, (precision @ covariance @ precision, precision))
        return refine_peaks(
            peak,
            self.grid_,
            lambda angles: scanner.at(heard, angles) / scanner.at(expected, angles),
            period=scanner.period,
        )
