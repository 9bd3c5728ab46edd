"""Questionnaires of published size. The answers are simulated, to resemble a personality test."""

import numpy as np

_SCALE = 5  # Items that measure one trait.


def table(
    rows: int, items: int, categories: int, missing: float = 0.0, measured: int = 0
) -> np.ndarray:
    """Answers from 0 on. Respondents differ in their traits, and in how extreme their answers are.
    Most who leave out answers leave out one, and a few leave out many. The last
    `measured` items are not rounded to categories."""
    generator = np.random.default_rng(0)
    traits = generator.normal(size=(rows, -(-items // _SCALE))) + generator.normal(
        0, 0.4, (rows, 1)
    )
    latent = 0.6 * traits[:, np.arange(items) // _SCALE] + generator.normal(0, 0.75, (rows, items))
    latent = latent * generator.lognormal(0, 0.25, (rows, 1)) + generator.normal(0, 0.35, items)
    answers = 1.0 * np.digitize(latent, np.linspace(-1.4, 1.2, categories - 1))
    answers[:, items - measured :] = latent[:, items - measured :]
    carelessness = generator.lognormal(-1.1, 1.5, (rows, 1))
    return np.where(generator.random(answers.shape) < missing * carelessness, np.nan, answers)


def ours(items: str, *options: str) -> str:
    """Six categories and 2,800 respondents. The options are missing, selected and halves."""
    import numpyro.distributions as dist

    import diisjax
    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    answers = table(2800, int(items), 6, 0.008 if "missing" in options else 0)
    if "halves" in options:
        return drawn(
            models.Joint([models.OrdinalNetwork(own) for own in np.split(answers, [1000])])
        )
    prior = {"interaction": diisjax.SpikeAndSlab(dist.Normal())} if "selected" in options else None
    return drawn(models.OrdinalNetwork(answers, prior))


def mixed(measured: str) -> str:
    """20 items of 1,000 respondents, with selection and 2% missing. So many are measurements, and
    the others ratings with five categories."""
    import numpyro.distributions as dist

    import diisjax
    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    answers = table(1000, 20, 5, 0.02, int(measured))
    prior = {"interaction": diisjax.SpikeAndSlab(dist.Normal())}
    return drawn(
        (models.MixedNetwork if int(measured) else models.OrdinalNetwork)(answers, prior=prior)
    )


def summable(groups: str) -> str:
    """Eight items of seven categories, whose 5.8 million kinds of row could be summed. With two
    groups, the differences in their interactions are selected."""
    import numpyro.distributions as dist

    import diisjax
    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    each = [models.OrdinalNetwork(own) for own in np.split(table(1000, 8, 7), int(groups))]
    if len(each) == 1:
        return drawn(each[0])
    prior = {"interaction_difference": diisjax.SpikeAndSlab(dist.Normal())}
    return drawn(models.Joint(each, ["threshold", "interaction"], prior))


def pseudo(items: str) -> str:
    """500 draws by NUTS after 500 of warm-up, from the pseudo-likelihood's posterior."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro import infer

    from benchmarks.pairs.drawing import in_brief

    size, scores = int(items), np.arange(6, dtype=np.float32)
    answers, upper = table(2800, size, len(scores)).astype(np.float32), np.triu_indices(size, 1)
    is_given = answers[..., None] == scores

    def model() -> None:
        thresholds = numpyro.sample("threshold", dist.Normal(0, np.tile(5 * scores[1:], (size, 1))))
        pairs = numpyro.sample("interaction", dist.Normal(np.zeros(len(upper[0]), np.float32)))
        links = jnp.zeros((size, size)).at[upper].set(pairs)
        pull = answers @ (links + links.T)
        logits = jnp.pad(thresholds, ((0, 0), (1, 0))) + pull[..., None] * scores
        numpyro.factor("conditionals", jnp.sum(is_given * jax.nn.log_softmax(logits)))

    kernel = infer.NUTS(model, init_strategy=infer.init_to_median)
    chain = infer.MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False)
    chain.run(jax.random.key(0))
    thresholds = np.reshape(chain.get_samples()["threshold"], (500, -1))
    return in_brief({str(k): own for k, own in enumerate(thresholds.T)})
