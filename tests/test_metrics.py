import itertools

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import directed_hausdorff
from sklearn.model_selection import GridSearchCV, cross_validate

from skdoa import MDLEnumerator, MUSICEstimator, metrics
from skdoa.datasets import make_doa

angle_sets = st.lists(st.floats(-89, 89), min_size=1, max_size=5)


@given(angle_sets, angle_sets)
def test_hausdorff_matches_scipy(first, second):
    a, b = np.c_[first], np.c_[second]
    expected = max(directed_hausdorff(a, b)[0], directed_hausdorff(b, a)[0])
    assert_allclose(metrics.hausdorff_distance([first], [second]), expected, atol=1e-9)


def test_order_does_not_matter():
    assert metrics.scene_accuracy([[19.5, 90]], [[90, 20]]) == 1
    assert metrics.matched_rmse([[19.5, 90]], [[90, 20]]) == pytest.approx(0.125**0.5)
    with pytest.warns(UserWarning, match="one source a scene"):
        metrics.scene_accuracy([19.5, 90], [90, 20])


def test_distances_wrap():
    assert_allclose(metrics.hausdorff_distance([179.5], [-179.5]), [1])


def test_invented_sources_raise_resolution_only():
    truth, answer = [[0, 10]], [[0, 10, 50]]
    assert metrics.resolution_probability(truth, answer) == 1
    assert metrics.scene_accuracy(truth, answer) == 0
    assert metrics.resolution_probability([[0, 1]], [[0.5]]) == 0


def test_empty_answers_are_charged_not_dropped():
    truth, answer = [[0], [], [5]], [[], [], [7]]
    assert metrics.rmsd(truth, answer) == pytest.approx(np.sqrt((120**2 + 4) / 3))
    assert metrics.rmsd(truth, answer, empty_distance=2) == pytest.approx(np.sqrt(8 / 3))
    assert metrics.empty_share(truth, answer) == pytest.approx(2 / 3)
    assert metrics.scene_accuracy(truth, answer, sample_weight=[2, 1, 1]) == 0.5


def test_matched_rmse_is_one_to_one():
    assert metrics.matched_rmse([[0, 1]], [[0, 11]]) == pytest.approx(50**0.5)
    assert metrics.matched_rmse([[0, 40]], [[3]]) == 3
    assert metrics.matched_rmse([[0, 40]], [[0]], miss_distance=10) == pytest.approx(50**0.5)


def test_a_source_vouches_for_only_its_most_confident_estimate():
    real = metrics.real_detections([[0]], [[0, 1, 9, np.nan]], [[0.2, 0.8, 0.9, np.nan]])
    assert real.tolist() == [[False, True, False, False]]


def test_counts_or_angles():
    assert metrics.count_accuracy([2, 0], [[1.0, 2.0], [np.nan, np.nan]]) == 1
    assert metrics.count_accuracy([2.0, 0.0], [1, 1]) == 1
    assert metrics.count_accuracy([[3, 4], [5]], [2, 2]) == 0.5


def test_scorers():
    X, y = make_doa(20, doas=[-20, 20], clean_share=1, snr_db=20, random_state=0)
    names = ("scene_accuracy", "resolution_probability", "count_accuracy", "rmsd", "matched_rmse")
    scoring = {name: getattr(metrics, f"{name}_scorer") for name in names}
    result = cross_validate(MUSICEstimator(n_sources=2), X, y, scoring=scoring, cv=2)
    assert all(result[f"test_{name}"].min() == 1 for name in names[:3])
    assert all(-0.1 < result[f"test_{name}"].mean() < 0 for name in names[3:])


@pytest.mark.parametrize(
    ("truth", "message"),
    [([1, 2, 3], "3 rows"), ([np.inf, 0], "infinity"), (["a", "b"], "real angles")],
)
def test_bad_truth(truth, message):
    with pytest.raises(ValueError, match=message):
        metrics.scene_accuracy(truth, [[0], [1]])


def test_scene_accuracy_pairs_one_to_one_and_resolution_does_not():
    assert metrics.scene_accuracy([[0, 1, 30]], [[0.5, 29, 31]]) == 0
    assert metrics.resolution_probability([[0, 1, 30]], [[0.5, 29, 31]]) == 1
    # The nearest pair, 2 with 1.9, is not in the pairing that works.
    assert metrics.scene_accuracy([[0, 2]], [[1.9, 3.8]]) == 1
    assert metrics.scene_accuracy([[179, -179.5]], [[-179.1, -177.6]]) == 1


