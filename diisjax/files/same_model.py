"""Whether the model that is passed to `load` is the one that was fitted.

Code is never saved. So a file keeps what the code computed at a few points, and as much of the
model as holds no code.
"""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.parts import are_equal
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Floats
from diisjax.runtime.writing import PathLike

_POINTS = 4  # At which the functions are compared.
_SPREAD = 0.5  # Of those points around the guess, on the real line.
# A guess may come from an optimizer, whose last digits depend on the processor.
_BETWEEN_MACHINES = 1e-5


def _summary(model: Posterior) -> dict[str, Any]:
    """The parameters' names, the statistics, and the log prior at the guess."""
    theta, prior = model.guess(), model.prior
    at_guess = prior.constrain(prior.starting_point(theta))[1]
    log_prior = model.log_prior(theta) if prior.is_factorized else at_guess
    return {
        "parameters": [column for p in prior.drawn for column in p.columns],
        "values": np.append(getattr(model, "observed", []), log_prior).tolist(),
    }


def _computed(model: Posterior, z: Floats) -> dict[str, Floats]:
    """By what a difference would mean: the values of the model's functions at the rows of `z`."""

    user_code = model.identity.user_code if isinstance(model, Model) else None

    def at(z: jax.Array) -> dict[str, Any]:
        theta, log_jacobian = model.prior.constrain(z)
        found: dict[str, Any] = {
            "prior": (theta, model.log_prior(theta) + log_jacobian + model.prior.log_spikes(z))
        }
        if isinstance(model, Model):
            own = {} if user_code is None else user_code(theta)
            found["likelihood"] = [own.get("likelihood"), model.natural(theta)]
            found["step"] = own.get("step")
        return found

    found = jax.jit(jax.vmap(at))(z)
    return {
        what: np.concatenate([[], *map(np.ravel, jax.tree.leaves(own))])
        for what, own in found.items()
    }


def choices(model: Posterior) -> dict[str, Any]:
    """What a fit rests on, beyond the model's arguments."""
    own = {} if model.preparation is None else model.preparation.choices
    return model.prior.choices() | own


def with_choices(model: Posterior, saved: dict[str, Any]) -> Posterior:
    own = {name: value for name, value in saved.items() if name not in model.prior.choices()}
    with contextlib.suppress(KeyError):  # Another kind of prior, as the comparison will show.
        model = model.replaced(prior=model.prior.with_choices(saved))
        model = model if model.preparation is None else model.preparation.restore(own)
    return model


def fingerprint(model: Posterior) -> tuple[dict[str, Any], dict[str, Any]]:
    """What goes in a file's header as it is, and what is stored as arrays."""
    steps = np.random.default_rng(0).normal(0, _SPREAD, (_POINTS, model.prior.size))
    z = np.asarray(model.prior.starting_point(model.guess())) + steps
    return _summary(model) | {"jax": jax.__version__}, {
        "points": z,
        "computed": _computed(model, z),
    }


def _agree(given: Floats, saved: Floats, tolerance: float) -> bool:
    given, saved = np.asarray(given, float), np.asarray(saved, float)
    return given.shape == saved.shape and np.allclose(
        given, saved, tolerance, tolerance * 1e-3, equal_nan=True
    )


def _has_same_data(one: Model, other: Model) -> bool:
    facts = lambda model: (type(model), model.describe(), model.remarks())  # noqa: E731
    return facts(one) == facts(other) and are_equal(
        (*one.identity.data, *one.identity.given), (*other.identity.data, *other.identity.given)
    )


def checked(model: Posterior, saved: dict[str, Any], path: PathLike) -> Posterior:
    """The model to go on with: the saved one with the given prior, if only the prior held code."""

    def differs(what: str) -> InputError:
        return InputError(
            f"{path} was fitted with {what} than this model's. Build the model exactly as it was "
            "for the fit, or fit this one anew."
        )

    given = _summary(model)
    (*statistics, at_guess), (*saved_statistics, saved_at_guess) = given["values"], saved["values"]
    if not (
        given["parameters"] == saved["parameters"]
        and _agree(np.array(statistics), np.array(saved_statistics), 1e-9)
        and math.isclose(
            at_guess, saved_at_guess, rel_tol=_BETWEEN_MACHINES, abs_tol=_BETWEEN_MACHINES
        )
    ):
        raise differs("other data, or another prior,")
    if "arrays" not in saved:  # Files before format 4 hold no more.
        return model
    kept = saved["arrays"].get("without prior")
    kept = kept and kept.replaced(prior=model.prior)
    if kept and not (isinstance(model, Model) and _has_same_data(model, kept)):
        raise differs("other data, or another likelihood,")
    computed = _computed(model, saved["arrays"]["points"])
    for what, values in saved["arrays"]["computed"].items():
        if _agree(computed.get(what, np.zeros(0)), values, 1e-6):
            continue
        if what != "step" or saved["jax"] == jax.__version__:
            raise differs(f"another {what}")
        notice(
            f"The model's step gives other values than it did for the fit in {path}. That fit was "
            f"made with JAX {saved['jax']}, whose random numbers may differ. Check that the step "
            "is unchanged."
        )
    return kept or model
