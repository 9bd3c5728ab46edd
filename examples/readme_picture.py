"""Draw docs/posterior.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import diisjax
from examples import experiments

if __name__ == "__main__":
    model, laws = experiments.ising(np.random.default_rng(0))
    draws = diisjax.sample(jax.random.key(0), model, 10_000)
    figure, axes = plt.subplots(1, 2, figsize=(8, 2.6), layout="constrained")
    for axis, (name, law) in zip(axes, laws.items(), strict=True):
        values = np.asarray(draws[name])
        axis.hist(values, 60, density=True, color="#9ecae1", label="10,000 draws")
        axis.plot(law.grid, law.density, "k", label="exact posterior")
        axis.set(xlabel=name, xlim=(values.min(), values.max()), yticks=[])
    axes[0].legend(frameon=False)
    figure.savefig("docs/posterior.png", dpi=110)
