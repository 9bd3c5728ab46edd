"""The choices that `fit` and `sample` make, as one immutable value."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

import jax

from diisjax.inference.paper.values import TMCMC, Ball, Radii
from diisjax.inference.setting_checks import check_one_of, check_positive, store_as_tuple
from diisjax.inputs.checks import whole_number
from diisjax.modelling.model import MOST_PARAMETERS
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Values


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """None of these has to be set. A report that is not ok names the one that helps.

    A setting that chooses a method which the fit cannot use draws a warning.

    Attributes:
        error: the standard error of a posterior mean, in posterior sd, at which to stop simulating.
            The report then accepts this error and no larger one. With None, the aim is 0.0125 while
            that is cheap and at most 0.024, and the report accepts 0.04.
        max_seconds: outside `jax.jit`, the fit stops simulating after so long, and keeps what it
            has.
        max_rounds: the most rounds of simulating, fitting a surrogate and validating it.
        max_thinning: the most simulator steps between two samples. None: the model's own limit.
        design_points: how many parameter values are simulated in a round, with four chains at each.
            None: 16 to 256 or more, by the route and by the cost of simulating.
        samples: how many are kept from each chain in a round. Some routes keep a share of them.
        tolerance: the surrogate's largest misfit, in units of log posterior. None: 0.08 for up to
            six parameters, and 0.25 for the stricter measure on gradients that is used beyond. For
            a quadrature, it limits the change under a finer rule, and None is 0.03.
        exact_sums: True sums the normalizer C wherever that is possible, and no costlier than a
            surrogate that is as exact as `error` asks. False always simulates it.
        sampler: "perfect", or "chains" for a Markov chain of its own for each draw. "auto" picks by
            measured cost, unless `tmcmc`, `transport`, `radii`, `proposal`, `diffeomorphism` or
            `chain` chooses a method that only the perfect sampler has.
        max_cost: the expected moves for one draw beyond which no draws are attempted. A tenth of it
            applies once the surrogate has failed its checks.
        max_parameters: a model with more is refused at once.
        transport: the perfect sampler's map from a normal to the posterior. "auto" learns one where
            the affine map would be costly.
        transport_steps: the optimizer's steps in learning that map.
        annulus_points: the Monte Carlo points that measure each annulus. None: by the dimension.
        bound_margin: the factor that widens the bounds on the weights seen in an annulus. A larger
            one is safer, and costs as many times more moves.
        design: the paper's fixed `Ball`, or None for a design that follows the posterior. Like the
            next three, it makes the surrogate a Gaussian process, as in the paper.
        importance_samples: estimate C by the paper's importance sampler, with so many samples.
        mean: the mean function of the Gaussian process. "linear" is the paper's, and interpolates.
        length_scales: the diagonal of D in the correlation exp(-x'Dx), as one number or as one for
            each input of the Gaussian process. None: they are fitted.
        coordinates: the map from an interval to the real line. "logit" is the paper's.
        tmcmc: the paper's fixed `TMCMC` run, or None for the adaptive population.
        radii: the paper's fixed `Radii`, or None to choose them from the dimension.
        proposal: within an annulus, "tilted" like a normal density, or the paper's "uniform".
        diffeomorphism: the paper's b, or None to leave that map out.
        chain: the perfect sampler's kind, "rejection" or the paper's "split" chain.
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
        check_positive("bound_margin", self.bound_margin)
        check_positive("max_cost", self.max_cost)
        for name in ("tolerance", "diffeomorphism", "error", "max_seconds"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.length_scales is not None:
            for value in store_as_tuple(self, "length_scales"):
                check_positive("length_scales", value)
        for name, kind in (("design", Ball), ("tmcmc", TMCMC), ("radii", Radii)):
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"{name} must be a diisjax.{kind.__name__} or None.")
        check_one_of("mean", self.mean, "simulated", "linear")
        check_one_of("coordinates", self.coordinates, "probit", "logit")
        check_one_of("transport", self.transport, "auto", "learned", "affine")
        check_one_of("proposal", self.proposal, "tilted", "uniform")
        check_one_of("sampler", self.sampler, "auto", "perfect", "chains")
        if not isinstance(self.exact_sums, bool):
            raise InputError(f"exact_sums must be True or False, not {self.exact_sums!r}.")
        check_one_of("chain", self.chain, "rejection", "split")

    def changed(self, names: Iterable[str]) -> list[str]:
        """Those of the named settings that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    def __repr__(self) -> str:
        names = self.changed(field.name for field in dataclasses.fields(self))
        return f"Settings({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
