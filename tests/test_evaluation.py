from functools import partial

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skdoa
from skdoa import evaluation
from skdoa.datasets import Simulator, operating_point
from skdoa.evaluation import sweep

PAIR = operating_point("pair-12")
MUSIC = {"MUSIC": skdoa.MUSICEstimator(n_sources=2)}


def test_rows_do_not_depend_on_the_workers(beamspace):
    def run(n_jobs):
        estimators = MUSIC | {"MDL": skdoa.MDLEnumerator(), "network": beamspace}
        metrics = ["scene_accuracy", "count_accuracy", "rmsd"]
        return sweep(
            estimators, PAIR, {"sir_db": [-5, 5]}, n_trials=50, metrics=metrics, n_jobs=n_jobs
        )

    alone = run(1)
    assert len(alone) == 2 * (3 + 1 + 3)
    assert run(2) == alone
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert run(-1) == alone
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_rerun_does_only_the_new_tasks(tmp_path, monkeypatch):
    first = sweep(MUSIC, PAIR, {"sir_db": [0]}, n_trials=1200, cache_dir=tmp_path)
    calls, trial = [], evaluation._sweep._trial
    monkeypatch.setattr(
        evaluation._sweep, "_trial", lambda *task: calls.append(task[2].sir_db) or trial(*task)
    )
    second = sweep(MUSIC, PAIR, {"sir_db": [-5, 0]}, n_trials=1200, cache_dir=tmp_path)
    assert calls == [-5, -5] and second[1:] == first
    changed = {"MUSIC": skdoa.MUSICEstimator(n_sources=1)}
    assert sweep(changed, PAIR, {"sir_db": [0]}, n_trials=1200, cache_dir=tmp_path)[0]["value"] == 0


def test_wilson_interval_told_count_and_the_simulators_geometry():
    def scenario(angle):
        return Simulator(array=skdoa.UCA(8, 0.5), doas=[angle, 0], clean_share=1, snr_db=30)

    wrong_count = {"MUSIC": skdoa.MUSICEstimator(n_sources=1)}
    (row,) = sweep(wrong_count, scenario, {"angle": [150]}, n_trials=20, told_count=["MUSIC"])
    assert row == {
        "estimator": "MUSIC",
        "angle": 150,
        "metric": "scene_accuracy",
        "value": 1,
        "low": pytest.approx(20 / (20 + 1.96**2), abs=1e-4),
        "high": 1,
        "n_trials": 20,
    }


def test_network_for_another_spacing_is_named(beamspace):
    with pytest.warns(UserWarning, match="spacing=0.3"):
        sweep({"network": beamspace}, PAIR.replace(array=skdoa.ULA(8, 0.3)), n_trials=2)


def test_untrained_network_is_refused():
    with pytest.raises(NotFittedError, match="needs training"):
        sweep({"DAFC": skdoa.DAFCEstimator()}, PAIR)


RING = Simulator(array=skdoa.UCA(8, 0.6), doas=[-100, 40], clean_share=1, snr_db=20)
COVARIANCES = {"covariance": ["sample", "sign"]}


def values(*arguments, **options):
    return [row["value"] for row in sweep(*arguments, **options)]


def test_the_geometry_reaches_every_part():
    music = skdoa.MUSICEstimator(n_sources=2)
    piped = Pipeline([("copy", FunctionTransformer()), ("method", music)])
    estimators = {
        "pipeline": piped,
        "nested": make_pipeline(piped),
        "search": GridSearchCV(music, COVARIANCES, cv=2),
        "candidates": GridSearchCV(piped, {"method": [skdoa.MVDREstimator(n_sources=2)]}, cv=2),
    }
    assert values(estimators, RING, n_trials=10) == [1, 1, 1, 1]
    assert music.array is None


def test_a_pipeline_may_drop_a_lines_channels(tmp_path):
    half = make_pipeline(FunctionTransformer(lambda X: X[:, :8]), MUSIC["MUSIC"])
    assert values({"half": half}, RING.replace(array=None, doas=[-20, 40]), n_trials=10) == [1]
    with pytest.raises(ValueError, match="lambdas"):
        sweep({"half": half}, PAIR, cache_dir=tmp_path)


def test_a_fitted_pipeline_for_another_array_is_named():
    fitted = make_pipeline(skdoa.MUSICEstimator()).fit(RING.sample(1, 0).X)
    with pytest.warns(UserWarning, match="scored on UCA"):
        sweep({"pipeline": fitted}, RING, n_trials=2)


def test_a_search_is_told_the_count_and_tuned_with_it():
    # Untold, both grids score 0 and the first is kept.
    grids = {"grid": [range(-90, 91), range(-180, 180)]}
    search = GridSearchCV(skdoa.MUSICEstimator(n_sources=1), grids, cv=2)
    scenes = RING.sample(4, 0)
    ring_music = skdoa.MUSICEstimator(n_sources=1, array=RING.array)
    finished = GridSearchCV(ring_music, COVARIANCES, cv=2).fit(scenes.X, scenes.y)
    estimators = {"search": search, "finished": finished, "piped": make_pipeline(search)}
    assert values(estimators, RING, n_trials=10, told_count=list(estimators)) == [1, 1, 1]


