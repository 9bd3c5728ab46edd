"""Sample an Ising posterior, and print it beside the exact one."""

import jax
import numpy as np
import numpyro.distributions as dist

import diisjax
from examples import exact


def main() -> None:
    lattice = exact.draw_lattice(np.random.default_rng(0), (10, 10), field=0.05, coupling=0.38)
    prior = {"field": dist.Uniform(-1, 1), "coupling": dist.Uniform(0, 1)}
    draws = diisjax.sample(jax.random.key(0), diisjax.models.Ising(lattice, prior), 10_000)

    print("\n".join(" ".join("#" if spin > 0 else "." for spin in row) for row in lattice))
    print(f"\n{draws}\n\n{'':10}{'mean':>9}{'exact':>9}{'sd':>9}{'exact':>9}")
    for name, truth in exact.Ising(10, 10).posterior(lattice).items():
        values = np.asarray(draws[name])
        print(f"{name:10}{values.mean():9.4f}{truth.mean:9.4f}{values.std():9.4f}{truth.sd:9.4f}")


if __name__ == "__main__":
    main()
