"""The choices that `fit` and `sample` make, as one immutable value."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Literal

import jax

from diisjax.inputs.checks import whole_number
from diisjax.modelling.model import MOST_PARAMETERS
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Values


def _positive(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def _one_of(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def _as_tuple(settings: object, name: str) -> tuple[float, ...]:
    """Store a number or a sequence as a tuple, which can be hashed."""
    value = getattr(settings, name)
    try:
        values = tuple(
            map(float, value if getattr(value, "ndim", 0) or _is_list(value) else [value])
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a list of numbers, not {value!r}.") from error
    object.__setattr__(settings, name, values)
    return values


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple)


@dataclasses.dataclass(frozen=True)
class Ball:
    """A fixed design: `points` drawn uniformly from a ball, in unconstrained coordinates."""

    radius: float = 1.0
    points: int = 100
    centre: Values = 0.0

    def __post_init__(self) -> None:
        _positive("Ball.radius", self.radius)
        whole_number("Ball.points", self.points, 8)
        _as_tuple(self, "centre")


@dataclasses.dataclass(frozen=True)
class TMCMC:
    """One long chain with a fixed step `scale`, in place of the adaptive population."""

    scale: float = 0.05
    burn_in: int = 100_000
    draws: int = 10_000
    thinning: int = 50
    multiplicative: bool = False

    def __post_init__(self) -> None:
        _positive("TMCMC.scale", self.scale)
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
        _positive("Radii.first", self.first)
        _positive("Radii.step", self.step)
        whole_number("Radii.count", self.count, 2)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """None of these has to be set; a report that is not ok names the one that helps.

    Attributes:
        design_points: parameter values simulated in a round, four chains each. None: 20 to 256 or
            more, by the route and the simulator's cost.
        samples: kept from each chain in a round. Some routes keep a share of them.
        max_rounds: rounds of simulating, emulating and validating.
        max_thinning: simulator steps between samples. None: the model's own limit.
        tolerance: the surrogate's largest misfit, in log-posterior units. None: 0.08 for up to
            six parameters, and 0.25 for the stricter, gradient-based measure used beyond.
        max_parameters: larger models are refused at once.
        design: a fixed `Ball`, or None to follow the posterior.
        importance_samples: use the paper's estimator of C, with this many samples.
        mean: the GP's mean. "linear" is the paper's interpolating GP.
        length_scales: the diagonal of D in exp(-x'Dx), as one number or one for each of the GP's
            inputs. None: fitted.
        coordinates: the map from an interval to the real line; "logit" is the paper's.
        tmcmc: a fixed `TMCMC` run, or None for the adaptive one.
        transport: "auto" learns a transport where the affine map from TMCMC is costly.
        transport_steps: optimizer steps for the learned transport.
        radii: fixed `Radii`, or None to choose them from the dimension.
        annulus_points: Monte Carlo points an annulus. None: from the dimension.
        proposal: within an annulus, "tilted" like a normal density, or "uniform".
        diffeomorphism: the paper's b, or None to leave it out.
        bound_margin: the factor by which the bounds on weights seen in an annulus are widened.
        chain: the perfect sampler, "rejection" or the paper's "split" chain.
        max_cost: expected moves a draw beyond which no draws are attempted.
        exact_sums: False treats C as unknown even where it could be summed.
        sampler: "perfect", or "chains" for a Markov chain of its own for each draw. "auto" picks
            by measured cost, unless a setting of the perfect sampler is changed.
        error: the standard error of a posterior mean, in sd, at which to stop simulating. None:
            0.0125 while that is cheap, and at most 0.024.
        max_seconds: an eager fit stops simulating after so long, and keeps what it has.
    """

    design_points: int | None = None
    samples: int = 40
    max_rounds: int = 16
    max_thinning: int | None = None
    tolerance: float | None = None
    max_parameters: int = MOST_PARAMETERS
    design: Ball | None = None
    importance_samples: int | None = None
    mean: Literal["simulated", "linear"] = "simulated"
    length_scales: Values = None
    coordinates: Literal["probit", "logit"] = "probit"
    tmcmc: TMCMC | None = None
    transport: Literal["auto", "learned", "affine"] = "auto"
    transport_steps: int = 1500
    radii: Radii | None = None
    annulus_points: int | None = None
    proposal: Literal["tilted", "uniform"] = "tilted"
    diffeomorphism: float | None = None
    bound_margin: float = 1.1
    chain: Literal["rejection", "split"] = "rejection"
    max_cost: float = 2000.0
    exact_sums: bool = True
    sampler: Literal["auto", "perfect", "chains"] = "auto"
    error: float | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        least = {"samples": 2, "max_rounds": 2, "max_parameters": 1, "transport_steps": 1}
        optional = {
            "design_points": 8,
            "max_thinning": 1,
            "importance_samples": 1,
            "annulus_points": 2,
        }
        least |= {name: n for name, n in optional.items() if getattr(self, name) is not None}
        for name, smallest in least.items():
            whole_number(name, getattr(self, name), smallest)
        _positive("bound_margin", self.bound_margin)
        _positive("max_cost", self.max_cost)
        for name in ("tolerance", "diffeomorphism", "error", "max_seconds"):
            if getattr(self, name) is not None:
                _positive(name, getattr(self, name))
        if self.length_scales is not None:
            for value in _as_tuple(self, "length_scales"):
                _positive("length_scales", value)
        for name, kind in (("design", Ball), ("tmcmc", TMCMC), ("radii", Radii)):
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"{name} must be a diisjax.{kind.__name__} or None.")
        _one_of("mean", self.mean, "simulated", "linear")
        _one_of("coordinates", self.coordinates, "probit", "logit")
        _one_of("transport", self.transport, "auto", "learned", "affine")
        _one_of("proposal", self.proposal, "tilted", "uniform")
        _one_of("sampler", self.sampler, "auto", "perfect", "chains")
        if not isinstance(self.exact_sums, bool):
            raise InputError(f"exact_sums must be True or False, not {self.exact_sums!r}.")
        _one_of("chain", self.chain, "rejection", "split")

    def changed(self, names: Iterable[str]) -> list[str]:
        """Those of the named settings that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    def __repr__(self) -> str:
        names = self.changed(field.name for field in dataclasses.fields(self))
        return f"Settings({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
