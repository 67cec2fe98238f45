"""The layers of the paper's three networks, each of which gives a logit for each grid point."""

from __future__ import annotations

from ..._graphs.net import Graph, Net, Tensor, scaled

_DAFC_BLOCKS = ((64, 256), (128, 512), (256, 1024), (64, 512), (16, 256), (4, 128))


def dafc_graph(width: float, n_sensors: int, n_snapshots: int, n_grid: int) -> Graph:
    """Return six DAFC blocks and three dense layers."""

    def forward(net: Net, x: Tensor) -> Tensor:
        for rows, columns in _DAFC_BLOCKS:
            x = net.dafc(x, scaled(rows, width), scaled(columns, width))
        x = net.flatten(x)
        for size in (1024, 256):
            x = net.dense(x, scaled(size, width), "tanh")
        return net.dense(x, n_grid, output=True)

    return Graph(forward, [(n_snapshots, 2 * n_sensors)])


def cnn_graph(width: float, n_sensors: int, n_snapshots: int, n_grid: int) -> Graph:
    """Return four convolutions and four dense layers."""

    def forward(net: Net, x: Tensor) -> Tensor:
        for filters, size, stride in ((128, 3, 2), (256, 2, 1), (256, 2, 1), (128, 2, 1)):
            # Small arrays run out of rows before the last block.
            padding = "valid" if x.shape[1] >= size else "same"
            x = net.conv_2d(x, scaled(filters, width), size, stride, padding)
            x = net.ops.relu(net.batch_norm(x))
        x = net.flatten(x)
        for size in (1024, 512, 256):
            x = net.dropout(net.dense(x, scaled(size, width), "relu"), 0.3)
        return net.dense(x, n_grid, output=True)

    return Graph(forward, [(n_sensors, n_sensors, 3)])


def fc_graph(width: float, n_sensors: int, n_snapshots: int, n_grid: int) -> Graph:
    """Return seven dense layers."""

    def forward(net: Net, x: Tensor) -> Tensor:
        for size in (512, 512, 1024, 1024, 512, 256):
            x = net.dense(x, scaled(size, width), "tanh")
        return net.dense(x, n_grid, output=True)

    return Graph(forward, [(2 * n_sensors * n_snapshots,)])
