"""Doing without faulty channels: the one place where they are dropped."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import (
    obvious_faults,
)
from ..arrays import SensorArray, drop_sensors, resized
from ..diagnostics import check_channels
from ..diagnostics._channels import choices_of_channels
from ._scene import SceneEstimator

# So many choices of working channels stay laid out.
_MOST_SUBARRAYS = 8


class _Subarrays(dict[Any, Any]):
    """An estimator's twins for fewer channels. Use must leave a pickle as it was."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


class WorkingChannels(SceneEstimator):
    """An estimator that can hand scenes to a twin of itself for fewer channels."""

    array_: SensorArray

    def _mark_fitted(self) -> None:
        super()._mark_fitted()
        self._subarrays = _Subarrays()

    @property
    def _takes_covariances(self) -> bool:
        return False

    @property
    def _leaves_out_channels(self) -> bool:
        """Whether the estimator does without faulty channels unasked."""
        return False

    def _faults(self, scenes: NDArray) -> NDArray | None:
        """Return each channel's fault in each scene, or None where there is no telling."""
        if self._takes_covariances:
            return obvious_faults(scenes)
        return check_channels(scenes, resized(self.array_, scenes.shape[1]))

    def _on_channels(self, kept: NDArray) -> Any:
        """Return a fitted twin for some of the channels, or refuse with a ValueError."""
        array = drop_sensors(resized(self.array_, len(kept)), np.flatnonzero(~kept))
        twin = self._shallow_copy().set_params(array=array)
        twin._check_fitted()
        if twin.array_ is not array:
            raise ValueError(f"{type(self).__name__} cannot change its array after fit.")
        return twin

    def _working_groups(
        self, faults: NDArray | None, n_sources: int = 0
    ) -> Iterator[tuple[Any, NDArray | None, Any]]:
        """Yield scenes, the channels to read of them (None for all), and who is to read them."""
        if faults is None or (healthy := (faults == "").all(axis=1)).all():
            yield slice(None), None, self
            return
        groups: dict[bytes, tuple[list[int], NDArray | None, Any]] = {}
        groups[b""] = (np.flatnonzero(healthy).tolist(), None, self)
        patterns, which = np.unique(faults[~healthy], axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            kept, twin = self._best_twin(choices_of_channels(pattern, max(3, n_sources + 1)))
            rows = np.flatnonzero(~healthy)[which.ravel() == index].tolist()
            groups.setdefault(b"" if kept is None else kept.tobytes(), ([], kept, twin))[0].extend(
                rows
            )
        yield from ((np.sort(rows), kept, twin) for rows, kept, twin in groups.values() if rows)

    def _best_twin(self, choices: list[NDArray]) -> tuple[NDArray | None, Any]:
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
