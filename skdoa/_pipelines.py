"""Reaching the estimator inside Pipelines and searches."""

from __future__ import annotations

from typing import Any


def _steps(estimator: Any) -> list[Any]:
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if hasattr(estimator, "steps"):
        used = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in used for inner in _steps(step)]
    return [estimator]


def last_step(estimator: Any) -> Any:
    """Return the estimator itself, or the one that answers for a Pipeline or a finished search."""
    return _steps(estimator)[-1]


def last_steps_input(estimator: Any, X: Any) -> Any:
    """Return ``X`` as it reaches `last_step`."""
    for transformer in _steps(estimator)[:-1]:
        X = transformer.transform(X)
    return X
