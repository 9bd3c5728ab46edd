"""The Strauss point process in a rectangle."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from diisjax.families.points import interactions
from diisjax.families.points.cells import Grid
from diisjax.families.points.pattern_model import (
    LogScale,
    PatternModel,
    capacity_for,
    coordinates,
    shared_capacities,
    warn_of_pattern,
)
from diisjax.families.points.region import Region, rectangle
from diisjax.inputs import checks, windows
from diisjax.inputs.coordinate_systems import check_systems
from diisjax.modelling.learning import Built, Source
from diisjax.modelling.parts import (
    ImportanceSampler,
    Joining,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior, Parameter, Priors
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime import rng
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats, Real, Window

_PARAMETERS = [Parameter("beta", lowest=0), Parameter("gamma", lowest=0, highest=1)]


def _default_priors(count: int, area: Real) -> Priors:
    centre = numpy_for(area).log((count + 1) / area)
    return {"beta": dist.LogNormal(centre, 1.5), "gamma": dist.Uniform(0.0, 1.0)}


def _build(patterns: Sequence["Strauss"]) -> Built:
    """Only the default prior and the capacities are learned, so a model is its own reading."""
    counts, areas = [len(own.points) for own in patterns], [own.area for own in patterns]
    given = [
        None if own.capacity == capacity_for(len(own.points), None) else own.capacity
        for own in patterns
    ]
    fields: list[dict[str, object]] = []
    for own, capacity in zip(patterns, shared_capacities(counts, areas, given), strict=True):
        local = np.asarray(own.points - own.region.origin)
        grid = Grid.for_pattern(local, np.asarray(own.region.sides), own.radius, capacity)
        fields.append({"capacity": capacity, "grid": grid})
    return Built(fields, _PARAMETERS, _default_priors(sum(counts), sum(areas)))


class Strauss(PatternModel):
    """log f = n log(beta) + s log(gamma), where s counts the pairs at distance <= radius.

    Args:
        points: [n, 2] coordinates; n may be 0.
        radius: the interaction radius, in the coordinates' units.
        window: [[x0, x1], [y0, y1]]. No points exist outside it (a free boundary).
        prior: NumPyro distributions by name. Defaults: `beta` LogNormal(log((n + 1) / area),
            1.5), `gamma` Uniform(0, 1).
        capacity: the most points that a simulation can hold. By default it follows n. If it
            proves too small, an eager fit enlarges it, and a traced fit's report says so.
    """

    points: Floats
    radius: Floats
    window: Window
    observed: Floats
    prior: Prior
    capacity: int = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)

    def __init__(
        self,
        points: Floats,
        radius: Real,
        window: Window,
        prior: GivenPrior = None,
        *,
        capacity: int | None = None,
    ) -> None:
        self.points = coordinates(points)
        self.radius, self.window = checks.positive("radius", radius), windows.ranges(window)
        count = len(self.points)
        self.capacity = capacity_for(count, capacity)
        if not is_traced(self.points, self.window):
            windows.check_rectangle(self.points, self.window)
            check_systems({"points": points})
        if not is_traced(self.points, self.window, self.radius):
            warn_of_pattern(self.points, self.radius, self.region.sides)
        local = self.points - self.region.origin
        self.grid = Grid.for_pattern(local, self.region.sides, self.radius, self.capacity)
        xp = numpy_for(self.points, self.radius, self.window)
        self.observed = xp.append(count, self.interaction.total(self.points, self.marks))
        self.prior = build_prior(_PARAMETERS, _default_priors(count, self.area), prior)

    @property  # type: ignore[misc]
    def region(self) -> Region:  # type: ignore[override]
        return rectangle(self.window)

    @property  # type: ignore[misc]
    def interaction(self) -> interactions.Interaction:  # type: ignore[override]
        return interactions.within(self.radius[None])

    @property  # type: ignore[misc]
    def marks(self) -> np.ndarray:  # type: ignore[override]
        return np.zeros(len(self.points), np.int32)

    @property
    def mark_kinds(self) -> int:
        return 1

    @property
    def area(self) -> Real:
        return self.region.area

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("points", "close pairs")

    def guess(self) -> Array:
        count, pairs = self.observed
        chance = jnp.minimum(jnp.pi * self.radius**2 / self.area, 1)
        gamma = jnp.clip((pairs + 0.5) / (count * (count - 1) / 2 * chance + 1), 0.02, 0.9)
        return jnp.array([(count + 1) / self.area, gamma])

    @property
    def form(self) -> Form:
        return LogScale(0)

    @property
    def importance_sampler(self) -> ImportanceSampler:
        return self._importance_estimate

    @property
    def joining(self) -> Joining:
        def options() -> dict[str, str]:
            return {"radius": f"{float(self.radius):.10g}"}

        return Joining(Source(builder=_build, reading=self), options=options)

    def as_poisson(self, theta: Array) -> tuple[Array, Array]:
        count = self.point_count + 0.5
        return jnp.array([count / self.area, 1.0]), jnp.asarray(count - self.area)

    def _importance_estimate(self, key: rng.Key, theta: Array, samples: int) -> Array:
        """The envelope is the Poisson process with as many points, on average, as the data."""
        mean = max(len(self.points), 1)
        slots = int(mean + 10 * math.sqrt(mean) + 20)  # Exceeded with chance < 1e-20.
        cumulative = jax.scipy.special.gammaincc(np.arange(1.0, slots + 1), mean)
        reach = (self.region.sides / self.radius).astype(jnp.float32)[:, None]

        def statistics(index: Array) -> Array:
            alive = rng.uniform(rng.fold_in(key, index, 0)) > cumulative
            x, y = rng.uniform32(rng.fold_in(key, index, 1), (2, slots)) * reach
            close = ((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2 <= 1) & alive & alive[:, None]
            return jnp.array([alive.sum(), (close.sum(dtype=jnp.int32) - alive.sum()) / 2])

        eta = self.natural(theta) + jnp.array([jnp.log(self.area / mean), 0])
        weights = lax.map(statistics, jnp.arange(samples)) @ eta
        return jax.nn.logsumexp(weights) - np.log(samples) + mean - self.area

    def fields_for(self, interaction: interactions.Interaction, radius: float) -> dict[str, object]:
        return {"radius": np.float64(radius)}
