"""From a sweep's estimates to a value with its 95% interval."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from .. import metrics
from .._validation import check_choice
from ..bounds import crb
from ..datasets import Simulator

#: The "estimator" of a sweep's rows for the bound.
BOUND = "Cramér-Rao bound"
Metric = str | Callable[[NDArray, NDArray], float]

_WITHIN_TOLERANCE = ("scene_accuracy", "resolution_probability")
SHARES = (*_WITHIN_TOLERANCE, "count_accuracy", "empty_share")
_N_GROUPS, _BOUND_SCENES = 20, 200


def named_metrics(given: Metric | Sequence[Metric] | Mapping[str, Metric]) -> dict[str, Metric]:
    """Return the metrics by the names that their rows get."""
    if isinstance(given, Mapping):
        named = dict(given)
    else:
        listed = [given] if isinstance(given, str) or callable(given) else list(given)
        named = {_name_of(metric): metric for metric in listed}
        if len(named) < len(set(listed)):
            raise ValueError("Two of the metrics have one name. Pass them as a dict by name.")
    for metric in named.values():
        if isinstance(metric, metrics._Scorer):
            raise ValueError(f"{metric} is for scoring=. A sweep takes its name, {metric.name!r}.")
        if not callable(metric):
            check_choice(metric, "Each of metrics, if not a function,", (*SHARES, "rmsd", "rmse"))
    return named


def _name_of(metric: Any) -> str:
    function = getattr(metric, "func", metric)
    return str(getattr(function, "__name__", function))


def summarise(
    metric: Metric, true: NDArray, predicted: NDArray, tolerance: float
) -> dict[str, float]:
    """Return "value", "low" and "high"."""
    if callable(metric):
        value = float(metric(true, predicted))
        # The jackknife, leaving out a group of scenes at a time.
        group = np.arange(len(true)) % (n := min(_N_GROUPS, len(true)))
        others = [metric(true[group != g], predicted[group != g]) for g in range(n)]
        half = stats.t.ppf(0.975, n - 1) * np.std(others) * np.sqrt(n - 1)
        low, high = value - half, value + half
    elif metric in ("rmsd", "rmse"):
        if metric == "rmsd":
            squares, n_terms = metrics.hausdorff_distance(true, predicted) ** 2, np.ones(len(true))
        else:
            squares, n_terms = metrics._source_errors(true, predicted)
        if not n_terms.any():
            raise ValueError('"rmse" needs sources, but a scenario has none.')
        mean = squares.sum() / n_terms.sum()
        # On a log scale, since one gross miss can make the standard error as large as the mean.
        error = stats.sem(squares - mean * n_terms) / n_terms.mean()
        value, factor = np.sqrt(mean), np.exp(1.96 * error / (2 * mean)) if mean else 1
        low, high = value / factor, value * factor
    else:
        options = {"tolerance": tolerance} if metric in _WITHIN_TOLERANCE else {}
        value = getattr(metrics, metric)(true, predicted, **options)
        low, high = stats.binomtest(round(value * len(true)), len(true)).proportion_ci(
            0.95, "wilson"
        )
    return {"value": float(value), "low": float(low), "high": float(high)}


def bound_on_rmse(scenario: Simulator, kind: str, seed: int) -> dict[str, float]:
    """Return the root of the mean variance that the bound allows, over a scenario's sources."""
    if np.any(scenario.correlation):
        raise ValueError("A sweep's bound is for uncorrelated sources. Use skdoa.bounds.crb.")
    scenes = scenario.replace(n_snapshots=1).sample(_BOUND_SCENES, seed)
    fixed = scenario.searched_elevation if scenes.y.ndim == 2 else None
    known: dict[bytes, NDArray] = {}
    variances: list[float] = []
    for angles, levels in zip(scenes.y, scenes.params["snr_db"], strict=True):
        angles, powers = angles[~np.isnan(levels)], 10 ** (levels[~np.isnan(levels)] / 10)
        if len(angles) and (key := angles.tobytes() + powers.tobytes()) not in known:
            given = scenario.geometry, angles, powers, 1.0, scenario.n_snapshots, kind
            each = crb(*given, elevation=fixed).diagonal().reshape(len(angles), -1)  # type: ignore[arg-type]
            if angles.ndim == 2:
                each = each[:, 0] * np.cos(np.radians(angles[:, 1])) ** 2 + each[:, 1]
            known[key] = each.ravel()
        variances += known[key].tolist() if len(angles) else []
    value = float(np.sqrt(np.mean(variances)))
    return {"value": value, "low": value, "high": value, "n_trials": _BOUND_SCENES}
