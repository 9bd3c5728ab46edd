"""How each normalizer of a model is found: by an exact sum, or by which route of simulation."""

import dataclasses

from diisjax.inference.error_aim import effort_for
from diisjax.inference.paper.choices import wants_gaussian_process
from diisjax.inference.settings import Settings
from diisjax.modelling.model import Model
from diisjax.modelling.parts import ExactSum, Rows
from diisjax.modelling.reduction import Summed, reduced
from diisjax.normalizer import hinges, moments, pooled, quadratic, rows
from diisjax.normalizer.batches import CHAINS
from diisjax.normalizer.route import Route, Workload
from diisjax.runtime.linalg import rounded_up
from diisjax.runtime.types import certain
from diisjax.simulation.chains import POINTS_STEP, state_bytes

# Under a prior that may have several modes, reweighting takes this many times its usual samples,
# since the error in log C adds up along the way between the modes.
_BETWEEN_MODES = 4
# A small `Settings.error` raises the samples or the points, up to these limits. Beyond them the
# memory and the time to fit grow faster than the gain, and longer chains serve instead.
_MOST_TIMES_SAMPLES = 4
_MOST_POINTS = 2048
# The time to simulate and fit a surrogate, about 8 seconds with compiling, in microseconds for each
# of the 200,000 or so gradients that 10,000 draws take. A higher value favours exact sums.
_COST_OF_FITTING = 40.0
# A sum gives way only with so many rows for each parameter. With 1.4, the surrogate moved the worst
# of 231 posterior means by 0.04 sd. A higher value keeps more sums, which may take minutes.
_ROWS_EACH = 2


def workload_of(model: Model) -> Workload:
    traits, form = model.traits, model.form
    workload = Workload(
        size=reduced(model).natural_size,
        step_cost=traits.step_cost,
        state_bytes=0.0,
        is_complete=model.is_complete,
        is_exponential=form.is_exponential,
        is_linear=form.is_linear,
        is_coarse=traits.is_coarse,
        has_extremes=traits.has_extremes,
        has_controls=model.control_variates is not None,
    )
    return workload._replace(state_bytes=state_bytes(model)) if workload.is_costly else workload


def _by_statistics(workload: Workload, statistics: int, needs_gp: bool) -> type[Route]:
    """Reweighting suits few parameters, hinges some tens, and moments any number. Hinges have no
    Gaussian process, which some of the paper's choices need."""
    can_keep_samples = workload.is_linear or statistics <= pooled.MOST_UNSUMMARIZED or needs_gp
    if can_keep_samples and workload.size <= pooled.most_parameters(workload, needs_gp):
        return pooled.Pooled
    most = hinges.MOST_COSTLY_PARAMETERS if workload.is_costly else hinges.MOST_PARAMETERS
    return hinges.Hinged if workload.size <= most and not needs_gp else moments.Moments


