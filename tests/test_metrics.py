import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import directed_hausdorff
from sklearn.model_selection import cross_validate

from skdoa import MUSICEstimator, metrics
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
