"""What the models on sites share: cells that were not seen, and cells outside the region."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from scipy import sparse

from diisjax.families.lattices import correlograms
from diisjax.families.lattices.sites import Sites
from diisjax.inputs import checks, graphs
from diisjax.modelling.model import FEW_LANES, MANY_LANES, Model, Traits
from diisjax.modelling.parts import (
    Display,
    Latent,
    Padding,
)
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import padded_to
from diisjax.runtime.staging import is_traced, numpy_for, on_host
from diisjax.runtime.types import Bools, Floats

_COARSE_SITES = 16  # They have no more states than a pool has samples.


def read_lattice(
    name: str, values: Floats, periodic: bool, mask: Bools | None
) -> tuple[Floats, Bools | None, Sites]:
    """The values, with NaN wherever there is none; where they are missing; and the sites."""
    array = checks.numeric(name, values, 2, may_be_missing=True)
    outside = None
    if mask is not None:
        if is_traced(mask, array):
            raise InputError("A lattice with a mask cannot be traced. Build the model outside jit.")
        outside = checks.two_valued("mask", checks.numeric("mask", mask, 2)) > 0
        if outside.shape != array.shape:
            raise InputError(f"mask has shape {outside.shape}, but {name} has {array.shape}.")
        array = np.where(outside, np.nan, array)
    unseen = checks.missing_in(name, array, outside)
    return array, unseen, Sites.on_lattice(array.shape, periodic, outside)


def permuted(ties: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    return ties[order][:, order]


def check_neighbours(
    name: str, ties: sparse.csr_array, unseen: sparse.csr_array, count: int
) -> None:
    if ties.shape[0] != count:
        raise InputError(f"{name} has {count} values, but the graph has {ties.shape[0]} nodes.")
    if unseen.nnz:
        raise InputError("graph has NaN (a missing value). Who neighbours whom must be known.")
    if not graphs.is_symmetric(ties):
        raise InputError(
            "graph must be undirected: its matrix is not symmetric. Pass A + A.T, or "
            "graph.to_undirected()."
        )


def _alike(models: Sequence["SitedModel"]) -> list[Model]:
    """The values of the sites become flat lists, with blanks at their ends."""
    layouts = {
        (
            own.sites.lattice,
            own.sites.chunk,
            own.sites.neighbours.shape,
            len(own.sites.slot_of_site),
        )
        for own in models
    }
    if len(layouts) == 1:
        return list(models)
    found: list[Model] = []
    for model, sites in zip(models, Sites.alike([own.sites for own in models]), strict=True):
        axes, fields = len(model.sites.lattice or (0,)), {}
        for name, blank in {**model.by_site, "unseen": False}.items():
            if (values := getattr(model, name)) is not None:
                flat = values.reshape(-1, *values.shape[axes:])
                fields[name] = padded_to(flat, sites.slot_of_site.shape, blank)
        for name in model.by_link:
            if (values := getattr(model, name)) is not None:
                fields[name] = padded_to(values, (len(sites.slot_of_site), sites.degree), 0)
        found.append(model.replaced(sites=sites, **fields))
    return found


class SitedModel(Model):
    sites: Sites
    unseen: Bools | None  # bool, in the data's shape. None if all were seen.
    is_held: bool = eqx.field(static=True)  # Whether chains hold the seen values still.
    # The fields that have a value for each site, each with the value that stands for none. The
    # first has the shape of a simulated data set. A model that lists none is never padded.
    by_site: ClassVar[dict[str, float]] = {}
    by_link: ClassVar[tuple[str, ...]] = ()  # Those with a value for each neighbour of each site.
    kind_of_values: ClassVar[str] = "binary"  # As `correlograms.curves` takes it.

    @property
    def traits(self) -> Traits:
        sites = self.sites
        cost = sites.slots * sites.degree * (0.002 if sites.lanes == FEW_LANES else 0.0008)
        # Held cells stop cluster moves, so an ordered patch of missing cells turns over slowly.
        most_thinning = 256 if self.is_held else 64
        return Traits(
            cost, sites.lanes, most_thinning, is_coarse=len(sites.slot_of_site) <= _COARSE_SITES
        )

    @property
    def latent(self) -> Latent | None:
        if self.unseen is None:
            return None
        return Latent(lambda: self, lambda: self.replaced(is_held=True), self.unseen.sum())

    @property
    def padding(self) -> Padding | None:
        """Large lattices keep their own layout, which saves more than it costs to compile."""
        if not self.by_site or self.sites.lanes != MANY_LANES:
            return None
        like = getattr(self, next(iter(self.by_site)))

        def trimmed(realized: Floats) -> Floats:
            return realized.reshape(len(realized), -1)[:, : like.size].reshape(-1, *like.shape)

        return Padding(None, _alike, trimmed)

    @property
    def display(self) -> Display:
        lags = functools.cache(lambda: correlograms.lags_of(on_host(self.sites)))

        def curves(data: Floats) -> dict[str, tuple[Floats, Floats]]:
            """Of an image's first channel."""
            values = np.asarray(data, float).reshape(len(self.sites.slot_of_site), -1)[:, 0]
            return correlograms.curves(lags(), values, self.kind_of_values)

        return Display(lambda: self.sites.is_site.sum(dtype=int), self._present, curves=curves)

    def with_blanks(self, values: Floats, unseen: Bools | None = None) -> Floats:
        """NaN outside the region, and where `unseen`. A traced region is taken to be whole."""
        blank = False if unseen is None else unseen
        if not is_traced(self.sites):
            outside = np.asarray(self.sites.is_site)[np.asarray(self.sites.slot_of_site), 0] == 0
            blank = blank | outside.reshape(self.sites.lattice) if outside.any() else blank
        return values if blank is False else numpy_for(values, blank).where(blank, np.nan, values)

    def _present(self, realized: Floats) -> Floats:
        return self.with_blanks(realized)
