"""Exponential random graph models."""

from diisjax.models.ergm.model import ERGM

__all__ = ["ERGM"]
