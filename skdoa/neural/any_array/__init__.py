"""The network for any geometry."""
