"""From the settings that hold the paper's fixed choices to the parts of a plan that carry them out.

A fit that changes none of those settings uses nothing else in this package.
"""

import dataclasses
import functools
import math

from diisjax.inference.estimator import Emulate, fit_route
from diisjax.inference.paper.emulator import Emulator
from diisjax.inference.paper.sampler import MomentsOfLongRun, Split
from diisjax.inference.settings import Settings
from diisjax.runtime.linalg import rounded_up
from diisjax.samplers.perfect import Perfect
from diisjax.simulation.chains import POINTS_STEP

# The settings that replace a part of the usual way from simulations to a surrogate.
OF_SURROGATE = ("design", "importance_samples", "mean", "length_scales")


def wants_gaussian_process(settings: Settings) -> bool:
    """Each of those settings describes the paper's Gaussian process, or its design."""
    return bool(settings.changed(OF_SURROGATE))


def emulator_for(settings: Settings) -> Emulate:
    if not settings.changed(("design", "importance_samples", "mean")):
        return fit_route
    emulator = Emulator(None, settings.importance_samples, settings.mean == "linear")
    if (ball := settings.design) is None:
        return emulator
    points = rounded_up(ball.points, 1 if settings.importance_samples else POINTS_STEP)
    return dataclasses.replace(emulator, ball=(points, ball.radius, ball.centre))


def with_papers_sampler(method: Perfect, settings: Settings) -> Perfect:
    """The perfect sampler, with the split chain or the long TMCMC run if the settings ask."""
    if settings.chain == "split":
        build = functools.partial(Split, points=method.points, margin=method.margin)
        method = dataclasses.replace(method, build=build)
        if settings.radii:  # As in the paper, only the draws then double the number of annuli.
            method = dataclasses.replace(method, negligible=math.inf)
    if run := settings.tmcmc:
        schedule = (run.burn_in, run.draws, run.thinning)
        moments = MomentsOfLongRun(run.scale, schedule, run.multiplicative)
        method = dataclasses.replace(method, moments=moments)
    return method
