"""The any-array network's layers, and its loss."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np

from ..._graphs.candidate_block import candidate_block
from ..._graphs.net import Graph, Net, Tensor, scaled
from ...arrays import ULA
from ...directions import direction_space
from ...likelihood import Manifold
from .features import describe

# The last axis of the outputs; the targets are a label and a shift.
LOGIT, SHIFT, LOG_ERROR = 0, slice(1, 4), 4
# The scale of the logistic distribution that the logarithm of an error is taken to follow.
ERROR_SCATTER = 0.5


@cache
def _input_shapes(version: int) -> list[tuple[int | None, ...]]:
    example = np.exp(1j * np.arange(3.0)).reshape(1, 3, 1)
    inputs = describe(Manifold(direction_space(ULA(3))), example, version).inputs
    return [values.shape[1:] for values in inputs]


def any_array_graph(width: float, version: int = 1) -> Graph:
    """Return the graph from `describe`'s inputs to outputs of shape (n_scenes, n_candidates, 5)."""
    return Graph(partial(_forward, width=width), _input_shapes(version))


def _forward(
    net: Net,
    own: Tensor,
    shown: Tensor,
    pairs: Tensor,
    pulls: Tensor,
    ways: Tensor,
    *,
    width: float,
) -> Tensor:
    ops = net.ops
    wide, narrow, middle = (scaled(size, width) for size in (96, 16, 24))
    candidates = net.dense(net.dense(own, wide, "relu"), wide) + net.dense(own, wide)
    snapshots = ops.relu(net.dense(shown, narrow) + net.dense(own, narrow)[:, :, None])
    pairs = net.dense(pairs, middle, "relu")
    for _ in range(3):
        candidates, snapshots, pairs = net.block(
            "CandidateDAFC", candidate_block, candidates, snapshots, pairs
        )
    state = net.layer_norm(candidates)
    verdict = net.dense(state, 3, gain=0.3, output=True)
    # A shift is a mix of vectors that turn with the array, so it turns with the array too.
    by_snapshot = net.dense(snapshots, 1, gain=0, output=True) / snapshots.shape[2]
    by_pull = ops.concatenate([by_snapshot, 0.3 * verdict[:, :, 2:, None]], axis=2)
    by_way = 0.1 * net.dense(pairs, 1, gain=0, output=True)
    shift = ops.sum(by_pull * pulls, axis=2) + ops.sum(by_way * ways, axis=2)
    return ops.concatenate([verdict[:, :, :1] - 1, shift, verdict[:, :, 1:2] - 2.5], axis=-1)


def candidate_loss(targets: Any, outputs: Any) -> Any:
    """Add the verdicts' cross-entropy, the sources' errors, and the misjudging of those errors."""
    from keras import ops

    real = targets[..., LOGIT]
    entropy = ops.binary_crossentropy(real, outputs[..., LOGIT], from_logits=True)
    squared = ops.sum((outputs[..., SHIFT] - targets[..., SHIFT]) ** 2, axis=-1)
    surprise = (
        ops.log(ops.stop_gradient(squared) + 1e-5) / 2 - outputs[..., LOG_ERROR]
    ) / ERROR_SCATTER
    misjudged = ops.softplus(surprise) + ops.softplus(-surprise)
    return ops.mean(
        ops.sum(entropy + real * (2.5 * ops.sqrt(squared + 0.003) + 0.1 * misjudged), axis=1)
    )
