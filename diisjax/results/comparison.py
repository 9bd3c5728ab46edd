"""Which model."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

import numpy as np
from jax import Array
from scipy import special

from diisjax.inference.fitting import Fit, fit_with
from diisjax.inference.plan import check_request
from diisjax.inference.settings import Settings
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.parts import are_equal
from diisjax.results.evidence import Evidence, check_has_evidence, checked_error, evidence_of
from diisjax.runtime import rng
from diisjax.runtime.calls import Call
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.tables import Table
from diisjax.runtime.types import MpiCommunicator

WIDTH_MATTERS = (
    "Evidence depends on the width of the priors: making one of them ten times as wide lowers "
    "the log evidence by about 2.3."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """`evidence` by name. `summary()` is a table of the models, the best first."""

    evidence: dict[str, Evidence]

    @property
    def ok(self) -> bool:
        return all(found.ok for found in self.evidence.values())

    @property
    def message(self) -> str:
        faults = [
            f"{name}: {found.message}" for name, found in self.evidence.items() if not found.ok
        ]
        return "\n".join(faults) or "ok"

    def summary(self) -> Table:
        """Bayes factors are against the best model, and the models equally likely a priori."""
        names = sorted(
            self.evidence, key=lambda name: -np.nan_to_num(self.evidence[name].log, nan=-np.inf)
        )
        logs, errors = np.array(
            [[self.evidence[n].log, self.evidence[n].error] for n in names], float
        ).T
        notes = [
            f"{names[k]} and {names[k + 1]} are closer than twice their errors; the order is open."
            for k in range(len(names) - 1)
            if logs[k] - logs[k + 1] < 2 * math.hypot(errors[k], errors[k + 1])
        ]
        notes += [] if self.ok else [f"NOT ok\n{self.message}"]
        columns = {
            "log evidence": logs,
            "error": errors,
            "Bayes factor": np.exp(logs - logs[0]),
            "probability": special.softmax(logs),
        }
        return Table(names, columns, "\n".join([*notes, WIDTH_MATTERS]), digits={"log evidence": 2})

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _check_same_data(models: dict[str, Posterior]) -> None:
    with_data = [(name, model) for name, model in models.items() if isinstance(model, Model)]
    for (name, one), (other_name, other) in itertools.pairwise(with_data):
        if not are_equal(one.identity.data, other.identity.data):
            raise InputError(
                f"{name!r} and {other_name!r} are models of different data, so their evidence "
                "cannot be compared. Fit both to the same values and window, with the same border."
            )
        if not are_equal(one.identity.given, other.identity.given):
            raise InputError(
                f"{name!r} and {other_name!r} take different parts of the data as given, so their "
                "evidence is that of different predictions, and cannot be compared. Give both the "
                "same constraints, or the same fixed values."
            )


def compare(
    key: Array,
    models: Mapping[str, Posterior | Fit],
    settings: Settings | None = None,
    *,
    error: float | None = None,
    comm: MpiCommunicator = None,
    progress: bool | None = None,
) -> Comparison:
    """The evidence of several models of the same data, with Bayes factors and probabilities.

    Args:
        key: a JAX key.
        models: by name, models or their fits.
        settings: for those that are not fitted yet.
        error: as for `evidence`.
        comm: an MPI communicator. Every rank must make the same call.
        progress: whether to show progress. By default, on a terminal or in a notebook.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("compare needs a dict of at least two models or fits, by name.")
    if is_traced(key, list(models.values())):
        raise InputError("compare runs outside jax.jit. Under a trace, use evidence.")
    raw = {str(name): one.model if isinstance(one, Fit) else one for name, one in models.items()}
    for model in raw.values():
        check_request(model, Settings(max_parameters=10**9))
    _check_same_data(raw)
    for one in models.values():
        check_has_evidence(one, settings)
    found, error = {}, checked_error(error)
    with Call(comm, progress) as call:
        root, each = call.begin(key, list(models.values()), settings, error)
        for index, (name, one) in enumerate(zip(raw, each, strict=True)):
            call.progress.subject = f"{name}: "
            if not isinstance(one, Fit):
                one = fit_with(
                    rng.fold_in(root, index, 0), one, settings, call.communicator, call.progress
                )
            found[name] = evidence_of(rng.fold_in(root, index, 1), one, call, error)
    call.warn(comparison := Comparison(found))
    return comparison
