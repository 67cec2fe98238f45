import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdoa
from skdoa.layers import DAFC, BeamspaceDAFC, CircularConv, LossWeightSchedule, WeightedCrossEntropy
from skdoa.neural._keras_model import KerasModel
from skdoa.neural.paper.graphs import cnn_graph, dafc_graph, fc_graph

PAPER_SIZES = {"n_sensors": 16, "n_snapshots": 16, "n_grid": 121}
rng = np.random.default_rng(0)


def trainable(layer):
    return sum(np.prod(weight.shape) for weight in layer.trainable_weights)


def test_parameter_counts_are_the_papers():
    counts = [trainable(layer) for layer in KerasModel(dafc_graph(1, **PAPER_SIZES)).model.layers]
    assert [n for n in counts if n] == [
        9536,
        139904,
        558336,
        541248,
        132368,
        32964,
        525312,
        262400,
        31097,
    ]
    assert sum(counts) == 2_233_165
    assert trainable(KerasModel(cnn_graph(1, **PAPER_SIZES)).model) == 3_315_449
    assert trainable(KerasModel(fc_graph(1, **PAPER_SIZES)).model) == 2_787_449


def test_dafc_equals_the_papers_equations():
    layer, Z = DAFC(5, 7), rng.standard_normal((3, 4, 6))
    layer.build(Z.shape)
    W_r, b_r, W_c, b_c = weights = [rng.standard_normal(s) for s in ((6, 7), 7, (4, 5), 5)]
    layer.set_weights(weights)
    expected = [np.maximum(np.tanh(z @ W_r + b_r).T @ W_c + b_c, 0).T for z in Z]
    assert_allclose(layer(Z), expected, atol=1e-5)
    with pytest.raises(ValueError, match="Received"):
        DAFC(5, 7)(Z[0])


def built(layer, shape=(1, 6, 6)):
    layer.build(shape)
    return layer


def test_neighbouring_seeds_share_no_kernel():
    layers = [built(DAFC(6, 6, seed=seed)) for seed in (0, 1, 2)]
    layers += [built(BeamspaceDAFC(seed=seed), [(1, 1, 4, 6), (1, 4, 6)]) for seed in (0, 1)]
    kernels = [w.ravel() for layer in layers for w in layer.get_weights() if w.shape == (6, 6)]
    assert len(kernels) == 16 and abs(np.corrcoef(kernels) - np.eye(16)).max() < 0.7
    assert_allclose(built(DAFC(6, 6, seed=1)).get_weights()[0], layers[1].get_weights()[0])


def test_dafc_takes_initializers_and_regularizers():
    layer = DAFC(
        2,
        3,
        kernel_initializer="ones",
        bias_initializer=keras.initializers.Constant(-2),
        kernel_regularizer=keras.regularizers.L2(0.5),
        bias_regularizer=keras.regularizers.L1(10.0),
    )
    for each in (layer, DAFC.from_config(layer.get_config())):
        penalty = sum(built(each, (1, 4, 5)).losses)
        assert float(penalty) == 0.5 * (5 * 3 + 4 * 2) + 10 * 2 * (3 + 2)
    row, _, column, _ = built(DAFC(6, 6, kernel_initializer="glorot_uniform")).get_weights()
    assert not np.allclose(row, column)


