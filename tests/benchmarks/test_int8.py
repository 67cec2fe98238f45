import importlib
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import skdoa
from skdoa.datasets import Simulator
from skdoa.layers import DAFC, WeightedCrossEntropy, make_targets


@pytest.fixture
def int8(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    module = importlib.import_module("_int8")
    if not module.available():
        pytest.skip(module.NEEDS)
    return module


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize(("n_scenes", "gain"), [(1, 1), (5, 1e-9), (4, 1e9)])
def test_blocks_agree_with_keras(int8, n_scenes, gain):
    rng = np.random.default_rng(0)
    shapes = [(64, 128), (192, 64), (12, 256)]
    bias = keras.initializers.RandomNormal(0, 0.3, seed=0)
    layers = [DAFC(*shape, seed=i, bias_initializer=bias) for i, shape in enumerate(shapes[1:])]
    x = tf.constant(rng.normal(size=(n_scenes, *shapes[0])).clip(0), tf.float32)
    upstream = gain * rng.normal(1, size=(n_scenes, *shapes[-1])).astype(np.float32)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = layers[1](layers[0](x))
    weights = [weight for layer in layers for weight in layer.weights]
    true = [g.numpy() for g in tape.gradient(y, [x, *weights], tf.constant(upstream))]
    true[0] = true[0] * (x.numpy() > 0)

    blocks = int8.Blocks(shapes, n_scenes)
    # Twice, since a step must leave nothing behind for the next.
    for _ in range(2):
        assert error(blocks.forward(x.numpy(), *(w.numpy() for w in weights)), y.numpy()) < 0.03
        for found, gradient in zip(blocks.backward(upstream), true, strict=True):
            assert error(found / gain, gradient / gain) < 0.2


def test_the_shipped_networks_gradient_keeps_its_direction(int8):
    network, scenes = skdoa.load_pretrained("dafc"), Simulator().sample(32, random_state=0)
    inputs = tf.constant(skdoa.neural.preprocess(scenes.X))
    targets = make_targets(scenes.y, network.grid_)

    def gradients(forward):
        with tf.GradientTape() as tape:
            loss = WeightedCrossEntropy(0.2)(targets, forward(inputs))
        return [g.numpy().ravel() for g in tape.gradient(loss, network.model_.weights)]

    rounded = gradients(lambda x: int8.apply(network.model_, x))
    for found, true in zip(rounded, gradients(network.model_), strict=True):
        assert found @ true > 0.9 * np.linalg.norm(found) * np.linalg.norm(true)


def test_only_training_steps_inside_the_context_are_rounded(int8):
    scenes = Simulator().sample(8, random_state=0)

    def history():
        network = skdoa.DAFCEstimator(
            init="dafc",
            epochs=1,
            batch_size=8,
            optimizer="adam",
            learning_rate=1e-30,
            precision="float32",
            random_state=0,
        )
        return network.fit(scenes.X, scenes.y).history_

    with int8.training():
        rounded = history()
    plain = history()
    assert rounded["val_loss"] == plain["val_loss"]
    assert rounded["loss"] != plain["loss"]
    assert rounded["loss"] == pytest.approx(plain["loss"], rel=0.1)


def test_sizes_that_the_tiles_do_not_cover_are_refused(int8):
    with pytest.raises(ValueError, match="multiples of 64"):
        int8.Blocks([(16, 64), (32, 128)], 4)
    with pytest.raises(ValueError, match="not made for"):
        int8.Blocks([(64, 64), (4, 64)], 4).forward(np.ones((3, 64, 64)))
