"""From a log density to independent draws.

The target pi is an unnormalized density of z in R^d, the parameters on their unconstrained scale.
A sampler evaluates it, and knows nothing of the model behind it. The work has three stages.

1. A population of Markov chains explores the target, which gives its mean and covariance
   (`population`). The chains move by `tmcmc` or by `hamiltonian` Monte Carlo.
2. A `Method` uses the population to prepare a `Sampler`, and measures its cost and error (`base`).
3. The `Sampler` makes the draws, block by block (`filling`).

There are three methods. `choice` picks the cheaper of the first two.

- `perfect` samples exactly on annuli. It builds on `transport`, `annuli`, `survey` and `rejection`.
- `chains` runs a separate Hamiltonian chain for each draw.
- `selecting` runs a separate chain for each draw under a spike-and-slab prior. It builds on
  `spikes` and the `spike_*` modules.

"The paper" is S. Bhattacharya, "IID Sampling from Doubly Intractable Distributions". Its own
sampler is in `inference/paper`.
"""
