import joblib
import pytest
from distributed import Client, LocalCluster
from sklearn.exceptions import NotFittedError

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
    calls, trial = [], evaluation._trial
    monkeypatch.setattr(
        evaluation, "_trial", lambda *task: calls.append(task[2].sir_db) or trial(*task)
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
