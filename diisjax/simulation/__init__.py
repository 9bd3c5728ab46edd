"""Whatever runs the Markov chains of a model. From here on, the engine sees only their output."""
