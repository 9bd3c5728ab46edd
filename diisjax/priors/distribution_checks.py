"""Whether a NumPyro distribution can serve as a prior: its density must describe its samples."""

import warnings

import jax
import numpy as np
from numpyro.distributions import Distribution

from diisjax.priors import distributions
from diisjax.priors.distributions import Parameter
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats

_DRAWS = 4096
_KNOTS = 256  # Of the draws, between which the density is integrated.
_MOST_GAP = 0.06  # Between the two distribution functions. Chance alone gives 0.03 once in 1,000.
_HALVINGS = 50  # Towards either end of a stretch, where the density may have a pole or a tail.
_AT_END = 1e-11  # Draws that are nearer than this may have been rounded onto an end.


def point_mass(name: str) -> InputError:
    return InputError(
        f"The prior of {name!r} mixes a point mass with a density, and the point mass would be "
        "lost. Use a continuous distribution, or a Delta alone."
    )


def check_form(parameter: Parameter, distribution: object) -> None:
    name = parameter.name
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"The prior of {name!r} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {type(distribution).__name__}."
        )
    allowed = [parameter.shape] + [(), (1,) * len(parameter.shape)] * (not distribution.event_shape)
    if distribution.shape() not in allowed:
        raise InputError(
            f"The prior of {name!r} has shape {distribution.shape()}, but the parameter has shape "
            f"{parameter.shape}. Give a scalar distribution or one of that shape."
        )


def check_arguments(
    parameter: Parameter, distribution: Distribution, low: Floats, high: Floats
) -> None:
    core = distributions.core(distribution)
    if parameter.rising and (np.any(low != low[0]) or np.any(high != high[0])):
        raise InputError(
            f"The elements of {parameter.name!r} are ordered, so give them the same bounds."
        )
    has_nan = any(np.isnan(np.asarray(leaf)).any() for leaf in jax.tree.leaves(distribution))
    sizes = ("scale", "rate", "concentration", "concentration0", "concentration1", "df")
    given = [np.asarray(vars(core)[name]) for name in sizes if name in vars(core)]
    is_uniform = type(core).__name__ == "Uniform"
    if (
        has_nan
        or not np.all(low < high)
        or (
            distributions.is_known(distribution)
            and any(np.any((size <= 0) | np.isinf(size)) for size in given)
        )
        or (is_uniform and np.isinf([low, high]).any())
    ):
        raise InputError(
            f"The prior of {parameter.name!r} is not a distribution: its bounds must be in order, "
            "its scale positive and finite, its transforms one to one, and no argument NaN. A flat "
            "prior with an open end is ImproperUniform."
        )


def _grid(drawn: Floats, low: Floats, high: Floats) -> Floats:
    """[places, elements], rising: fine between the draws, and in equal ratios beyond them."""
    knots = drawn[np.linspace(0, len(drawn) - 1, _KNOTS).astype(int)]
    halves = 2.0 ** -np.arange(1.5, _HALVINGS / 4, 0.5)
    shares = np.unique(np.r_[np.linspace(0, 1, 24, endpoint=False), halves, 1 - halves])
    inside = knots[:-1, None] + shares[:, None] * np.diff(knots, axis=0)[:, None]
    ratios, span = 2.0 ** np.arange(-_HALVINGS, _HALVINGS, 0.125)[:, None], np.ptp(knots, axis=0)
    below = np.maximum(knots[0] - span * ratios[::-1], low)
    above = np.minimum(knots[-1] + span * ratios, high)
    return np.concatenate([below, inside.reshape(-1, len(low)), above])


def _misfit(
    distribution: Distribution, shape: tuple[int, ...], drawn: Floats, low: Floats, high: Floats
) -> float:
    """The largest gap between the integral of each element's density and its draws."""
    drawn = np.sort(drawn, 0)
    with np.errstate(all="ignore"):
        places = _grid(drawn, low, high)
        middles = (places[1:] + places[:-1]) / 2
        density = np.exp(np.asarray(distribution.log_prob(middles.reshape(-1, *shape)))).reshape(
            middles.shape
        )
        masses = np.nan_to_num(density * np.diff(places, axis=0), posinf=0)
    gaps = []
    for own, edges, mass, first, last in zip(drawn.T, places.T, masses.T, low, high, strict=True):
        is_clear = (edges[1:] - first > _AT_END) & (last - edges[1:] > _AT_END)
        gap = np.cumsum(mass) - np.searchsorted(own, edges[1:], "right") / len(own)
        # What lies within rounding of an end cannot be integrated, so only differences count.
        gaps.append(np.ptp(gap[is_clear]) if is_clear.any() else 0.0)
    return max(gaps)


def checked_draws(
    name: str, distribution: Distribution, shape: tuple[int, ...], low: Floats, high: Floats
) -> Floats | None:
    """[draws, elements] from a distribution that is not known to be sound. None if it cannot
    draw."""
    core = distributions.core(distribution)
    advice = (
        "Write it another way: a mixture of distributions with different supports as "
        "MixtureGeneral(..., support=constraints.real), and a transform so that it is one to one."
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPyro's, about values outside a support.
        try:
            drawn = np.asarray(
                distributions.draw(jax.random.key(0), distribution, shape, _DRAWS), float
            )
        except NotImplementedError:
            if hasattr(core, "mixing_distribution"):
                raise InputError(
                    f"The prior of {name!r} is a mixture with an improper part, whose weight has "
                    "no meaning. Make every part a proper distribution."
                ) from None
            return None
        try:
            is_sound = np.all((drawn >= low) & (drawn <= high))
            is_clear = (drawn - low > _AT_END) & (high - drawn > _AT_END) & np.isfinite(drawn)
            if any(
                np.unique(own[clear], return_counts=True)[1].max(initial=0) > 3
                for own, clear in zip(drawn.T, is_clear.T, strict=True)
            ):
                raise point_mass(name)
            if core.event_shape:
                is_sound &= np.isfinite(
                    distribution.log_prob(drawn[is_clear.all(1)].reshape(-1, *shape))
                ).all()
            elif is_sound:
                is_sound &= _misfit(core, shape, drawn, low, high) < _MOST_GAP
        except NotImplementedError:
            raise InputError(f"The prior of {name!r} has no density. {advice}") from None
    if not is_sound:
        raise InputError(
            f"The prior of {name!r} cannot be used: its density (log_prob) does not describe its "
            f"own samples. {advice}"
        )
    return drawn
