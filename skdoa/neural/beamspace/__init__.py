"""The network for any uniform linear array: its features, graph, decoding and estimator."""
