"""What the classical direction estimators share."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from .._grids import search_grid
from .._parallel import fill_rows
from .._validation import check_choice, check_counts, check_number
from ..arrays import ULA, SensorArray, require_ula
from ..base import DirectionEstimator, keep_strongest
from ..peaks import find_peaks, refine_peaks
from ._covariance_base import COVARIANCE_PARAMETERS, CovarianceEstimator
from ._enumerators import count_sources
from ._scanner import make_scanner

PARAMETERS = f"""
    Parameters
    ----------
    n_sources : int, "mdl", "aic" or enumerator, default="mdl"
        The count, or how to find it. The named criteria use this estimator's covariance.
    grid : array-like of shape (n_grid,), optional
        Degrees to search. By default the array's whole field of view.
{COVARIANCE_PARAMETERS}"""


class Chunk(NamedTuple):
    """Some scenes with their unit-power covariances, powers and source counts."""

    scenes: NDArray
    covariance: NDArray
    power: NDArray
    counts: NDArray


class ClassicalEstimator(CovarianceEstimator, DirectionEstimator):
    """Base of the classical estimators. A subclass writes ``_estimate``."""

    _ula_only: ClassVar[bool] = False
    n_sources: Any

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
    ) -> None:
        self._store(locals())

    def _estimate(self, chunk: Chunk) -> NDArray:
        """Return each scene's likeliest degrees first, in at least one column."""
        raise NotImplementedError

    def _check_params(self) -> None:
        """Validate a subclass's own parameters."""

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters, and lay out ``array_`` and ``grid_``. ``y`` is ignored."""
        array = scanned = self._check_geometry(X)
        self._check_params()
        if self._ula_only:
            require_ula(array, type(self).__name__)
        if self.subarray_size and isinstance(array, ULA):
            scanned = ULA(self.subarray_size, array.spacing)
        grid = search_grid(array, self.grid, from_broadside=self._ula_only)
        enumerator = None
        if hasattr(self.n_sources, "predict"):
            enumerator = clone(self.n_sources).fit(X)
        elif isinstance(self.n_sources, str) or self.n_sources is None:
            check_choice(self.n_sources, "n_sources, if not a number,", ("mdl", "aic"))
        else:
            check_number(self.n_sources, "n_sources", 0, whole=True)
            check_counts(self.n_sources, 1, scanned.n_sensors, self.max_sources)
        self.array_, self.grid_, self.enumerator_ = array, grid, enumerator
        self._scanner = make_scanner(scanned, grid)
        self.n_features_in_ = array.n_sensors
        return self

    def _fill(self, width: int, compute: Any, scenes: NDArray, counts: NDArray | None) -> NDArray:
        """Return ``compute(chunk)`` for all the scenes."""
        n_scanned = self._scanner.array.n_sensors
        if counts is None and hasattr(self.n_sources, "predict"):
            enumerator = self.enumerator_ or clone(self.n_sources).fit(scenes)
            counts = np.minimum(enumerator.predict(scenes), min(self.max_sources, n_scanned - 1))
        elif counts is not None or not isinstance(self.n_sources, str):
            given = self.n_sources if counts is None else counts
            counts = check_counts(given, len(scenes), n_scanned, self.max_sources)

        def run(rows: slice) -> NDArray:
            covariance, power = self._covariances(scenes[rows])
            if counts is None:
                n_terms = self._n_terms(scenes[rows])
                found = count_sources(covariance, n_terms, self.n_sources, self.max_sources)
            else:
                found = counts[rows] * (power > 0)
            return compute(Chunk(scenes[rows], covariance, power, found))

        scene_size = max(scenes.shape[1] * max(scenes.shape[1:]), self._scanner.scene_size)
        return fill_rows(np.empty((len(scenes), width)), run, scene_size, self.n_jobs)

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        def locate(chunk: Chunk) -> NDArray:
            return keep_strongest(self._estimate(chunk), chunk.counts, self.max_sources)

        return self._fill(self.max_sources, locate, scenes, counts)


class SpectralEstimator(ClassicalEstimator):
    """Base of those that search a spectrum, by default one that rises with ``a^H M a``."""

    _spectrum_needs_count: ClassVar[bool] = True

    def _matrix(self, chunk: Chunk) -> NDArray:
        """Return ``M`` for each scene."""
        raise NotImplementedError

    def _scale(self, form: NDArray, chunk: Chunk) -> NDArray:
        """Turn ``a^H M a`` into the spectrum."""
        raise NotImplementedError

    def _spectrum(self, chunk: Chunk) -> NDArray:
        return self._scale(self._scanner.on_grid(self._scanner.prepare(self._matrix(chunk))), chunk)

    def _grid_peaks(self, values: NDArray, chunk: Chunk) -> NDArray:
        most = max(1, chunk.counts.max())
        return find_peaks(values, self.grid_, most, period=self._scanner.period)[0]

    def _estimate(self, chunk: Chunk) -> NDArray:
        # The form is smooth where its reciprocal is a spike, so peaks are found and refined on it.
        scanner = self._scanner
        form = scanner.prepare(self._matrix(chunk))
        peaks = self._grid_peaks(scanner.on_grid(form), chunk)
        return refine_peaks(
            peaks, self.grid_, lambda angles: scanner.at(form, angles), period=scanner.period
        )

    def spectrum(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Return the spectrum over ``grid_``, of shape (n_scenes, n_grid), on a linear scale.

        The arguments are those of `predict`.
        """
        scenes, counts = self._check_request(X, n_sources if self._spectrum_needs_count else 0)
        return self._fill(len(self.grid_), self._spectrum, scenes, counts)
