"""Locating, reweighting, the mean functions, the GP and the paper's estimators, each on its own."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import tinygp
from jax.flatten_util import ravel_pytree
from scipy import special

from benchmarks import routes, simulated
from diisjax import models
from diisjax.inference.paper.emulator import importance_estimates
from diisjax.modelling.reduction import reduced
from diisjax.normalizer import (
    design,
    fitting,
    hinges,
    mixing,
    moments,
    pooled,
    reweighting,
    row_atoms,
    rows,
)
from diisjax.normalizer.batches import Batch, Recording
from diisjax.normalizer.gp import Observations, fit_gp
from diisjax.normalizer.hinge_regression import (
    Coefficients,
    NoisyGradients,
    add_gentle_hinges,
    select_hinges,
)
from diisjax.normalizer.means import Quadratic, VaryingQuadratic
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Trial
from diisjax.normalizer.value_check import by_reweighting
from diisjax.runtime.blocks import ALONE
from diisjax.simulation.chains import simulate
from diisjax.simulation.locate import ShortRuns, _variance_growth, locate
from diisjax.simulation.newton import begin_search, starting_point
from examples import exact
from tests.helpers import UNIT_SQUARE
from tests.models.test_sums import every_row

GENERATOR = np.random.default_rng
fit = jax.jit(fit_gp, static_argnames=("degree", "fit_rates", "amplitude"))


def wavy(x):
    return jnp.sin(1.5 * x[..., 0]) + 0.3 * x[..., 0] * x[..., 1] + jnp.cos(0.4 * x[..., 1])


def test_gp_on_values_matches_tinygp():
    x, new = GENERATOR(0).uniform(-2, 2, (2, 30, 2))
    rates, noise = np.array([0.9, 0.3]), np.linspace(0.01, 0.05, 30)
    ours = fit(Observations(x, wavy(x), noise), x, 1, rates, fit_rates=False, amplitude=1.3)
    bump = tinygp.transforms.Linear(np.sqrt(2 * rates), tinygp.kernels.ExpSquared())
    flat_trend = 1e6 * tinygp.kernels.Polynomial(order=1, sigma=1.0)
    theirs = tinygp.GaussianProcess(1.3**2 * bump + flat_trend, x, diag=noise).predict(wavy(x), new)
    np.testing.assert_allclose(ours(new), theirs, atol=1e-5)


@pytest.mark.slow
def test_gp_on_gradients_matches_tinygp():
    class WithGradients(tinygp.kernels.Kernel):
        """The last input says what is observed: 0 the value, k the k-th partial derivative."""

        def evaluate(self, a, b):
            def prior(p, q):
                return jnp.exp(-0.5 * jnp.sum((p - q) ** 2)) + 1e6 * (1 + p @ q) ** 2

            def jet(function, at):
                return jnp.append(function(at[:2]), jax.grad(function)(at[:2]))[at[2].astype(int)]

            return jet(lambda p: jet(lambda q: prior(p, q), b), a)

    x, new = GENERATOR(1).uniform(-1.5, 1.5, (2, 12, 2))
    gradients = jax.vmap(jax.grad(wavy))(x)
    data = Observations(x, wavy(x), np.full(12, 0.01), gradients, np.full((12, 2), 0.04))
    centres = np.stack(np.meshgrid(*[np.linspace(-3.6, 3.6, 15)] * 2), -1).reshape(-1, 2)
    ours = fit(data, centres, 2, np.full(2, 0.5), fit_rates=False, amplitude=1.0)
    inputs = np.column_stack([np.tile(x, (3, 1)), np.repeat([0, 1, 2], 12)])
    process = tinygp.GaussianProcess(
        WithGradients(), inputs, diag=np.repeat([0.01, 0.04, 0.04], 12)
    )
    theirs = process.predict(np.append(wavy(x), gradients.T), np.column_stack([new, np.zeros(12)]))
    np.testing.assert_allclose(ours(new), theirs, atol=1e-4)


def test_length_scales_are_learned():
    x, new = GENERATOR(2).uniform(-2, 2, (2, 120, 2))
    data = Observations(x, np.sin(3 * x[:, 0]), np.full(120, 0.03**2))
    learned = fit(data, x[:60], 1, np.full(2, 0.2))
    fixed = fit(data, x[:60], 1, np.full(2, 0.2), fit_rates=False)
    assert learned.rates[0] > 20 * learned.rates[1]
    np.testing.assert_allclose(fixed.rates, 0.2)
    errors = [np.std(gp(new) - np.sin(3 * new[:, 0])) for gp in (learned, fixed)]
    assert errors[0] < 0.03 / 2 < errors[1]


def test_locate_finds_the_posterior(ising, lattice, solver):
    theta = ising.prior.constrain(
        locate(
            np.uint64(0),
            ising,
            [ShortRuns(ising, reduced(ising), Recording(40), 64, np.int64(1))],
            ALONE,
        ).trial[0]
    )[0]
    for value, marginal in zip(theta, solver.posterior(lattice).values(), strict=True):
        assert abs(value - marginal.mean) < marginal.sd


def test_a_step_towards_a_far_count_does_not_overshoot():
    """A Poisson count's parameter is the log of its mean."""
    means, counts = np.array([3.0, 40, 40]), np.array([300, 60, 10])
    simulated = GENERATOR(0).poisson(means, (100_000, 3))
    gap = counts - simulated.mean(0)
    growth = _variance_growth(simulated.astype(float), gap)
    step = gap / (simulated.var(0) * (1 + growth))
    np.testing.assert_allclose(step[:2], np.log(counts / means)[:2], rtol=0.02)
    assert growth[2] == 0  # A fall is understated already.