def _sized(route: Route, model: Model, settings: Settings, simulated: int) -> Route:
    """With its usual size adapted to the settings. `simulated` counts the simulated normalizers."""
    workload = route.workload
    points, share = route.usual_size(workload)
    if route.pools:
        # Longer chains make their means as exact as we like, but reweighting needs more samples.
        if not model.prior.is_plain:
            share *= _BETWEEN_MODES
        if not workload.is_costly:  # The variances of two normalizers add up.
            share *= simulated
        share *= min(effort_for(settings.error), _MOST_TIMES_SAMPLES)
    else:
        # A misfit in the shape of the surrogate averages out only over more points.
        is_rough = workload.is_costly and not workload.has_controls
        wanted = int(points * effort_for(settings.error, is_rough))
        points = max(points, min(wanted, _MOST_POINTS, route.most_gradients // workload.size))
    # Whole blocks of chains; and at least 4 points, as a design alternates among four kinds.
    step = POINTS_STEP if settings.design_points else max(model.lanes // CHAINS, 4)
    return dataclasses.replace(
        route,
        points=rounded_up(settings.design_points or points, step),
        samples=max(rounded_up(int(settings.samples * share), 2), 2),  # A run has two halves.
    )


def _with_fewer_rows(model: Model) -> Model:
    """Without a pseudo-likelihood, the search for the posterior needs whole data sets."""
    own_rows = certain(model.independent_rows)
    if model.pseudo_likelihood is None:
        return model
    return own_rows.with_fewer(rows.ByRows.wanted_share(own_rows.sizes))


def _by_rows(model: Model, own_rows: Rows, settings: Settings) -> rows.ByRows:
    maps, sizes = own_rows.groups.maps, own_rows.sizes
    fewer = _with_fewer_rows(model)
    workload = workload_of(fewer)._replace(is_complete=model.is_complete)
    return rows.ByRows(
        workload if maps is None else workload._replace(size=maps.shape[-1]),
        0,
        0,
        groups=own_rows.groups,
        kinds=own_rows.kinds,
        fewest_rows=min(sizes),
        effort=effort_for(settings.error, is_costly=True),
        row_share=sum(certain(fewer.independent_rows).sizes) / sum(sizes),
    )


def simulated_for(route: Route, model: Model) -> Model:
    """The model whose chains run for this route. It has fewer rows, if the route needs no more."""
    return _with_fewer_rows(model) if isinstance(route, rows.ByRows) else model


def _route(model: Model, settings: Settings, most_missing: float | None) -> Route:
    """Not yet sized. `most_missing` is that of `Latent` for a numerator, and else None."""
    own_rows, needs_gp = model.independent_rows, wants_gaussian_process(settings)
    if own_rows is not None and not needs_gp:
        return _by_rows(model, own_rows, settings)
    workload, is_numerator = workload_of(model), most_missing is not None
    kind = _by_statistics(workload, model.observed.shape[-1], needs_gp)
    is_nearly_complete = most_missing is not None and most_missing <= quadratic.MOST_MISSING
    if is_nearly_complete and workload.is_exponential and not needs_gp:
        kind = quadratic.NearlyComplete
    return kind(workload, 0, 0, settings.length_scales, is_numerator)


def _is_cheaper(route: Route, exact: ExactSum, settings: Settings) -> bool:
    """Whether a surrogate is sure to do, and saves more in the draws than it takes to fit.

    With few rows for each parameter, the posterior is too wide to be sure of that.
    """
    saving = exact.cost - _COST_OF_FITTING * effort_for(settings.error)
    if isinstance(route, rows.ByRows):
        return route.fewest_rows >= _ROWS_EACH * route.workload.size and saving > route.cost
    return isinstance(route, quadratic.NearlyComplete) and saving > 0


def is_summed(model: Model, settings: Settings) -> bool:
    """Whether the normalizer C of this model may be an exact sum, and need not be simulated."""
    return settings.exact_sums and model.exact_sum is not None


def ways_for(model: Model, settings: Settings, by_cost: bool = True) -> tuple[Route | Summed, ...]:
    """For the denominator of the likelihood, and for any numerator.

    Each is summed if it can be, unless simulating is cheaper and the choice is `by_cost`.
    `Settings.exact_sums` speaks of the denominator alone.
    """
    normalized, latent = model.normalized(), model.latent
    shares = [None] if latent is None else [None, latent.most_missing]
    routes: list[Route | None] = []
    for own, share in zip(normalized, shares, strict=True):
        exact = own.exact_sum if settings.exact_sums or share is not None else None
        is_over_surrogate = any(route is not None for route in routes)
        if exact is None or exact.is_too_slow or (exact.has_poles and is_over_surrogate):
            routes.append(_route(own, settings, share))
        elif by_cost and exact.cost > _COST_OF_FITTING:
            route = _route(own, settings, share)
            routes.append(route if _is_cheaper(route, exact, settings) else None)
        else:
            routes.append(None)
    simulated = sum(route is not None for route in routes)
    return tuple(
        Summed() if route is None else _sized(route, simulated_for(route, own), settings, simulated)
        for route, own in zip(routes, normalized, strict=True)
    )
