"""The exact answers that the other tests rest on, against brute force."""

import numpy as np
from scipy import special

from examples import exact


def test_transfer_matrix_counts_every_lattice():
    statistics = exact.ising_statistics(exact.all_states(12).reshape(-1, 4, 3))
    fields, couplings = np.array([-0.4, 0.1]), np.array([0.2, 0.9])
    eta = np.stack(np.meshgrid(fields, couplings, indexing="ij"), -1)
    np.testing.assert_allclose(
        exact.Ising(4, 3).log_c(fields, couplings), exact.enumerated_log_c(statistics, eta)
    )


def test_lattices_are_drawn_from_the_model():
    statistics = exact.ising_statistics(exact.all_states(9).reshape(-1, 3, 3))
    mean = special.softmax(statistics @ [0.1, 0.5]) @ statistics
    generator = np.random.default_rng(0)
    drawn = exact.ising_statistics(
        np.array([exact.draw_lattice(generator, (3, 3), 0.1, 0.5) for _ in range(4000)])
    )
    assert np.all(np.abs(drawn.mean(0) - mean) < 4 * drawn.std(0) / 4000**0.5)


def test_chain_normalizer():
    y, couplings = exact.all_states(6), np.linspace(-0.5, 1, 5)
    brute = special.logsumexp(0.3 * y.sum(1) + (y[:, 1:] * y[:, :-1]) @ couplings)
    np.testing.assert_allclose(exact.chain_log_c(np.array(0.3), couplings), brute)


def test_strauss_normalizer_when_all_pairs_are_close():
    n = np.arange(31)
    series = special.logsumexp(
        n * np.log(8) - special.gammaln(n + 1) + n * (n - 1) / 2 * np.log(0.7)
    )
    found = exact.strauss_log_c(
        np.random.default_rng(0), np.array([8.0]), np.array([0.7]), 2, 30, 10
    )
    np.testing.assert_allclose(found, series)
