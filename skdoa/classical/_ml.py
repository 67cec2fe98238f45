"""Maximum likelihood, for any geometry."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_choice, chunks, count_angles
from ..arrays import SensorArray
from ..covariance import unit_covariance
from ..directions import Elevation
from ..likelihood import (
    MODELS,
    LikelihoodFit,
    Scan,
    check_identifiable,
    likelihood_spectrum,
    matched_powers,
    maximize_likelihood,
    most_sources,
    robust_covariance,
)
from ._base import SpectralEstimator
from ._direction_base import Chunk, ClassicalEstimator
from ._docstrings import documented_like

# About the share of the snapshots that robust weights leave in effect.
_ROBUST_SHARE = 0.4
# The sources of the model that weighs the snapshots before they are counted.
_PILOT_SOURCES = 4


@documented_like(SpectralEstimator)
class MLEstimator(ClassicalEstimator):
    """Maximum likelihood: the directions of all the sources at once, on any geometry.

    For the covariance ``S`` of the data and steering vectors ``A``, the stochastic model minimises
    ``log det R + trace(R^-1 S)``, where ``R = A P A^H + noise * I``. The deterministic model
    minimises ``trace((I - A A^+) S)`` [1]_. Both assume point sources, white noise and a calibrated
    array. The stochastic one is the more accurate in a long record [2]_.

    Sources are added from a coarse scan, moved together off the grid, and exchanged while the
    likelihood rises. The search widens where the fit leaves more unexplained than chance would.
    It is far slower than MUSIC, but resolves coherent sources without smoothing, needs only one
    snapshot, and on a sparse array finds more sources than there are sensors.

    Parameters
    ----------
    n_sources : int, "mdl", "aic" or estimator, default="mdl"
        The count, or how to find it. The named criteria count eigenvalues, so they take coherent
        sources for one and find fewer sources than sensors: in those cases give the number. A
        fitted estimator with ``predict_count``, such as a network, is used as it is.
    model : {"stochastic", "deterministic"}, default="stochastic"
        "stochastic" has Gaussian sources. Their covariance ``P`` is diagonal, unless the Bayesian
        information criterion favours a full one. It fits as many uncorrelated sources as the array
        has distinct spacings, or two thirds as many with a search of elevation. "deterministic"
        assumes nothing of the waveforms, and needs more sensors than sources.
    loss : {"gaussian", "robust"}, default="gaussian"
        "robust" discounts spiky interference. In ``S``, each snapshot weighs
        ``1 / (q + 0.5) ** 3.5``, where ``q`` is its Mahalanobis distance under a fitted ``R``, over
        the median. A source that sends only short bursts is discounted too. It needs
        ``covariance="sample"`` and no ``subarray_size``, and is less accurate in Gaussian noise.
    grid : array-like of shape (n_grid,), optional
        Azimuths to search, in degrees; by default the array's whole field of view. Sources outside
        them are fitted, and left out. In a search of elevation, only their ends matter.
    subarray_size : int, optional
        Smooth over subarrays of this many sensors, so that the named criteria can count coherent
        sources. ULA only.
    n_snapshots : int, optional
        The snapshots behind a precomputed covariance, which counting needs. Without it, the
        choice of ``P`` assumes 1,000.

    See Also
    --------
    MUSICEstimator : Faster, and as accurate for separated, uncorrelated sources in a long record.
    SBLEstimator : The stochastic likelihood, with a source at every point of a grid.
    skdoa.likelihood.maximize_likelihood : The fit as a function.
    skdoa.bounds.crb : The least error that an unbiased estimator can have.

    References
    ----------
    .. [1] I. Ziskind and M. Wax, "Maximum likelihood localization of multiple sources by
       alternating projection", IEEE Trans. Acoust., Speech, Signal Process. 36(10), 1988.
    .. [2] P. Stoica and A. Nehorai, "Performance study of conditional and unconditional
       direction-of-arrival estimation", IEEE Trans. Acoust., Speech, Signal Process. 38(10), 1990.

    Examples
    --------
    Five sources on four sensors:

    >>> import numpy as np
    >>> from skdoa import UCA, MLEstimator, SensorArray
    >>> rng = np.random.default_rng(0)
    >>> sparse = SensorArray([0, 0.5, 2, 3])
    >>> waves = rng.normal(size=(5, 5000)) + 1j * rng.normal(size=(5, 5000))
    >>> X = sparse.steering([-50, -25, 5, 20, 45]) @ waves
    >>> MLEstimator(n_sources=5, array=sparse).fit(X).predict(X)[0, :5].round()
    array([-50., -25.,   5.,  20.,  45.])

    A source and its echo on a ring:

    >>> ring = UCA(8, radius=0.6)
    >>> X = ring.steering([20, 140]) @ [waves[0], 0.5j * waves[0]]
    >>> estimator = MLEstimator(n_sources=2, model="deterministic", array=ring).fit(X)
    >>> estimator.predict(X)[0, :2].round()
    array([ 20., 140.])
    """

    def __init__(
        self,
        *,
        n_sources: Any = "mdl",
        model: str = "stochastic",
        loss: str = "gaussian",
        grid: ArrayLike | None = None,
        elevation: Elevation = None,
        array: SensorArray | None = None,
        covariance: str = "sample",
        forward_backward: bool = False,
        subarray_size: int | None = None,
        n_snapshots: int | None = None,
        max_sources: int = 8,
        n_jobs: int | None = None,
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
        self.model = model
        self.loss = loss

    def spectrum(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Return a picture of the fit over ``grid_``, of shape (n_scenes, n_grid).

        Each source has a peak of its power, on a linear scale, which falls as ``1 / (1 + loss)``.
        The loss is the power, over the noise's, that would go unexplained if that source alone
        were moved to the grid point. The arguments are those of `predict`.
        """
        scenes, counts = self._check_request(X, n_sources)
        scan = Scan(self._scanned_space, self.space_.to_vectors(self.grid_))

        def draw(chunk: Chunk) -> NDArray:
            return likelihood_spectrum(scan, *self._maximize(chunk)) * chunk.power[:, None]

        size = len(self.grid_) * self.max_sources
        return self._fill((len(self.grid_),), draw, scenes, counts, size)

    def _check_params(self) -> None:
        check_choice(self.model, "model", MODELS)
        check_choice(self.loss, "loss", ("gaussian", "robust"))
        if self.loss == "robust" and (self.covariance != "sample" or self.subarray_size):
            raise ValueError(
                "loss='robust' weighs whole snapshots itself, so it needs covariance='sample' "
                "and no subarray_size. Use loss='gaussian' with those."
            )

    def _prepare(self) -> None:
        self._scan = Scan(self._scanned_space.whole)

    def _count_limit(self, n_sensors: int) -> int:
        return most_sources(self._scanned_space, self.model) + 1

    def _check_counts(self, n_sources: Any, n_scenes: int, n_sensors: int) -> NDArray:
        asked = np.asarray(n_sources)
        if asked.dtype.kind in "iuf" and asked.size and np.isfinite(asked).all():
            check_identifiable(self._scanned_space, self.model, asked.max())
        return super()._check_counts(n_sources, n_scenes, n_sensors)

    def _count(self, scenes: NDArray, covariance: NDArray) -> NDArray:
        if self.loss == "robust":
            n_pilots = min(_PILOT_SOURCES, scenes.shape[1] - 1)
            covariance = unit_covariance(self._weighted(scenes, n_pilots), "precomputed")[0]
        return super()._count(scenes, covariance)

    def _n_terms(self, scenes: NDArray) -> NDArray | None:
        n_terms = super()._n_terms(scenes)
        if n_terms is None or self.loss != "robust":
            return n_terms
        # Counting needs two.
        return np.maximum(np.ceil(_ROBUST_SHARE * n_terms).astype(int), np.minimum(n_terms, 2))

    def _weighted(self, scenes: NDArray, n_sources: ArrayLike) -> NDArray:
        return self._average(robust_covariance(self._scan.space, scenes, n_sources))

    def _scene_size(self, scenes: NDArray) -> int:
        # The robust weights work on a copy of up to 256 snapshots.
        n_copied = min(scenes.shape[2], 256) if self.loss == "robust" else 0
        return max(super()._scene_size(scenes), len(self._scan.points), scenes.shape[1] * n_copied)

    def _maximize(self, chunk: Chunk) -> tuple[NDArray, LikelihoodFit]:
        """Return the covariances that are fitted, in units of ``chunk.power``, and the fit."""
        covariance = chunk.covariance
        counts = np.minimum(chunk.counts, most_sources(self._scanned_space, self.model))
        if self.loss == "robust":
            weighted = self._weighted(chunk.scenes, counts)
            covariance = weighted / np.where(chunk.power > 0, chunk.power, 1)[:, None, None]
        n_snapshots = self._n_terms(chunk.scenes)
        fit = maximize_likelihood(self._scan, covariance, counts, self.model, n_snapshots)
        return covariance, fit

    def _estimate(self, chunk: Chunk) -> NDArray:
        directions = self._maximize(chunk)[1].directions
        return self.space_.to_angles(self._scanned_space.confine(directions))

    def _powers(self, scenes: NDArray, angles: NDArray) -> NDArray:
        powers = super()._powers(scenes, angles)
        # Least squares cannot separate as many waveforms as there are sensors.
        crowded = np.flatnonzero(count_angles(angles) >= scenes.shape[1])
        for part in chunks(len(crowded), scenes[0].size):
            rows = crowded[part]
            covariance, level = unit_covariance(scenes[rows], self.covariance)
            steering = self.space_.steering(self.space_.to_vectors(angles[rows]))
            powers[rows] = matched_powers(steering, covariance) * level[:, None]
        return powers
