"""`ERGM` may be imported from here too."""

from diisjax.models.networks.model import ERGM

__all__ = ["ERGM"]
