"""What a safeguard that may change the next design is given, and gives."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from diisjax.normalizer.simulation import Batch
from diisjax.normalizer.target import Target
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.types import Flag, Real
from diisjax.samplers.population import Population


class Round(NamedTuple):
    """Once its target has been explored."""

    key: rng.Key
    target: Target
    population: Population
    batches: tuple[tuple[Batch, ...], ...]  # For each normalizer that is simulated.
    is_overdue: Flag  # Whether the fit has had its usual rounds.
    block: int  # Chains that make Hamiltonian moves together.
    communicator: Communicator


# From a design to a better one, and the share of the posterior that is in doubt.
Search = Callable[[Round, Array], tuple[Array, Real]]
