"""The any-array network's alternating block."""

from __future__ import annotations

from .net import Net, Tensor


def candidate_block(net: Net, candidates: Tensor, snapshots: Tensor, pairs: Tensor) -> list[Tensor]:
    """Update the snapshots, the pairs and the candidates, each from the others."""
    ops = net.ops
    wide, narrow, middle = (values.shape[-1] for values in (candidates, snapshots, pairs))
    state = net.layer_norm(candidates, name="first_norm")
    messages = net.dense(state, narrow + 2 * middle, name="told")
    snapshots = ops.relu(
        net.dense(snapshots, narrow, name="own")
        + messages[:, :, None, :narrow]
        + net.dense(ops.mean(snapshots, axis=1), narrow, name="others")[:, None]
    )
    pairs = ops.relu(
        net.dense(pairs, middle, name="pair")
        + messages[:, :, None, narrow : narrow + middle]
        + messages[:, None, :, narrow + middle :]
    )
    pooled = [ops.mean(snapshots, axis=2), ops.mean(pairs, axis=2), ops.max(pairs, axis=2)]
    candidates = candidates + net.dense(ops.concatenate(pooled, axis=-1), wide, name="heard")
    hidden = net.dense(net.layer_norm(candidates, name="second_norm"), 2 * wide, "relu", name="up")
    return [candidates + net.dense(hidden, wide, gain=0.5, name="down"), snapshots, pairs]