def test_a_vast_lattice_starts_near_its_truth():
    spins = simulated.draw(models.Ising(np.ones((200, 200))), [0.05, 0.3], 60)
    spins = np.where(GENERATOR(12).random(spins.shape) < 0.001, np.nan, spins)
    guess = jax.jit(lambda model: model.guess())(models.Ising(spins))
    np.testing.assert_allclose(guess, [0.05, 0.3], atol=0.02)


def test_reweighting_and_the_surrogate_give_log_c(ising, solver):
    """The design crosses the kink at field 0, in the ordered phase."""
    theta = GENERATOR(3).uniform([-0.08, 0.3], [0.08, 0.6], (2, 64, 2))
    z = ising.prior.unconstrain(theta)
    batches = tuple(simulate(np.uint64(k), ising, z[k], np.int64(4), 32) for k in range(2))
    gathered = pooled.pool_batches(reduced(ising), batches)
    theta = theta.reshape(-1, 2)
    truth = np.diagonal(solver.log_c(*theta.T))
    assert truth.std() > 5
    assert np.std(gathered.log_c - truth) < 0.03
    surrogate = pooled.emulate_pool(reduced(ising), batches, gathered, None)
    assert np.std(surrogate(reduced(ising), theta) - truth) < 0.03


@pytest.mark.slow
def test_points_beyond_a_phase_transition_do_not_bend_half_of_a_ratio():
    """Classes of six with missing ties and no triangle: the posterior is level up to a
    transition."""
    ties = np.kron(np.eye(14), nx.to_numpy_array(nx.path_graph(6)))
    ties[0, 2] = ties[2, 0] = np.nan
    nodes = {"class": np.arange(84) // 6, "side": np.arange(84) % 2}
    formula = "edges + nodematch('side') + gwesp(0.5, fixed=TRUE)"
    model = models.ERGM(ties, formula, nodes=nodes, constraints="blockdiag('class')")
    every = np.zeros((2**15, 6, 6))
    every[:, *np.triu_indices(6, 1)] = np.indices((2,) * 15).reshape(15, -1).T
    every += every.swapaxes(1, 2)
    partners = np.exp(0.5) * (1 - (1 - np.exp(-0.5)) ** (every @ every)) * every
    matches = every * (np.arange(6) % 2 == np.c_[:6] % 2)
    counts = np.stack([every, matches, partners]).sum((2, 3)) / 2
    errors = []
    for seed in range(3):
        z = GENERATOR(seed).normal([-1.7, -0.2, 0], [0.3, 0.5, 9], (3, 64, 3))
        z[..., 2] = -0.2 - np.abs(z[..., 2])
        z[:2, 1:16:2, 2] = [0.1, 0.3, 1.3, 1.6, 2.0, 2.5, 3.2, 4]
        keys = np.uint64([2 * seed, 2 * seed + 1])
        batches = tuple(simulate(keys[k], model, z[k], np.int64(1), 80) for k in range(2))
        found = pooled.emulate_pool(
            reduced(model), batches, pooled.pool_batches(reduced(model), batches), None
        )
        truth = 14 * special.logsumexp(z[2] @ counts, 1)
        errors.append(
            np.std(jax.jit(Surrogate.without_barrier)(found, reduced(model), z[2]) - truth)
        )
    assert max(errors) < 0.07


class Raised(eqx.Module):
    """At the largest fields."""

    base: eqx.Module
    height: float

    def __call__(self, offsets):
        return self.base(offsets) + self.height * (offsets[:, 0] > 0.1)


@pytest.mark.slow
def test_a_surrogate_that_is_too_high_hides_mass_unless_it_is_the_numerator(ising):
    theta = GENERATOR(3).normal([0.05, 0.25], [0.05, 0.04], (3, 64, 2))
    z = ising.prior.unconstrain(theta)
    batches = tuple(simulate(np.uint64(k), ising, z[k], np.int64(4), 32) for k in range(2))
    gathered = pooled.pool_batches(reduced(ising), batches)
    own = pooled.emulate_pool(reduced(ising), batches, gathered, None)
    right, wrong = (dataclasses.replace(own, mean=Raised(own.mean, k)) for k in (0.0, 6.0))
    draws = theta[2]
    is_raised = draws[:, 0] - float(own.centre[0]) > 0.1
    assert 0 < is_raised.mean() < 0.1
    for is_numerator, sign in ((False, 1), (True, -1)):
        found = by_reweighting(
            Trial(reduced(ising), right, wrong, batches, z[2]), gathered.pool, is_numerator
        )
        shift = (special.softmax(6.0 * sign * is_raised) @ draws - draws.mean(0)) / draws.std(0)
        assert float(found.by_misfit[0]) ** 0.5 == pytest.approx(abs(shift[0]), abs=0.05)
        assert found.validation.error > 1


def test_reweighting_reaches_points_that_the_trapezoid_rule_misplaces(ising):
    """Thirty rare ties: log C is flat up to a sharp rise, at whose foot lie two points of 32."""
    eta = np.append(np.linspace(-3000, -500, 30), [-3.5, -3.0])[:, None]
    counts = GENERATOR(0).binomial(30, special.expit(eta), (32, 400))[..., None] * 1.0
    log_c = jax.jit(reweighting.pool)(reduced(ising), eta, counts)[0].log_c
    np.testing.assert_allclose(log_c - log_c[0], 30 * np.logaddexp(0, eta[:, 0]), atol=0.15)


def test_the_influence_of_a_chain_is_the_effect_of_counting_it_more(ising):
    """Against the reweighting equations, solved by plain iteration with unequal weights."""
    generator, efficiency = GENERATOR(4), np.repeat([1, 0.4], 4)
    eta, draws = generator.normal(0, 0.8, (2, 8, 2))
    statistics = eta[:, None] + generator.normal(size=(8, 20, 2))
    samples, coefficients = statistics.reshape(-1, 2), draws - draws.mean(0)

    def sums(counts):
        log_counts, log_c = np.log(counts * efficiency[:, None]).repeat(5), np.zeros(8)
        for _ in range(500):
            mixture = special.logsumexp(samples @ eta.T - log_c, 1, efficiency)
            log_c = special.logsumexp(eta @ samples.T + log_counts - mixture, 1)
        return special.logsumexp(draws @ samples.T + log_counts - mixture, 1) @ coefficients

    pool = reweighting.pool(reduced(ising), eta, statistics, efficiency)[0]
    found = reweighting.reweight(reduced(ising), pool, draws, coefficients, 4).influences
    for point in (0, 7):
        change = np.zeros((8, 4))
        change[point, :2] = 1e-4, -1e-4
        expected = (sums(1 + change) - sums(1 - change)) / 2e-4
        np.testing.assert_allclose(found[point, 0] - found[point, 1], expected, rtol=0.03)


def test_exact_means_remove_most_of_the_chance_error_of_a_pool(ising):
    """Normal statistics with the mean eta, so that log C = |eta|^2 / 2."""
    generator, model = GENERATOR(5), reduced(ising)
    template = simulate(np.uint64(0), ising, np.zeros((32, 2)), np.int64(1), 8)
    eta, draws = generator.normal(size=(32, 2)), 0.7 * generator.normal(size=(128, 2))
    coefficients = (draws - draws.mean(0)) / len(draws)

    @jax.jit
    def error_and_variance(statistics, means):
        batch = template._replace(
            eta=eta,
            statistics=statistics,
            chain_means=means,
            covariance=np.eye(2),
            out_of_equilibrium=np.zeros(32, bool),
        )
        pool = pooled.pool_batches(model, (batch,)).pool
        found = reweighting.reweight(model, pool, draws, coefficients, 4)
        error = (found.log_c - (draws**2).sum(1) / 2) @ coefficients
        return error, 4 * found.influences.var(1, ddof=1).sum(0)

    samples, spreads = eta[:, None, None] + generator.normal(size=(60, 32, 4, 8, 2)), []
    for means in (samples.mean(3), np.broadcast_to(eta[:, None], (60, 32, 4, 2))):
        found = np.array([*map(error_and_variance, samples.reshape(60, 32, -1, 2), means)])
        spreads.append(np.sqrt(np.mean(found[:, 0] ** 2)))
        assert np.sqrt(found[:, 1].mean()) == pytest.approx(spreads[-1], rel=0.2)
    assert spreads[1] < 0.6 * spreads[0]


def test_a_batch_that_only_fills_a_place_changes_no_weight(ising):
    z = ising.prior.unconstrain(GENERATOR(3).normal([0.05, 0.25], [0.05, 0.04], (2, 8, 2)))
    two = tuple(simulate(np.uint64(k), ising, z[k], np.int64(4), 16) for k in range(2))
    three = (*two, two[0]._replace(counts=np.False_))
    plain, filled = (pooled.pool_batches(reduced(ising), own).log_c[:16] for own in (two, three))
    np.testing.assert_allclose(filled - filled[0], plain - plain[0], atol=0.01)


@pytest.mark.slow
def test_means_over_more_steps_set_the_slope_of_a_pool(ising, solver):
    """Four samples a chain are noisy, but 100 steps lie between them."""
    theta = GENERATOR(3).normal([0.05, 0.25], [0.05, 0.04], (2, 32, 2))
    z, misses = ising.prior.unconstrain(theta), []
    for seed in range(4):
        keys = (np.uint64(2 * seed + k) for k in range(2))
        batches = tuple(map(lambda key, z: simulate(key, ising, z, np.int64(100), 4), keys, z))
        found = pooled.emulate_pool(
            reduced(ising), batches, pooled.pool_batches(reduced(ising), batches), None
        )
        miss = found(reduced(ising), theta[0]) - np.diagonal(solver.log_c(*theta[0].T))
        misses.append((miss - miss.mean()) @ ((theta[0] - theta[0].mean(0)) / theta[0].std(0)) / 32)
    assert np.sqrt(np.mean(np.square(misses))) < 0.015  # The samples alone would give 0.03.


def test_a_small_design_is_centred_and_keeps_its_spread():
    particles = GENERATOR(3).normal(size=(50, 256, 5))
    designs = jax.jit(jax.vmap(lambda own: design.around(own, 24)))(particles)
    offsets = designs.mean(1) - particles.mean(1)
    assert offsets.std() < 0.4 * designs.std() / 24**0.5
    assert designs[:, ::2].std() == pytest.approx(1, abs=0.04)


def test_tail_points_do_not_bias_the_slope_where_a_cubic_term_is_left():
    """Of c x_0 |x|^2, whose gradient has the mean c (d + 2) in x_0 under the posterior."""
    generator, size, c = GENERATOR(4), 16, 0.01
    x = generator.normal(size=(300, 200, size)) * np.resize([1, 1.3], 200)[:, None]
    gradients = c * (2 * x[..., :1] * x + (x**2).sum(2, keepdims=True) * np.eye(size)[0])
    gradients += generator.normal(0, 0.15, x.shape)
    batch = Batch(x[0], *[None] * 7, mixing.ChainMixing(*[1.0] * 5))
    found = jax.jit(jax.vmap(lambda *own: fitting.mean_residual(own[0], (batch,), own[1])))
    errors = found(gradients, x) - c * (size + 2) * np.eye(size)[0]
    assert gradients[..., 0].mean() - c * (size + 2) > 0.05
    assert abs(errors[:, 0].mean()) < 0.005
    assert errors[:, 1:].std() < 1.15 * gradients[..., 1:].mean(1).std()


def test_a_chain_out_of_equilibrium_is_told_from_a_second_phase():
    energies = GENERATOR(0).normal(0, 3, (4, 4, 14))
    energies[1, 2, :3] -= 100  # Still on its way up.
    energies[2, 0] -= 100  # Stuck.
    energies[3, 1, 5:9] -= 100  # There and back.
    assert mixing.is_out_of_equilibrium(energies).tolist() == [False, True, True, False]


def test_a_search_begins_with_the_types_that_it_keeps():
    """Or else its stages would be compiled twice."""
    model = models.IsingNetwork(GENERATOR(0).random((30, 3)) < 0.5)
    assert not any(leaf.weak_type for leaf in begin_search(starting_point(model), 1))


def test_hinges_follow_counts_that_vanish():
    """Independent ties, two kinds of them rare, so that log C is known and far from quadratic."""
    kinds = {"kind": np.repeat(range(4), [3, 3, 8, 8])}
    model = models.ERGM(nx.path_graph(22), "edges + nodematch('kind', diff=TRUE)", nodes=kinds)
    z = GENERATOR(7).normal([-1.5, -3, -3, 0, 0], [0.15, 2, 2, 0.4, 0.4], (3, 128, 5))
    batches = tuple(
        simulate(np.uint64(k), model, z[k], np.int64(2), 20, Recording(20)) for k in range(2)
    )
    truth = np.asarray(model.exact_sum.log_normalizer(z[2]))
    quadratic = np.array([np.outer(*[np.append(1, point)] * 2).ravel() for point in z[2]])
    assert np.std(quadratic @ np.linalg.lstsq(quadratic, truth)[0] - truth) > 0.2
    assert (
        np.std(hinges.emulate(reduced(model), batches, Recording(20))(reduced(model), z[2]) - truth)
        < 0.06
    )


def test_errors_in_a_flat_tail_count_for_more_in_the_slope():
    """With one hinge, the posterior is a normal prior that a wall cuts off. Its mean moves by
    Cov(x, h), which for a step in h at c is E[(x - mean) 1(x > c)]."""
    wall = Coefficients(*map(jnp.array, ([0.0], [0.0], [[6.0]], [-9.0], [30.0])))
    grid = np.linspace(-6, 3, 2001)
    density = special.softmax(-((grid - 1) ** 2) / 6 - 30 * np.logaddexp(0, 6 * grid - 9))
    kernel = np.cumsum(((grid - density @ grid) * density)[::-1])[::-1] / (density + 1e-300)
    places = np.searchsorted(density.cumsum(), (np.arange(200) + 0.5) / 200)
    exact_influence = kernel[places] / kernel[places].mean()
    found = np.ravel(hinges._influence_on_mean(wall, grid[places, None]))
    assert np.mean((found - exact_influence) ** 2) < 0.6 * np.mean((1 - exact_influence) ** 2)


def test_the_hinges_normal_equations_are_those_of_their_jacobian():
    generator = GENERATOR(9)
    shape = Coefficients(*(generator.normal(size=size) for size in (3, 6, (4, 3), 4, 4)))
    x, (flat, unravel) = generator.normal(size=(5, 3)), ravel_pytree(shape)
    forward = jax.jit(jax.jacfwd(lambda flat: unravel(flat).gradients(x).ravel()))(flat)
    weights = generator.uniform(size=x.shape)
    found = jax.jit(Coefficients.gauss_newton)(shape, x, weights)
    np.testing.assert_allclose(found, forward.T * weights.ravel() @ forward, atol=1e-4)


def test_gentle_hinges_take_up_a_misfit_in_all_directions_but_no_noise():
    generator = GENERATOR(8)
    (x, new), normals = generator.normal(size=(2, 512, 6)), generator.normal(0, 0.6, (40, 6))
    noise, precision = generator.normal(0, 0.05, x.shape), np.full(x.shape, 20.0)

    @jax.jit
    def errors(height, x):
        truth = lambda x: x + height * jax.nn.sigmoid(x @ normals.T - 1) @ normals  # noqa: E731
        few = select_hinges(NoisyGradients(x[:256], truth(x[:256]) + noise[:256], precision[:256]))
        many = add_gentle_hinges(few, NoisyGradients(x, truth(x) + noise, precision), height > 0)
        return [jnp.std(shape.gradients(new) - truth(new)) for shape in (few, many)]

    few, many = errors(1.0, x)
    assert many < 0.5 * few
    few, many = errors(0.0, x)
    np.testing.assert_allclose(many, few, rtol=1e-6)


@pytest.mark.slow
def test_the_rows_covariance_mends_that_of_their_atoms():
    generator = GENERATOR(9)
    model = models.IsingNetwork(generator.random((600, 13)) < 0.5)
    spread = np.linalg.cholesky(np.linalg.inv(600 * np.cov(every_row((2,) * 13)[1].T)))
    z = generator.normal(size=(2, 64, 91)) @ spread.T
    batch = simulate(np.uint64(0), model, z[0], np.int64(1), 10, Recording(10, 50))
    mean = rows.emulate(
        model.independent_rows.groups, (batch, batch), row_atoms.AtomLimits(1000)
    ).surrogate.mean
    exactly = jax.jit(jax.grad(lambda x: model.exact_sum.log_normalizer(x).sum()))(z[1])
    offsets = z[1] - z[0].mean(0)
    mended, bare = (
        ((jax.grad(lambda x, f=f: f(x).sum())(offsets) - exactly) @ spread).std(0).mean()
        for f in (mean, mean.atoms)
    )
    assert mended < 0.4 * bare


def test_each_coordinate_gets_its_own_bend_unless_that_is_noise():
    offsets, noise = GENERATOR(10).uniform(-1, 1, (2, 512, 30))
    bent, flat = jax.jit(moments._bent), Quadratic(np.zeros((30, 30)))
    slopes = offsets + offsets**2 - (offsets + offsets**2).mean(0)
    mean = bent(flat, offsets, slopes + 0.1 * noise, np.eye(30))
    misfits = jax.jit(jax.grad(lambda x: mean(x).sum()))(offsets) - slopes
    assert misfits.std(0).mean() < 0.5 * np.std(0.1 * noise) < 0.1 * np.std(offsets**2)
    assert np.std(bent(flat, offsets, 0.1 * noise, np.eye(30))(offsets)) < 0.002


def test_noise_is_shrunk_from_a_sparse_hessian_but_not_from_a_dense_one():
    generator = GENERATOR(11)
    noise = generator.normal(0, 0.01, (2, 60, 60))
    for truth, most in ((np.eye(60), 0.002), (generator.normal(0, 0.02, (60, 60)), 0.0072)):
        assert np.std(moments._denoised(*(truth + noise)) - truth) < most


def test_varying_quadratic_holds_every_cubic_term_with_an_axis():
    generator = GENERATOR(4)
    cubic = generator.normal(size=(4, 4, 4))
    cubic = sum(cubic.transpose(order) for order in [(0, 1, 2), (1, 2, 0), (2, 0, 1)])
    cubic = cubic + cubic.swapaxes(0, 1)
    cubic[2:, 2:, 2:] = 0
    mean = VaryingQuadratic(
        np.concatenate([np.zeros((1, 4, 4)), cubic[:2]]), np.eye(4, 2), np.eye(4, 2)
    )
    x = generator.normal(size=(5, 4)) * 1e-3
    np.testing.assert_allclose(mean(x), np.einsum("abc,ia,ib,ic->i", cubic, x, x, x) / 6, rtol=1e-5)


def measured(runs):
    centred = runs - runs.mean((1, 2), keepdims=True)
    return mixing.measure_mixing(centred, centred.mean(2), np.False_)


@pytest.mark.parametrize(("correlation", "ok"), [(0.0, True), (0.3, True), (0.8, False)])
def test_autocorrelation_time(correlation, ok):
    runs = GENERATOR(5).normal(size=(500, 4, 200, 1))
    for t in range(1, 200):
        runs[:, :, t] = (
            correlation * runs[:, :, t - 1] + (1 - correlation**2) ** 0.5 * runs[:, :, t]
        )
    found = measured(runs)
    assert found.autocorrelation == pytest.approx((1 + correlation) / (1 - correlation), rel=0.12)
    assert found.ok == ok


def test_a_faint_trace_of_the_start_is_seen():
    runs = GENERATOR(6).normal(size=(64, 4, 32, 1))
    runs[:, 3] += 0.25
    found = measured(runs)
    assert found.autocorrelation < 3
    assert not found.ok


def estimate(model, theta, samples):
    z = model.prior.unconstrain(np.array([theta], float))
    return float(importance_estimates(np.uint64(0), model, z, samples, ALONE)[0][0])


def test_the_papers_estimators_are_right_on_small_problems():
    normal = models.NormalGamma([0.0, 1.0, 2.0])
    assert estimate(normal, [0.4, 2.5], 1000) == pytest.approx(
        1.5 * np.log(2 * np.pi / 2.5), abs=0.01
    )
    small = models.Ising([[1, 1, -1], [1, -1, -1]])
    truth = exact.Ising(2, 3).log_c(np.array([0.1]), np.array([0.2])).item()
    assert estimate(small, [0.1, 0.2], 100_000) == pytest.approx(truth, abs=0.02)
    chain = models.AutologisticChain([1, -1, -1])
    truth = exact.chain_log_c(np.array(0.2), np.array([0.3, 0.1]))
    assert estimate(chain, [0.2, 0.3, 0.1], 100_000) == pytest.approx(truth, abs=0.02)
    n = np.arange(40)
    series = special.logsumexp(
        n * np.log(6) - special.gammaln(n + 1) + n * (n - 1) / 2 * np.log(0.8)
    )
    pattern = models.Strauss(np.full((4, 2), 0.5), 2, UNIT_SQUARE)
    assert estimate(pattern, [6, 0.8], 20_000) == pytest.approx(series - 1, abs=0.02)


def test_many_points_with_few_samples_each_are_not_isolated():
    """Normal statistics, whose mean is eta. The last two points lie beyond a gap."""
    generator, model = GENERATOR(10), models.Ising(np.eye(3))
    eta = generator.normal(0, 0.5, (128, 2)) + 30 * (np.c_[:128] >= 126)
    pool = reweighting.pool(
        reduced(model), eta, eta[:, None] + generator.normal(size=(128, 16, 2))
    )[0]
    assert np.flatnonzero(pool.is_isolated).tolist() == [126, 127]


@pytest.mark.slow
@pytest.mark.method
def test_the_error_that_hinges_state_allows_for_what_they_fit_by_chance():
    """Without that allowance, the true errors on these networks are 1.3 times the stated ones."""
    make, *_ = routes._FAMILIES["10 groups of nodes"]
    found = [routes._compared(seed, make(np.random.default_rng(seed))) for seed in range(30)]
    in_errors = np.array([one.shifts / one.stated for one in found])
    assert all(one.is_ok for one in found)
    assert np.mean(in_errors < 2) > 0.87
