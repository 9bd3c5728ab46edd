import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import diisjax
from diisjax import models
from examples import exact
from tests.helpers import KEY


def test_gradient_and_hessian_match_the_exact_ones(fitted, draws, solver):
    def surrogate(theta):
        return diisjax.log_density(fitted, {"field": theta[0], "coupling": theta[1]})

    points = draws.to_dataframe().to_numpy()[:50]
    sd, step = points.std(0), 1e-4 * np.array([-1, 0, 1])
    gradients = jax.jit(jax.vmap(jax.grad(surrogate)))(points)
    errors = []
    for point, gradient in zip(points, gradients, strict=True):
        around = np.gradient(solver.log_c(point[0] + step, point[1] + step), 1e-4)
        errors.append((gradient - fitted.model.observed + np.array(around)[:, 1, 1]) * sd)
    assert np.sqrt(np.mean(np.square(errors))) < 0.06

    centre = points.mean(0)
    table = solver.log_c(centre[0] + step, centre[1] + step)
    curvature = [np.diff(line, 2)[0] / 1e-8 for line in (table[:, 1], table[1])]
    np.testing.assert_allclose(-np.diagonal(jax.hessian(surrogate)(centre)), curvature, rtol=0.1)


def test_outside_the_support(fitted):
    params = {"field": 0.0, "coupling": -0.1}
    assert diisjax.log_density(fitted, params) == -np.inf
    assert np.isfinite(jax.grad(diisjax.log_density, 1)(fitted, params)["field"])
    with pytest.raises(diisjax.InputError, match="field, coupling"):
        diisjax.log_density(fitted, {"field": 0.0})


@pytest.mark.slow
def test_nuts_on_the_surrogate_as_a_factor(fitted, lattice, solver):
    def model():
        params = {
            "field": numpyro.sample("field", dist.Uniform(-1, 1)),
            "coupling": numpyro.sample("coupling", dist.Beta(2, 2)),
        }
        numpyro.factor("lattice", diisjax.log_likelihood(fitted, params))

    chain = MCMC(NUTS(model), num_warmup=500, num_samples=10_000, progress_bar=False)
    chain.run(KEY)
    grid, mass = solver.posterior(lattice)["coupling"]
    mass = mass * grid * (1 - grid)
    assert exact.Marginal(grid, mass / mass.sum()).distance(chain.get_samples()["coupling"]) < 0.03


def test_derivative_in_psi0(values):
    def mean(psi0, weight):
        model = models.NormalGamma(values, psi0=psi0)
        return diisjax.expectation(KEY, model, lambda params: weight * params["psi"], 200_000)

    value, (by_psi0, by_weight) = jax.value_and_grad(mean, (0, 1))(0.5, 1.0)
    assert by_psi0 == pytest.approx(1 / 11, rel=0.04)
    assert by_weight == pytest.approx(value)
    assert value == pytest.approx(exact.normal_gamma(values, 0.5)["psi"].mean(), abs=0.015)


@pytest.mark.slow
@pytest.mark.method
def test_derivatives_in_an_ising_prior_and_in_the_end_of_its_support(lattice, solver):
    def ours(hyper):
        prior = {"field": dist.Normal(hyper[0], 0.1), "coupling": dist.Uniform(0.0, hyper[1])}
        params = lambda p: jnp.array([p["field"], p["coupling"]])  # noqa: E731
        return diisjax.expectation(KEY, models.Ising(lattice, prior), params, 200_000)

    def truth(hyper):
        fields, couplings = exact.cells(-1, 1, 800), exact.cells(0, hyper[1], 400)
        total, agreement = exact.ising_statistics(lattice)
        energy = (total * fields - (fields - hyper[0]) ** 2 / 0.02)[:, None] + agreement * couplings
        return np.array(
            [
                law.mean
                for law in exact.marginals(
                    energy - solver.log_c(fields, couplings), fields, couplings
                )
            ]
        )

    hyper = np.array([0.05, 0.3])
    differences = np.transpose(
        [(truth(hyper + e) - truth(hyper - e)) / 2e-4 for e in 1e-4 * np.eye(2)]
    )
    np.testing.assert_allclose(jax.jacfwd(ours)(hyper), differences, rtol=0.04, atol=0.01)


@pytest.mark.slow
def test_derivative_under_jit_in_what_a_density_closes_over():
    def mean(centre):
        model = models.Density(lambda p: -0.5 * (p["x"] - 3 * centre) ** 2, {"x": 0.0})
        return diisjax.expectation(KEY, model, lambda p: p["x"], 100_000)

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(3, rel=0.02)


def with_closure(scale):
    return models.Custom(
        np.ones(2), {"a": dist.Normal(0, 1)}, lambda key, p, y: scale * y, statistics=jnp.sum
    )


INVALID = {
    "draws": lambda x: diisjax.sample(KEY, models.NormalGamma([1.0], psi0=x), 5)["psi"].sum(),
    "fit": lambda x: diisjax.fit(KEY, models.NormalGamma([1.0], psi0=x)).report.cost,
    "data": lambda x: diisjax.expectation(KEY, models.NormalGamma(x[None]), lambda p: p["psi"], 5),
    "closure": lambda x: diisjax.expectation(KEY, with_closure(x), lambda p: p["a"], 5),
}


@pytest.mark.parametrize("name", INVALID)
def test_invalid_derivatives_name_expectation(name):
    with pytest.raises(TypeError, match="expectation"):
        jax.grad(INVALID[name])(jnp.array(1.0))


def test_an_invalid_derivative_of_a_jitted_call(fitted):
    sample = jax.jit(lambda fit: diisjax.sample(KEY, fit, 5)["field"].sum())
    with pytest.raises(TypeError, match="expectation"):
        jax.grad(sample, allow_int=True)(fitted)


def test_an_untrusted_expectation_is_nan(ising):
    with pytest.warns(diisjax.UntrustedWarning):
        assert np.isnan(
            diisjax.expectation(
                KEY, ising, lambda p: p["field"], 10_000, diisjax.Settings(bound_margin=0.5)
            )
        )
