"""Sparse Bayesian learning."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.exceptions import ConvergenceWarning

from .._algebra import adjoint, diagonal, inner, quadratic_form, unmixing
from .._validation import check_choice, check_number
from .._wording import either, warn
from ..arrays import SensorArray
from ..base import keep_strongest
from ..directions import Elevation
from ._base import SpectralEstimator
from ._direction_base import Chunk
from ._docstrings import documented_like
from ._enumerators import count_clear_sources
from ._scanner import Scanner
from ._spectra import form_objective

# Grid points this far below the strongest are what pruning has not yet removed.
_PRUNED = 1e-8
_SCENES_LEARNT_IN_FIT = 4


class _Learnt(NamedTuple):
    """Each scene's model at unit power, and the covariance that it fits."""

    gamma: NDArray
    noise: NDArray
    covariance: NDArray
    n_iter: int


@documented_like(SpectralEstimator)
class SBLEstimator(SpectralEstimator):
    """Sparse Bayesian learning.

    With the steering ``A`` of the whole grid, it fits by maximum likelihood::

        R = A diag(gamma) A^H + noise * I

    ``gamma``, the power per sensor from each direction, is the spectrum. It copes with coherent
    sources and few snapshots, and is far slower than the other methods.

    Parameters
    ----------
    loss : {"gaussian", "student-t"}, default="gaussian"
        The model of a snapshot. Student's t discounts outliers, and needs covariance="sample".
    degrees_of_freedom : float, default=2.1
        Of the Student-t loss; fewer suits heavier tails.
    max_iter : int, default=200
        The most updates for a scene. If the last one still changes ``R`` by over three times
        ``tol``, there is a ``ConvergenceWarning``.
    tol : float, default=1e-3
        A scene stops once an update changes ``gamma`` by less than this share.

    Attributes
    ----------
    n_iter_ : int
        The most updates that any of the first four scenes given to ``fit`` took.

    See Also
    --------
    MLEstimator : The same likelihood, for a few sources off the grid.

    References
    ----------
    P. Gerstoft, C. F. Mecklenbräuker, A. Xenaki and S. Nannuru, "Multisnapshot sparse Bayesian
    learning for DOA", IEEE Signal Processing Letters 23(10), 2016.

    Examples
    --------
    >>> from skdoa import SBLEstimator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, n_snapshots=2, doas=[10, 20], clean_share=1, snr_db=30, random_state=0)
    >>> SBLEstimator(n_sources=2).fit(X).predict(X)[0, :2].round()
    array([10., 20.])
    """

    def __init__(
        self,
        *,
        n_sources: Any = "mdl",
        grid: ArrayLike | None = None,
        elevation: Elevation = None,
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
        super().__init__(
            n_sources=n_sources,
            grid=grid,
            elevation=elevation,
            array=array,
            covariance=covariance,
            forward_backward=forward_backward,
            subarray_size=subarray_size,
            n_snapshots=n_snapshots,
            max_sources=max_sources,
            n_jobs=n_jobs,
        )
        self.loss = loss
        self.degrees_of_freedom = degrees_of_freedom
        self.max_iter = max_iter
        self.tol = tol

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

    def _scanned_points(self) -> NDArray:
        # Sources outside a user's bounds need places in the model too.
        return self._scanned_space.whole.grid_vectors

    def _grid_scanner(self) -> Scanner:
        return self._scanner

    def _scene_size(self, scenes: NDArray) -> int:
        return max(super()._scene_size(scenes), scenes[0].size * (self.loss == "student-t"))

    def _rehearse(self, scenes: NDArray) -> None:
        first = scenes[:_SCENES_LEARNT_IN_FIT]
        chunk = self._chunk(first, np.ones(len(first), int))
        counts = self._given_counts(first, None)
        if counts is None:  # The criterion may lack what it needs, if `predict` is to be told.
            counts = count_clear_sources(chunk.covariance, self._n_terms(first))
        self.n_iter_ = self._learn(chunk._replace(counts=counts * chunk.counts)).n_iter

    def _scan(self, matrices: NDArray) -> NDArray:
        return np.maximum(self._scanner.beams(matrices), 1e-300)

    def _precision(self, gamma: NDArray, noise: NDArray) -> NDArray:
        identity = np.eye(self._scanned_space.array.n_sensors)
        return np.linalg.inv(self._scanner.synthesize(gamma) + noise[:, None, None] * identity)

    def _noise(self, gamma: NDArray, chunk: Chunk) -> NDArray:
        """Return the power per dimension that the highest peaks leave unexplained."""
        width = max(1, chunk.counts.max())
        peaks = keep_strongest(
            self._scanned_space.whole.peaks(gamma, width)[0], chunk.counts, width
        )
        steering = self._scanner.steering(peaks)
        explained = inner(adjoint(unmixing(steering)), chunk.covariance @ steering).sum(axis=1)
        total = diagonal(chunk.covariance).sum(axis=1)
        residual = np.maximum(total - explained, 1e-6 * total + 1e-30)
        return residual / (steering.shape[1] - (~np.isnan(peaks[..., 0])).sum(axis=1))

    def _reweighted(self, chunk: Chunk, precision: NDArray) -> NDArray:
        scenes = chunk.scenes / np.sqrt(chunk.power)[:, None, None]
        freedom = self.degrees_of_freedom
        weights = (freedom + 2 * scenes.shape[1]) / (
            freedom + 2 * quadratic_form(precision, scenes)
        )
        scatter = (scenes * weights[:, None]) @ adjoint(scenes)
        return self._average(scatter / scenes.shape[2])

    def _learn(self, chunk: Chunk) -> _Learnt:
        covariance = chunk.covariance.copy()
        gamma = self._scan(covariance) / covariance.shape[1] ** 2
        noise = self._noise(gamma, chunk)
        if self.loss == "gaussian":
            chunk = chunk._replace(scenes=chunk.scenes[..., :0])  # Not to be copied at each update.
        active, n_iter = np.flatnonzero(chunk.power > 0), 0
        while len(active) and n_iter < self.max_iter:
            part, previous = chunk.take(active), gamma[active]
            precision = self._precision(previous, noise[active])
            if self.loss == "student-t":
                covariance[active] = self._reweighted(part, precision)
            part = part._replace(covariance=covariance[active])
            fit = self._scan(precision @ part.covariance @ precision) / self._scan(precision)
            gamma[active] = updated = np.maximum(previous * fit, 1e-30)
            noise[active] = self._noise(updated, part)
            change = np.abs(updated - previous).sum(axis=1) / previous.sum(axis=1)
            active, n_iter = active[change > self.tol], n_iter + 1
        if len(active):
            going = change > self.tol
            self._warn_if_unsettled(precision[going], (updated - previous)[going])
        return _Learnt(gamma, noise, covariance, n_iter)

    def _warn_if_unsettled(self, precision: NDArray, last_update: NDArray) -> None:
        # Power creeps between neighbouring grid points long after the fit has stopped changing.
        whitened = precision @ self._scanner.synthesize(last_update)
        change = np.einsum("nij,nji->n", whitened, whitened).real / precision.shape[1]
        if change.max() > (3 * self.tol) ** 2:
            warn(
                f"SBL has not converged after {either('max_iter=', '')}{self.max_iter} updates, so "
                "its angles may be inexact. "
                + either("Raise max_iter or tol.", "Compare them with another --method."),
                ConvergenceWarning,
            )

    def _spectrum(self, chunk: Chunk, scanner: Scanner) -> NDArray:
        return self._learn(chunk).gamma[:, self._scanned_space.within] * chunk.power[:, None]

    def _estimate(self, chunk: Chunk) -> NDArray:
        space, learnt = self._scanned_space, self._learn(chunk)
        gamma, width = learnt.gamma, max(1, chunk.counts.max())
        kept = gamma * (gamma > _PRUNED * gamma.max(axis=1, keepdims=True))
        peaks = keep_strongest(space.whole.peaks(kept, width)[0], chunk.counts, width)
        refined = np.hstack([self._refine(peaks[:, [k]], learnt) for k in range(width)])
        return self.space_.to_angles(space.confine(refined))

    def _refine(self, peak: NDArray, learnt: _Learnt) -> NDArray:
        """Maximise the likelihood of one source off the grid, with all the others held."""
        scanner, whole = self._scanner, self._scanned_space.whole
        own = (peak @ scanner.points.T)[:, 0] >= np.cos(np.radians(1.5 * whole.grid_step))
        precision = self._precision(learnt.gamma * ~own, learnt.noise)
        observed, expected = (
            form_objective(scanner, scanner.prepare(matrices))
            for matrices in (precision @ learnt.covariance @ precision, precision)
        )
        return whole.refine(peak, lambda at, rows: observed(at, rows) / expected(at, rows))
