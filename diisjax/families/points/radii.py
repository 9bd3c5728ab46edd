"""An interaction radius that is not known."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import special

from diisjax.families.groups import expected
from diisjax.families.points.pattern_model import PatternModel
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import fit_with
from diisjax.inference.sampling import draw_from
from diisjax.inference.settings import Settings
from diisjax.inputs import checks
from diisjax.modelling.model import Model
from diisjax.priors.distributions import Parameter
from diisjax.results.comparison import Comparison
from diisjax.results.evidence import evidence_of
from diisjax.runtime import rng
from diisjax.runtime.calls import Call
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import on_host
from diisjax.runtime.types import MpiCommunicator


@dataclasses.dataclass(frozen=True, repr=False)
class OverRadii:
    """`radii` compares them, and `draws` are averaged over them, with `radius` as a parameter.

    Check `ok`. The draws' own report is that of the least accurate fit that gave any.
    """

    radii: Comparison
    draws: Draws

    @property
    def ok(self) -> bool:
        return self.radii.ok and bool(self.draws.report.ok)

    def __repr__(self) -> str:
        return f"{self.radii!r}\n\n{self.draws!r}"

    def _repr_html_(self) -> str:
        return self.radii._repr_html_() + self.draws._repr_html_()


def over_radii(
    key: Array,
    model: Model,
    radii: Sequence[float],
    n: int,
    settings: Settings | None = None,
    *,
    comm: MpiCommunicator = None,
    progress: bool | None = None,
) -> OverRadii:
    """The posterior over a list of radii, equally likely a priori, and `n` draws averaged over it.

    Each takes the place of the radius in `model`. All fits share their compiled code.
    A `border` stays as it is, so make it that of the largest radius.
    """
    values, n = np.unique(checks.numeric("radii", radii, 1)), checks.whole_number("n", n)
    if len(values) < 2 or values[0] <= 0:
        raise InputError("radii must be two or more different positive numbers.")
    models = expected(model, PatternModel, "a Strauss model or a PointProcess").with_radii(values)  # type: ignore[type-abstract]
    fits, found = [], {}
    with Call(comm, progress) as call:
        root, models = call.begin(key, models, n, settings)
        for k, (radius, own) in enumerate(zip(values, models, strict=True)):
            call.progress.subject = f"radius {radius:g}: "
            fits.append(
                fit_with(rng.fold_in(root, k, 0), own, settings, call.communicator, call.progress)
            )
            found[f"radius {radius:.12g}"] = evidence_of(rng.fold_in(root, k, 1), fits[-1], call)
        chances = special.softmax(np.nan_to_num([one.log for one in found.values()], nan=-1e300))
        which = np.random.default_rng(int(root)).choice(len(values), n, p=chances)
        each = {
            k: on_host(
                draw_from(rng.fold_in(root, k, 2), fits[k], n, call.communicator, call.progress)
            )
            for k in np.unique(which).tolist()
        }
    worst = max(each.values(), key=lambda one: (not one.report.ok, one.report.surrogate_error))
    place = np.searchsorted(list(each), which), np.arange(n)
    params: PyTree = {name: np.array([one[name] for one in each.values()])[place] for name in worst}
    params["radius"] = values[which]
    parameters = (*worst.parameters, Parameter("radius", lowest=0))
    call.warn(comparison := Comparison(found))
    return OverRadii(comparison, Draws(params, worst.report, parameters))
