"""Running every estimator on the same scenes, in parallel and with a cache."""

from __future__ import annotations

import hashlib
import itertools
import pickle
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .. import metrics as _metrics
from .._files import FilePath, atomic_write
from .._parallel import one_blas_thread
from .._pipelines import last_step, last_steps_input
from .._progress import ProgressBar
from .._validation import Seed, check_choice, check_number, chunks, count_angles, make_rng
from .._wording import warn
from ..arrays import ULA, SensorArray, resized
from ..datasets import Simulator
from ._summaries import BOUND, Metric, bound_on_rmse, named_metrics, summarise

_COLUMNS = ("estimator", "metric", "value", "low", "high", "n_trials")
_TRIALS_PER_TASK, _VALUES_PER_TASK = 1000, 2**24
_FEWEST_TUNING_SCENES = 50

Outcome = tuple[NDArray, NDArray]


def sweep(
    estimators: Mapping[str, Any],
    simulator: Simulator | Callable[..., Simulator],
    values: Mapping[str, Iterable[Any]] | None = None,
    *,
    n_trials: int = 1000,
    metrics: Sequence[Metric] | Mapping[str, Metric] = ("scene_accuracy",),
    tolerance: float = 2.0,
    bound: bool | str = False,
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
        Estimators by name. Networks must be fitted. Others are fitted for each scenario, and
        take its ``array`` and ``elevation`` where theirs is None, also inside a Pipeline or a
        search. A search is tuned on scenes other than those that score it.
    simulator : Simulator or callable
        The base scenario, or a function from one combination of ``values`` to a `Simulator`.
    values : dict, optional
        Lists of values by name; every combination is a scenario. With a `Simulator`, the names
        are its parameters.
    n_trials : int, default=1000
        Scenes in each scenario.
    metrics : sequence or dict, default=("scene_accuracy",)
        Any of "scene_accuracy", "resolution_probability", "count_accuracy", "empty_share", "rmsd"
        and "rmse", or functions of ``(y_true, y_pred)``. "rmse" is over the true sources, paired
        one to one with the estimates; a source left over takes the nearest, or 120° if there is
        none. Enumerators, which predict one integer a scene, get "count_accuracy" only.
    tolerance : float, default=2
        In degrees, for the first two of those.
    bound : bool or str, default=False
        Whether to add "rmse" rows for the Cramér-Rao bound of each scenario's sources in white
        noise, without its interference. A string is the ``kind`` of `skdoa.bounds.crb`.
    told_count : collection of str, default=()
        Names of the estimators that are given each scene's true number of sources.
    random_state : int, default=0
        Fixes the scenes.
    n_jobs : int, optional
        Worker processes; -1 is all.
    cache_dir : str or path, optional
        Keeps each finished task, so that a rerun skips it; a damaged file is made again. Only
        this process writes there.
    verbose : bool or "auto", default="auto"
        Whether to show progress; "auto" shows it on a terminal.

    Returns
    -------
    list of dict
        Rows of "estimator", the scenario's values, "metric", "value", "low", "high" and
        "n_trials", ready for ``pandas.DataFrame``. "low" to "high" is a 95% interval: Wilson's
        for a share, a normal one on the logarithm for an error, and the jackknife's for a function.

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
    named = named_metrics(metrics)
    _check_request(estimators, values, n_trials, told_count)
    check_number(tolerance, "tolerance", 0)
    settings = [dict(zip(values, v, strict=True)) for v in itertools.product(*values.values())]
    make = simulator.replace if isinstance(simulator, Simulator) else simulator
    scenarios = [make(**setting) for setting in settings]
    seed = int(make_rng(random_state).integers(2**63))
    kind = "stochastic" if bound is True else bound
    label = next((label for label, metric in named.items() if metric == "rmse"), "rmse")
    bounds = [
        {"estimator": BOUND, **setting, "metric": label, **bound_on_rmse(scenario, str(kind), seed)}
        for setting, scenario in zip(settings, scenarios, strict=True)
        if bound
    ]
    identities = {
        name: _identity(name, estimators[name]) if cache_dir is not None else name
        for name in estimators
    }

    tasks, cells = {}, []
    for (setting, scenario), name in itertools.product(
        zip(settings, scenarios, strict=True), estimators
    ):
        _warn_of_another_array(name, estimators[name], scenario.geometry)
        scene_size = scenario.geometry.n_sensors * scenario.n_snapshots
        estimator, keys = _suited(estimators[name], scenario), []
        for trials in chunks(n_trials, 1, min(_TRIALS_PER_TASK, _VALUES_PER_TASK // scene_size)):
            draw = _digest(seed, scenario, trials.start, trials.stop)
            keys.append(_digest(draw, identities[name], name in told_count))
            size = trials.stop - trials.start
            tasks[keys[-1]] = (estimator, scenario, size, int(draw, 16), name in told_count)
        cells.append((name, setting, keys))

    results = _run(tasks, n_jobs, None if cache_dir is None else Path(cache_dir), verbose)
    rows = []
    for name, setting, keys in cells:
        true, predicted = (np.concatenate([results[key][i] for key in keys]) for i in (0, 1))
        for label, metric in named.items():
            if predicted.ndim > 1 or metric in ("count_accuracy", _metrics.count_accuracy):
                summary = summarise(metric, true, predicted, tolerance) | {"n_trials": n_trials}
                rows.append({"estimator": name, **setting, "metric": label, **summary})
    for name in set(estimators) - {row["estimator"] for row in rows} if cells else ():
        warn(
            f"{name!r} has no rows: it predicts one integer a scene, which is read as a count. "
            'Add the metric "count_accuracy", or return angles as floats.'
        )
    return rows + bounds


def _check_request(
    estimators: Mapping[str, Any],
    values: Mapping[str, Any],
    n_trials: int,
    told_count: Collection[str],
) -> None:
    if not isinstance(estimators, Mapping):
        raise TypeError('estimators must be a dict by name, such as {"MUSIC": MUSICEstimator()}.')
    check_number(n_trials, "n_trials", 2, whole=True)
    for name in told_count:
        check_choice(name, "Each of told_count", list(estimators))
    if clashes := set(values) & set(_COLUMNS):
        raise ValueError(f"{clashes.pop()!r} is a column of the rows. Rename that scenario value.")
    for name, estimator in estimators.items():
        if not _is_fitted(estimator) and get_tags(estimator).target_tags.required:
            raise NotFittedError(f"{name!r} needs training. Fit it before the sweep.")


def _warn_of_another_array(name: str, estimator: Any, geometry: SensorArray) -> None:
    known = getattr(last_step(estimator), "array_", None)
    if known and resized(known, geometry.n_sensors) != geometry:
        warn(f"{name!r} is fitted for {known}, but scored on {geometry}.")


def _is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def _is_search(estimator: Any) -> bool:
    return hasattr(type(estimator), "_run_search")


def _parts(value: Any) -> Iterator[Any]:
    """Yield every unfitted estimator in a value, down to a search's candidates."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
    elif hasattr(value, "fit") and not isinstance(value, type) and not _is_fitted(value):
        yield value
        yield from _parts(value.get_params(deep=False))


def _suited(estimator: Any, scenario: Simulator) -> Any:
    """Return an unfitted estimator's copy that knows the scenario's geometry throughout."""
    if _is_fitted(estimator):
        return estimator
    estimator, array = clone(estimator), scenario.geometry
    for part in _parts(estimator):
        # A later step assumes this line anyway, and may be handed fewer channels.
        assumed = part is not estimator and type(array) is ULA and array.spacing == 0.5
        params = part.get_params(deep=False)
        if params.get("array", False) is None and not assumed:
            part.set_params(array=array)
        # A transformer's elevation is that of its own reference source.
        if params.get("elevation", False) is None and hasattr(part, "predict"):
            part.set_params(elevation=scenario.searched_elevation)
    return estimator


class _Told(BaseEstimator):
    """A fitted estimator that is given the counts of the scenes that it is about to see."""

    def __init__(self, estimator: Any, counts: NDArray) -> None:
        self.estimator = estimator
        self.counts = counts

    def predict(self, X: NDArray) -> NDArray:
        X = last_steps_input(self.estimator, X)
        return last_step(self.estimator).predict(X, n_sources=self.counts)


@dataclass(frozen=True)
class _ToldScorer:
    """Tunes a search as it will be used: with the count known."""

    scorer: Callable[..., float]

    def __call__(self, estimator: Any, X: NDArray, y: NDArray) -> float:
        return self.scorer(_Told(estimator, count_angles(y)), X, y)


def _fitted(estimator: Any, X: NDArray, scenario: Simulator, seed: int, told: bool) -> Any:
    estimator = clone(estimator)
    searches = [part for part in _parts(estimator) if _is_search(part)]
    if not searches:
        return estimator.fit(X)
    for search in searches if told else ():
        scoring = search.scoring or _metrics.scene_accuracy_scorer
        if isinstance(scoring, Mapping):
            search.set_params(scoring={name: _ToldScorer(one) for name, one in scoring.items()})
        else:
            search.set_params(scoring=_ToldScorer(scoring))
    tuning = scenario.sample(max(len(X), _FEWEST_TUNING_SCENES), seed + 1)
    return estimator.fit(tuning.X, tuning.y)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _identity(name: str, estimator: Any) -> str:
    try:
        return joblib.hash(estimator)
    except pickle.PicklingError as error:
        raise ValueError(
            f"{name!r} cannot be pickled, so cache_dir cannot tell when it changes. Replace its "
            "lambdas and local classes with named ones, or leave out cache_dir."
        ) from error


def _trial(
    key: str, estimator: Any, scenario: Simulator, size: int, seed: int, told: bool
) -> tuple[str, Outcome]:
    with one_blas_thread():
        scenes = scenario.sample(size, seed)
        if not _is_fitted(estimator):
            estimator = _fitted(estimator, scenes.X, scenario, seed, told)
        if told:
            estimator = _Told(estimator, count_angles(scenes.y))
        predicted = np.asarray(estimator.predict(scenes.X))
        if predicted.ndim == 1 and (predicted.dtype.kind not in "iu" or (predicted < 0).any()):
            predicted = predicted[:, None].astype(float)
        return key, (scenes.y, predicted)


def _cached(path: Path) -> Outcome | None:
    """Return a finished task, or None if its file is missing or damaged."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as saved:
            return saved["true"], saved["predicted"]
    except (OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return None


def _as_completed(pending: list[Any], n_jobs: int | None) -> Iterator[tuple[str, Outcome]]:
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered")
    except ValueError:
        # This backend returns only whole lists. Short ones keep the cache and the bar going.
        with joblib.Parallel(n_jobs) as parallel:
            for part in chunks(len(pending), 1, 4 * joblib.effective_n_jobs(n_jobs)):
                yield from parallel(pending[part])
    else:
        yield from parallel(pending)


def _run(
    tasks: dict[str, Any], n_jobs: int | None, cache: Path | None, verbose: bool | str
) -> dict[str, Outcome]:
    results = {}
    if cache:
        cache.mkdir(parents=True, exist_ok=True)
        results = {key: found for key in tasks if (found := _cached(cache / f"{key}.npz"))}
    pending = [
        joblib.delayed(_trial)(key, *task) for key, task in tasks.items() if key not in results
    ]
    with one_blas_thread(), ProgressBar("sweep", verbose, len(results) / max(1, len(tasks))) as bar:
        for key, result in _as_completed(pending, n_jobs):
            results[key] = result
            if cache:
                with atomic_write(cache / f"{key}.npz") as file:
                    np.savez(file, true=result[0], predicted=result[1])
            bar.update(len(results) / len(tasks))
    return results
