"""What all estimators share."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._parallel import fill_rows
from ._validation import (
    CHANNEL_FAULTS,
    MAX_SENSORS,
    _warn_of_faulty_channels,
    azimuth_order,
    check_counts,
    check_directions,
    check_number,
    check_scenes,
    count_angles,
    obvious_faults,
    take_sources,
)
from .arrays import ULA, SensorArray, drop_sensors, resized
from .beamforming import extract_waveforms
from .covariance import source_powers
from .diagnostics import Detections, check_channels, warn_of_flags
from .diagnostics._allowances import geometry_of
from .diagnostics._channels import choices_of_channels
from .diagnostics._echoes import without_echoes
from .diagnostics._margin import margins
from .diagnostics._moments import Moments
from .diagnostics._residual import Verdict, classify, flag_residual
from .directions import DirectionSpace, Elevation, direction_space
from .directions._ambiguity import find_aliases, find_reversals
from .directions._elevated import find_elevated
from .metrics import scene_accuracy

__all__ = ["Detections", "DirectionEstimator", "SceneEstimator"]


# So many choices of working channels stay laid out.
_MOST_SUBARRAYS = 8


class _Subarrays(dict[Any, Any]):
    """An estimator's twins for fewer channels. Use must leave a pickle as it was."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray | list | tuple) or isinstance(
        second, np.ndarray | list | tuple
    ):
        return np.array_equal(first, second)
    # elevation=True is not elevation=1.
    return type(first) is type(second) and bool(first == second)


class SceneEstimator(BaseEstimator):
    """Base of everything that takes scenes of shape (n_scenes, n_sensors, n_snapshots).

    A parameter changed after ``fit``, by ``set_params`` or by assignment, takes effect as if the
    estimator had been fitted with it. If it is invalid, or needs training, every call but ``fit``
    refuses until it is put right. For this a subclass ends ``fit`` with ``_mark_fitted``, and
    writes ``_reconfigure``.
    """

    # Parameters that only another fit can apply.
    _needs_refit: ClassVar[frozenset[str]] = frozenset()
    # Parameters whose refusal `set_params` raises itself, leaving the estimator as it was.
    _checked_at_once: ClassVar[frozenset[str]] = frozenset()
    _warn_of: ClassVar[tuple[str, ...]] = CHANNEL_FAULTS
    _unapplied: frozenset[str] = frozenset()
    n_features_in_: int

    def _reconfigure(self, changed: frozenset[str]) -> None:
        """Check the parameters, and rebuild what ``fit`` derived from those that have changed.

        This runs on a shallow copy, so it must assign attributes and not alter them in place.
        """

    def _mark_fitted(self) -> None:
        """Note that the fitted attributes agree with the present parameters."""
        self._applied = {
            name: copy.copy(value) if isinstance(value, np.ndarray | list) else value
            for name, value in self.get_params(deep=False).items()
        }
        self._unapplied = frozenset()

    @contextmanager
    def _fitting(self) -> Iterator[Self]:
        """Yield a copy to fit, which this estimator becomes unless the block fails."""
        twin = self._shallow_copy()
        twin.__dict__.pop("_applied", None)
        yield twin
        twin._mark_fitted()
        self.__dict__.update(twin.__dict__)

    def _shallow_copy(self) -> Self:
        # copy.copy would go through pickling.
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self.__dict__.get("_applied", ()):
            self._note_changes({name})

    def set_params(self, **params: Any) -> Self:
        """Set parameters, all or none. On a fitted estimator they take effect at once."""
        twin = self._shallow_copy()
        applied = twin.__dict__.pop("_applied", None)
        BaseEstimator.set_params(twin, **params)
        if applied is not None:
            twin._applied = applied
            twin._note_changes(set(params))
            if self._checked_at_once & twin._unapplied & set(params):
                twin._apply_changes()
        self.__dict__.update(twin.__dict__)
        return self

    def _note_changes(self, names: set[str]) -> None:
        self._unapplied = frozenset(
            name
            for name in self._unapplied | names
            if "__" in name or not _same(getattr(self, name), self._applied[name])
        )
        # Another change or a new fit may yet put this right, so the next call is the one to refuse.
        with suppress(ValueError, TypeError):
            self._apply_changes()

    def _apply_changes(self) -> None:
        changed = frozenset(name.partition("__")[0] for name in self._unapplied)
        if stale := sorted(changed & self._needs_refit):
            raise ValueError(
                f"{stale[0]} has changed since this {type(self).__name__} was fitted, and that "
                f"needs training. Call fit again to refit, or set {stale[0]} back."
            )
        if changed:
            with self._fitting() as twin:
                twin._unapplied = frozenset()
                twin._reconfigure(changed)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _check_fitted(self) -> None:
        # scikit-learn's check builds the tags each time, which one-scene calls would notice.
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        if self._unapplied:
            self._apply_changes()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return check_scenes(X, n_sensors=n_sensors, warn_of=self._warn_of)

    def _check_fitted_scenes(self, X: ArrayLike) -> NDArray:
        self._check_fitted()
        return self._check_scenes(X, self.n_features_in_)


