"""The sweep under a spike-and-slab prior: a proposal by Gibbs sampling on a quadratic log density.

The quadratic has the true gradient at the chain's own point, so only its curvature is approximate.
Each visit draws one element, or two rivals, from their conditional distribution. The followers then
move by their regression on those changes. `spike_couplings.py` explains both terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.scalar import deferred, get, put
from diisjax.samplers.spike_conditional import Conditional, Rivals
from diisjax.samplers.spike_frame import Sheared

_NEVER = 1e30  # The log mass of the atom of the blank element, which stands for no rival.
# A further visit is made so many times as often as an ordinary one, but at most once in a sweep.
# With more, the other elements would become the slowest.
_PRIORITY = 3.5


class SpikeChains(NamedTuple):
    """The states of several chains, one in each row.

    Attributes:
        s: the elements that may be 0.
        w: the other coordinates.
        log_density: the log density of the posterior, with the spikes.
        gradient_s: the gradient of its smooth part in s.
        gradient_w: the gradient of its smooth part in w.
        accepted: the number of ordinary sweeps that each accepted, or -1 if the density is not
            evaluated yet.
    """

    s: Array
    w: Array
    log_density: Array
    gradient_s: Array
    gradient_w: Array
    accepted: Array


class Proposal(NamedTuple):
    """A proposed state for each chain.

    `log_hastings` returns log q(old | new) - log q(new | old). It takes the evaluated new state,
    since the reverse proposal depends on the gradient there.
    """

    s: Array
    w: Array
    log_hastings: Callable[[SpikeChains], Array]


def logistic_variates(key: rng.Key, shape: rng.Shape) -> Array:
    return special.logit(rng.uniform32(key, shape)).astype(float)


def _langevin_step(
    key: rng.Key, frame: Sheared, old: SpikeChains
) -> tuple[Array, Callable[[SpikeChains, Array], Array]]:
    """Return a proposal for w, and its log density as a function of a start and an end.

    With h = `frame.share`, the proposal is normal with the mean w + h gradient and the variance
    1 - (1 - h)^2. If w is standard normal, that is an autoregression that leaves it so.
    """
    variance = 1 - (1 - frame.share) ** 2

    def log_density(start: SpikeChains, end: Array) -> Array:
        return -((end - start.w - frame.share * start.gradient_w) ** 2).sum(1) / (2 * variance)

    noise = jnp.sqrt(variance) * rng.normal(key, old.w.shape)
    return old.w + frame.share * old.gradient_w + noise, log_density


def _visits(key: rng.Key, frame: Sheared, places: Array, number: Array) -> tuple[Array, Array]:
    """Return the elements [visits, 2] of each visit in a random order, and how many are made.

    The sweep with this `number` visits the next share of the single elements, by their `places` in
    a cycle, and a greater share of the further visits. The order is as likely as its reverse.
    """
    size, further = len(places), frame.couplings.further
    count = jnp.ceil(frame.visited * size).astype(int)
    is_due = (places - number * count) % size < count
    is_chosen = rng.uniform(rng.fold_in(key, 0), (len(further),)) < _PRIORITY * frame.visited
    is_made = jnp.append(is_due, is_chosen & (further[:, 0] < size))
    order = jnp.argsort(rng.uniform(rng.fold_in(key, 1), is_made.shape) - is_made)
    singles = np.column_stack([np.arange(size), np.full(size, size)])
    return take(jnp.concatenate([singles, further]), order), is_made.sum()


class _Visit(NamedTuple):
    """What happened at a visit, as [2, chains] for its two elements, or for a stack of visits.

    Attributes:
        slopes: of the quadratic, with both elements set to 0.
    """

    slopes: Array
    before: Array
    after: Array


_Path = tuple[Array, _Visit]  # The elements' values so far, and the record of the visits.


def sweep(
    key: rng.Key,
    prior: Selection,
    frame: Sheared,
    old: SpikeChains,
    places: Array,
    number: Array,
    is_wanted: Array,
) -> Proposal:
    """Propose new values for some of the elements of s, and a step in w.

    A change c of the visited elements moves s by c + c B, where B is `couplings.shifts`. In terms
    of v = s + c, the quadratic is l'v - v'Gv / 2, with the precision G of `couplings` and
    l = (I + B) gradient + G s. Only elements that are included both before and after the sweep
    follow the others, which makes the move reversible: the reverse makes the opposite changes, in
    the reverse order.

    `_visits` explains `places` and `number`. Unless the proposal `is_wanted`, no visit is made.
    The arrays here have a row for each element and then a blank one, and a column for each chain.
    """
    chains, size = old.s.shape
    shifts, precision = frame.couplings.shifts, jnp.pad(frame.couplings.precision, (0, 1))
    variances = 1 / jnp.append(jnp.diagonal(frame.couplings.precision), 1)[:, None]

    def by_element(by_chain: Array, blank: float = 0.0) -> Array:
        return jnp.pad(by_chain.T, ((0, 1), (0, 0)), constant_values=blank)

    def linear_term(state: SpikeChains, values: Array) -> Array:
        return by_element(state.gradient_s + state.gradient_s @ shifts.T) + precision @ values

    def rivals(pair: Array, slopes: Array, log_atoms: Array) -> Rivals:
        ends = None
        if (bounds := prior.bounds) is not None:
            low, high = (jnp.asarray(end)[prior.spiked] for end in bounds)
            ends = (
                take(jnp.append(low, -1), pair)[..., None],
                take(jnp.append(high, 1), pair)[..., None],
            )
        own = take(variances, pair)
        return Rivals(Conditional(slopes * own, jnp.sqrt(own), take(log_atoms, pair), ends))

    pairs, count = _visits(rng.fold_in(key, 0), frame, places, number)
    logistic = logistic_variates(rng.fold_in(key, 1), (len(pairs), 2, chains))
    normal = rng.normal(rng.fold_in(key, 2), (len(pairs), chains))
    start = by_element(old.s)
    linear, log_atoms = linear_term(old, start), by_element(prior.log_atoms(old.s != 0), _NEVER)
    # The two rows of G for each visit, without the entries of its own elements.
    is_other = (pairs[:, :, None] != np.arange(size + 1)).all(1, keepdims=True)
    of_others = jnp.where(is_other, take(precision, pairs), 0)

    def visit(index: Array, path: _Path) -> tuple[_Path, tuple[Array, _Visit]]:
        values, pair = path[0], get(pairs, index)
        slopes = take(linear, pair) - get(of_others, index) @ values
        before = take(values, pair)
        drawn = rivals(pair, slopes, log_atoms).draw(get(logistic, index), get(normal, index))
        return path, (index, _Visit(slopes, before, jnp.where((before != 0).all(0), before, drawn)))

    def write(path: _Path, decided: tuple[Array, _Visit]) -> _Path:
        (values, record), (index, made) = path, decided
        for side in range(2):
            values = put(values, get(pairs, index)[side], made.after[side])
        return values, _Visit(
            *(put(whole, index, part) for whole, part in zip(record, made, strict=True))
        )

    blank = _Visit(*[jnp.zeros((len(pairs), 2, chains))] * 3)
    no_change = (jnp.int32(0), _Visit(*[take(start, pairs[0])] * 3))
    end, record = deferred(jnp.where(is_wanted, count, 0), visit, write, (start, blank), no_change)

    follows = (start != 0) & (end != 0)
    shift = jnp.where(follows, by_element((end - start)[:size].T @ shifts), 0)
    new_w, log_step = _langevin_step(rng.fold_in(key, 3), frame, old)

    def log_hastings(new: SpikeChains) -> Array:
        forward = rivals(pairs, record.slopes, log_atoms).log_density(record.after)
        # The reverse passes through the same states, with each follower off by its shift.
        slope_change = linear_term(new, end) - linear + shift / variances
        new_atoms = by_element(prior.log_atoms(new.s != 0), _NEVER)
        reverse = rivals(pairs, record.slopes + take(slope_change, pairs), new_atoms)
        backward = reverse.log_density(record.before + take(shift, pairs))
        was_drawn = (np.arange(len(pairs))[:, None] < count) & (record.before == 0).any(1)
        of_s = jnp.where(was_drawn, backward - forward, 0).sum(0)
        return of_s + log_step(new, old.w) - log_step(old, new.w)

    return Proposal((end + shift)[:size].T, new_w, log_hastings)
