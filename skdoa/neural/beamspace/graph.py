"""The beamspace network's layers."""

from __future__ import annotations

from functools import partial

from ..._graphs.beamspace_block import beamspace_block
from ..._graphs.net import Graph, Net, Tensor, scaled
from .features import CELLS_PER_SECTOR, N_BEAM_FEATURES, N_LEVEL_FEATURES, N_SCENE_FEATURES


def beamspace_graph(width: float) -> Graph:
    """Return the graph from `features` to logits, as (n_scenes, n_sectors, CELLS_PER_SECTOR)."""
    return Graph(
        partial(_forward, narrow=scaled(24, width), wide=scaled(96, width)),
        [(None, None, N_BEAM_FEATURES), (None, 1, N_LEVEL_FEATURES), (None, N_SCENE_FEATURES)],
    )


def _forward(
    net: Net, beams: Tensor, levels: Tensor, spectra: Tensor, *, narrow: int, wide: int
) -> Tensor:
    ops, conv = net.ops, net.circular_conv
    snapshots = net.relu_of_sum(conv(beams, narrow), conv(levels, narrow))
    scene = conv(spectra, wide, 3) + conv(ops.mean(snapshots, axis=1), wide)
    for dilation in (2, 3):
        snapshots, scene = net.block(
            "BeamspaceDAFC", beamspace_block, snapshots, scene, dilation=dilation
        )
    for dilation in (1, 2, 4, 1, 1):
        active = ops.relu(scene)
        context = conv(ops.mean(active, axis=1, keepdims=True), wide, gain=0.5)
        hidden = net.relu_of_sum(conv(active, wide, 3, dilation=dilation), context)
        scene += conv(hidden, wide, gain=0.5)
    # The offset starts every cell near the true share of cells that hold a source.
    return conv(ops.relu(scene), CELLS_PER_SECTOR, 3, gain=0.3, output=True) - 4.5