@given(st.integers(0, 2**16), st.integers(1, 4))
def test_scene_accuracy_matches_a_search_of_all_pairings(seed, count):
    true, found = np.random.default_rng(seed).uniform(0, 6, (2, 30, count))
    orders = list(itertools.permutations(range(count)))
    expected = (abs(found[:, orders] - true[:, None]).max(axis=2) <= 2).any(axis=1)
    weights = 2.0 ** np.arange(30)
    score = metrics.scene_accuracy(true, found, sample_weight=weights)
    assert score == weights @ expected / weights.sum()


def test_a_weight_repeats_its_scene():
    true, found = [[0, 40], [5], []], [[3], [6], [9]]
    for miss in (None, 10):
        weighted = metrics.matched_rmse(true, found, miss_distance=miss, sample_weight=[2, 1, 0])
        repeated = metrics.matched_rmse(
            [[0, 40], [0, 40], [5]], [[3], [3], [6]], miss_distance=miss
        )
        assert weighted == pytest.approx(repeated)


@pytest.mark.parametrize("routed", [False, True])
def test_a_search_hands_every_scorer_its_weights(routed):
    class Weighable(MUSICEstimator):
        def fit(self, X, y=None, sample_weight=None):
            return super().fit(X)

    X, y = make_doa(8, doas=[-20, 20], clean_share=1, snr_db=20, random_state=0)
    y[::2] = [50, np.nan]
    scoring = {name: getattr(metrics, name) for name in metrics.__all__ if name.endswith("_scorer")}
    scoring["make_scorer"] = metrics.make_scorer(tolerance=2)
    with sklearn.config_context(enable_metadata_routing=routed):
        music = Weighable().set_fit_request(sample_weight=False) if routed else Weighable()
        search = GridSearchCV(music, {"n_sources": [2]}, scoring=scoring, refit=False, cv=2)
        search.fit(X, y, sample_weight=np.arange(8) % 2)
    for name in scoring:
        best = 0 if "rms" in name else 1
        assert search.cv_results_[f"mean_test_{name}"] == pytest.approx([best], abs=0.1)


@pytest.mark.parametrize("angle", [-30, 12, 20])
def test_count_scorer_takes_integer_angles_and_counts(angle):
    X, _ = make_doa(4, doas=[angle], clean_share=1, snr_db=20, n_snapshots=100, random_state=0)
    music = MUSICEstimator().fit(X)
    assert metrics.count_accuracy_scorer(music, X, [angle] * 4) == 1
    assert metrics.count_accuracy_scorer(music, X, [1, 1, 1, 2]) == 0.75
    assert metrics.count_accuracy_scorer(MDLEnumerator().fit(X), X, [-30, 0, 5, 20]) == 1


def test_integers_that_may_be_either_are_named():
    with pytest.warns(UserWarning, match="pass them as floats"):
        assert metrics.count_accuracy([3, 5], [[3.1], [4.9]]) == 0


def test_two_angles_are_great_circle_degrees_apart():
    true = [[[0, 89], [179.5, 0]], [[40, 60]], []]
    found = [[[180, 89.5], [-179.5, 0]], [[43, 60]], []]
    assert_allclose(metrics.hausdorff_distance(true, found), [1.5, 1.5, 0], atol=1e-3)
    assert metrics.scene_accuracy(true, found) == metrics.count_accuracy(true, found) == 1
    assert metrics.resolution_probability(true, found, tolerance=1.2) == pytest.approx(1 / 3)
    assert metrics.matched_rmse(true, found) == pytest.approx((5.5 / 3) ** 0.5, abs=1e-3)
    assert metrics.scene_accuracy([[[10, 20]]], [[[10, 30]]]) == 0
    assert metrics.scene_accuracy([[[10, 20]]], [[]]) == 0


def test_real_detections_with_two_angles():
    found = np.array([[[0, 89.5], [90, 89.5], [np.nan, np.nan]]])
    real = metrics.real_detections([[[0, 90]]], found, np.array([[0.6, 0.9, np.nan]]))
    assert real.tolist() == [[False, True, False]]


def test_one_angle_is_not_scored_against_two():
    with pytest.raises(ValueError, match="elevation"):
        metrics.scene_accuracy([[[10, 20]]], [[10, 20]])
    with pytest.raises(ValueError, match="elevation"):
        metrics.scene_accuracy([[10]], [[[10, 20]]])


def test_an_enumerator_reads_integer_angles_or_says_that_it_cannot():
    for angle in (-20, 20, 5):
        X = make_doa(4, n_snapshots=99, doas=[angle], clean_share=1, snr_db=9, random_state=0)[0]
        counter = MDLEnumerator().fit(X)
        assert counter.score(X, [float(angle)] * 4) == counter.score(X, [1] * 4) == 1
        if angle != 5:
            assert counter.score(X, [angle] * 4) == 1
    with pytest.warns(UserWarning, match="pass them as floats"):
        assert counter.score(X, [5] * 4) == 0
