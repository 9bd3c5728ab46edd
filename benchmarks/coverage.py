"""How often two stated errors of `evidence` cover the exact value, on lattices from the prior."""

import argparse
import sys

import jax
import numpy as np
import numpyro.distributions as dist

import diisjax
from examples import exact


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lattices", type=int, default=50)
    generator, solver, found = np.random.default_rng(0), exact.Ising(10, 10), []
    prior = {"field": dist.Uniform(-1.0, 1.0), "coupling": dist.Uniform(0.0, 1.0)}
    for seed in range(parser.parse_args().lattices):
        # A weak field lets a strong coupling order the lattice either way.
        lattice = exact.draw_lattice(generator, (10, 10), *generator.uniform([-0.2, 0], [0.2, 0.8]))
        key = jax.random.key(seed)
        result = diisjax.evidence(key, diisjax.fit(key, diisjax.models.Ising(lattice, prior)))
        found.append((result.log - solver.log_evidence(lattice), result.error, result.ok))
    misses, errors, ok = np.abs(np.array(found, float)).T
    covered = np.mean(misses <= 2 * errors)
    print(f"ok: {ok.sum():.0f} of {len(ok)}; covered by two errors: {covered:.0%}")
    print(f"largest miss {misses.max():.3f}; median stated error {np.median(errors):.3f}")
    return int(covered < 0.9)


if __name__ == "__main__":
    sys.exit(main())
