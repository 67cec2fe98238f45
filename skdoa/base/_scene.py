"""The base of everything that takes scenes."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._validation import (
    check_scenes,
)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray | list | tuple) or isinstance(
        second, np.ndarray | list | tuple
    ):
        return np.array_equal(first, second)
    # elevation=True is not elevation=1.
    return type(first) is type(second) and bool(first == second)


@lru_cache(maxsize=256)
def _param_names(cls: Any) -> tuple[str, ...]:
    """Return a constructor's parameters, with those that its ``**kwargs`` reach in its bases."""
    names: set[str] = set()
    for depth, base in enumerate(c for c in cls.__mro__[:-1] if "__init__" in vars(c)):
        params = list(inspect.signature(base.__init__).parameters.values())[1:]
        if any(param.kind is param.VAR_POSITIONAL for param in params):
            raise RuntimeError(f"{base.__name__} must name its parameters, without *args.")
        named = {param.name for param in params if param.kind is not param.VAR_KEYWORD}
        names |= {name for name in named if not depth or not _is_fixed(cls, name, names)}
        if len(named) == len(params):
            break
    return tuple(sorted(names))


def _is_fixed(cls: Any, name: str, others: set[str]) -> bool:
    """Whether a subclass passes this argument itself, beside ``**kwargs``."""
    try:
        cls(**dict.fromkeys(others | {name}))
    except Exception as error:
        return f"multiple values for keyword argument '{name}'" in str(error)
    return False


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
    _warns_of_faults: ClassVar[bool] = True
    _unapplied: frozenset[str] = frozenset()
    n_features_in_: int

    @classmethod
    def _get_param_names(cls) -> list[str]:
        """Name the constructor's parameters, and those that it passes on as ``**kwargs``."""
        return list(_param_names(cls))  # type: ignore[arg-type]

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
        return check_scenes(X, n_sensors=n_sensors, warn_of_faults=self._warns_of_faults)

    def _check_fitted_scenes(self, X: ArrayLike) -> NDArray:
        self._check_fitted()
        return self._check_scenes(X, self.n_features_in_)
