"""How the commands build this family's models from files and options."""

from diisjax import readers
from diisjax.families.own.normal_gamma import NormalGamma
from diisjax.priors.distributions import GivenPrior
from diisjax.runtime.errors import InputError
from diisjax_cli.families import Reading


def normal_gamma(
    path: str, prior: GivenPrior, reading: Reading, column: str | None, **hyper: float
) -> NormalGamma:
    if prior:
        raise InputError("This model's prior is set by --psi0, --alpha0 and --beta0, not --prior.")
    return NormalGamma(readers.read_values(path, column=column, **reading), **hyper)
