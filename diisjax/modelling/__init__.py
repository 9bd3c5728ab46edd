"""The interface between a family of models and the engine."""
