"""An estimator that reports only what a background does not hold."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from .._parallel import fill_rows, one_blas_thread
from .._validation import chunks
from ..arrays import stated_sensors
from ..base import DirectionEstimator, sorted_detections, take_scenes
from ..covariance import source_powers, unit_covariance
from ..diagnostics import Detections
from ..diagnostics._margin import margins
from ..directions import direction_space
from ..likelihood import Manifold, diagonal, power
from ._capture import check_background, describe_fault, other_channels
from ._model import Background, WhitenedArray, is_spiky
from ._spiky import is_held, is_stale
from ._steady import judge, significance

# Over the background, in power.
_LOUDEST = 1e14
# Of a spiky background, in which the estimator itself looks for sources.
_MOST_SEARCHED = 2**16
# Covariances of unknown length are credited with this many snapshots a sensor.
_ASSUMED_SNAPSHOTS = 10
# What an estimator says of power that it cannot explain, and that a background may.
_UNEXPLAINED = {"crowded", "mismatch", "missed"}


class BackgroundEstimator(DirectionEstimator):
    """Any narrowband estimator, given a capture that was made with the sources off.

    Sources that the background holds, or that its noise could pass for, are not reported. Where it
    holds steady interference, a likelihood fit to the whitened scene finds the sources that this
    masks. A scene that it no longer matches gets the flag "background", and the estimator's own
    answer. `~skdoa.DirectionFinder` does all this when it is given ``background``.

    Parameters
    ----------
    estimator : estimator
        A trained network, or a classical estimator, which is fitted here if it is not yet.
    background : complex array-like of shape (n_sensors, n_snapshots)
        From the same receiver, at the same gain and tuning. Several scenes, of shape (n_scenes,
        n_sensors, n_snapshots), are joined. An estimator that takes covariances takes them here.

    Attributes
    ----------
    estimator_ : estimator
        The fitted one.
    spiky_ : bool
        Whether the background's power comes and goes, in which case it is not whitened.
    noise_floor_db_ : float
        The white noise at a sensor, in dB of the squared units of ``background``.

    Examples
    --------
    >>> from skdoa import MUSICEstimator
    >>> from skdoa.background import BackgroundEstimator
    >>> from skdoa.datasets import make_doa
    >>> scene = dict(n_sensors=8, n_snapshots=512, clean_share=1, snr_db=10)
    >>> off, _ = make_doa(1, doas=[-30], random_state=0, **scene)
    >>> X, _ = make_doa(1, doas=[-30, 20], random_state=1, **scene)
    >>> BackgroundEstimator(MUSICEstimator(), off).fit().predict(X)[0, :2].round()
    array([20., nan])
    """

    _resists_interference = True

    def __init__(self, estimator: DirectionEstimator, background: ArrayLike) -> None:
        self.estimator = estimator
        self.background = background

    def __sklearn_clone__(self) -> Self:
        # A network's weights are no parameter, and would be lost.
        trained = (
            hasattr(self.estimator, "fit_simulator") and self.estimator.__sklearn_is_fitted__()
        )
        estimator = self.estimator._shallow_copy() if trained else clone(self.estimator)
        return type(self)(estimator, self.background)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k not in ("_manifold", "_held")}

    def fit(self, X: ArrayLike | None = None, y: Any = None) -> Self:
        """Learn the background. ``X`` is only checked against it, and ``y`` is ignored."""
        with self._fitting() as fitted:
            fitted._reconfigure(frozenset())
            if X is not None:
                fitted._check_scenes(X, fitted.n_features_in_)
        return self

    def _reconfigure(self, changed: frozenset[str]) -> None:
        estimator = self.estimator
        if not isinstance(estimator, DirectionEstimator) or hasattr(estimator, "sample_rate"):
            raise TypeError(f"estimator must find directions in IQ data; got {estimator!r}.")
        background = check_background(self.background, estimator._takes_covariances)
        is_fitted, n_channels = estimator.__sklearn_is_fitted__(), background.shape[1]
        if not is_fitted and hasattr(estimator, "fit_simulator"):
            raise ValueError("The network is not trained. Pass one from skdoa.load_pretrained.")
        # Some networks take a line of any length, unless they were given one.
        n_sensors = stated_sensors(estimator.array)
        if is_fitted and not hasattr(estimator, "fit_simulator"):
            n_sensors = estimator.n_features_in_
        if n_sensors not in (None, n_channels):
            raise other_channels(n_channels, n_sensors)
        estimator = estimator._shallow_copy() if is_fitted else clone(estimator).fit(background)
        estimator._check_fitted()
        self._adopt(estimator, background)

    def _adopt(self, estimator: DirectionEstimator, background: NDArray) -> None:
        """Model a checked background, for a fitted estimator."""
        n_sensors = background.shape[1]
        space = estimator._space_for(n_sensors)
        self.estimator_, self._scenes, self.n_features_in_ = estimator, background, n_sensors
        self.array_, self.space_, self.grid_ = space.array, space, space.grid
        self.array, self.grid, self.elevation = space.array, estimator.grid, estimator.elevation
        self.max_sources = estimator.max_sources
        if self._takes_covariances:
            count = len(background) * self._length(background)
            model = Background.from_covariance(background.mean(axis=0, dtype=complex), count)
        else:
            model = Background.from_snapshots(background[0])
        self._fault = describe_fault(background, self._takes_covariances)
        if self._fault:
            # Whitening would make the missing dimension's noise into a source.
            model = model._replace(levels=np.full(n_sensors, np.median(model.levels)), n_spikes=0)
        self.spiky_ = not self._takes_covariances and is_spiky(model, background[0])
        self._overall = self._model = model
        if self.spiky_:
            loudness = power(background[0]).sum(axis=0)
            quiet = background[0][:, loudness <= np.median(loudness)]
            self._model = Background.from_snapshots(quiet).floor_alone()
        self.noise_floor_db_ = float(10 * np.log10(self._model.levels[-1]))
        self._whitener = self._model.whitener
        # Scaled so that the steering stays near 1 whatever the units.
        array = WhitenedArray(self.array_, self._whitener * np.sqrt(self._model.levels[-1]))
        self._whitened = direction_space(array, self.grid, self.elevation).whole
        for name in ("_manifold", "_held"):
            self.__dict__.pop(name, None)

    @cached_property
    def _manifold(self) -> Manifold:
        return Manifold(self._whitened)

    @cached_property
    def _held(self) -> NDArray:
        """The directions, of shape (n, 3), that the estimator finds in the background itself."""
        estimator, scenes = self.estimator_, self._scenes[..., :_MOST_SEARCHED]
        if estimator._fixed_count is not None:
            estimator = estimator._shallow_copy()
            estimator.set_params(n_sources=None if hasattr(estimator, "fit_simulator") else "mdl")
        # The paper's networks take scenes of one length.
        if length := getattr(estimator, "architecture_", {}).get("sizes", {}).get("n_snapshots"):
            scenes = scenes[..., np.arange(length) * scenes.shape[2] // length]
        vectors = self.space_.to_vectors(estimator._answer(scenes, None).angles[0])
        return vectors[~np.isnan(vectors[:, 0])]

    @property
    def _takes_covariances(self) -> bool:
        return self.estimator_._takes_covariances

    @property
    def _leaves_out_channels(self) -> bool:
        return self.estimator_._leaves_out_channels

    def _length(self, scenes: NDArray) -> int:
        if not self._takes_covariances:
            return scenes.shape[2]
        return getattr(self.estimator_, "n_snapshots", None) or _ASSUMED_SNAPSHOTS * scenes.shape[1]

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        if np.ndim(X) in (2, 3) and np.shape(X)[-2] != n_sensors:
            raise other_channels(self._scenes.shape[1], np.shape(X)[-2])
        return self.estimator_._check_scenes(X, n_sensors)

    def _check_counts(self, n_sources: Any, n_scenes: int, n_sensors: int) -> NDArray:
        return self.estimator_._check_counts(n_sources, n_scenes, n_sensors)

    def _faults(self, scenes: NDArray) -> NDArray | None:
        return self.estimator_._faults(scenes)

    def _waveforms(self, scenes: NDArray, angles: NDArray) -> NDArray:
        return self.estimator_._waveforms(scenes, angles)

    def _on_channels(self, kept: NDArray) -> DirectionEstimator:
        twin = self._shallow_copy()
        applied = twin.__dict__.pop("_applied")
        background = take_scenes(self._scenes, slice(None), kept, self._takes_covariances)
        if not background.any():
            raise ValueError("These channels have no background.")
        twin._adopt(self.estimator_._on_channels(kept), background)
        twin._applied, twin._subarrays = applied, type(self._subarrays)()
        return twin

    def _covariances(self, scenes: NDArray) -> NDArray:
        """Return the whitened covariances."""
        shape, level = unit_covariance(
            scenes, "precomputed" if self._takes_covariances else "sample"
        )
        return self._whitener @ (shape * level[:, None, None]) @ self._whitener

    def _answer(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        if counts is None and (told := self.estimator_._fixed_count) is not None:
            counts = np.full(len(scenes), told)
        if self._fault:
            found = self._own_answer(scenes, counts)
            found.flag("background", detail=self._fault)
            return found
        decide = self._among_bursts if self.spiky_ else self._above_steady
        parts = []
        with one_blas_thread():
            for rows in chunks(len(scenes), scenes.shape[1] * max(*scenes.shape[1:], 256), 2**20):
                parts.append(decide(scenes[rows], None if counts is None else counts[rows]))
        found = Detections.concatenate(parts)
        found.scene = np.arange(len(scenes))
        return found

    def _review(self, scenes: NDArray, found: Detections) -> None:
        """Do nothing: the estimator's review is part of the answer."""

    def _test_residual(self, scenes: NDArray, found: Detections, counts: NDArray | None) -> None:
        """Do nothing: the residual holds the background, so it is tested before that is dropped."""

    def _own_answer(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        found = self.estimator_._answer(scenes, counts)
        self.estimator_._test_residual(scenes, found, counts)
        self.estimator_._review(scenes, found)
        return found

    def _above_steady(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        own = self._own_answer(scenes, counts)
        verdict = judge(
            self._manifold,
            self._model,
            _bounded(self._covariances(scenes)),
            None if self._takes_covariances else scenes,
            self._length(scenes),
            self.space_.to_vectors(own.angles),
            counts,
            own.flagged("mismatch"),
        )
        angles, rows = _keep(own.angles, verdict.kept), verdict.replaced
        fitted = self.space_.confine(verdict.vectors[rows])
        angles[rows] = self.space_.to_angles(fitted)
        confidence = None if own.confidence is None else _keep(own.confidence, verdict.kept)
        if confidence is not None:
            confidence[rows] = _keep(verdict.confidence[rows], ~np.isnan(fitted[..., 0]))
        found = self._flagged(scenes, own, sorted_detections(angles, confidence))
        for row in np.flatnonzero(verdict.explained):
            found.flags[row] -= _UNEXPLAINED
        found.flag("background", verdict.stale)
        return found

    def _among_bursts(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        estimator, space, snapshots = self.estimator_, self.space_, self._scenes[0]
        most = min(self.max_sources, estimator._count_limit(scenes.shape[1]) - 1)
        asked = None if counts is None else np.minimum(counts + len(self._held), most)
        own = self._own_answer(scenes, asked)
        vectors = space.to_vectors(own.angles)
        steering = self._overall.whitener @ space.steering(vectors)
        stale = is_stale(self._overall, snapshots, scenes, steering)
        kept = ~is_held(space, snapshots[:, :_MOST_SEARCHED], self._held, scenes, vectors)
        if counts is None:
            covariance, length = _bounded(self._covariances(scenes)), scenes.shape[2]
            kept &= significance(self._manifold, self._model, covariance, vectors, length) > 0
            kept |= stale[:, None]
        else:
            merit = (
                estimator._powers(scenes, own.angles) if own.confidence is None else own.confidence
            )
            merit = np.where(np.isnan(vectors[..., 0]), -np.inf, np.where(kept, merit, -1))
            kept = (-merit).argsort(axis=1).argsort(axis=1) < counts[:, None]
        confidence = None if own.confidence is None else _keep(own.confidence, kept)
        found = self._flagged(scenes, own, sorted_detections(_keep(own.angles, kept), confidence))
        found.flag("background", stale)
        return found

    def _flagged(self, scenes: NDArray, own: Detections, found: Detections) -> Detections:
        """Give new answers the flags of their own directions, and the estimator's of the scene."""
        same = (found.angles == own.angles) | np.isnan(found.angles) & np.isnan(own.angles)
        changed = np.flatnonzero(~same.reshape(len(same), -1).all(axis=1))
        found = found._replace(flags=own.flags, details=own.details)
        if len(changed):
            again = sorted_detections(found.angles[changed], None)
            DirectionEstimator._review(self.estimator_, take_scenes(scenes, changed), again)
            for row, words, details in zip(changed, again.flags, again.details, strict=True):
                found.flags[row] = own.flags[row] & _UNEXPLAINED | words - _UNEXPLAINED
                found.details[row] |= details
        return found

    def _whiten(self, scenes: NDArray) -> NDArray:
        if self._takes_covariances:
            return self._whitener @ scenes @ self._whitener
        return self._whitener @ scenes

    def _powers(self, scenes: NDArray, angles: NDArray) -> NDArray:
        if not self._model.is_coloured:
            return self.estimator_._powers(scenes, angles)

        def fit(rows: slice) -> NDArray:
            steering = self.space_.steering(self.space_.to_vectors(angles[rows]))
            whitened = self._whitener @ steering
            powers = source_powers(self._covariances(scenes[rows]), whitened, True)
            return powers * power(steering).sum(axis=1) / (power(whitened).sum(axis=1) + 1e-300)

        size = scenes.shape[1] * max(scenes.shape[1:])
        return fill_rows(np.empty(angles.shape[:2]), fit, size, None)

    def _margins(self, scenes: NDArray, angles: NDArray) -> NDArray | None:
        if not self._model.is_coloured:
            return self.estimator_._margins(scenes, angles)

        def fit(rows: slice) -> NDArray:
            return margins(
                self._whitened,
                self._whiten(scenes[rows]),
                self.space_.to_vectors(angles[rows]),
                precomputed=self._takes_covariances,
                n_snapshots=self._length(scenes),
                robust=True,
            )

        return fill_rows(np.empty(angles.shape[:2]), fit, scenes[0].size, None)

    def spectrum(self, X: ArrayLike, n_sources: Any = None) -> NDArray:
        """Return each beam's power over the background's, of shape (n_scenes, n_grid).

        The beams are adaptive to a steady background. ``n_sources`` is ignored.
        """
        scenes = self._check_fitted_scenes(X)
        spectra = np.empty((len(scenes), len(self.grid_)))
        for points in chunks(len(self.grid_), scenes.shape[1], 2**20):
            beams = self._whitener @ self.space_.steering(self.space_.grid_vectors[points])
            beams /= np.linalg.norm(beams, axis=0) + 1e-300
            for rows in chunks(len(scenes), max(beams.size, scenes[0].size)):
                products = beams.conj() * (self._covariances(scenes[rows]) @ beams)
                spectra[rows, points] = products.real.sum(axis=1)
        return spectra


def _bounded(covariance: NDArray) -> NDArray:
    """Scale down whitened covariances so loud that unit noise would be lost in their rounding."""
    excess = np.maximum(diagonal(covariance).sum(axis=1) / _LOUDEST, 1)
    return covariance / excess[:, None, None]


def _keep(values: NDArray, kept: NDArray) -> NDArray:
    return np.where(kept.reshape(*kept.shape, *[1] * (values.ndim - 2)), values, np.nan)
