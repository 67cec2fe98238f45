"""One suite for every estimator: the contract of scikit-learn."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score, learning_curve
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

import skdoa

from ._estimators import (
    CLASSICAL,
    ESTIMATORS,
    EVERYTHING,
    MIXED,
    NETWORKS,
    PREPROCESSING,
    X,
    data,
    fitted,
    over,
    shipped,
    y,
)


def test_the_suite_covers_every_estimator():
    public = {name for name in skdoa.__all__ if name.endswith(("Estimator", "Enumerator"))}
    assert public ^ {type(e).__name__ for e in ESTIMATORS} == {
        "DirectionFinder",
        "WidebandEstimator",
    }
    assert len(NETWORKS) >= 4 and len(CLASSICAL) >= 6 and len(PREPROCESSING) >= 4


# scikit-learn's contract, checked on the estimators themselves.


def methods(estimator):
    names = ("predict", "predict_count", "detect", "spectrum", "transform")
    return [getattr(estimator, name) for name in names if hasattr(estimator, name)]


def answer(model, scenes):
    return methods(model)[0](scenes) if methods(model) else model.bands_


def check_fit_leaves_the_parameters(estimator):
    assert joblib.hash(fitted(estimator).get_params()) == joblib.hash(estimator.get_params())


def check_fit_adds_only_fitted_attributes(estimator):
    added = vars(fitted(estimator)).keys() - vars(estimator).keys()
    assert all(name.startswith("_") or name.endswith("_") for name in added)


def check_use_changes_nothing(estimator):
    model, scenes = fitted(estimator), data(estimator)[0].copy()
    attributes = dict(vars(model))
    # A space of directions works out its grids at their first use.
    for method in methods(model):
        method(scenes[:1].copy())
    assert vars(model).keys() == attributes.keys()
    assert all(vars(model)[name] is value for name, value in attributes.items())
    before = joblib.hash([model, scenes])
    for method in methods(model):
        method(scenes)
    assert joblib.hash([model, scenes]) == before


def check_use_before_fit_is_refused(estimator):
    if not get_tags(estimator).requires_fit:
        return
    for method in methods(clone(estimator)):
        with pytest.raises(NotFittedError):
            method(data(estimator)[0])


def check_a_scene_does_not_depend_on_its_batch(estimator):
    scenes = data(estimator)[0]
    for method in methods(fitted(estimator))[:1]:
        assert_allclose(method(scenes[:0:-1]), method(scenes)[:0:-1], atol=1e-3)


def check_pickle_keeps_the_answers(estimator):
    model, scenes = fitted(estimator), data(estimator)[0]
    assert_array_equal(answer(pickle.loads(pickle.dumps(model)), scenes), answer(model, scenes))


def check_a_subclass_may_add_a_parameter(estimator):
    class Extended(type(estimator)):
        def __init__(self, extra=1):
            super().__init__()
            self.extra = extra

    assert clone(Extended(2)).get_params() == {"extra": 2}
    assert vars(Extended()).keys() >= estimator.get_params(deep=False).keys()


CHANGES = {
    "grid": np.arange(-50.0, 51),
    "max_sources": 1,
    "n_sources": 1,
    "sample_rate": 9e5,
    "angle": 20,
    "scale": 3,
}


def check_a_change_after_fit_is_applied_or_refused(estimator):
    scenes, labels = data(estimator)
    if estimator in NETWORKS:
        estimator, (scenes, labels) = shipped(estimator), MIXED
    changes = CHANGES | {"array": skdoa.ULA(scenes.shape[1], 0.3)} if methods(estimator) else {}
    for name in sorted(changes.keys() & estimator.get_params().keys()):
        model = clone(estimator).fit(scenes, labels)
        try:
            found = answer(model.set_params(**{name: changes[name]}), scenes[:4])
        except ValueError as refusal:
            assert "fit" in str(refusal)
        else:
            assert_array_equal(found, answer(clone(model).fit(scenes, labels), scenes[:4]), name)


CONTRACT = [
    check_fit_leaves_the_parameters,
    check_fit_adds_only_fitted_attributes,
    check_use_changes_nothing,
    check_use_before_fit_is_refused,
    check_a_scene_does_not_depend_on_its_batch,
    check_pickle_keeps_the_answers,
    check_a_subclass_may_add_a_parameter,
    check_a_change_after_fit_is_applied_or_refused,
]


@over(EVERYTHING)
@pytest.mark.parametrize("check", CONTRACT)
def test_contract(estimator, check):
    check(estimator)


class Sound(BaseEstimator):
    """Keeps the contract. Each subclass breaks one part of it."""

    def __init__(self, scale=None):
        self.scale = scale

    def fit(self, X, y):
        self.offset_ = np.nanmean(y)
        return self

    def predict(self, X):
        check_is_fitted(self)
        return abs(X[:, 0, 0]) + self.offset_


class OverwritesAParameter(Sound):
    def fit(self, X, y):
        self.scale = 1
        return super().fit(X, y)


class AddsAPublicAttribute(Sound):
    def fit(self, X, y):
        self.size = len(X)
        return super().fit(X, y)


class ChangesItself(Sound):
    def predict(self, X):
        self._calls = getattr(self, "_calls", 0) + 1
        return super().predict(X)


class NeverUnfitted(Sound):
    def predict(self, X):
        return abs(X[:, 0, 0])


class MixesScenes(Sound):
    def predict(self, X):
        return super().predict(X).cumsum()


class ForgetsWhenPickled(Sound):
    def __setstate__(self, state):
        super().__setstate__(state | {"offset_": 0})


class StoresItsLocals(Sound):
    def __init__(self, scale=None):
        arguments = locals()
        vars(self).update({name: arguments[name] for name in self._get_param_names()})


class IgnoresAChange(Sound):
    def fit(self, X, y):
        self.offset_ = self.scale or 0
        return self


BROKEN = [
    OverwritesAParameter,
    AddsAPublicAttribute,
    ChangesItself,
    NeverUnfitted,
    MixesScenes,
    ForgetsWhenPickled,
    StoresItsLocals,
    IgnoresAChange,
]


@pytest.mark.parametrize(("check", "broken"), list(zip(CONTRACT, BROKEN, strict=True)))
def test_each_check_catches_its_fault(check, broken):
    check(Sound())
    with pytest.raises((AssertionError, KeyError, pytest.fail.Exception)):
        check(broken())


@over(ESTIMATORS)
def test_pipeline(estimator):
    expected = fitted(estimator).predict(X)
    pipeline = make_pipeline(FunctionTransformer(), clone(estimator)).fit(X, y)
    assert_array_equal(pipeline.predict(X), expected)
    assert pipeline.score(X, y, sample_weight=np.ones(24)) == fitted(estimator).score(X, y)


@over(ESTIMATORS)
def test_model_selection(estimator):
    if estimator in NETWORKS:
        estimator = shipped(estimator)
    X, y = MIXED
    split = [(np.arange(12), np.arange(12, 24)), (np.arange(12, 24), np.arange(12))]
    options = {"cv": split, "n_jobs": 2}
    predicted = cross_val_predict(estimator, X, y, **options)
    assert_allclose(predicted, clone(estimator).fit(X, y).predict(X), atol=1e-3)
    scores = cross_val_score(estimator, X, y, error_score="raise", **options)
    metric = "scene_accuracy" if predicted.ndim == 2 else "count_accuracy"
    assert 0 < scores.mean() == pytest.approx(getattr(skdoa.metrics, metric)(y, predicted))
    curve = learning_curve(estimator, X, y, train_sizes=[12], error_score="raise", **options)
    assert_allclose(curve[2][0], scores)
    search = GridSearchCV(
        estimator, {"max_sources": [1, 8]}, cv=split[:1], n_jobs=2, refit=False, error_score="raise"
    )
    assert search.fit(X, y).cv_results_["mean_test_score"][1] == scores[0]


@over(EVERYTHING)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_get_params_invariance",
        "check_set_params",
        "check_valid_tag_types",
        "check_mixin_order",
    ],
)
def test_data_free_sklearn_checks(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, clone(estimator))


class Lifted(BaseEstimator):
    """Lifts scikit-learn's real 2-D test data to scenes, so that its checks of input can run.

    It would hide a broken estimator's state, which is why there is a CONTRACT besides.
    """

    def __init__(self, estimator=None):
        self.estimator = estimator

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.target_tags.required = get_tags(self.estimator).target_tags.required
        return tags

    def _lift(self, X, reset):
        # NaN and infinity go through, for the estimator itself to refuse.
        X = validate_data(self, X, reset=reset, ensure_all_finite=False).astype(float)
        mixing = np.random.default_rng(0).standard_normal((X.shape[1] + 1, 48)).view(complex)
        with np.errstate(invalid="ignore"):
            return (np.c_[X, np.ones(len(X))] @ mixing).reshape(-1, 4, 6)

    def fit(self, X, y=None):
        self.estimator_ = clone(self.estimator).fit(self._lift(X, True), self._angles(y))
        return self

    def _angles(self, y):
        return None if y is None else np.asarray(y, dtype=float).clip(-50, 50)

    def predict(self, X):
        check_is_fitted(self)
        return np.nan_to_num(self.estimator_.predict(self._lift(X, False)), nan=99).round(2)

    def score(self, X, y):
        check_is_fitted(self)
        return self.estimator_.score(self._lift(X, False), self._angles(y))


# A network's fit costs a second of tracing, so only the cheapest meets all of the checks.
CORE_CHECKS = {
    "check_estimators_unfitted",
    "check_methods_subset_invariance",
    "check_requires_y_none",
    "check_dict_unchanged",
}


@over(ESTIMATORS)
def test_sklearn_checks_on_lifted_data(estimator):
    thorough = estimator not in NETWORKS or isinstance(estimator, skdoa.FCEstimator)
    ran = set()
    for lifted, check in estimator_checks.estimator_checks_generator(Lifted(estimator)):
        if (
            thorough or check.func.__name__ in CORE_CHECKS
        ) and "array_api" not in check.func.__name__:
            check(lifted)
            ran.add(check.func.__name__)
    assert len(ran) >= 30 if thorough else ran == CORE_CHECKS
