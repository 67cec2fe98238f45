"""One forward pass, on NumPy and on Keras."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdoa
from skdoa._graphs import numpy_net
from skdoa._graphs.net import Graph
from skdoa.datasets import make_doa
from skdoa.neural._keras_model import KerasModel
from skdoa.neural.beamspace.features import features
from skdoa.neural.beamspace.scaled_scenes import ScaledScenes
from skdoa.neural.paper.graphs import cnn_graph, dafc_graph

FIXTURES = Path(__file__).parents[1] / "fixtures"


def pairs_forward(net, single, paired):
    ops = net.ops
    x = net.layer_norm(net.dense(single, 6, "relu"))
    edges = ops.relu(net.dense(paired, 5) + net.dense(x, 5)[:, :, None] + net.dense(x, 5)[:, None])
    pooled = ops.concatenate([ops.mean(edges, axis=2), ops.max(edges, axis=2)], axis=-1)
    pull = ops.sum(ops.sigmoid(net.dense(edges, 1, gain=0, output=True)) * paired, axis=2)
    return ops.concatenate([net.dense(pooled, 1, output=True), pull], axis=-1)


@pytest.mark.parametrize(
    "graph",
    [
        Graph(pairs_forward, [(None, 4), (None, None, 2)]),
        dafc_graph(0.05, n_sensors=3, n_snapshots=7, n_grid=9),
        *(cnn_graph(0.1, n_sensors=n, n_snapshots=1, n_grid=9) for n in (2, 5, 12)),
    ],
)
def test_numpy_matches_keras_on_any_weights(graph):
    rng, model = np.random.default_rng(0), KerasModel(graph)
    weights = [v + rng.uniform(-0.3, 0.3, v.shape).astype(np.float32) for v in model.get_weights()]
    model.set_weights(weights)
    inputs = [rng.standard_normal((3, *(n or 5 for n in shape))) for shape in graph.input_shapes]
    output = numpy_net.run(graph, weights, inputs)
    assert output.dtype == np.float32 and output.std(axis=0).max() > 1e-3
    assert_allclose(output, model.predict(inputs), rtol=1e-4, atol=1e-5)


def test_shipped_weights_give_keras_probabilities_and_follow_changes_to_its_model():
    network, (X, _) = skdoa.load_pretrained(), make_doa(20, random_state=0)
    inputs, before = features(ScaledScenes(X)), network.spectrum(X)
    logits = network._network.forward()(inputs), np.asarray(network.model_(inputs))
    assert_allclose(*(1 / (1 + np.exp(-values)) for values in logits), atol=1e-5)
    assert_array_equal(network.spectrum(X), before)
    bias = network.model_.get_layer("logits").bias
    bias.assign(bias - 30)
    assert before.max() > 0.9 and network.spectrum(X).max() < 1e-6
    assert pickle.loads(pickle.dumps(network)).spectrum(X).max() < 1e-6


WITHOUT_TENSORFLOW = """
import pickle, sys
import skdoa
from sklearn.base import clone

X, y = skdoa.datasets.make_doa(300, random_state=0)
network = skdoa.load_pretrained()
network.save(sys.argv[1])
network = pickle.loads(pickle.dumps(skdoa.load(sys.argv[1])))
assert clone(network).set_params(epochs=0).fit(X, y).score(X, y) > 0.6
skdoa.load(sys.argv[2]).predict(X[:1, :4, :8])
assert not {"tensorflow", "keras"} & set(sys.modules)
"""


def test_only_training_needs_tensorflow(tmp_path):
    script = [sys.executable, "-c", WITHOUT_TENSORFLOW]
    done = subprocess.run(
        [*script, tmp_path / "n.skdoa", FIXTURES / "v1-cnn.skdoa"], capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
