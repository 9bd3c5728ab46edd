"""The values that `Settings` takes for the paper's fixed design, TMCMC run and annuli."""

import dataclasses

from diisjax.inference.setting_checks import check_positive, store_as_tuple
from diisjax.inputs.checks import whole_number
from diisjax.runtime.types import Values


@dataclasses.dataclass(frozen=True)
class Ball:
    """A fixed design: `points` drawn uniformly from a ball, in unconstrained coordinates."""

    radius: float = 1.0
    points: int = 100
    centre: Values = 0.0

    def __post_init__(self) -> None:
        check_positive("Ball.radius", self.radius)
        whole_number("Ball.points", self.points, 8)
        store_as_tuple(self, "centre")


@dataclasses.dataclass(frozen=True)
class TMCMC:
    """One long chain with a fixed step `scale`, in place of the adaptive population."""

    scale: float = 0.05
    burn_in: int = 100_000
    draws: int = 10_000
    thinning: int = 50
    multiplicative: bool = False

    def __post_init__(self) -> None:
        check_positive("TMCMC.scale", self.scale)
        whole_number("TMCMC.burn_in", self.burn_in, 0)
        whole_number("TMCMC.draws", self.draws, 2)
        whole_number("TMCMC.thinning", self.thinning)


@dataclasses.dataclass(frozen=True)
class Radii:
    """`count` annuli (the paper's M) with outer radii `first`, `first + step`, and so on."""

    first: float
    step: float
    count: int

    def __post_init__(self) -> None:
        check_positive("Radii.first", self.first)
        check_positive("Radii.step", self.step)
        whole_number("Radii.count", self.count, 2)