def test_preprocessing():
    x = np.array([[3 + 4j, 1j], [5, 1]])
    assert_allclose(skdoa.neural.preprocess(x, normalize=False)[0], [[3, 5, 4, 0], [0, 1, 1, 0]])
    assert_allclose(
        skdoa.neural.preprocess(x)[0] * 13**0.5, [[0, 1, 1, 0], [3, 5, 4, 0]], atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_layers_survive_keras_saving(tmp_path):
    inputs = [keras.Input((4, 6)), keras.Input((None, None, 3)), keras.Input((None, 5))]
    model = keras.Model(inputs, [DAFC(2, 3, "gelu")(inputs[0]), *BeamspaceDAFC()(inputs[1:])])
    data = [rng.standard_normal(shape) for shape in ((2, 4, 6), (2, 7, 8, 3), (2, 8, 5))]
    model.save(tmp_path / "own.keras")
    for after, before in zip(
        keras.saving.load_model(tmp_path / "own.keras")(data), model(data), strict=True
    ):
        assert_allclose(after, before)


def test_beamspace_block_commutes_with_its_symmetries():
    layer = BeamspaceDAFC(seed=0)
    snapshots, scene = rng.standard_normal((2, 7, 8, 3)), rng.standard_normal((2, 8, 5))
    moved = layer([np.roll(snapshots[:, ::-1], 3, axis=2), np.roll(scene, 3, axis=1)])
    assert_allclose(moved[1], np.roll(layer([snapshots, scene])[1], 3, axis=1), atol=1e-5)


@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-5), ("float64", 1e-12)])
def test_loss_weighs_interference_like_a_source_but_labels_it_zero(dtype, error):
    p = np.array([[0.8, 0.3, 0.1, 0.4]])
    expected = -(np.log(0.8) / 0.2 + np.log(0.7) / 0.2 + np.log(0.9) / 0.8 + np.log(0.6) / 0.8) / 4
    loss = WeightedCrossEntropy(0.2, dtype=dtype)(np.array([[1, -1, 0, 0]]), np.log(p / (1 - p)))
    assert float(loss) == pytest.approx(expected, rel=error)


def test_schedule_follows_the_papers_rule():
    loss = WeightedCrossEntropy(0.03)
    schedule, factors = LossWeightSchedule(loss), np.array([0.97, 0.03])
    for update, beta in enumerate([1e-5, 7.25e-5, 5.25e-4, 3.8e-3, 2.76e-2, 0.2], start=1):
        schedule.set_progress(update / 10 - 0.01)
        assert_allclose(loss.factors.numpy(), factors, rtol=1e-3)
        factors = (1 - beta) * factors + beta
    schedule.set_progress(1)
    assert_allclose(loss.factors.numpy(), factors, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_schedule_reaches_a_compiled_model_and_its_file(tmp_path):
    loss = WeightedCrossEntropy(0.25)
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, kernel_initializer="zeros")])
    model.compile(keras.optimizers.SGD(0.0), loss)
    callback = LossWeightSchedule(loss, betas=[1], interval=0.5)
    history = model.fit(np.ones((2, 1)), np.ones((2, 1)), epochs=2, callbacks=[callback], verbose=0)
    assert_allclose(history.history["loss"], [4 * np.log(2), np.log(2)], rtol=1e-5)
    model.save(tmp_path / "scheduled.keras")
    loaded = keras.saving.load_model(tmp_path / "scheduled.keras").loss
    assert float(loaded(np.ones((1, 1)), np.zeros((1, 1)))) == pytest.approx(np.log(2))


def test_targets_mark_the_nearest_points_round_a_circle():
    grid, nan = [-180, -90, 0, 90], np.nan
    targets = skdoa.layers.make_targets([[170, 10], [], [-80]], grid, [5, 100, nan])
    assert targets.tolist() == [[1, 0, 1, 0], [0, 0, 0, -1], [0, 1, 0, 0]]
    assert not skdoa.layers.make_targets([[nan]], [0, 1, 2], [50]).any()
    with pytest.raises(ValueError, match="y holds 50°, which is outside the grid"):
        skdoa.layers.make_targets([[1, 50]], [0, 1, 2])


@pytest.mark.parametrize(("taps", "dilation"), [(3, 1), (5, 4), (2, 5), (3, 7)])
@pytest.mark.parametrize("training", [False, True])
def test_circular_conv_follows_its_definition(taps, dilation, training):
    x = np.random.default_rng(0).normal(size=(2, 5, 3)).astype(np.float32)
    found = (layer := CircularConv(4, taps, dilation))(x, training=training)
    kernels = layer.get_weights()[0].reshape(taps, 3, 4)
    terms = [np.roll(x, (tap - taps // 2) * dilation, 1) @ kernels[tap] for tap in range(taps)]
    assert_allclose(found, sum(terms), atol=1e-5)
