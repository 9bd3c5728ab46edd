"""NumPyro models made at random, from plates, handlers and sample shapes, as priors.

NumPyro is the judge: a prior has the shapes and the log density that it has there, or is refused by
the name of what cannot be followed.
"""

import contextlib
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import reparam
from numpyro.infer.util import log_density

from diisjax import InputError, InputWarning, models

ANSWERS = np.array([[0, 1, 1], [1, 0, 1], [0, 0, 0], [1, 1, 0]])
QUICK = 12  # Seeds. The others are slow tests.
SIZE = 3  # Both "threshold" and "interaction" have three elements.
POSITIVE = {
    "HalfCauchy": lambda scale: dist.HalfCauchy(scale),
    "LogNormal": lambda scale: dist.LogNormal(0.0, 1 / (1 + scale)),
    "Gamma": lambda scale: dist.Gamma(3.0, 1 + scale),
    "Uniform": lambda scale: dist.Uniform(0.1, 1 + scale),
}
REAL = {
    "Normal": lambda scale: dist.Normal(0.2, scale),
    "StudentT": lambda scale: dist.StudentT(4.0, 0.0, scale),
    "Laplace": lambda scale: dist.Laplace(-0.1, scale),
    "TruncatedNormal": lambda scale: dist.TruncatedNormal(0.0, scale, low=-0.5),
}
SHAPES = ("plate", "sample_shape", "expand", "event", "two plates", "sample_shape in a plate")
HANDLERS = ("scale", "mask", "mask in part", "scope", "condition", "reparam", "do", "lift")
REFUSED = {"substitute": "substitute", "block": "hides", "subsample": "plate 'some' subsamples"}


class Site(NamedTuple):
    name: str
    law: str
    shape: str  # How it comes by its shape.
    handler: str


def generated(seed):
    """A few scales, each of which depends on those before it, and then the parameters."""
    random = np.random.default_rng(seed)

    def choice(options):
        return str(random.choice(list(options)))

    count = random.integers(2, 4)
    wrapped_in = [choice(HANDLERS) if random.random() < 0.4 else "" for _ in range(count)]
    in_turn = [*HANDLERS, *REFUSED, ""]  # So that few seeds reach every one.
    wrapped_in[random.integers(count)] = in_turn[seed % len(in_turn)]
    scales = [
        Site(f"scale{k}", choice(POSITIVE), choice(["scalar", *SHAPES]), handler)
        for k, handler in enumerate(wrapped_in[:-1])
    ]
    return [*scales, Site("threshold", choice(REAL), choice(SHAPES), wrapped_in[-1])]


def handlers_of(site, shape):
    name, fixed = site.name, jnp.full(shape, 0.7)
    can_be_decentred = site.law in ("Normal", "StudentT", "Laplace")
    decentred = reparam.LocScaleReparam(0.3, ("df",) if site.law == "StudentT" else ())
    return {
        "scale": lambda: handlers.scale(scale=2.5),
        "mask": lambda: handlers.mask(mask=True),
        "mask in part": lambda: (
            handlers.mask(mask=np.array([True, False, True]))
            if site.shape in ("plate", "expand", "two plates")
            else handlers.mask(mask=False)
        ),
        "scope": lambda: handlers.scope(prefix="inner"),
        "condition": lambda: handlers.condition(data={name: fixed}),
        "reparam": lambda: handlers.reparam(config={name: decentred} if can_be_decentred else {}),
        "do": lambda: handlers.do(data={name: fixed}),
        "lift": lambda: handlers.lift(prior={f"{name} lifted": dist.Normal()}),
        "substitute": lambda: handlers.substitute(data={name: fixed}),
        "block": lambda: handlers.block(hide=[name]),
        "subsample": lambda: numpyro.plate("some", 10, subsample_size=1, dim=-3),
    }.get(site.handler, contextlib.nullcontext)()


