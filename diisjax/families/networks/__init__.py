"""Networks: exponential random graph models."""
