"""Exchange samplers for sites with covariates, and for a Potts model under noise."""

import math
from typing import Any

import numpy as np
from numba import njit

from benchmarks.peers.exchange import SCALE, U, bits, potts_sweeps


@njit(nogil=True, fastmath=True)
def autologistic_sweeps(seed: Any, eta: Any, data: Any, sweeps: int) -> Any:
    """Heat-bath sweeps. The spins end with a 0, which stands for a missing neighbour."""
    spins, neighbours, covariates = data
    y, (sites, most) = spins.copy(), neighbours.shape
    odds = np.exp(-2 * (covariates @ eta[:-1]))
    factor = np.exp(-2 * eta[-1] * np.arange(-most, most + 1))
    for _ in range(sweeps):
        for site in range(sites):
            total = most
            for k in range(most):
                total += y[neighbours[site, k]]
            seed, word = bits(seed)
            y[site] = 2 * ((word >> U(32)) * (1 + odds[site] * factor[U(total)]) < SCALE) - 1
    statistics = np.zeros(len(eta))
    for site in range(sites):
        for k in range(len(eta) - 1):
            statistics[k] += y[site] * covariates[site, k]
        for k in range(most):
            statistics[-1] += 0.5 * y[site] * y[neighbours[site, k]]
    return statistics


@njit(nogil=True, fastmath=True)
def _relabel(labels: Any, around: Any, image: Any, theta: Any, colours: int) -> Any:
    """One Gibbs sweep. Gives each label's count, sum and sum of squares."""
    mean, sd = theta[1 : 1 + colours], theta[1 + colours :]
    base, weights, sums = -np.log(sd), np.empty(colours), np.zeros((colours, 3))
    for site in range(len(labels)):
        for k in range(colours):
            weights[k] = base[k] - 0.5 * ((image[site] - mean[k]) / sd[k]) ** 2
        for other in around[site]:
            weights[labels[other]] += theta[0] * (other != site)
        top, total = weights.max(), 0.0
        for k in range(colours):
            total += math.exp(weights[k] - top) if weights[k] > top - 20 else 0.0
            weights[k] = total
        luck, label = np.random.random() * total, 0
        while weights[label] < luck:
            label += 1
        labels[site] = label
        for power in range(3):
            sums[label, power] += image[site] ** power
    return sums


@njit(inline="always")
def _noise_density(mean: float, log_sd: float, sums: Any, prior: Any) -> Any:
    squares = sums[2] - 2 * mean * sums[1] + sums[0] * mean**2
    penalty = ((mean - prior[0]) / prior[1]) ** 2 + ((log_sd - prior[2]) / prior[3]) ** 2
    return -sums[0] * log_sd - 0.5 * (squares * math.exp(-2 * log_sd) + penalty)


@njit(nogil=True)
def hidden_potts_chain(data: Any, start: Any, step: float, length: int, iterations: int) -> Any:
    """Gibbs for the labels, Metropolis for the noise, and exchange for the coupling.

    `prior` has a row for each label: the centre and sd of its mean, and of its log sd.
    """
    image, around, prior, highest = data
    colours, theta, forward = len(prior), start.copy(), np.ascontiguousarray(around[:, :2])
    labels, chain = np.zeros(len(image), np.int8), np.empty((iterations, len(start)))
    for _ in range(30):
        _relabel(labels, around, image, theta, colours)
    for index in range(iterations):
        sums = _relabel(labels, around, image, theta, colours)
        for k in range(colours):
            for _ in range(8):  # So cheap that the result is as good as a Gibbs draw.
                mean, sd, width = (
                    theta[1 + k],
                    theta[1 + colours + k],
                    1.5 / (1 + sums[k, 0]) ** 0.5,
                )
                new = mean + width * start[1 + colours + k] * np.random.normal()
                log_sd = math.log(sd) + 0.7 * width * np.random.normal()
                is_rising = (k == 0 or new > theta[k]) and (k == colours - 1 or new < theta[2 + k])
                gain = _noise_density(new, log_sd, sums[k], prior[k])
                gain -= _noise_density(mean, math.log(sd), sums[k], prior[k])
                if is_rising and math.log(np.random.random()) < gain:
                    theta[1 + k], theta[1 + colours + k] = new, math.exp(log_sd)
        proposal, seed = theta[:1] + step * np.random.normal(), U(np.random.randint(2**62))
        if 0 < proposal[0] < highest:
            (seen,) = potts_sweeps(seed, proposal, (labels, forward, colours), 0)
            (other,) = potts_sweeps(seed, proposal, (labels, forward, colours), length)
            if math.log(np.random.random()) < (proposal[0] - theta[0]) * (seen - other):
                theta[0] = proposal[0]
        chain[index] = theta
    return chain
