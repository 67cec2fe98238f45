import copy
import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

import skdoa
from skdoa._wording import command_line
from skdoa.diagnostics import FLAGS, Detections, warn_of_flags


def detections(n_scenes=4):
    angles = np.c_[np.arange(n_scenes, dtype=float), np.full(n_scenes, np.nan)]
    found = Detections(angles, None, angles + 3, margin=angles / 10, time=np.arange(n_scenes) / 2)
    found.flag("missed", slice(1, None, 2), "something was seen")
    return found


def test_it_is_still_a_triple():
    angles, confidence, power_db = found = detections()
    assert len(found) == 3 and found[0] is angles and found.power_db is power_db
    assert confidence is None and found._fields == ("angles", "confidence", "power_db")
    plain = skdoa.base.Detections(angles, None, power_db)
    assert plain.margin is None and plain.flags == [set()] * 4
    with pytest.raises(TypeError, match="no attribute 'margins'"):
        Detections(angles, None, power_db, margins=angles)


@pytest.mark.parametrize(
    "twin", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d)), lambda d: d._replace()]
)
def test_copies_keep_the_attributes(twin):
    assert twin(detections()).to_rows() == detections().to_rows()


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(1, 6))
def test_cutting_and_joining_loses_nothing(cut):
    found = detections(7)
    joined = Detections.concatenate([found.take(slice(cut)), found.take(slice(cut, None))])
    assert joined.to_rows() == found.to_rows() and joined.details == found.details


def test_rows_are_json_with_only_what_is_known():
    found = detections(2)._replace(
        utc=np.array([86400.5, np.nan]),
        heading=np.array([90.0, 90.0]),
        channels=np.array([[True, True], [True, False]]),
        channel_numbers=[4, 7],
    )
    first, second = json.loads(json.dumps(found.to_rows(), allow_nan=False))
    assert first["utc"] == "1970-01-02T00:00:00.500000Z" and "left_out" not in first
    assert second == {
        **{"scene": 1, "angles": [1], "count": 1, "bearings": [89], "power_db": [4], "time": 0.5},
        **{"left_out": [7], "margins": [0.1], "flags": ["missed"]},
    }


@pytest.mark.parametrize("word", FLAGS)
def test_each_flag_warns_once_in_its_category_and_the_readers_words(word):
    found, said = Detections(*detections(30)), set()
    found.flag(word, slice(5, 25))
    with warnings.catch_warnings(record=True, action="always") as caught, command_line():
        warn_of_flags(found, said)
        warn_of_flags(found, said)
    (warning,) = caught
    assert warning.category is FLAGS[word].category
    assert str(warning.message).startswith("In scene 5 and 19 others, ")
    assert "=" not in str(warning.message) and "Estimator" not in str(warning.message)


@pytest.mark.parametrize("name", ["beamspace", "any-array", "music", "pipeline"])
def test_a_faulty_channel_is_marked_where_it_is_and_warned_of_at_the_callers_line(name):
    X = skdoa.datasets.make_doa(6, n_sensors=8, n_snapshots=64, clean_share=1, random_state=0)[0]
    music = skdoa.MUSICEstimator().fit(X)
    X[[1, 4], 3] = 0
    estimator = music if name in ("music", "pipeline") else skdoa.load_pretrained(name)
    with pytest.warns(skdoa.ChannelWarning, match="scene 1 and 1 other, channel 3") as caught:
        found = make_pipeline(music).predict(X) if name == "pipeline" else estimator.detect(X)
    assert caught[0].filename == __file__
    if name != "pipeline":
        assert_array_equal(np.flatnonzero(found.flagged("channel")), [1, 4])
        assert found.faults[4, 3] == "dead"
        assert (~found.channels).sum() == (0 if name == "music" else 2)


def test_the_manual_lists_every_flag():
    page = (Path(__file__).parents[2] / "docs/flags.rst").read_text(encoding="utf-8")
    assert re.findall(r"^``(\w+)`` +[A-Z]", page, re.M) == list(FLAGS)
