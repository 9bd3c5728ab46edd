"""Checks and conversions of what users pass to a model: arrays, labels, graphs and trends."""
