"""The Potts model on a rectangular lattice."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.families.lattices import colours, controls
from diisjax.families.lattices.sited import SitedModel, read_lattice
from diisjax.inputs import checks
from diisjax.modelling.model import Traits
from diisjax.modelling.parts import (
    Anchor,
    Identity,
    Joining,
    Padding,
    PathControls,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Bools, Floats, Ints, Real, certain

_MOST_SMOOTH = 4  # Colours up to which a lattice orders gradually.
_FROZEN_MARGIN = 6.0  # Leaves under e^-6 of the weight to lattices of more than one colour.


def _check_labels(labels: Ints, n_colors: int) -> None:
    if is_traced(labels):
        return
    found = set(np.unique(labels[~np.isnan(labels)]).tolist())
    codings = [set(range(n_colors)), set(range(1, n_colors + 1)), {-1, 1}]
    if not any(found <= coding for coding in codings):
        raise InputError(
            f"labels must be whole numbers from 0 to {n_colors - 1}, or from 1 to {n_colors}, but "
            f"it holds {len(found)} values, from {min(found):g} to {max(found):g}. "
            "Recode them, or raise n_colors."
        )


class _CouplingAlone(Form):
    """`HiddenPotts` puts further parameters behind the coupling, which the labels do not feel."""

    def natural(self, theta: Array) -> Array:
        return theta[:1]


class Potts(SitedModel):
    """log f = coupling * (the number of 4-neighbour pairs of equal colour).

    Args:
        labels: [rows, columns] of whole numbers, counted from 0 or from 1. NaN is a cell that
            was not seen.
        n_colors: how many colours are possible, whether they occur or not.
        periodic: whether opposite edges are neighbours.
        prior: NumPyro distributions by name. Default: `coupling` HalfNormal, with twice the
            critical coupling log(1 + sqrt(n_colors)) as its scale.
        mask: True for the cells that are no part of the region, such as the sea.
    """

    labels: Ints  # Negative where there is none.
    first_label: Floats
    observed: Floats
    prior: Prior
    n_colors: int = eqx.field(static=True)
    is_latent: bool = eqx.field(static=True)  # If so, the labels are only a start.
    by_site: ClassVar[dict[str, float]] = {"labels": -1}
    kind_of_values: ClassVar[str] = "labels"

    def __init__(
        self,
        labels: Ints,
        n_colors: int,
        periodic: bool = False,
        prior: GivenPrior = None,
        *,
        mask: Bools | None = None,
    ) -> None:
        self.n_colors = colours.checked_count(n_colors)
        labels, self.unseen, self.sites = read_lattice("labels", labels, periodic, mask)
        _check_labels(labels, n_colors)
        xp = numpy_for(labels)
        self.labels = xp.where(xp.isnan(labels), -1, xp.maximum(labels, 0))
        self.first_label = xp.asarray(self.labels.max() == n_colors, dtype=float)
        own, other, real = self.sites.pairs(labels.ravel())
        self.observed = checks.spoiled(xp.array([((own == other) & real).sum() / 2]), labels)
        defaults = {"coupling": dist.HalfNormal(2 * self._critical)}
        self.prior = build_prior([Parameter("coupling")], defaults, prior)
        self.is_held = self.is_latent = False

    @property
    def is_complete(self) -> bool:
        return self.unseen is None and not self.is_latent

    @property
    def traits(self) -> Traits:
        """With many colours, a phase takes long to form."""
        own = super().traits
        return own._replace(
            step_cost=own.step_cost * colours.relative_cost(self.n_colors), max_thinning=256
        )

    @property
    def path_controls(self) -> PathControls | None:
        """Each colour but one has its own set of them. The first set is not counted, since
        `step_cost` allows for cluster moves that most of the path does without."""
        sites, count = self.sites, self.n_colors
        if self.is_held or count > _MOST_SMOOTH or not controls.are_worth_it(sites):
            return None
        return PathControls(
            lambda theta: colours.control_variates(sites, count, theta[:, 0]),
            (count - 2) * controls.cost(sites),
        )

    @property
    def joining(self) -> Joining:
        return Joining(options=lambda: {"number of colours": str(self.n_colors)})

    @property
    def padding(self) -> Padding | None:
        """With many colours, the anchor must know that the sites form one whole lattice."""
        return None if self.n_colors > _MOST_SMOOTH else super().padding

    @property
    def _critical(self) -> Real:
        return colours.critical_coupling(self.n_colors, self.sites)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("equal neighbour pairs",)

    @property
    def data(self) -> Floats:
        return self.with_blanks(self.labels, self.unseen)

    @property
    def identity(self) -> Identity:
        labels = np.ravel(self.data)
        return Identity((np.nan_to_num(labels - np.nanmin(labels)), np.isnan(labels)))

    def describe(self) -> str:
        return "{} x {} lattice, {} colours".format(*self.labels.shape[-2:], self.n_colors)

    def guess(self) -> Array:
        """Exact on a tree, and never past the critical point."""
        seen = jnp.sum(self.labels >= 0) / jnp.sum(self.sites.is_site, dtype=int)
        pairs = jnp.maximum(self.sites.pair_count * seen**2, self.observed)
        odds = (self.observed + 0.5) / (pairs - self.observed + 0.5)
        return jnp.minimum(jnp.log(odds * (self.n_colors - 1)), 0.95 * self._critical)

    @property
    def form(self) -> Form:
        return _CouplingAlone()

    @property
    def anchor(self) -> Anchor:
        return self._uncoupled_or_frozen

    def _colours(self) -> Array:
        """[sites, 1], from 0, and negative where there is none."""
        return jnp.reshape(self.labels, (-1, 1)) - self.first_label

    def initial(self, key: rng.Key, start: Array) -> Array:
        seen = self._colours()
        noise = rng.integers(key, (len(seen), self.lanes), self.n_colors) * (
            (start == 3) if self.is_latent else (start != 2)
        )
        # Patches that are only a guess would take far longer to merge than one colour to melt.
        keep = ((start < 2) | self.is_held) & (seen >= 0) & (not self.is_latent)
        return self.sites.lay_out(jnp.where(keep, seen, noise), colours.BLANK)

    def kernel(self, theta: Array) -> Step:
        held = self.sites.lay_out(self._colours(), colours.BLANK) if self.is_held else None
        return colours.sweeps_and_clusters(self.sites, self.n_colors, theta[:, 0], held)

    def statistics(self, state: Array) -> Array:
        return colours.equal_pairs(self.sites, state)[:, None]

    def realize(self, state: Array) -> Array:
        return self.sites.read_out(state) + self.first_label.astype(jnp.int8)

    def _uncoupled_or_frozen(self, theta: Array) -> tuple[Array, Array]:
        """With many colours the ordering is abrupt, so an ordered lattice starts from frozen."""
        sites, log_colours = self.sites, math.log(self.n_colors)
        if self.is_held:
            return theta.at[0].set(0), jnp.sum(certain(self.unseen)) * log_colours
        count = jnp.sum(sites.is_site, dtype=int)
        is_whole = (count == len(sites.slot_of_site)) & bool(sites.lattice)  # One connected piece.
        is_ordered = is_whole & (self.n_colors > _MOST_SMOOTH) & (theta[0] > self._critical)
        frozen = jnp.maximum(theta[0], jnp.log(count * self.n_colors) + _FROZEN_MARGIN)
        log_c = jnp.where(is_ordered, frozen * sites.pair_count + log_colours, count * log_colours)
        return theta.at[0].set(is_ordered * frozen), log_c
