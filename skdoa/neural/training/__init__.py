"""The one training loop, what feeds it, and the optimiser that it steps."""