class DirectionEstimator(SceneEstimator):
    """Base of the direction estimators.

    A subclass writes ``fit``, which sets ``array_``, ``grid_`` and ``n_features_in_`` (``_place``
    does that), and ``_locate``. It has the parameters ``array``, ``grid`` and ``max_sources``, and
    may have ``elevation``.
    """

    array: SensorArray | None
    grid: ArrayLike | None
    max_sources: int
    array_: SensorArray
    grid_: NDArray
    space_: DirectionSpace
    elevation: Elevation = None
    # Faulty channels are flags here.
    _warn_of = ()
    _resists_interference: ClassVar[bool] = False

    def _mark_fitted(self) -> None:
        super()._mark_fitted()
        self._subarrays = _Subarrays()

    def _place(self, array: SensorArray) -> None:
        """Adopt a geometry: set ``array_``, ``space_``, ``grid_`` and ``n_features_in_``."""
        if getattr(array, "speed", None):
            raise ValueError("This array was measured for sound. Use WidebandEstimator with it.")
        space = direction_space(array, self.grid, self.elevation)
        grid = space.grid
        space.warn_if_ambiguous()
        self.array_, self.space_, self.grid_ = array, space, grid
        self.n_features_in_ = array.n_sensors

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        """Return degrees of shape (n_scenes, max_sources), in any order, NaN where absent.

        With a search of elevation, the shape is (n_scenes, max_sources, 2).
        """
        raise NotImplementedError

    def _detect(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray | None]:
        """Return what `_locate` does, and the confidences if the method has any."""
        return self._locate(scenes, counts), None

    def _answer(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        """Return what `_detect` does, sorted, with any flags that finding it has raised."""
        return sorted_detections(*self._detect(scenes, counts))

    @property
    def _takes_covariances(self) -> bool:
        return False

    @property
    def _leaves_out_channels(self) -> bool:
        """Whether the estimator does without faulty channels unasked."""
        return False

    def _space_for(self, n_sensors: int) -> DirectionSpace:
        """Return the space of scenes with this many sensors, which some networks let vary."""
        space = getattr(self, "space_", None)
        if space is None or space.array is not self.array_ or space.array.n_sensors != n_sensors:
            return direction_space(resized(self.array_, n_sensors), None, self.elevation)
        return space

    def _powers(self, scenes: NDArray, angles: NDArray) -> NDArray:
        """Return the power at a sensor from each of the sorted angles, as (n_scenes, width)."""
        space = self._space_for(scenes.shape[1])

        def fit(rows: slice) -> NDArray:
            steering = space.steering(space.to_vectors(angles[rows]))
            return source_powers(scenes[rows], steering, self._takes_covariances)

        scene_size = scenes.shape[1] * max(scenes.shape[2], angles.shape[1])
        return fill_rows(np.empty(angles.shape[:2]), fit, scene_size, None)

    def _check_fitted_scenes(self, X: Any) -> NDArray:
        self._check_fitted()
        # A Calibrator that was given no array leaves the geometry for the estimator to supply.
        if hasattr(X, "for_array"):
            X = X.for_array(self.array_)
        return self._check_scenes(X, self.n_features_in_)

    def _check_max_sources(self) -> None:
        check_number(self.max_sources, "max_sources", 1, MAX_SENSORS, whole=True)

    def _read_request(self, X: ArrayLike, n_sources: Any) -> tuple[NDArray, NDArray | None]:
        scenes = self._check_fitted_scenes(X)
        self._check_max_sources()
        if n_sources is None:
            return scenes, None
        return scenes, self._check_counts(n_sources, len(scenes), scenes.shape[1])

    def _check_request(self, X: ArrayLike, n_sources: Any) -> tuple[NDArray, NDArray | None]:
        """Return the scenes and their counts, for a method that gives no flags."""
        scenes, counts = self._read_request(X, n_sources)
        if not self._leaves_out_channels:
            _warn_of_faulty_channels(scenes, CHANNEL_FAULTS)
        return scenes, counts

    def _check_counts(self, n_sources: Any, n_scenes: int, n_sensors: int) -> NDArray:
        return check_counts(n_sources, n_scenes, self._count_limit(n_sensors), self.max_sources)

    def _count_limit(self, n_sensors: int) -> int:
        """Return the smallest number of sources that is too many."""
        return n_sensors

    def _faults(self, scenes: NDArray) -> NDArray | None:
        """Return each channel's fault in each scene, or None where there is no telling."""
        if self._takes_covariances:
            return obvious_faults(scenes)
        return check_channels(scenes, resized(self.array_, scenes.shape[1]))

    def _on_channels(self, kept: NDArray) -> DirectionEstimator:
        """Return a fitted twin for some of the channels, or refuse with a ValueError."""
        array = drop_sensors(resized(self.array_, len(kept)), np.flatnonzero(~kept))
        twin = self._shallow_copy().set_params(array=array)
        twin._check_fitted()
        if twin.array_ is not array:
            raise ValueError(f"{type(self).__name__} cannot change its array after fit.")
        return twin

    def _working_groups(
        self, faults: NDArray | None, n_sources: int = 0
    ) -> Iterator[tuple[Any, NDArray | None, DirectionEstimator]]:
        """Yield scenes, the channels to read of them (None for all), and who is to read them."""
        if faults is None or (healthy := (faults == "").all(axis=1)).all():
            yield slice(None), None, self
            return
        groups: dict[bytes, tuple[list[int], NDArray | None, DirectionEstimator]] = {}
        groups[b""] = (np.flatnonzero(healthy).tolist(), None, self)
        patterns, which = np.unique(faults[~healthy], axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            kept, twin = self._best_twin(choices_of_channels(pattern, max(3, n_sources + 1)))
            rows = np.flatnonzero(~healthy)[which.ravel() == index].tolist()
            groups.setdefault(b"" if kept is None else kept.tobytes(), ([], kept, twin))[0].extend(
                rows
            )
        yield from ((np.sort(rows), kept, twin) for rows, kept, twin in groups.values() if rows)

    def _best_twin(self, choices: list[NDArray]) -> tuple[NDArray | None, DirectionEstimator]:
        known = getattr(self, "_subarrays", {})
        for kept in choices:
            if (twin := known.get(kept.tobytes())) is None:
                try:
                    twin = self._on_channels(kept)
                except ValueError:
                    continue
                if len(known) >= _MOST_SUBARRAYS:
                    known.clear()
                known[kept.tobytes()] = twin
            return kept, twin
        return None, self

    def _review(self, scenes: NDArray, found: Detections) -> None:
        """Flag the scenes whose directions the array or the search leaves open to doubt."""
        space, angles = self._space_for(scenes.shape[1]), found.angles
        findings = {"ambiguous": self._aliases(angles)}
        # A ULA has no elevation to find.
        if not isinstance(self.array_, ULA):
            findings["ambiguous"] |= find_reversals(space, angles)
            findings["elevation"] = find_elevated(space, scenes, angles, self._takes_covariances)
        for word, clauses in findings.items():
            for row, clause in clauses.items():
                found.flag(word, row, clause)
        for row in findings.get("elevation", ()):
            # That is the cause of what the residual test saw.
            found.flags[row] -= {"mismatch", "missed"}
        if not space.array.is_ideal:
            present = ~np.isnan((vectors := space.to_vectors(angles))[..., 0])
            found.flag("uncovered", np.nonzero(present)[0][~space.array.covers(vectors[present])])

    def _without_echoes(self, scenes: NDArray, found: Detections) -> Detections:
        """Take back the counted sources that a measured array's sweep showed to be echoes."""
        if isinstance(getattr(self, "n_sources", None), Integral):
            return found
        space = self._space_for(scenes.shape[1])
        return without_echoes(space, scenes, found, self._answer, self._takes_covariances)

    def _test_residual(self, scenes: NDArray, found: Detections, counts: NDArray | None) -> None:
        """Flag the scenes in which the sources leave a plane wave, or fit a wavefront badly."""
        if scenes.dtype.kind != "c":
            return
        space, n_found = self._space_for(scenes.shape[1]), count_angles(found.angles)
        vectors = space.to_vectors(found.angles[:, : max(1, n_found.max())])
        n_snapshots = self._takes_covariances and (getattr(self, "n_snapshots", None) or 100)

        def run(rows: slice) -> NDArray:
            moments = Moments.of(scenes[rows], n_snapshots)
            residual = classify(geometry_of(space), moments, vectors[rows])
            return np.column_stack([residual.verdict, residual.suspect])

        size = scenes.shape[1] * max(scenes.shape[1], min(scenes.shape[2], 4096) // 8)
        results = fill_rows(np.empty((len(scenes), 4)), run, size, getattr(self, "n_jobs", None))
        # What the user's own count leaves out is not missed.
        told = counts is not None or isinstance(getattr(self, "n_sources", None), Integral)
        limited = (told | (n_found >= self.max_sources)) & (results[:, 0] == Verdict.MISSED)
        flag_residual(found, space, results[:, 0] * ~limited, results[:, 1:])

    def _aliases(self, angles: NDArray) -> dict[int, str]:
        return find_aliases(self.array_, angles) if self.grid is None and not self.elevation else {}

    def _margins(self, scenes: NDArray, angles: NDArray) -> NDArray | None:
        """Return the degrees within which each of the sorted angles is right nine times in ten."""
        space = self._space_for(scenes.shape[1])
        n_snapshots = getattr(self, "n_snapshots", None) if self._takes_covariances else None
        return margins(
            space,
            scenes,
            space.to_vectors(angles),
            precomputed=self._takes_covariances,
            n_snapshots=n_snapshots,
            robust=self._resists_interference,
        )

    def _waveforms(self, scenes: NDArray, angles: NDArray) -> NDArray:
        """Return what arrives from each of the angles, as (n_scenes, width, n_samples)."""
        space = self._space_for(scenes.shape[1])
        return extract_waveforms(space, scenes, space.to_vectors(angles))

    def _extracted(self, scenes: NDArray, angles: NDArray, faults: NDArray | None) -> NDArray:
        """Return `_waveforms`, from the working channels."""
        waveforms = None
        for rows, kept, estimator in self._working_groups(faults):
            part = estimator._waveforms(take_scenes(scenes, rows, kept), angles[rows])
            if waveforms is None:
                waveforms = np.empty((len(scenes), *part.shape[1:]), part.dtype)
            waveforms[rows] = part
        return np.asarray(waveforms)

    def _measured(self, scenes: NDArray, found: Detections) -> Detections:
        """Return the detections with what only `detect` gives."""
        counts, width = count_angles(found.angles), found.angles.shape[1]
        angles = found.angles[:, : max(1, counts.max())]
        power_db = 10 * np.log10(np.maximum(self._powers(scenes, angles), 1e-300))
        margin = self._margins(scenes, angles)
        return found._replace(
            power_db=keep_strongest(power_db, counts, width),
            margin=None if margin is None else keep_strongest(margin, counts, width),
        )

    def _detections(
        self,
        X: ArrayLike,
        n_sources: ArrayLike | None = None,
        faults: NDArray | None = None,
        *,
        brief: bool = False,
    ) -> Detections:
        """Do what `detect` does, with flags but no warnings.

        The channels that ``faults`` names are left out, as far as the method can do without them.
        ``brief`` skips the work that the angles do not depend on.
        """
        scenes, counts = self._read_request(X, n_sources)
        leave_out = faults is not None or self._leaves_out_channels
        if faults is None:
            faults = self._faults(scenes) if leave_out or not brief else obvious_faults(scenes)
        told = getattr(self, "n_sources", 0) if counts is None else int(counts.max())
        groups = self._working_groups(
            faults if leave_out else None, told if type(told) is int else 0
        )
        parts, order = [], []
        for rows, kept, estimator in groups:
            part = take_scenes(scenes, rows, kept, self._takes_covariances)
            found = estimator._answer(part, None if counts is None else counts[rows])
            if counts is None and getattr(estimator.array_, "echo_level", 0):
                found = estimator._without_echoes(part, found)
            if not brief:
                estimator._test_residual(part, found, None if counts is None else counts[rows])
            estimator._review(part, found)
            if not brief:
                found = estimator._measured(part, found)
            found.channels = np.full((len(part), scenes.shape[1]), True if kept is None else kept)
            parts.append(found)
            order.append(np.arange(len(scenes))[rows])
        if len(parts) > 1:
            found = Detections.concatenate(parts).take(np.argsort(np.concatenate(order)))
            found.scene = np.arange(len(scenes))
        if faults is not None:
            found.faults = faults
            if (faulty := (faults != "").any(axis=1)).any():
                found.flag("channel", faulty)
        return found

    def predict(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Estimate the directions of the sources.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            A 2-D array is one scene.
        n_sources : int or array-like of shape (n_scenes,), optional
            The count, where it is known. Fewer angles come back if the spectrum has fewer peaks.

        Returns
        -------
        ndarray of shape (n_scenes, max_sources) or (n_scenes, max_sources, 2)
            Degrees, by ascending azimuth, padded with NaN. With a search of elevation, the last
            axis holds azimuth and elevation.
        """
        warn_of_flags(found := self._detections(X, n_sources, brief=True))
        return found.angles

    def detect(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> Detections:
        """Estimate the directions, and say how far each can be trusted.

        The arguments are those of `predict`.

        Returns
        -------
        Detections
            The angles, with each source's confidence, power and margin, and each scene's flags.
        """
        warn_of_flags(found := self._detections(X, n_sources))
        return found

    def extract(self, X: ArrayLike, angles: ArrayLike | None = None) -> NDArray:
        """Recover each source's waveform, with the others and the interference suppressed.

        Parameters
        ----------
        X : array-like of shape (n_scenes, n_sensors, n_samples)
            As for `predict`. Faulty channels are left out.
        angles : array-like of shape (n_scenes, width) or (n_scenes, width, 2), optional
            Degrees, with NaN for an absent source. One row serves every scene. By default, what
            `predict` gives.

        Returns
        -------
        ndarray of shape (n_scenes, max_sources, n_samples)
            In the order of ``angles`` and the units of ``X``, and NaN where they are.
        """
        scenes = self._check_fitted_scenes(X)
        if self._takes_covariances:
            raise ValueError("A precomputed covariance holds no waveforms. Pass the snapshots.")
        faults = self._faults(scenes)
        if angles is None:
            warn_of_flags(found := self._detections(X, None, faults, brief=True))
            angles = found.angles
        given = check_directions(angles, len(scenes), self.grid_.ndim)
        used = np.flatnonzero(~np.isnan(given.reshape(*given.shape[:2], -1)).all(axis=(0, 2)))
        waveforms = self._extracted(scenes, given[:, : used.max(initial=0) + 1], faults)
        padding = max(self.max_sources, given.shape[1]) - waveforms.shape[1]
        return np.pad(waveforms, ((0, 0), (0, padding), (0, 0)), constant_values=np.nan)

    def predict_count(self, X: ArrayLike) -> NDArray:
        """Return the number of angles that `predict` gives, as integers of shape (n_scenes,)."""
        return count_angles(self.predict(X))

    def score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of scenes with the right count and every angle within 2°.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            The scenes.
        y : array-like of shape (n_scenes, width) or (n_scenes, width, 2)
            True angles in degrees, padded with NaN; or ragged lists, or one angle a scene.
        sample_weight : array-like of shape (n_scenes,), optional
            The weight of each scene.
        """
        return scene_accuracy(y, self.predict(X), sample_weight=sample_weight)


def sorted_detections(angles: NDArray, confidence: NDArray | None) -> Detections:
    """Return sources by ascending azimuth, with their powers yet to be measured."""
    order = azimuth_order(angles)
    confidence = None if confidence is None else take_sources(confidence, order)
    return Detections(take_sources(angles, order), confidence, np.full(order.shape, np.nan))


def take_scenes(
    scenes: NDArray, rows: Any, kept: NDArray | None = None, precomputed: bool = False
) -> NDArray:
    """Return some channels of some scenes, without a copy of a long record where a view will do."""
    taken = scenes[_as_slice(rows)]
    if kept is None:
        return taken
    channels = _as_slice(np.flatnonzero(kept))
    return taken[:, channels][..., channels] if precomputed else taken[:, channels]


def _as_slice(rising: Any) -> Any:
    if isinstance(rising, slice) or not len(rising) or rising[-1] - rising[0] >= len(rising):
        return rising
    return slice(rising[0], rising[-1] + 1)


def keep_strongest(values: NDArray, counts: NDArray, width: int) -> NDArray:
    """Keep the first ``counts`` entries of each row, and pad with NaN to ``width``."""
    kept = np.full((len(values), width, *values.shape[2:]), np.nan)
    shared = min(width, values.shape[1])
    kept[:, :shared] = values[:, :shared]
    kept[np.arange(width) >= counts[:, None]] = np.nan
    return kept
