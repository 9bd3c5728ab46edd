"""How each normalizer of a model is found: by an exact sum, or by which route of simulation."""

import dataclasses

from diisjax.inference.error_aim import effort_for
from diisjax.inference.paper.choices import wants_gaussian_process
from diisjax.inference.settings import Settings
from diisjax.modelling.model import Model
from diisjax.modelling.reduction import Summed, reduced
from diisjax.normalizer import hinges, moments, pooled, rows
from diisjax.normalizer.batches import CHAINS
from diisjax.normalizer.route import Route, Workload
from diisjax.runtime.linalg import rounded_up
from diisjax.simulation.chains import POINTS_STEP, state_bytes

# Under a prior that may have several modes, reweighting takes this many times its usual samples,
# since the error in log C adds up along the way between the modes.
_BETWEEN_MODES = 4
# A small `Settings.error` raises the samples or the points, up to these limits. Beyond them the
# memory and the time to fit grow faster than the gain, and longer chains serve instead.
_MOST_TIMES_SAMPLES = 4
_MOST_POINTS = 2048
_MOST_GRADIENTS = 2**18  # Points times parameters.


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
        wanted = int(points * effort_for(settings.error, workload.is_costly))
        points = max(points, min(wanted, _MOST_POINTS, _MOST_GRADIENTS // workload.size))
    # Whole blocks of chains; and at least 4 points, as a design alternates among four kinds.
    step = POINTS_STEP if settings.design_points else max(model.lanes // CHAINS, 4)
    return dataclasses.replace(
        route,
        points=rounded_up(settings.design_points or points, step),
        samples=max(rounded_up(int(settings.samples * share), 2), 2),  # A run has two halves.
    )


def _route(model: Model, settings: Settings, is_numerator: bool, simulated: int) -> Route:
    workload, own_rows = workload_of(model), model.independent_rows
    needs_gp = wants_gaussian_process(settings)
    route: Route
    if own_rows is not None and not needs_gp:
        maps = own_rows.groups.maps
        of_one_row = workload if maps is None else workload._replace(size=maps.shape[-1])
        route = rows.ByRows(of_one_row, 0, 0, groups=own_rows.groups, kinds=own_rows.kinds)
    else:
        kind = _by_statistics(workload, model.observed.shape[-1], needs_gp)
        route = kind(workload, 0, 0, settings.length_scales, is_numerator)
    return _sized(route, model, settings, simulated)


def is_summed(model: Model, settings: Settings) -> bool:
    """Whether the normalizer C of this model is an exact sum, and not simulated."""
    return settings.exact_sums and model.exact_sum is not None


def ways_for(normalized: list[Model], settings: Settings) -> tuple[Route | Summed, ...]:
    """For the denominator of the likelihood, and for any numerator.

    `Settings.exact_sums` speaks of the denominator. A numerator sums over the missing values alone,
    and does so whenever it can.
    """
    has_sum = [is_summed(model, settings) for model in normalized[:1]]
    has_sum += [model.exact_sum is not None for model in normalized[1:]]
    return tuple(
        Summed() if has_sum[k] else _route(model, settings, k > 0, has_sum.count(False))
        for k, model in enumerate(normalized)
    )