@pytest.mark.parametrize("kept", [0, 10, 300, -5])
def test_a_cut_cache_file_is_made_again(tmp_path, kept):
    first = sweep(MUSIC, PAIR, n_trials=20, cache_dir=tmp_path)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[:kept])
    assert sweep(MUSIC, PAIR, n_trials=20, cache_dir=tmp_path) == first
    assert path.stat().st_size == len(whole)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_multiprocessing_backend():
    arguments = (MUSIC, PAIR, {"sir_db": range(9)})
    with joblib.parallel_config(backend="multiprocessing"):
        rows = sweep(*arguments, n_trials=5, n_jobs=2)
    assert rows == sweep(*arguments, n_trials=5)


def test_tolerance():
    strict, loose = (values(MUSIC, RING, n_trials=10, tolerance=t) for t in (1e-4, 2))
    assert (strict, loose) == ([0], [1])


@pytest.mark.parametrize("scene", [{"doas": [[70, 45]]}, {"doas": [70], "elevation": 45}])
def test_elevation_reaches_the_estimator(scene, tmp_path):
    simulator = Simulator(array=skdoa.URA(3, 3), clean_share=1, snr_db=30, **scene)
    music = skdoa.MUSICEstimator(n_sources=1)
    estimators = {"bare": music, "piped": make_pipeline("passthrough", music)}
    options = {"n_trials": 10, "metrics": ["scene_accuracy", "rmsd"], "cache_dir": tmp_path}
    rows = sweep(estimators, simulator, told_count=["piped"], **options)
    assert [row["value"] for row in rows[::2]] == [1, 1]
    assert 0 < rows[1]["value"] < 0.5
    assert sweep(estimators, simulator, told_count=["piped"], **options) == rows


PAIR = Simulator(doas=[-20.3, 25.6], clean_share=1, snr_db=20, n_snapshots=50)


def test_maximum_likelihood_meets_the_bound_on_rmse():
    ml, bound = sweep({"ML": skdoa.MLEstimator(n_sources=2)}, PAIR, metrics=["rmse"], bound=True)
    # One source at a high SNR has the variance 6 / (K SNR L (L^2 - 1)) in spatial frequency.
    alone = np.degrees((6 / (50 * 100 * 16 * 255)) ** 0.5 / np.pi / np.cos(np.radians(PAIR.doas)))
    assert bound["value"] == pytest.approx(np.mean(alone**2) ** 0.5, rel=0.02)
    assert ml["low"] < ml["value"] < ml["high"]
    assert ml["value"] == pytest.approx(bound["value"], rel=0.06)


def test_the_bound_in_two_angles_is_a_great_circle_distance():
    sky = Simulator(array=skdoa.URA(4, 4), doas=[[70, 45]], clean_share=1, snr_db=10)
    options = {"metrics": "rmse", "bound": True, "n_trials": 400}
    ml, bound = sweep({"ML": skdoa.MLEstimator(n_sources=1)}, sky, **options)
    assert ml["value"] == pytest.approx(bound["value"], rel=0.1)


class Answers(BaseEstimator):
    def __init__(self, answer=None):
        self.answer = answer

    def fit(self, X, y=None):
        return self

    def predict(self, X):
        return np.array([self.answer] * len(X))


@pytest.mark.parametrize(
    ("answer", "rmse"),
    [([28.6, -24.3], 12.5**0.5), ([-20.3, 25.6, 80], 0), (25.6, 45.9 / 2**0.5), ([np.nan], 120)],
    ids=["paired", "one too many", "one angle a scene", "none"],
)
def test_rmse_counts_every_true_source(answer, rmse):
    (row,) = sweep({"fixed": Answers(answer)}, PAIR, metrics=["rmse"], n_trials=5)
    assert row["value"] == pytest.approx(rmse)


def test_a_function_is_a_metric_with_an_interval():
    within = partial(skdoa.metrics.scene_accuracy, tolerance=0.01)
    options = {"metrics": {"own": within, "named": "scene_accuracy"}, "tolerance": 0.01}
    own, named = sweep({"MUSIC": skdoa.MUSICEstimator(n_sources=2)}, PAIR, **options)
    assert (own["metric"], own["value"]) == ("own", named["value"]) and 0.1 < own["value"] < 0.9
    assert own["high"] - own["low"] == pytest.approx(named["high"] - named["low"], rel=0.4)
    with pytest.raises(ValueError, match="one name"):
        sweep({}, PAIR, metrics=[lambda *_: 0, lambda *_: 1])


def test_an_estimator_without_rows_is_named():
    with pytest.warns(UserWarning, match="'fixed' has no rows"):
        assert sweep({"fixed": Answers(25)}, PAIR, n_trials=5) == []
