"""A network of items of several kinds: ratings beside measurements, counts and categories."""

import collections
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from diisjax.columns.spelling import listed
from diisjax.columns.stacking import split_like
from diisjax.families.answers import labels
from diisjax.families.answers.kinds import Count, Kind, Nominal, Ordinal
from diisjax.families.answers.layout import Layout, layout_of
from diisjax.families.answers.mixed_reading import (
    GivenKinds,
    GivenRanges,
    MixedAnswers,
    read_mixed,
    scales_of,
)
from diisjax.families.answers.reading import warn_of_items
from diisjax.families.answers.scales import shown_as
from diisjax.families.answers.table import AnswerTable, table_fields
from diisjax.modelling.learning import Built, build_alone
from diisjax.modelling.parts import Identity
from diisjax.priors.distributions import GivenPrior, Priors
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats, Ints, TableLike

_MOST_SCORES = 128  # The simulator's code grows with their number.
# In sd. Further from 0, a value and its square are too nearly proportional for float32.
_MOST_OFFSET = 30
_OWN_SD = 5.0  # Of a log odds, a priori. It leaves room to offset the interactions.
# Two measurements with a partial correlation of 0.8 have an interaction of over 2 per sd, and
# precisions of about 3. The default priors hardly shrink those.
_CONTINUOUS_SD, _MEAN_PRECISION = 2.5, 10.0
MEASUREMENTS = "measurements, in sd from the mean"
HALF_SDS = 8  # The bins of their histogram on either side of the mean.


