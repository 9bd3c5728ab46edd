"""The model and the computation in words, as a paper's section on methods needs them."""

import importlib.metadata
import platform

import numpy as np

from diisjax.families.family import Statement, family_of
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import Summed
from diisjax.priors.selection import Selection
from diisjax.runtime.tables import Table
from diisjax.runtime.version import __version__

CITATION = 'Sourabh Bhattacharya, "IID Sampling from Doubly Intractable Distributions"'
_MOST_PRIORS_NAMED = 4  # In the paragraph. For more, it refers to the table.


def statement_of(model: Posterior) -> Statement:
    return family_of(model).statement(model)  # type: ignore[arg-type]


def each_prior(model: Posterior) -> Table:
    """One row for a parameter whose elements share their prior, and else one for each element.
    Any hyperparameters are included."""
    prior, rows = model.prior, dict[str, str]()
    for parameter in prior.drawn:
        each = [prior.spelled(parameter.name, k) for k in range(parameter.size)]
        each = [text + ", in rising order" * bool(parameter.rising) for text in each]
        is_shared = len(set(each)) == 1
        rows |= zip([parameter.name] if is_shared else parameter.columns, each, strict=False)
    return Table(list(rows), {"prior": list(rows.values())})


def _normalizer(fitted: Fit) -> str:
    if fitted.whole is None:
        return ""
    if all(isinstance(own, Summed | None) for own in (fitted.whole, fitted.seen)):
        return "The normalizing constant of the likelihood was summed or integrated directly."
    origin = "simulations" if np.any(fitted.report.thinning) else "its values at chosen points"
    return (
        f"The log of the likelihood's normalizing constant was approximated from {origin}, "
        "and the approximation was checked at points that had not been used to fit it."
    )


def _sampler(fitted: Fit, count: int) -> str:
    if isinstance(fitted.model.prior, Selection) or fitted.report.by_chains:
        how = "each as the last state of a Markov chain of its own"
    else:
        how = "by perfect sampling on a partition of the parameter space into annuli"
    return f"We took {count:,} independent draws from the posterior, {how}."


def methods_paragraph(
    fitted: Fit, draws: Draws, level: float, statement: Statement, prior_table: Table
) -> str:
    """From the model's `statement_of` and `each_prior`. The versions are those installed now."""
    model, priors = fitted.model, prior_table["prior"]
    data = f" to the data ({model.describe()})" if model.describe() else ""
    written = [f"{what} {text.strip()}" for what, text in statement.written.items()]
    named = "; ".join(f"{name} ~ {text.replace(' (default)', '')}" for name, text in priors.items())
    jax_version, numpyro_version = map(importlib.metadata.version, ("jax", "numpyro"))
    sentences = [
        f"We fitted {statement.name}{data}"
        + (f", with the {' and the '.join(written)}." if written else "."),
        f"The priors were: {named}."
        if len(priors) <= _MOST_PRIORS_NAMED
        else "The table lists the priors.",
        "Missing values were summed out of the likelihood, and so taken to be missing at random."
        if isinstance(model, Model) and model.missing_counts
        else "",
        f"We used diisjax {__version__} (Python {platform.python_version()}, JAX "
        f"{jax_version}, NumPyro {numpyro_version}), which builds on the method of {CITATION}.",
        _normalizer(fitted),
        _sampler(fitted, draws.shape[0]),
        f"All the checks of the computation passed, and the error of each posterior mean is about "
        f"{draws.relative_error:.2g} posterior standard deviations."
        if draws.report.ok
        else "The checks of the computation did NOT pass, so the results should not be reported.",
        f"Intervals are central {100 * level:g}% credible intervals.",
    ]
    return " ".join(filter(None, sentences))
