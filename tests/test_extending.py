"""The manual's recipes for a new estimator, run as they are written and then searched."""

import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa.datasets import make_doa


def recipe(name):
    manual = (Path(__file__).parents[1] / "docs/extending.rst").read_text()
    blocks = re.findall(r"\.\. testcode::\n((?:\n|   .*\n)+)", manual)
    (code,) = (block for block in blocks if f"class {name}(" in block)
    exec(textwrap.dedent(code), names := {"__name__": __name__})
    return names[name]


def test_a_spectrum_can_search_its_own_and_inherited_parameters():
    cls = recipe("ThermalNoiseEstimator")
    assert cls().get_params().keys() == skdoa.MUSICEstimator().get_params().keys() | {"loading"}
    assert clone(cls(n_sources=2)).n_sources == 2
    assert "loading=1" in repr(cls(loading=1)) and cls()._repr_html_()
    X, y = make_doa(60, n_snapshots=64, n_sources=2, sir_db=-5, random_state=0)
    choices = {"covariance": ["sample", "tyler"], "loading": [1, 1e3]}
    search = GridSearchCV(cls(n_sources=2), choices, cv=2, error_score="raise").fit(X, y)
    direct = [cls(n_sources=2, **p).fit(X).score(X, y) for p in search.cv_results_["params"]]
    assert_allclose(search.cv_results_["mean_test_score"], direct)
    assert len(set(direct)) == 4 and search.best_params_["covariance"] == "tyler"
    with pytest.raises(TypeError, match="covarience"):
        cls(covarience="tyler")


def test_a_method_without_a_spectrum_needs_only_its_own_parameters():
    cls = recipe("InterferometerEstimator")
    X, y = make_doa(20, doas=[40], clean_share=1, snr_db=20, random_state=0)
    # From two sensors apart, 40° is past the ambiguity at 30°.
    search = GridSearchCV(cls(), {"lag": [2, 1]}, cv=2, error_score="raise").fit(X, y)
    assert search.cv_results_["mean_test_score"].tolist() == [0, 1]
    found = search.best_estimator_.detect(X)
    assert (found.margin[:, 0] < 1).all()
    assert_allclose(skdoa.DirectionFinder(estimator=cls()).fit(X).predict(X)[:, 0], 40, atol=1)
    wider = search.best_estimator_.set_params(array=skdoa.ULA(16, 0.4))
    assert_allclose(wider.predict(X), np.degrees(np.arcsin(1.25 * np.sin(np.radians(40)))), atol=1)
    with pytest.raises(ValueError, match="sensors"):
        cls(array=skdoa.ULA(4)).fit(X)


def test_a_subclass_may_fix_one_argument_and_pass_the_rest_on():
    class Robust(skdoa.MUSICEstimator):
        def __init__(self, **kwargs):
            super().__init__(covariance="tyler", **kwargs)

    twin = clone(Robust(n_sources=2))
    assert (twin.covariance, twin.n_sources) == ("tyler", 2)