def _moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and sd over its given values. A constant one gets the sd 1."""
    xp = numpy_for(values)
    weights, values = weights[:, None] * ~xp.isnan(values), xp.nan_to_num(values)
    counts = xp.maximum(weights.sum(0), 1e-9)
    means = (weights * values).sum(0) / counts
    variances = (weights * (values - means) ** 2).sum(0) / xp.maximum(counts - 1, counts / 2)
    return means, xp.where(variances > 0, variances, 1) ** 0.5


def _default_priors(layout: Layout, means: Floats, spreads: Floats) -> Priors:
    """They are the same in any units. `spreads` are 1 for the items that have none."""
    xp, has_units = numpy_for(means), np.array([kind.has_units for kind in layout.kinds])
    # An interaction with an item that is far from 0 needs a larger threshold to offset it.
    offset = 1 + (xp.abs(means) / spreads * has_units).max()
    widths = collections.defaultdict(list)
    for item, place in layout.own_parameters:
        own = layout.kinds[item].own(spreads[item])[place]
        widths[own.name].append(own.width)
    defaults = {
        name: dist.Gamma(1.0, 1 / (_MEAN_PRECISION * xp.array(own)))
        if name == "precision"
        else dist.Normal(0.0, _OWN_SD * offset * xp.array(own))
        for name, own in widths.items()
    }
    first, second = layout.scores.items[[layout.first, layout.second],]
    are_continuous = np.isin(first, layout.continuous) & np.isin(second, layout.continuous)
    sd = np.where(are_continuous, _CONTINUOUS_SD, 1) / (spreads[first] * spreads[second])
    return defaults | {"interaction": dist.Normal(0.0, sd)}


def _check_size(layout: Layout, items: Sequence[str], means: Floats, sds: Floats) -> None:
    if layout.score_count > _MOST_SCORES:
        raise InputError(
            f"The items and the levels of the nominal ones number {layout.score_count}, above the "
            f"limit of {_MOST_SCORES}. Merge some levels, or leave out some items."
        )
    for item in () if is_traced(means) else layout.continuous.tolist():
        if abs(means[item]) > _MOST_OFFSET * sds[item]:
            raise InputError(
                f"The mean of {items[item]!r} lies {abs(means[item]) / sds[item]:.0f} sd from 0, "
                "so its location and its precision can hardly be told apart. Centre it, or leave "
                "standardize=True."
            )


def _build(tables: Sequence[MixedAnswers]) -> Built:
    scales = scales_of(tables)
    items, (kinds, levels, columns) = tuple(scales), zip(*scales.values(), strict=True)
    xp, layout, standardize = numpy_for(columns), layout_of(kinds), tables[0].standardize
    values = xp.column_stack(columns)
    weights = [np.ones(own.row_count) if own.weights is None else own.weights for own in tables]
    means, sds = _moments(values, np.concatenate(weights))

    is_standardized = np.equal(layout.sizes, 0) & standardize
    centres, units = xp.where(is_standardized, means, 0), xp.where(is_standardized, sds, 1)
    values, means, sds = (values - centres) / units, (means - centres) / units, sds / units
    _check_size(layout, items, means, sds)
    spreads = xp.where(np.array([kind.has_units for kind in kinds]), sds, 1)

    shared = {"levels": levels, "centres": centres, "units": units, "spreads": spreads}
    shared["is_standardized"] = standardize
    parts = [values] if len(tables) == 1 else split_like(values, [len(own) for own in weights])
    fields = [
        table_fields(items, kinds, own, table.weights) | shared
        for own, table in zip(parts, tables, strict=True)
    ]
    learned = (
        kinds,
        levels,
        () if is_traced(values) else np.array([centres, units], "f4").tolist(),
    )
    parameters = labels.parameters_of(layout, items, levels)
    return Built(fields, parameters, _default_priors(layout, means, spreads), str(learned))


class MixedNetwork(AnswerTable):
    """log f = sum over rows of sum(threshold_i[x_i]) + sum(location_i y_i - precision_i y_i^2 / 2)
    + sum(interaction_ij v_i v_j), for discrete items x, continuous items y and any values v.

    Discrete items count from 0. A nominal item has a 0/1 value v for each level but the first, and
    `SpikeAndSlab` selects its interactions with another item as one. Parameters run in the order of
    the columns, and pairs as in `numpy.triu_indices`. The prior is cut off where the continuous
    items' precision matrix is not positive definite.

    Args:
        responses: [respondents, items], as a data frame, a dict of columns or an array. NaN is a
            missing value.
        kinds: a list, or a dict by name, of "binary", "ordinal", "blume-capel", "count", "nominal"
            and "continuous". One that is left out follows from its column, and the summary says
            how.
        prior: NumPyro distributions by name. The defaults follow the items' standard deviations;
            `prior_table()` shows them.
        names: the items' labels. By default, the columns' names.
        standardize: whether each continuous item is taken in standard deviations from its mean.
        weights: one for each row, which multiplies its log likelihood.
        ranges: by name, the lowest and the highest value of a discrete item. By default they are
            those of its answers, but a count starts at 0. A count is truncated at the highest.

    In a `Joint`, the kinds, scales and standardization are those of all the tables together.
    """

    null_values: ClassVar[dict[str, float | None]] = {"precision": None}

    levels: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # As in `Scale`, for each item.
    # A continuous item's value in the model is (its value in the data - centre) / unit.
    centres: Floats
    units: Floats
    spreads: Floats  # The sd of each item that has units, in the model's values; else 1.
    is_standardized: bool = eqx.field(static=True)

    def __init__(
        self,
        responses: TableLike,
        kinds: GivenKinds = None,
        prior: GivenPrior = None,
        *,
        names: Sequence[str] | None = None,
        standardize: bool = True,
        weights: TableLike | None = None,
        ranges: GivenRanges = None,
    ) -> None:
        table = read_mixed(responses, kinds, names, ranges, standardize, weights)
        build_alone(self, _build, table, prior)
        columns = [column.values for column in table.columns.values()]
        warn_of_items(numpy_for(columns).column_stack(columns), list(table.columns))

    def statistics_of(self, items: Sequence[str]) -> tuple[str, ...]:
        return labels.statistics_of(self.layout, items, self.levels)

    def _described(self, kind: Kind, levels: Sequence[str]) -> str:
        if not kind.size:
            return "Continuous, standardized" if self.is_standardized else "Continuous"
        if isinstance(kind, Count):
            return f"Count, truncated at {levels[-1]}"
        if isinstance(kind, Nominal):
            return f"Nominal, with {listed(levels[1:], kind.most)} against {levels[0]}"
        return f"{kind.name.title()}, from {levels[0]} to {levels[-1]}"

    @property
    def notes(self) -> tuple[str, ...]:
        alike = collections.defaultdict(list)
        for item, kind, levels in zip(self.items, self.kinds, self.levels, strict=True):
            alike[self._described(kind, levels)].append(item)
        return *(f"{text}: {', '.join(items)}." for text, items in alike.items()), *super().notes

    @property
    def edge_units(self) -> Floats:
        return self.spreads

    @property
    def identity(self) -> Identity:
        """Two models may take an item as different discrete kinds, and still be compared. But the
        evidence of a continuous item is a density, and that of a discrete one a probability."""
        return self._identity(self.data, np.equal(self.sizes, 0))

    def _log_bases(self) -> Floats:
        """The density is that of the data in its own units."""
        return super()._log_bases() - self.is_seen @ numpy_for(self.units).log(self.units)

    def _present(self, realized: Floats) -> Floats:
        xp, columns = numpy_for(realized, self.units), []
        for item, levels in enumerate(self.levels):
            own = realized[..., item]
            if levels:
                columns.append(xp.asarray(shown_as(levels))[own.astype(int)])
            else:
                columns.append(self.centres[item] + self.units[item] * own.astype(float))
        return xp.stack(columns, -1)

    def _histograms(self, data: Floats) -> dict[str, Floats]:
        """What the model's statistics do not fix: the ratings' total, and the shapes of the items
        that have only one or two parameters."""
        found: dict[str, Floats] = {}
        ratings = [k for k, kind in enumerate(self.kinds) if isinstance(kind, Ordinal)]

        def counted(item: int) -> Ints:
            return (data[:, item, None] == shown_as(self.levels[item])).argmax(1)

        if len(ratings) > 1:
            scores = np.sum([counted(item) for item in ratings], 0)
            highest = sum(self.sizes[item] - 1 for item in ratings)
            found["total score"] = self._counts_of(scores, highest + 1)
        for item, (name, kind) in enumerate(zip(self.items, self.kinds, strict=True)):
            if kind.size and kind.has_units:
                found[f"{name}, counted from 0"] = self._counts_of(counted(item), kind.size)
        if len(own := self.layout.continuous):
            means = self.centres + self.units * self._mean(self.responses)
            standard = ((data - means) / (self.units * self.spreads))[:, own]
            bins = np.clip(np.rint(2 * standard), -HALF_SDS, HALF_SDS).astype(int) + HALF_SDS
            each = [self._counts_of(one, 2 * HALF_SDS + 1) for one in bins.T]
            found[MEASUREMENTS] = np.sum(each, 0)
        return found
