"""A model beside its plainer form: with selection, centred, with an unknown radius, or in
pieces."""

from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import shapely

import diisjax
from benchmarks import cases
from benchmarks.pairs.drawing import drawn
from diisjax import graphs, models

_RADII = np.linspace(0.03, 0.08, 11)


def plain(folder: str) -> str:
    return drawn(cases.read(Path(folder)).model())


def selected(folder: str) -> str:
    case = cases.read(Path(folder))
    return drawn(
        getattr(models, case.kind)(case.data, {"interaction": diisjax.SpikeAndSlab(dist.Normal())})
    )


def lattice(folder: str, form: str) -> str:
    case, is_centred = cases.read(Path(folder)), form == "centred"
    if case.kind == "Autologistic":
        return drawn(models.Autologistic(*case.sites(), centred=is_centred))
    places = np.indices(case.data.shape).reshape(2, -1)
    return drawn(
        models.Autologistic(
            case.data.ravel(),
            graphs.grid(case.data.shape),
            {"x": places[1]},
            trend="~ x",
            centred=is_centred,
        )
    )


def radii(how: str) -> str:
    """Eleven radii together, or the fit and the evidence of one."""
    key, points = jax.random.key(0), np.random.default_rng(0).random((100, 2))
    model = models.Strauss(points, 0.05, [[0, 1], [0, 1]])
    if how == "together":
        return f"ok {diisjax.analysis.over_radii(key, model, _RADII.tolist(), 10_000).ok}"
    fitted = diisjax.fit(key, model)
    return (
        f"ok {diisjax.evidence(key, fitted).ok and diisjax.sample(key, fitted, 10_000).report.ok}"
    )


def patterns(how: str) -> str:
    """31 small patterns of unlike size, apart in a `Joint` or side by side in one window."""
    generator, interaction = np.random.default_rng(0), "Strauss(r=0.08)"
    each = [generator.random((count, 2)) for count in generator.integers(5, 90, 31)]
    prior = {"coef": dist.Normal(0, 10)}
    if how == "apart":
        members = [models.PointProcess(own, [[0, 1], [0, 1]], interaction) for own in each]
        return drawn(models.Joint(members, prior=prior))
    lefts = 1.25 * np.arange(len(each))
    window = shapely.MultiPolygon([shapely.box(left, 0, left + 1, 1) for left in lefts])
    points = np.concatenate([own + np.array([x, 0]) for own, x in zip(each, lefts, strict=True)])
    return drawn(models.PointProcess(points, window, interaction, prior=prior))
