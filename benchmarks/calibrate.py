"""Simulation-based calibration on 10 x 10 lattices drawn exactly from the prior, under `vmap`.

Fails unless the ranks are uniform, 95% of the reports are ok, and every posterior whose report is
ok matches the exact one.
"""

import argparse
import sys

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import diisjax
from examples import exact

DRAWS = 10_000
AT_ONCE = 4  # A batch's loops last as long as its slowest member's.
LIMITS = {"cdf": 0.03, "mean": 0.07, "sd": 0.06}


@jax.jit
@jax.vmap
def _sample(key: jax.Array, lattice: jax.Array) -> diisjax.Draws:
    prior = {"field": dist.Uniform(-1.0, 1.0), "coupling": dist.Uniform(0.0, 1.0)}
    return diisjax.sample(key, diisjax.models.Ising(lattice, prior), DRAWS)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lattices", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    generator, solver = np.random.default_rng(arguments.seed), exact.Ising(10, 10)
    keys = jax.random.split(
        jax.random.key(arguments.seed), (-(-arguments.lattices // AT_ONCE), AT_ONCE)
    )
    ranks, errors, ok = [], [], []
    for batch in keys:
        truths = generator.uniform([-1, 0], [1, 1], (AT_ONCE, 2))
        lattices = np.array([exact.draw_lattice(generator, (10, 10), *truth) for truth in truths])
        draws = jax.device_get(_sample(batch, lattices))
        ok += draws.report.ok.tolist()
        for index, (lattice, truth) in enumerate(zip(lattices, truths, strict=True)):
            pairs = [(draws[name][index], law) for name, law in solver.posterior(lattice).items()]
            ranks.append([np.mean(x < value) for (x, _), value in zip(pairs, truth, strict=True)])
            found = [
                [law.distance(x), abs(x.mean() - law.mean) / law.sd, abs(x.std() / law.sd - 1)]
                for x, law in pairs
            ]
            errors.append(np.max(found, 0))
        print(f"\r{len(ok)} lattices", end="", file=sys.stderr, flush=True)

    trusted = np.array(errors)[ok]
    wrong = int((~(trusted <= list(LIMITS.values()))).any(1).sum())
    p_values = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    print(f"\nreports ok: {sum(ok)} of {len(ok)}")
    print("uniform ranks, Kolmogorov-Smirnov p: field {:.2f}, coupling {:.2f}".format(*p_values))
    for (name, limit), worst in zip(LIMITS.items(), trusted.max(0), strict=True):
        print(f"largest {name} error with an ok report: {worst:.3f} (limit {limit})")
    print(f"wrong posteriors with an ok report: {wrong}")
    return int(wrong > 0 or np.mean(ok) < 0.95 or min(p_values) < 0.005)


if __name__ == "__main__":
    sys.exit(main())
