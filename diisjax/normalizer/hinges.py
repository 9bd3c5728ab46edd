"""Some tens of parameters, or large data: a quadratic and soft hinges, fitted to gradients.

Where a count is near its bound, log C is flat on one side and rises like an exponential on the
other; at a cliff it has a kink. One hinge follows either. Hinges are added one at a time, at the
worst misfit, for as long as they explain more than noise would. A misfit that is left over in all
directions, as with little data, takes many gentle hinges, which Adam fits together.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve
from jaxtyping import PyTree

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import CHAINS, Batch, Recording
from diisjax.normalizer.means import Ridges, StraightenedRidges
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import linalg
from diisjax.runtime.staging import is_traced, stage
from diisjax.runtime.types import Flag

MOST_PARAMETERS = 32  # Each step of the fit solves for about 1.5 times their square.
MOST_COSTLY_PARAMETERS = 48  # Beside costly simulations, a slow fit matters less.
_FEW_PARAMETERS = 14  # Up to here, a few fits take less time than the optimizer would.
_FLOOR = 0.02  # A misfit in white coordinates that is not worth removing.
_SLACK = 0.1  # And the share of its gradient that a point far down the likelihood may miss.
_TAIL = 30.0  # Degrees of freedom: a point that no hinge explains must not bend the rest.
_STEPS = 8  # Of Levenberg and Marquardt's method, after each new hinge.
_SETTLED = 0.5  # The fall in chi squared, for each parameter, at which those steps end early.
_WORTH = 2.5  # The fall in chi squared, for each of its numbers, that earns a hinge its place.
_STRIKES = 3  # Hinges in a row that may fail to.
_MOST_GREEDY = 256  # Points, for the hinges that are added one at a time to cheap simulations.
_CLIFF = 8.0  # A step in the gradient that gentle hinges could not make.
_ROUGH = 1.2  # The loss for each number, from which gentle hinges help.
_GENTLE = 64
_ADAM_STEPS = 1000
_PRICE = 3.0  # In chi squared, of a gentle hinge's curvature: it keeps noise from being fitted.


class _Shape(NamedTuple):
    slope: Array
    curvature: Array  # The Hessian's upper triangle.
    normals: Array  # [hinges, e]
    biases: Array
    heights: Array

    @property
    def hessian(self) -> Array:
        size = len(self.slope)
        place = np.zeros((size, size), int)
        place[np.triu_indices(size)] = np.arange(len(self.curvature))
        return self.curvature[np.maximum(place, place.T)]

    def gradients(self, x: Array) -> Array:
        active = jax.nn.sigmoid(x @ self.normals.T + self.biases)
        return self.slope + x @ self.hessian + (active * self.heights) @ self.normals

    def gauss_newton(self, x: Array, weights: Array) -> Array:
        """J' diag(weights) J, where J is the Jacobian of `gradients(x)` in all the shape's numbers.

        J is never formed, which would cost e times as much. Some numbers act on their own
        coordinate alone, and the others along their hinge's normal; a normal does both.
        """
        active = jax.nn.sigmoid(x @ self.normals.T + self.biases)
        rise, padded = self.heights * active, jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)
        own = jnp.column_stack([padded, rise])
        along = jnp.dstack([(rise * (1 - active))[..., None] * padded[:, None], active])
        own, along, normals, weights = lax.optimization_barrier(
            _rounded((own, along, self.normals, weights))
        )
        weighted = weights[..., None] * own[:, None]
        same = np.eye(len(x.T), dtype=np.float32)[:, None, :, None]
        alone = jnp.einsum("pia,pb->iab", weighted, own)[:, :, None] * same
        mixed = jnp.einsum("pia,phb->iahb", weighted, along) * normals.T[:, None, :, None]
        overlap = jnp.einsum("pi,hgi->hpg", weights, normals[:, None] * normals)
        shared = jnp.einsum("pha,hpgb->hagb", along, overlap[..., None] * along)
        alone, mixed, shared = (
            part.reshape(math.prod(part.shape[:2]), -1) for part in (alone, mixed, shared)
        )
        whole, (first, last) = jnp.block([[alone, mixed], [mixed.T, shared]]), self._roles()
        rows = whole[first] + np.c_[last > first] * whole[last]
        # Column by column, XLA would gather slowly.
        pick = lambda row: linalg.take(row, first) + (last > first) * linalg.take(row, last)  # noqa: E731
        return lax.map(pick, rows).astype(float)

    def _roles(self) -> tuple[np.ndarray, np.ndarray]:
        """For each number, its first and its last place among those two kinds."""
        ends = np.cumsum([part.size for part in self])
        own = _Shape._make(
            np.arange(k - x.size, k).reshape(x.shape) for x, k in zip(self, ends, strict=True)
        )
        numbers = np.append(
            np.column_stack([own.hessian, own.slope, own.normals.T]),
            np.column_stack([own.normals, own.biases, own.heights]),
        )
        first, from_end = (np.unique(numbers[::way], return_index=True)[1] for way in (1, -1))
        return first, len(numbers) - 1 - from_end


def _rounded(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda part: part.astype(jnp.float32), tree)


def _losses(residuals: Array) -> Array:
    """What each point's scaled residuals add to the loss."""
    return (_TAIL + residuals.shape[1]) * jnp.log1p((residuals**2).sum(1) / _TAIL)


