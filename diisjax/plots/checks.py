"""Pictures of a fit's inner workings."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diisjax.drawing.canvas import OBSERVED, Axes, Figure, panels, plain
from diisjax.inference.fitting import Fit
from diisjax.inference.sampling import sample
from diisjax.runtime.errors import InputError
from diisjax.samplers.chains import OwnChains
from diisjax.samplers.choice import Either
from diisjax.samplers.selecting import SelectingChains


def _columns(fitted: Fit) -> list[str]:
    return [plain(name) for parameter in fitted.model.prior.free for name in parameter.columns]


def surrogate(fitted: Fit, *, axes: Axes = None) -> Figure:
    """The surrogate log likelihood with its design, and its errors at the validation points.

    The first two parameters are shown. The others follow them along the posterior's ridge. `axes`
    are two Matplotlib axes to draw on.
    """
    prior, names = fitted.model.prior, _columns(fitted)
    if not prior.is_factorized:
        raise InputError("This plot needs a dict as the prior. The report has the same errors.")
    z = fitted.design
    validation: Any = fitted.validation
    if z is None or validation is None:
        if not hasattr(fitted.model, "data"):
            raise InputError("This fit has no surrogate: its density has no unknown normalizer.")
        # An exact sum has no design and no error. Draws show where the posterior lies.
        theta = jax.vmap(prior.pack)(sample(jax.random.key(0), fitted, 128).params)
        z, validation = prior.unconstrain(theta), (theta, np.zeros(len(theta)))
    shown = min(len(names), 2)
    design, (checked, misfit) = (
        np.asarray(prior.constrain(z)[0]),
        map(np.asarray, validation[:2]),
    )
    cloud = np.asarray(prior.unconstrain(jnp.asarray(checked)))
    both = np.concatenate([z, cloud])
    lines = [np.linspace(both[:, k].min(), both[:, k].max(), 80) for k in range(shown)]
    plane = np.stack(np.meshgrid(*lines), -1).reshape(-1, shown)
    centre = cloud.mean(0)
    ridge = np.linalg.lstsq((cloud - centre)[:, :shown], cloud - centre)[0]
    theta = prior.constrain(centre + (plane - centre[:shown]) @ ridge)[0]
    grid, height = np.asarray(theta), np.asarray(fitted.target.log_likelihood(theta))
    height = height - height.max()
    is_free = np.repeat(
        [p in prior.free for p in prior.parameters], [p.size for p in prior.parameters]
    )
    grid, design, checked = grid[:, is_free], design[:, is_free], checked[:, is_free]

    canvas = panels(2, axes, size=(5, 3.6))
    left, right = canvas.axes
    if shown == 1:
        left.plot(grid[:, 0], height)
        left.plot(design[:, 0], np.interp(design[:, 0], grid[:, 0], height), "k.", label="design")
        right.plot(checked[:, 0], misfit, ".")
        labels = ["log likelihood", "error in log C"]
    else:
        x, y, level = (part.reshape(80, 80) for part in (grid[:, 0], grid[:, 1], height))
        filled = left.contourf(x, y, level, np.linspace(-12, 0, 13), cmap="Blues")
        left.figure.colorbar(filled, ax=left, label="log likelihood")
        left.plot(*design[:, :2].T, ".", color=OBSERVED, label="design")
        reach = np.quantile(np.abs(misfit), 0.99)
        dots = right.scatter(
            *checked[:, :2].T, c=misfit, s=14, cmap="coolwarm", vmin=-reach, vmax=reach
        )
        right.figure.colorbar(dots, ax=right, label="error in log C")
        labels = [names[1]] * 2
    left.legend()
    error = "Validation: misfit {misfit:.3g}, tolerance {tolerance:g}".format(
        **fitted.report.to_dict()
    )
    for axis, label, title in zip(
        (left, right), labels, ("Surrogate and design", error), strict=True
    ):
        axis.set(xlabel=names[0], ylabel=label, title=title)
    return canvas.finished()


def annuli(fitted: Fit, *, axes: Axes = None) -> Figure:
    """Each annulus's share of the posterior, and the moves that a draw in it costs.

    For a fit that gives each draw a chain, how its coupled pairs approached each other. `axes` are
    Matplotlib axes to draw on: one in that case, and else two.
    """
    sampler: Any = fitted.sampler.chosen() if isinstance(fitted.sampler, Either) else fitted.sampler
    if isinstance(sampler, SelectingChains):
        raise InputError(
            "A fit with SpikeAndSlab has no annuli and no coupled chains. See its report."
        )
    if isinstance(sampler, OwnChains):
        canvas = panels(1, axes)
        (axis,) = canvas.axes
        axis.semilogy(
            np.arange(int(sampler.moves)) + 1, np.asarray(sampler.distances)[: sampler.moves], ".-"
        )
        axis.set(xlabel="moves", ylabel="distance in sd", title="Coupled chains")
        return canvas.finished()
    count = int(sampler.annuli.count)
    log_mass, log_lower, log_upper = (np.asarray(part)[:count] for part in sampler.annuli[1:4])
    share = np.exp(log_mass - np.logaddexp.reduce(log_mass))
    matters = share > 1e-8
    radius = np.asarray(sampler.shells.radii)[1 : count + 1][matters]
    canvas = panels(2, axes)
    left, right = canvas.axes
    left.semilogy(radius, share[matters], ".-")
    left.set(xlabel="outer radius", ylabel="share of the posterior", title="Masses")
    for name, floor in (("rejection", log_mass), ("split chain", log_lower)):
        moves = (log_upper - floor)[matters] / math.log(10)
        right.plot(radius, np.where(moves < 15, moves, np.nan), ".-", label=name)
    title = f"Cost: {float(fitted.report.cost):.3g} moves a draw"
    right.set(xlabel="outer radius", ylabel="log10 of moves a draw", title=title)
    right.legend()
    return canvas.finished()
