"""NumPyro's NUTS on a questionnaire's enumerated likelihood."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

_PRIOR_SD = 2.5


def sampler(answers: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Callable[[int], Any]:
    """Gives `n` draws. It has the true covariance, and a step that suits the dimension."""
    jax.config.update("jax_enable_x64", True)
    rows, items = answers.shape
    states, pairs = (
        np.array([*itertools.product((0.0, 1.0), repeat=items)]),
        np.triu_indices(items, 1),
    )
    observed = np.concatenate([answers.sum(0), (answers.T @ answers)[pairs]])

    def potential(theta: Any) -> Any:
        matrix = jnp.diag(theta[:items]).at[pairs].set(theta[items:])
        log_c = jax.nn.logsumexp(((states @ matrix) * states).sum(1))
        return rows * log_c - theta @ observed + 0.5 * theta @ theta / _PRIOR_SD**2

    begin, advance = hmc(potential)
    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "dense_mass": True}
    step = 1.2 * len(mean) ** -0.25
    first = jax.jit(
        lambda: begin(mean, 0, step_size=step, inverse_mass_matrix=jnp.array(covariance), **fixed)
    )()
    run = jax.jit(lambda n: jax.lax.fori_loop(0, n, lambda _, state: advance(state), first).z)
    return lambda n: jax.block_until_ready(run(n))
