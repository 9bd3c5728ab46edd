"""`ERGM` may be imported from here too."""

from diisjax.families.networks.model import ERGM

__all__ = ["ERGM"]