def sampled(site, scale):
    """The site's value, averaged down to three elements or one."""
    scale = scale.mean() if site.shape == "scalar" or "sample_shape" in site.shape else scale
    law, more = (POSITIVE | REAL)[site.law](scale), {}
    shape = {"scalar": (), "two plates": (2, SIZE), SHAPES[-1]: (2, SIZE)}.get(site.shape, (SIZE,))
    with contextlib.ExitStack() as stack:
        stack.enter_context(handlers_of(site, shape))
        if "plate" in site.shape:
            stack.enter_context(numpyro.plate(f"{site.name} items", SIZE, dim=-1))
        if site.shape == "two plates":
            stack.enter_context(numpyro.plate(f"{site.name} groups", 2, dim=-2))
        if "sample_shape" in site.shape:
            more = {"sample_shape": (2, 1) if "plate" in site.shape else shape}
        if site.shape in ("expand", "event"):
            law = law.expand([SIZE]).to_event(int(site.shape == "event"))
        if site.handler == "lift":
            numpyro.param(f"{site.name} lifted", 0.0)
        value = numpyro.sample(site.name, law, **more)
    return value.mean(0) if len(shape) == 2 else value


def program_of(sites):
    def program():
        scale = jnp.ones(())
        for site in sites[:-1]:
            scale = scale * sampled(site, scale)
        last = sites[-1]
        if last.shape in SHAPES[:4] and last.handler != "scope":
            sampled(last, scale)
        else:
            numpyro.deterministic("threshold", sampled(last._replace(name="raw"), scale))
        numpyro.sample("interaction", dist.Normal(0.0, scale).expand([SIZE]))

    return program


def latent_values(program, seed):
    sites = handlers.trace(handlers.seed(program, seed)).get_trace().values()
    return {s["name"]: s["value"] for s in sites if s["type"] == "sample" and not s["is_observed"]}


def assert_is_numpyros(prior, program):
    @jax.jit
    def both(seed):
        values = latent_values(program, seed)
        z, ours = prior.point(values)
        theirs, trace = log_density(program, (), {}, values)
        theta, on_the_line = prior.constrain(z)

        def flat(z):
            found = prior.values(z[None])
            return jnp.concatenate([found[name].ravel() for name in values])

        meant = jnp.concatenate([trace[p.name]["value"] for p in prior.parameters])
        log_jacobian = jnp.linalg.slogdet(jax.jacfwd(flat)(z))[1]
        return (ours, on_the_line, theta), (theirs, theirs + log_jacobian, meant)

    shapes = jax.eval_shape(lambda: latent_values(program, 0))
    assert {name: dict(prior.shapes)[name] for name in prior.sampled} == {
        name: own.shape for name, own in shapes.items()
    }
    for seed in range(5):
        for ours, theirs in zip(*both(jax.random.key(seed)), strict=True):
            assert np.isfinite(theirs).all()
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "seed", [k if k < QUICK else pytest.param(k, marks=pytest.mark.slow) for k in range(60)]
)
def test_a_prior_has_numpyros_density_or_is_refused_by_name(seed):
    program = program_of(sites := generated(seed))
    used = {site.handler for site in sites}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # Some of the sites change nothing.
        if causes := [REFUSED[handler] for handler in used & set(REFUSED)]:
            with pytest.raises(InputError, match="|".join(causes)):
                models.IsingNetwork(ANSWERS, program)
            return
        prior = models.IsingNetwork(ANSWERS, program).prior
    assert_is_numpyros(prior, program)
    if used & {"scale", "mask in part", "condition"}:  # Its mass is not 1, so it has no evidence.
        assert not prior.is_proper
    elif used <= {"", "scope", "reparam", "do", "lift"}:
        assert prior.is_proper


def test_the_quick_seeds_use_every_shape_and_handler():
    sites = [site for seed in range(QUICK) for site in generated(seed)]
    assert {site.shape for site in sites} >= set(SHAPES)
    assert {site.handler for site in sites} >= {*HANDLERS, *REFUSED}
