"""From simulations of a model to a surrogate of log C."""
