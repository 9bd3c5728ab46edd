"""From simulated statistics to a surrogate for log C, and to its measured error.

| modules | job |
|---|---|
| `reduced`, `target` | What the engine knows of a model, and the posterior that the samplers see. |
| `design` | Where to simulate. |
| `batches`, `mixing` | One round's simulations as arrays, and whether their chains mixed. |
| `control_variates` | A regression that takes noise out of the simulated gradients. |
| `surrogate`, `means`, `gp` | The stand-in for log C, and its terms. |
| `route`, `fitting` | What a way to estimate log C must provide, and what all the ways share. |
| `pooled`, `reweighting`, `compression` | The route for a few parameters. |
| `hinges`, `hinge_regression` | The route for some tens of parameters. |
| `moments` | The route for any number of parameters. |
| `rows`, `row_atoms` | The route for data that consists of independent rows. |
| `quadratic` | The route for a numerator that sums over only a few missing values. |
| `validation`, `value_check`, `gradient_check` | The test of a surrogate on new simulations. |

The notation is the same throughout.

- `theta` holds the d parameters, `z` is its image on the real line, and `eta` holds the e natural
  parameters. A data set has s statistics S, and its *energy* is log f.
- The *score* is the gradient of the energy in eta. Its mean under the model is the gradient of
  log C.
- The *design* is the set of points at which a round simulates. Its even places hold posterior
  draws, and its odd places *tail points*, which lie further out.
- A *batch* holds one round's simulations, and a *route* is one way from batches to a surrogate.
- A *phase* is a group of similar data sets that chains seldom leave, such as the sparse networks.
- An *offset* is eta less the centre of the design. *Whitened* coordinates `x` are offsets that are
  transformed linearly, so that the design has the identity as its covariance.
- *Atoms* are a few weighted statistics that stand in for all data sets in the sum for C.
- The *barrier* is a penalty on the log posterior that rises beyond the design.
"""
