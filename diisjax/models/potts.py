"""The Potts model on a rectangular lattice."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from diisjax import rng
from diisjax.errors import InputError
from diisjax.linalg import take
from diisjax.models import checks
from diisjax.models.base import LANES, Model, Step
from diisjax.models.prior import Parameter, Prior, Priors
from diisjax.models.sites import Sites
from diisjax.staging import is_traced, numpy_for

_MOST_COLORS = 64  # So that the sum of two colours fits an int8.
_BLANK = -1


def _check_labels(labels: Any, n_colors: int) -> None:
    if is_traced(labels):
        return
    found = set(np.unique(labels).tolist())
    codings = [set(range(n_colors)), set(range(1, n_colors + 1)), {-1, 1}]
    if not any(found <= coding for coding in codings):
        raise InputError(
            f"labels must be whole numbers from 0 to {n_colors - 1}, or from 1 to {n_colors}, but "
            f"it holds {len(found)} values, from {min(found):g} to {max(found):g}. "
            "Recode them, or raise n_colors."
        )


class Potts(Model):
    """log f = coupling * (the number of 4-neighbour pairs of equal colour).

    Args:
        labels: [rows, columns] of whole numbers, counted from 0 or from 1.
        n_colors: how many colours are possible, whether they occur or not.
        periodic: whether opposite edges are neighbours.
        prior: NumPyro distributions by name. Default: `coupling` HalfNormal, with twice the
            critical coupling log(1 + sqrt(n_colors)) as its scale.
    """

    labels: Any
    first_label: Any
    sites: Sites
    observed: Any
    prior: Prior
    n_colors: int = eqx.field(static=True)

    def __init__(
        self, labels: Any, n_colors: int, periodic: bool = False, prior: Priors | None = None
    ) -> None:
        self.n_colors = checks.whole_number("n_colors", n_colors, 2)
        if n_colors > _MOST_COLORS:
            raise InputError(f"n_colors is {n_colors}; the most is {_MOST_COLORS}. Merge colours.")
        labels = checks.numeric("labels", labels, 2)
        _check_labels(labels, n_colors)
        xp = numpy_for(labels)
        self.labels = xp.maximum(labels, 0)
        self.first_label = xp.asarray(labels.max() == n_colors, dtype=float)
        self.sites = Sites.on_lattice(labels.shape, periodic)
        own, other, real = self.sites.pairs(labels.ravel())
        self.observed = xp.array([((own == other) & real).sum() / 2])
        defaults = {"coupling": dist.HalfNormal(2 * self._critical)}
        self.prior = Prior.build([Parameter("coupling")], defaults, prior)

    @property
    def _critical(self) -> float:
        return math.log1p(self.n_colors**0.5)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("equal neighbour pairs",)

    @property
    def data(self) -> Any:
        return self.labels

    def describe(self) -> str:
        return "{} x {} lattice, {} colours".format(*self.labels.shape[-2:], self.n_colors)

    def guess(self) -> Array:
        """Exact on a tree, and never past the critical point."""
        pairs = jnp.sum(self.sites.neighbours < self.sites.slots) / 2
        odds = (self.observed + 0.5) / (pairs - self.observed + 0.5)
        return jnp.minimum(jnp.log(odds * (self.n_colors - 1)), 0.95 * self._critical)

    def initial(self, key: rng.Key, start: Array) -> Array:
        observed = self.labels.reshape(-1, 1) - self.first_label
        noise = rng.integers(key, (len(observed), LANES), self.n_colors)
        return self.sites.lay_out(jnp.where(start < 2, observed, noise * (start - 2)), _BLANK)

    def _another(self, key: rng.Key, colours: Array, shape: tuple[int, ...]) -> Array:
        """A different colour, uniformly."""
        if self.n_colors == 2:
            return 1 - colours
        moved = colours + 1 + (rng.uniform32(key, shape) * (self.n_colors - 1)).astype(jnp.int8)
        return jnp.where(moved >= self.n_colors, moved - self.n_colors, moved)

    def kernel(self, theta: Array) -> Step:
        sites, coupling = self.sites, theta[:, 0].astype(jnp.float32)
        use_clusters = jnp.mean(coupling) > 0.7 * self._critical
        bond_probability = -jnp.expm1(-coupling)

        def heat_bath(key: rng.Key, state: Array, start: Array) -> Array:
            """Between the present colour and one other, so the cost is the same for any number."""
            # A gather: a slice would fuse with the update in place, which XLA does not vectorize.
            old = take(state, sites.part(np.arange(sites.slots, dtype=np.int32), start))
            new = self._another(rng.fold_in(key, 0), old, old.shape)
            loss = sites.around(
                state, start, lambda other: (other == old).astype(jnp.int8) - (other == new)
            )
            odds_against = jnp.exp(coupling * loss.astype(jnp.float32))
            change = rng.uniform32(key, old.shape) * (1 + odds_against) < 1
            return jnp.where(change & (old != _BLANK), new, old)

        def recolour_cluster(key: rng.Key, state: Array) -> Array:
            def equal_bonds(k: Array) -> Array:
                return jnp.where(
                    state[:-1] == take(state, sites.neighbours[k]), bond_probability, 0
                )

            inside = sites.cluster(rng.fold_in(key, 0), equal_bonds) & (coupling >= 0)
            return jnp.where(inside, self._another(rng.fold_in(key, 1), state, (LANES,)), state)

        def step(key: rng.Key, state: Array) -> Array:
            state = sites.sweep(rng.fold_in(key, 0), state, heat_bath)
            return lax.cond(
                use_clusters, recolour_cluster, lambda _, state: state, rng.fold_in(key, 1), state
            )

        return step

    def statistics(self, state: Array) -> Array:
        own = state[:-1]
        equal = self.sites.around(state, term=lambda other: (other == own) & (own != _BLANK))
        return equal.sum(0, dtype=jnp.int32)[:, None].astype(float) / 2

    def realize(self, state: Array) -> Array:
        return self.sites.read_out(state) + self.first_label.astype(jnp.int8)
