"""A noisy image over Potts labels that nobody sees."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.columns import codes
from diisjax.columns.stacking import split_like
from diisjax.families.lattices import colours
from diisjax.families.lattices.collapse import collapsed_share
from diisjax.families.lattices.latent_labels import Image, LabelsGivenImage, statistics_of_start
from diisjax.families.lattices.pixel_groups import first_labels
from diisjax.families.lattices.relabelling import Relabelled
from diisjax.families.lattices.segmentations import best_mode
from diisjax.families.lattices.sited import check_neighbours, permuted, read_lattice
from diisjax.families.lattices.sites import Sites
from diisjax.inputs import checks, graphs, labels
from diisjax.modelling.learning import Built, Source, require_same
from diisjax.modelling.parts import (
    Joining,
    Latent,
    Preparation,
    Risks,
    Step,
)
from diisjax.priors.distributions import GivenPrior, Parameter, Priors, numbered
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import is_eager, is_traced, numpy_for, on_host, stage
from diisjax.runtime.types import Bools, Floats, GraphLike, Real, TableLike

_SEPARATE_MODES = 1000  # Pixels. With fewer, the posterior mostly joins its modes.
_MOST_CHANNELS = 50
_SUMMARIES = ("mean of the pixels", "sd of the pixels", "rms step between neighbours")


@stage()
def _summaries(sites: Sites, images: Floats, is_seen: Bools) -> Array:
    """For [lanes, sites, channels]: what labels and noise together should reproduce."""
    images = jnp.swapaxes(images, 1, 2)
    mean = jnp.where(is_seen, images, 0).sum(2) / is_seen.sum()
    centred = jnp.where(is_seen, images - mean[..., None], 0)
    site = jnp.append(sites.site_of_slot, 0)
    own, other = site[:-1], site[sites.neighbours]
    real = (sites.neighbours < sites.slots) & is_seen[own] & is_seen[other]
    steps = ((centred[..., None, own] - centred[..., other]) ** 2 * real).sum((2, 3))
    spread = (centred**2).sum(2) / is_seen.sum()
    return jnp.concatenate([mean, spread**0.5, (steps / jnp.maximum(real.sum(), 1)) ** 0.5], 1)


def _on_graph(given: TableLike, values: Floats, graph: GraphLike) -> Sites:
    if values.ndim not in (1, 2):
        raise InputError(
            f"With a graph, the values are [sites] or [sites, channels], not {values.shape}. "
            "Flatten them, with .ravel() or .reshape(-1, channels)."
        )
    network, own = graphs.read_graph(graph), labels.along(given, 0)
    places = labels.order("image", own, graphs.names_for(network, own))
    check_neighbours("image", network.ties, network.unseen, len(values))
    return Sites.on_graph(
        network.ties if places is None else permuted(network.ties, np.argsort(places))
    )


def _read(
    given: TableLike, graph: GraphLike, periodic: bool, mask: Bools | None
) -> tuple[Floats, Sites]:
    """[..., channels]"""
    values = checks.numeric("image", given, None, may_be_missing=True)
    if graph is not None:
        if periodic or mask is not None:
            raise InputError("periodic and mask are for lattices. With a graph, change the graph.")
        checks.missing_in("image", values)
        values, sites = values.reshape(len(values), -1), _on_graph(given, values, graph)
    else:
        first, _, sites = read_lattice(
            "image", values[..., 0] if values.ndim == 3 else values, periodic, mask
        )
        values = values.reshape(*first.shape, -1)
        if mask is not None:
            values = np.where(checks.numeric("mask", mask, 2)[..., None] > 0, np.nan, values)
    if values.shape[-1] > _MOST_CHANNELS:
        raise InputError(
            f"The last axis counts as {values.shape[-1]} channels; the most is {_MOST_CHANNELS}. "
            "Keep some principal components. For a volume, pass its .ravel() with "
            "graph=graphs.grid(shape)."
        )
    for site in np.argwhere(np.isnan(values).any(-1) & ~np.isnan(values).all(-1))[:1]:
        raise InputError(f"Site {site.tolist()} lacks only some channels. Set all of them to NaN.")
    return values, sites


class _Noisy(NamedTuple):
    """The noise is made only when it is asked for."""

    labels: Array
    theta: Array
    key: rng.Key


def _parameters(channels: tuple[str, ...], count: int, shared_sd: bool) -> list[Parameter]:
    each = numbered(count)
    if len(channels) > 1:
        each = tuple(f"{k},{c}" for k in range(count) for c in channels)
    return [
        Parameter("coupling"),
        Parameter("mean", each, rising=len(channels) == 1),
        Parameter("sd", channels if shared_sd else each, lowest=0),
    ]


def _default_priors(pixels: Floats, count: int, critical: Real, sd_count: int) -> Priors:
    low, extent = (
        np.tile(x, count) if len(x) > 1 else x[0] for x in (pixels.min(0), np.ptp(pixels, axis=0))
    )
    log_sd = np.log(extent / (4 * count))
    return {
        "coupling": dist.HalfNormal(2 * critical),
        "mean": dist.Normal(low + extent / 2, extent / 2),
        "sd": dist.LogNormal(log_sd[:sd_count] if log_sd.ndim else log_sd, 1.0),
    }


def _learned(images: Sequence["HiddenPotts"], parameters: list[Parameter]) -> Built:
    """The first labels, the first guess and the default priors, from the pixels of all."""
    first, count = images[0], images[0].n_colors
    are_seen = [~np.isnan(own.pixels[:, 0]) for own in images]
    each = [np.asarray(own.pixels)[seen] for own, seen in zip(images, are_seen, strict=True)]
    pixels = np.concatenate(each)
    found = first_labels(pixels, count)
    means = np.array([pixels[found == k].mean(0) for k in range(count)])
    squares, extent = (pixels - means[found]) ** 2, np.ptp(pixels, axis=0)
    variances = np.array([squares[(found == k) | first.shared_sd].mean(0) for k in range(count)])
    critical = sum(colours.critical_coupling(count, own.sites) for own in images) / len(images)
    spreads = np.maximum(variances**0.5, 0.01 * extent / count)
    guess = first.joined(0.6 * critical, means, spreads)

    fields: list[dict[str, object]] = []
    its_labels = split_like(found, [len(own) for own in each])
    for image, is_seen, own_labels in zip(images, are_seen, its_labels, strict=True):
        start = np.zeros(image.start.shape)
        start[is_seen.reshape(start.shape)] = own_labels
        blank = np.zeros(1 + count * (1 + 2 * len(extent)))
        started = image.replaced(start=start, first_guess=guess, reference=blank)
        reference = np.asarray(statistics_of_start(started.given_image()))
        fields.append({"start": start, "first_guess": guess, "reference": reference})

    def adapted(prior: Prior) -> Prior:
        return prior if len(extent) == 1 or is_traced(prior) else Relabelled.of(prior, means)

    defaults = _default_priors(pixels, count, critical, parameters[2].size)
    return Built(fields, parameters, defaults, adapted=adapted)


def _build(images: Sequence["HiddenPotts"]) -> Built:
    """An image holds all that it was built from, and so is its own reading."""
    require_same("number of labels", [own.n_colors for own in images])
    require_same("number of channels", [own.channels for own in images])
    require_same("noise", [f"shared_sd={own.shared_sd}" for own in images])
    require_same("channels", [", ".join(own.prior.parameters[1].columns) for own in images])
    return _learned(images, list(images[0].prior.parameters))


class HiddenPotts(Image):
    """Potts labels that are never seen; a pixel with label k is Normal(mean_k, sd_k).

    Channels are independent given the label, and `mean` and `sd` run label by label. The labels
    rise in the first channel's mean, so label 0 is the darkest. `diisjax.impute` gives labels.

    Args:
        image: [rows, columns] or [rows, columns, channels], in any units; with `graph`, [sites] or
            [sites, channels]. NaN is a pixel that was not seen.
        n_colors: the number of labels.
        prior: NumPyro distributions by name. Defaults: `coupling` as for `Potts`; `mean` Normal
            about the middle of the channel's range, with half the range as its sd; `sd`
            LogNormal(log(range / (4 n_colors)), 1).
        periodic: whether opposite edges are neighbours.
        mask: True for the cells that are no part of the region.
        graph: who neighbours whom, as for `Autologistic`. `diisjax.graphs` builds the usual ones.
        shared_sd: whether all labels have one sd in each channel.
    """

    null_values: ClassVar[dict[str, float | None]] = {"mean": None, "sd": None}
    by_site: ClassVar[dict[str, float]] = {"image": np.nan, "start": 0}
    kind_of_values: ClassVar[str] = "measurements"

    def __init__(
        self,
        image: Floats,
        n_colors: int,
        prior: GivenPrior = None,
        *,
        periodic: bool = False,
        mask: Bools | None = None,
        graph: GraphLike | None = None,
        shared_sd: bool = False,
    ) -> None:
        if not is_eager(image):
            raise InputError("An image cannot be traced. Build the model outside jax.jit.")
        self.n_colors, self.shared_sd = colours.checked_count(n_colors), bool(shared_sd)
        values, self.sites = _read(image, graph, periodic, mask)
        self.image = values if values.shape[-1] > 1 else values[..., 0]
        self.unseen, self.is_held = None, False
        is_seen = ~np.isnan(values[..., 0])
        for channel in np.asarray(values[is_seen]).T:
            codes.warn_among_measurements("image", channel, may_be_missing=True)
        self.start = np.zeros(is_seen.shape)
        self.observed = np.asarray(_summaries(self.sites, self.pixels[None], is_seen.ravel()))[0]
        channels = checks.column_names(None if graph is None else image, values.shape[-1])
        built = _learned([self], _parameters(channels, self.n_colors, self.shared_sd))
        for name, value in built.fields[0].items():
            setattr(self, name, value)
        self.prior = built.prior(prior)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        if self.channels == 1:
            return _SUMMARIES
        return tuple(f"{name}, channel {c}" for name in _SUMMARIES for c in range(self.channels))

    def describe(self) -> str:
        shape = self.sites.lattice
        size = (
            f"{len(self.sites.slot_of_site)} sites"
            if shape is None
            else "{} x {} image".format(*shape)
        )
        return (
            f"{size}{f', {self.channels} channels' * (self.channels > 1)}, {self.n_colors} labels"
        )

    def _at_best_mode(self, key: rng.Key, communicator: Communicator) -> tuple["HiddenPotts", Real]:
        if self.sites.slots < _SEPARATE_MODES:
            return self, 0.0
        theta, found, elsewhere = best_mode(self.given_image(), communicator)
        own = self.replaced(first_guess=theta, start=found.clip(0).astype(float))
        if isinstance(self.prior, Relabelled):
            own = own.replaced(prior=dataclasses.replace(self.prior, centres=self.parts(theta)[1]))
        return own.replaced(reference=on_host(statistics_of_start(own.given_image()))), elsewhere

    @property
    def preparation(self) -> Preparation:
        choices = {name: getattr(self, name) for name in ("first_guess", "start", "reference")}
        return Preparation(self._at_best_mode, choices, lambda saved: self.replaced(**saved))

    @property
    def joining(self) -> Joining:
        return Joining(Source(builder=_build, reading=self))

    @property
    def latent(self) -> Latent:
        return Latent(self.labels_alone, self.given_image)

    @property
    def risks(self) -> Risks:
        return Risks(other_modes=collapsed_share)

    def given_image(self) -> LabelsGivenImage:
        return LabelsGivenImage.from_fields(**vars(self) | {"observed": self.reference})

    def initial(self, key: rng.Key, start: Array) -> _Noisy:
        theta = jnp.tile(self.guess(), (self.lanes, 1))
        return _Noisy(self.labels_alone().initial(key, start), theta, jnp.asarray(key))

    def kernel(self, theta: Array) -> Step:
        relabel = self.labels_alone().kernel(theta)
        return lambda key, state: _Noisy(
            relabel(rng.fold_in(key, 0), state.labels), theta, rng.fold_in(key, 1)
        )

    def statistics(self, state: _Noisy) -> Array:
        images = self.realize(state).reshape(self.lanes, *self.pixels.shape)
        return _summaries(self.sites, images, ~jnp.isnan(self.pixels[:, 0]))

    def realize(self, state: _Noisy) -> Array:
        which, (_, mean, sd) = (
            jnp.maximum(self.sites.read_out(state.labels), 0),
            self.parts(state.theta),
        )
        noise = rng.normal(state.key, (*which.shape, self.channels))
        values = jax.vmap(take)(mean, which) + jax.vmap(take)(sd, which) * noise
        return values.reshape(self.lanes, *self.image.shape)

    def _present(self, realized: Floats) -> Floats:
        if self.channels == 1:
            return self.with_blanks(realized)
        xp = numpy_for(realized, self.sites)
        return xp.moveaxis(self.with_blanks(xp.moveaxis(realized, -1, 0)), 0, -1)
