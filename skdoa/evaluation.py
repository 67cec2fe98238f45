"""Monte-Carlo sweeps: estimators by scenario values by trials."""

from __future__ import annotations

import hashlib
import itertools
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from . import metrics as _metrics
from ._files import FilePath, atomic_write
from ._parallel import one_blas_thread
from ._progress import ProgressBar
from ._validation import Seed, check_choice, check_number, chunks, count_angles, make_rng
from .arrays import SensorArray, resized
from .datasets import Simulator

__all__ = ["sweep"]

_SHARES = ("scene_accuracy", "resolution_probability", "count_accuracy", "empty_share")
_COLUMNS = ("estimator", "metric", "value", "low", "high", "n_trials")
_TRIALS_PER_TASK, _VALUES_PER_TASK = 1000, 2**24


def sweep(
    estimators: Mapping[str, Any],
    simulator: Simulator | Callable[..., Simulator],
    values: Mapping[str, Iterable[Any]] | None = None,
    *,
    n_trials: int = 1000,
    metrics: Sequence[str] = ("scene_accuracy",),
    told_count: Collection[str] = (),
    random_state: Seed = 0,
    n_jobs: int | None = None,
    cache_dir: FilePath | None = None,
    verbose: bool | str = "auto",
) -> list[dict[str, Any]]:
    """Score every estimator on the same scenes, in every scenario.

    A task's seed comes from its scenario, so the rows depend neither on the number of workers nor
    on what else is in the sweep. Tasks run through joblib: inside
    ``joblib.parallel_config(backend="dask")`` they run on a Dask cluster.

    Parameters
    ----------
    estimators : dict
        Estimators by name. Networks must be fitted. Others are fitted for each scenario.
    simulator : Simulator or callable
        The base scenario, or a function from one combination of ``values`` to a `Simulator`.
    values : dict, optional
        Lists of values by name; every combination is a scenario. With a `Simulator`, the names
        are its parameters.
    n_trials : int, default=1000
        Scenes in each scenario.
    metrics : sequence of str, default=("scene_accuracy",)
        Any of "scene_accuracy", "resolution_probability", "count_accuracy", "empty_share" and
        "rmsd". Enumerators get a row for "count_accuracy" only.
    told_count : collection of str, default=()
        Names of the estimators that are given each scene's true number of sources.
    random_state : int, default=0
        Fixes the scenes.
    n_jobs : int, optional
        Worker processes; -1 is all.
    cache_dir : str or path, optional
        Keeps each finished task, so that a rerun skips it. Only this process writes there.
    verbose : bool or "auto", default="auto"
        Whether to show progress; "auto" shows it on a terminal.

    Returns
    -------
    list of dict
        Rows of "estimator", the scenario's values, "metric", "value", "low", "high" and
        "n_trials", ready for ``pandas.DataFrame``. "low" to "high" is a 95% interval: Wilson's
        for a share, and a normal one on the logarithm for "rmsd".

    Examples
    --------
    >>> from skdoa import MUSICEstimator
    >>> from skdoa.datasets import Simulator
    >>> from skdoa.evaluation import sweep
    >>> quiet = Simulator(doas=[10], clean_share=1)
    >>> rows = sweep({"MUSIC": MUSICEstimator(n_sources=1)}, quiet, {"snr_db": [10]}, n_trials=50)
    >>> rows[0]["snr_db"], rows[0]["value"]
    (10, 1.0)
    """
    values = dict(values or {})
    _check_request(estimators, values, n_trials, metrics, told_count)
    settings = [dict(zip(values, v, strict=True)) for v in itertools.product(*values.values())]
    make = simulator.replace if isinstance(simulator, Simulator) else simulator
    scenarios = [make(**setting) for setting in settings]
    seed = int(make_rng(random_state).integers(2**63))
    identities = {name: joblib.hash(estimator) for name, estimator in estimators.items()}

    tasks, cells = {}, []
    for (setting, scenario), name in itertools.product(
        zip(settings, scenarios, strict=True), estimators
    ):
        _warn_of_another_array(name, estimators[name], scenario.geometry)
        scene_size = scenario.geometry.n_sensors * scenario.n_snapshots
        keys = []
        for trials in chunks(n_trials, 1, min(_TRIALS_PER_TASK, _VALUES_PER_TASK // scene_size)):
            draw = _digest(seed, scenario, trials.start, trials.stop)
            keys.append(_digest(draw, identities[name], name in told_count))
            size = trials.stop - trials.start
            tasks[keys[-1]] = (estimators[name], scenario, size, int(draw, 16), name in told_count)
        cells.append((name, setting, keys))

    results = _run(tasks, n_jobs, None if cache_dir is None else Path(cache_dir), verbose)
    rows = []
    for name, setting, keys in cells:
        true, predicted = (np.concatenate([results[key][i] for key in keys]) for i in (0, 1))
        for metric in metrics:
            if predicted.ndim == 2 or metric == "count_accuracy":
                summary = _summarise(metric, true, predicted) | {"n_trials": n_trials}
                rows.append({"estimator": name, **setting, "metric": metric, **summary})
    return rows


def _check_request(
    estimators: Mapping[str, Any],
    values: Mapping[str, Any],
    n_trials: int,
    metrics: Sequence[str],
    told_count: Collection[str],
) -> None:
    if not isinstance(estimators, Mapping):
        raise TypeError('estimators must be a dict by name, such as {"MUSIC": MUSICEstimator()}.')
    check_number(n_trials, "n_trials", 2, whole=True)
    for metric in metrics:
        check_choice(metric, "Each of metrics", (*_SHARES, "rmsd"))
    for name in told_count:
        check_choice(name, "Each of told_count", list(estimators))
    if clashes := set(values) & set(_COLUMNS):
        raise ValueError(f"{clashes.pop()!r} is a column of the rows. Rename that scenario value.")
    for name, estimator in estimators.items():
        if not _is_fitted(estimator) and get_tags(estimator).target_tags.required:
            raise NotFittedError(f"{name!r} needs training. Fit it before the sweep.")


def _warn_of_another_array(name: str, estimator: Any, geometry: SensorArray) -> None:
    known = getattr(estimator, "array_", None)
    if known and resized(known, geometry.n_sensors) != geometry:
        warnings.warn(f"{name!r} is fitted for {known}, but scored on {geometry}.", stacklevel=3)


def _is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _trial(
    key: str, estimator: Any, scenario: Simulator, size: int, seed: int, told: bool
) -> tuple[str, tuple[NDArray, NDArray]]:
    with one_blas_thread():
        scenes = scenario.sample(size, seed)
        if not _is_fitted(estimator):
            estimator = clone(estimator)
            if estimator.get_params(deep=False).get("array", False) is None:
                estimator.set_params(array=scenario.geometry)
            estimator.fit(scenes.X)
        options = {"n_sources": count_angles(scenes.y)} if told else {}
        return key, (scenes.y, estimator.predict(scenes.X, **options))


def _run(
    tasks: dict[str, Any], n_jobs: int | None, cache: Path | None, verbose: bool | str
) -> dict[str, tuple[NDArray, NDArray]]:
    results = {}
    if cache:
        cache.mkdir(parents=True, exist_ok=True)
        for key in tasks:
            if (cache / f"{key}.npz").exists():
                with np.load(cache / f"{key}.npz", allow_pickle=False) as saved:
                    results[key] = (saved["true"], saved["predicted"])
    pending = [
        joblib.delayed(_trial)(key, *task) for key, task in tasks.items() if key not in results
    ]
    with one_blas_thread(), ProgressBar("sweep", verbose, len(results) / max(1, len(tasks))) as bar:
        for key, result in joblib.Parallel(n_jobs, return_as="generator_unordered")(pending):
            results[key] = result
            if cache:
                with atomic_write(cache / f"{key}.npz") as file:
                    np.savez(file, true=result[0], predicted=result[1])
            bar.update(len(results) / len(tasks))
    return results


def _summarise(metric: str, true: NDArray, predicted: NDArray) -> dict[str, float]:
    if metric == "rmsd":
        squares = _metrics.hausdorff_distance(true, predicted) ** 2
        value = np.sqrt(squares.mean())
        # On a log scale, since one gross miss can make the standard error as large as the mean.
        factor = np.exp(1.96 * stats.sem(squares) / (2 * value**2)) if value else 1
        low, high = value / factor, value * factor
    else:
        value = getattr(_metrics, metric)(true, predicted)
        low, high = stats.binomtest(round(value * len(true)), len(true)).proportion_ci(
            0.95, "wilson"
        )
    return {"value": float(value), "low": float(low), "high": float(high)}
