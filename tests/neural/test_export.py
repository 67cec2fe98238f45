"""The exported files, run by the runtimes that they are made for."""

import sys
from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdoa
from skdoa.datasets import make_doa
from skdoa.neural import PRETRAINED, KerasEstimator, decode_outputs, export, model_inputs

SUFFIXES = pytest.mark.parametrize("suffix", [".onnx", ".tflite"])
X, y = make_doa(6, n_sources=(1, 3), random_state=0)
pretrained = cache(skdoa.load_pretrained)


def run(path, inputs):
    inputs = {name: np.asarray(values, np.float32) for name, values in inputs.items()}
    if path.suffix == ".onnx":
        import onnxruntime

        return onnxruntime.InferenceSession(path).run(None, inputs)[0]
    from ai_edge_litert.interpreter import Interpreter

    (output,) = Interpreter(str(path)).get_signature_runner()(**inputs).values()
    return output


def named(inputs):
    return {f"input_{index}": values for index, values in enumerate(inputs)}


# The manual runs the whole "fc" as ONNX.
@pytest.mark.parametrize(
    ("name", "suffix"), [*product(["dafc", "cnn"], [".onnx", ".tflite"]), ("fc", ".tflite")]
)
def test_the_papers_networks_go_from_samples_to_a_spectrum(name, suffix, tmp_path):
    scenes = X * np.array([1, 1e-20, 1e20, 1, 1, 0])[:, None, None]
    scenes[3, 5] = 0
    scenes[4, :, 1:] = 0
    export(pretrained(name), path := tmp_path / f"whole{suffix}")
    with pytest.warns(skdoa.ChannelWarning):
        expected = pretrained(name).spectrum(scenes)
    assert expected.max() > 0.9
    for rows in (slice(None), slice(1)):
        found = run(path, {"real": scenes[rows].real, "imag": scenes[rows].imag})
        assert_allclose(found, expected[rows], atol=1e-4)


@SUFFIXES
@pytest.mark.parametrize("name", ["beamspace", "any-array"])
def test_a_file_serves_scenes_of_any_size(name, suffix, tmp_path):
    network = pretrained(name, check_input=False)
    export(network, path := tmp_path / f"model{suffix}")
    small = make_doa(1, n_sensors=4, n_snapshots=1, doas=[10], clean_share=1, random_state=0)[0]
    long = make_doa(2, n_sensors=11, n_snapshots=90, random_state=0)[0]
    for scenes in (X, small, long):
        outputs = run(path, named(inputs := model_inputs(network, scenes)))
        assert_allclose(outputs, network._network.forward()(inputs), atol=2e-4)
        assert_allclose(
            decode_outputs(network, scenes, outputs).angles, network.predict(scenes), atol=0.01
        )


@pytest.mark.parametrize(("kind", "suffix"), [("onnx", ".onnx"), ("litert", ".tflite")])
def test_keras_exports_the_model_by_itself(kind, suffix, tmp_path):
    network = skdoa.load_pretrained("fc")
    network.model_.export(str(path := tmp_path / f"model{suffix}"), format=kind, verbose=False)
    outputs = run(path, named(model_inputs(network, X)))
    assert_array_equal(decode_outputs(network, X, outputs).angles, network.predict(X))


def test_an_own_model_exports_whole_with_or_without_normalizing(tmp_path):
    import keras

    def dense(shape, n_grid):
        return keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(n_grid)])

    scenes = X[:, :5, :7] / 10
    for normalize in (False, True):
        network = KerasEstimator(dense, normalize=normalize, epochs=1).fit(scenes, y)
        export(network, path := tmp_path / f"{normalize}.tflite")
        found = run(path, {"real": scenes.real, "imag": scenes.imag})
        assert_allclose(found, network.spectrum(scenes), atol=1e-5)


RING = {"array": skdoa.UCA(8, 0.6), "elevation": True}


@pytest.mark.parametrize(
    ("name", "params"),
    [
        *((name, {}) for name in PRETRAINED),
        ("beamspace", {"grid": np.arange(0.0, 60), "max_sources": 2}),
        ("any-array", {"grid": np.arange(0.0, 60), "max_sources": 2}),
        ("any-array", RING),
    ],
)
@pytest.mark.parametrize("n_sources", [None, 2])
def test_decoding_gives_what_predict_does(name, params, n_sources):
    checked = name in ("beamspace", "any-array")
    scenes = make_doa(20, array=params.get("array"), n_sources=(1, 3), random_state=1)[0]
    network = skdoa.load_pretrained(name, **params)
    outputs = network._network.forward()(model_inputs(network, scenes))
    found = decode_outputs(network, scenes, outputs, n_sources)
    expected = network.set_params(**{"check_input": False} if checked else {})._detections(
        scenes, n_sources, brief=True
    )
    assert np.isfinite(expected.angles).sum() > 8
    assert_allclose(found.angles, expected.angles, atol=1e-3)
    if checked:
        assert_allclose(found.confidence, expected.confidence, atol=1e-4)


def test_decoding_reads_the_outputs_that_it_is_given():
    logits = np.full((1, 121), -9.0)
    logits[0, 70] = 9
    assert decode_outputs(pretrained("fc"), X[0], logits).angles[0, 0] == 10
    network = pretrained("beamspace")
    assert np.isnan(decode_outputs(network, X, np.full((6, 32, 8), -30.0)).angles).all()


def test_refusals(tmp_path, monkeypatch):
    network = pretrained("fc")
    with pytest.raises(ValueError, match=r"shape \(6, 121\)"):
        decode_outputs(network, X, np.zeros((5, 121)))
    with pytest.raises(ValueError, match="NaN"):
        decode_outputs(network, X, np.full((6, 121), np.nan))
    with pytest.raises(ValueError, match="probabilities"):
        decode_outputs(network, X, network.spectrum(X))
    with pytest.raises(ValueError, match="all zeros"):
        model_inputs(pretrained("any-array"), 0 * X)
    with pytest.raises(TypeError, match="MUSIC"):
        export(skdoa.MUSICEstimator(), tmp_path / "music.onnx")
    with pytest.raises(ValueError, match="not fitted"):
        export(skdoa.FCEstimator(), tmp_path / "fc.onnx")
    with pytest.raises(ValueError, match=".onnx or .tflite"):
        export(network, tmp_path / "fc.pb")
    monkeypatch.setitem(sys.modules, "tf2onnx", None)
    with pytest.raises(ImportError, match='"onnx" extra'):
        export(network, tmp_path / "fc.onnx")
    assert not list(tmp_path.iterdir())