def _room(size: int) -> int:
    """For hinges that are added one at a time."""
    return min(max(size, 12), 24)


def _fit(x: Array, gradients: Array, precision: Array) -> _Shape:
    size, room = x.shape[1], _room(x.shape[1])
    none = _Shape(*map(jnp.zeros, (size, size * (size + 1) // 2, (room, size), room, room)))
    unravel = ravel_pytree(none)[1]

    def misfits(shape: _Shape) -> tuple[Array, Array]:
        residuals = (gradients - shape.gradients(x)) * precision
        return residuals, _losses(residuals)

    def step(carry: tuple[_Shape, Array, Array]) -> tuple[_Shape, Array, Array]:
        shape, damping, left = carry
        (residuals, losses), flat = misfits(shape), ravel_pytree(shape)[0]
        trusted = precision * jnp.exp(-losses / (_TAIL + size))[:, None]
        normal = shape.gauss_newton(x, precision * trusted)
        pull = jax.vjp(lambda own: unravel(own).gradients(x), flat)[1](residuals * trusted)[0]
        ridge = damping * jnp.diagonal(normal) + 1e-3
        change = cho_solve((linalg.cholesky(normal + jnp.diag(ridge)), True), pull)
        # A hinge moves its knee and its height together, so shorter steps are tried too.
        tries = jax.vmap(unravel)(flat + np.c_[[0, 0.1, 0.4, 1]] * jnp.nan_to_num(change))
        tries = tries._replace(heights=jnp.maximum(tries.heights, 0))
        totals = jax.vmap(misfits)(tries)[1].sum(1)
        best = jnp.nanargmin(totals)
        has_settled = (best > 1) & (totals[0] - totals[best] < _SETTLED * size)
        shape = jax.tree.map(lambda part: part[best], tries)
        return shape, damping * jnp.array([30, 5, 1, 0.1])[best], (left - 1) * ~has_settled

    def grow(carry: tuple) -> tuple:
        shape, used, strikes, tried = carry
        residuals, losses = misfits(shape)
        pull = residuals / precision
        worst = jnp.argmax(jnp.where(tried | ((pull * x).sum(1) < 0), -1, losses))
        normal = 2 * pull[worst] / (jnp.linalg.norm(pull[worst]) + linalg.TINY) * (used >= 0)
        grown = shape._replace(
            normals=shape.normals.at[used].set(normal),
            biases=shape.biases.at[used].set(-normal @ x[worst]),
        )
        start = (grown, jnp.array(1e-4), jnp.array(_STEPS))
        grown = lax.while_loop(lambda carry: carry[2] > 0, step, start)[0]
        gain = losses.sum() - misfits(grown)[1].sum()
        is_kept = (used < 0) | (gain > _WORTH * (size + 2))
        shape = jax.tree.map(lambda *both: jnp.where(is_kept, *both), grown, shape)
        return shape, used + is_kept, (strikes + 1) * ~is_kept, tried.at[worst].set(~is_kept)

    # The first pass has no hinge, and fits the quadratic.
    level = none._replace(slope=jnp.median(gradients, 0))
    first = level, jnp.array(-1), jnp.array(0), jnp.zeros(len(x), bool)
    return lax.while_loop(lambda carry: (carry[1] < room) & (carry[2] < _STRIKES), grow, first)[0]


@stage(light=False)
def _refined(shape: _Shape, x: Array, gradients: Array, precision: Array, is_rough: Flag) -> _Shape:
    """With gentle hinges too. Their heights are 0 unless they are needed, and help."""
    pull = jnp.resize(gradients - shape.gradients(x), (_GENTLE, x.shape[1]))
    normals = pull / (jnp.linalg.norm(pull, axis=1, keepdims=True) + linalg.TINY)
    biases = np.linspace(-2, 2, _GENTLE)
    old = (shape.normals, shape.biases, shape.heights)
    wider = _Shape(*shape[:2], *map(jnp.append, old, (normals, biases, 0 * biases), [0] * 3))
    is_gentle = np.arange(len(wider.heights)) >= len(shape.heights)
    near = _rounded((x, gradients - shape.slope, precision))

    is_judge = np.arange(len(x)) % 16 >= 14  # Left out of the fit, to tell whether it helps.

    def losses(roots: _Shape) -> Array:
        """The slope counts from the old one, and the heights are squared to stay positive."""
        own = roots._replace(heights=roots.heights**2)
        return _losses((near[1] - own.gradients(near[0])) * near[2])

    def loss(roots: _Shape) -> Array:
        curvature = roots.heights**2 * (1 + (roots.normals**2).sum(1))
        return losses(roots).sum(where=~is_judge) + _PRICE * curvature.sum(where=is_gentle)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, _ADAM_STEPS), b2=0.99)

    def improve(_: Array, carry: tuple[_Shape, optax.OptState]) -> tuple[_Shape, optax.OptState]:
        update, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return _rounded(optax.apply_updates(carry[0], update)), state

    before = _rounded(wider._replace(slope=0 * shape.slope, heights=jnp.sqrt(wider.heights)))
    is_cliff = wider.heights * jnp.linalg.norm(wider.normals, axis=1) > _CLIFF
    start = before._replace(heights=before.heights * is_cliff + np.float32(0.1) * is_gentle)
    steps = _ADAM_STEPS * is_rough
    roots = lax.fori_loop(0, steps, improve, (start, optimizer.init(start)))[0]
    new = roots._replace(slope=shape.slope + roots.slope, heights=roots.heights**2)
    helps = (steps > 0) & ((losses(roots) - losses(before)) @ is_judge < 0)
    return jax.tree.map(lambda *both: jnp.where(helps, *both), new, wider)


class _Gradients(NamedTuple):
    """In white coordinates."""

    x: Array
    values: Array
    precision: Array


@stage("recording", "is_light", light=lambda *arguments: arguments[-1])
def _first_fit(
    model: ReducedModel, batches: tuple[Batch, ...], recording: Recording, is_light: bool
) -> tuple[_Shape, _Gradients, Array]:
    """With the hinges that are added one at a time. Also whether that leaves it rough."""
    batch = fitting.join_rest(model, batches)
    centre, (spread, projection) = batch.eta.mean(0), fitting.aligned_whitening(batch.eta)
    x, means = (batch.eta - centre) @ projection, batch.chain_means @ spread
    score = jax.vmap(lambda *point: recording.scores(model.form, *point))(
        batch.eta, batch.statistics
    )
    variances = (score @ spread).var(1), means.var(1, ddof=1)
    own, between = (part.reshape(len(batches), -1, len(centre)) for part in variances)
    # A point's samples show its spread, and all the chains together how much of that a mean keeps.
    own = 0.8 * own + 0.2 * jnp.median(own, 1, keepdims=True) + linalg.TINY
    noise = (own * (between / own).mean(1, keepdims=True) / CHAINS).reshape(x.shape)
    gradients = means.mean(1)
    steepness = jnp.linalg.norm(gradients - jnp.median(gradients, 0), axis=1, keepdims=True)
    slack = _SLACK * jnp.maximum(steepness - 2 * jnp.median(steepness), 0)
    counts = jnp.repeat(jnp.array([one.counts for one in batches]), len(batches[0].z))[:, None]
    floor = jnp.minimum(_FLOOR**2, 4 * jnp.median(noise[: len(batches[0].z)])) + 1e-8
    data = _Gradients(x, gradients, counts * lax.rsqrt(noise + floor + slack**2))
    is_used = np.arange(len(x)) % len(batches[0].z) < _MOST_GREEDY // len(batches)
    shape = _fit(*(part[is_used | recording.keeps_states] for part in data))
    loss = _losses((gradients - shape.gradients(x)) * data.precision).sum()
    return shape, data, loss > _ROUGH * counts.sum() * len(centre)


@stage("is_numerator")
def _as_surrogate(
    model: ReducedModel,
    shape: _Shape,
    data: _Gradients,
    batches: tuple[Batch, ...],
    is_numerator: bool,
) -> Surrogate:
    correction = fitting.mean_residual(data.values - shape.gradients(data.x), batches, data.x)
    shape = shape._replace(slope=shape.slope + correction)
    design = fitting.join(batches).eta
    absent = _GENTLE + _room(len(shape.slope)) - len(shape.heights)
    centre, projection = design.mean(0), fitting.aligned_whitening(design)[1]
    x, normals = data.x, jnp.pad(shape.normals, ((0, absent), (0, 0)))
    biases, heights = (jnp.pad(part, (0, absent)) for part in (shape.biases, shape.heights))
    mean = Ridges(
        projection @ shape.hessian @ projection.T, projection @ normals.T, biases, heights
    )
    if is_numerator:
        mean = StraightenedRidges(**vars(mean), ends=(x @ normals.T + biases).max(0))
    reach, weight = fitting.reach_of(x), fitting.energy_weight(model)
    return Surrogate(centre, projection @ shape.slope, mean, projection, None, reach, weight)


def emulate(
    model: ReducedModel,
    batches: tuple[Batch, ...],
    recording: Recording,
    is_numerator: bool = False,
    is_costly: bool = False,
) -> Surrogate:
    is_light = is_costly and model.prior.size <= _FEW_PARAMETERS
    shape, data, is_rough = _first_fit(model, batches, recording, is_light)
    if is_traced(is_rough) or is_rough:
        shape = _refined(shape, *data, is_rough)
    return _as_surrogate(model, shape, data, batches, is_numerator)


@dataclasses.dataclass(frozen=True)
class Hinged(Route):
    @staticmethod
    def usual_size(workload: Workload) -> tuple[int, float]:
        """A numerator's hinges can invent a mode wherever the points leave room."""
        if not workload.is_costly:
            return 256, 0.25
        each = 3.5 if workload.is_complete else 10
        return min(max(int(each * workload.size), workload.costly_points), 128), 0.3

    @property
    def window(self) -> int:
        return 2 if self.points >= _MOST_GREEDY else 4

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: None) -> Surrogate:
        return emulate(model, batches, self.recording, self.is_numerator, self.workload.is_costly)
