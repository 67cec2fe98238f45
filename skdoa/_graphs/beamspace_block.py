"""The forward pass of `skdoa.layers.BeamspaceDAFC`."""

from __future__ import annotations

from .net import Net, Tensor


def beamspace_block(net: Net, snapshots: Tensor, scene: Tensor, dilation: int) -> list[Tensor]:
    """Update the scene, the snapshots, and the scene again."""
    ops, conv = net.ops, net.circular_conv
    narrow, wide = snapshots.shape[-1], scene.shape[-1]
    near = net.relu_of_sum(conv(ops.relu(scene), wide, 3, name="near"))
    scene = scene + conv(near, wide, 3, dilation=dilation, gain=0.5, name="far")
    update = conv(snapshots, narrow, name="own")
    update = net.relu_of_sum(update, conv(ops.relu(scene), narrow, name="shared")[:, None])
    summary = ops.mean(update, axis=2, keepdims=True)
    snapshots = net.relu_of_sum(update, snapshots, conv(summary, narrow, gain=0.5, name="shift"))
    snapshots *= ops.sigmoid(conv(summary, narrow, name="gate"))
    return [snapshots, scene + conv(ops.mean(snapshots, axis=1), wide, name="pooled")]
