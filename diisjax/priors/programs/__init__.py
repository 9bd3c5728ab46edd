"""Priors that are written as NumPyro models."""
