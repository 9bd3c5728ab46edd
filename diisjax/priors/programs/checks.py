"""What is checked about a NumPyro model that serves as a prior, once, as the model is built."""

import difflib
from collections.abc import Callable, Collection, Mapping

from jax import Array

from diisjax.priors import distributions, supports
from diisjax.priors.functions import inputs_of_each_output
from diisjax.priors.programs.sites import Run, has_box_support
from diisjax.runtime.errors import notice
from diisjax.runtime.staging import is_traced


def check_sites(run: Run) -> bool:
    """Each site gets the checks of a distribution in a dict, at the values in `run` of the sites
    that it depends on. Returns whether all are known to be proper."""
    is_proper = not any(distributions.is_flat(site.distribution) for site in run.sites.values())
    for name, site in run.sites.items():
        if is_traced(site.distribution) or not has_box_support(site.distribution):
            continue
        is_proper &= supports.check_site(name, site.distribution)
        if hasattr(distributions.core(site.distribution), "mixing_distribution"):
            notice(
                f"The site {name!r} is a mixture, and a prior that is a NumPyro model is not "
                "searched for far modes. If its parts lie far apart, give the prior as a dict."
            )
    return is_proper


def _idle_sites(
    run: Run, parameters: Collection[str], rerun: Callable[[Mapping[str, Array]], Run]
) -> list[str]:
    """The sites on which no parameter depends, neither directly nor through other sites."""

    def outcomes(given: Mapping[str, Array]) -> dict[str, tuple[Array | None, Array | None]]:
        again = rerun(given)
        names = {*again.values, *again.log_densities}
        return {name: (again.values.get(name), again.log_densities.get(name)) for name in names}

    uses = inputs_of_each_output(outcomes, {name: site.value for name, site in run.sites.items()})
    factors = set(run.log_densities) - set(run.values)
    needed = set(parameters)
    while True:
        # A factor matters once it touches a site that does, and then so do all that it touches.
        reached = needed | {name for name in factors if uses[name] & needed}
        reached |= {used for name in reached for used in uses[name]}
        if reached == needed:
            return [name for name in run.sites if name not in needed]
        needed = reached


def warn_of_names(
    run: Run,
    parameters: Collection[str],
    defaulted: Collection[str],
    rerun: Callable[[Mapping[str, Array]], Run],
) -> None:
    """A site that was meant for a parameter, but is spelled otherwise, would be lost in silence."""
    if held := run.held_at_first_value:
        notice(
            f"The prior's numpyro.param {held[0]!r} stays at its first value, as in NumPyro's "
            "MCMC. To estimate it, give it a distribution with numpyro.sample."
        )
    others = [name for name in run.values if name not in parameters]
    idle = _idle_sites(run, parameters, rerun) if others else []
    for name in defaulted:
        spellings = {other.casefold().rpartition("/")[2]: other for other in others}
        for near in difflib.get_close_matches(name, spellings, 1, cutoff=0.75):
            if spellings[near] in idle or spellings[near] not in run.sites:
                notice(
                    f"The prior has a site {spellings[near]!r}, but none named {name!r}, so that "
                    f"parameter keeps its default prior. If it was meant, name the site {name!r}."
                )
                return
    if idle:
        notice(
            f"No parameter depends on the prior's sites {', '.join(map(repr, idle))}, so they "
            f"change nothing. The model's parameters are: {', '.join(parameters)}."
        )
