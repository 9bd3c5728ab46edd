"""Robust nonlinear least squares for a quadratic plus soft hinges, from its noisy gradients.

In whitened coordinates x, the function and its gradient are

    b . x + x' H x / 2 + sum_j h_j softplus(n_j . x + c_j),
    b + H x + sum_j h_j sigmoid(n_j . x + c_j) n_j,

with heights h_j >= 0, so that each hinge is convex. `select_hinges` adds hinges one at a time, each
at the worst misfit, for as long as they explain more than noise would. With little data a misfit
may remain in all directions. `add_gentle_hinges` then fits many low ones together.
"""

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

from diisjax.runtime import linalg
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Flag

# The residuals of a point have a multivariate t distribution with so many degrees of freedom. With
# more, a point that no hinge explains would distort the fit elsewhere. With fewer, the points that
# call for a new hinge would be dismissed as outliers.
_DEGREES_OF_FREEDOM = 30.0


class NoisyGradients(NamedTuple):
    """The data of the regression. All have the shape [points, e], in whitened coordinates.

    Attributes:
        inverse_sd: of each gradient's noise. It is 0 at a point that must be ignored.
    """

    x: Array
    gradients: Array
    inverse_sd: Array


class Coefficients(NamedTuple):
    """The unknowns of the regression. A hinge of height 0 only fills a place.

    Attributes:
        slope: b.
        curvature: the upper triangle of H.
        normals: the n_j, as [hinges, e].
        biases: the c_j.
        heights: the h_j.
    """

    slope: Array
    curvature: Array
    normals: Array
    biases: Array
    heights: Array

    @property
    def hessian(self) -> Array:
        size = len(self.slope)
        place = np.zeros((size, size), int)
        place[np.triu_indices(size)] = np.arange(len(self.curvature))
        return self.curvature[np.maximum(place, place.T)]

    def _sigmoids(self, x: Array) -> Array:
        """How far each hinge has turned at each row of `x`, from 0 to 1."""
        return jax.nn.sigmoid(x @ self.normals.T + self.biases)

    def gradients(self, x: Array) -> Array:
        """The function's gradient at each row of `x`."""
        active = self._sigmoids(x)
        return self.slope + x @ self.hessian + (active * self.heights) @ self.normals

    def curvatures(self, x: Array) -> Array:
        """The diagonal of the function's Hessian at each row of `x`."""
        active = self._sigmoids(x)
        return jnp.diagonal(self.hessian) + (active * (1 - active) * self.heights) @ self.normals**2

    def residuals(self, data: NoisyGradients) -> Array:
        """The misfit of each gradient, in sd of its noise."""
        return (data.gradients - self.gradients(data.x)) * data.inverse_sd

    def losses(self, data: NoisyGradients) -> Array:
        """-2 log likelihood of each point, up to a constant. For small residuals it is their chi
        squared times 1 + e / _DEGREES_OF_FREEDOM."""
        squares = (self.residuals(data) ** 2).sum(1)
        return (_DEGREES_OF_FREEDOM + len(self.slope)) * jnp.log1p(squares / _DEGREES_OF_FREEDOM)

    def with_hinges(self, normals: Array, biases: Array) -> "Coefficients":
        """The same function, with further hinges of height 0."""
        return self._replace(
            normals=jnp.concatenate([self.normals, normals]),
            biases=jnp.append(self.biases, biases),
            heights=jnp.append(self.heights, jnp.zeros(len(biases))),
        )

    def gauss_newton(self, x: Array, weights: Array) -> Array:
        """J' diag(weights) J, for the Jacobian J of `gradients(x)` in the flattened coefficients.

        To form J would cost e times as much, since its columns have only two patterns. With s_j
        for the sigmoid of hinge j:

        - A direct effect changes one coordinate i of the gradient. Those of H_ik, b_i and n_ji are
          x_k, 1 and h_j s_j.
        - An effect through hinge j changes the gradient along n_j. Those of n_jk, c_j and h_j are
          h_j s_j (1 - s_j) x_k, h_j s_j (1 - s_j) and s_j.

        The products are taken between effects. A coefficient with two effects, which is an entry
        of a normal or one off the diagonal of H, then gets the sum of their rows and columns.
        """
        active = self._sigmoids(x)
        rise = self.heights * active
        padded = jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)
        direct = jnp.column_stack([padded, rise])
        through = jnp.dstack([(rise * (1 - active))[..., None] * padded[:, None], active])
        # The barrier keeps XLA from computing these anew within each product.
        direct, through, normals, weights = lax.optimization_barrier(
            _in_float32((direct, through, self.normals, weights))
        )

        # The indices are p for points, i for coordinates, g and h for hinges, a and b for effects.
        weighted = weights[..., None] * direct[:, None]
        same_coordinate = np.eye(x.shape[1], dtype=np.float32)[:, None, :, None]
        both_direct = jnp.einsum("pia,pb->iab", weighted, direct)[:, :, None] * same_coordinate
        mixed = jnp.einsum("pia,phb->iahb", weighted, through) * normals.T[:, None, :, None]
        alignment = jnp.einsum("pi,hgi->hpg", weights, normals[:, None] * normals)
        both_through = jnp.einsum("pha,hpgb->hagb", through, alignment[..., None] * through)
        both_direct, mixed, both_through = (
            block.reshape(math.prod(block.shape[:2]), -1)
            for block in (both_direct, mixed, both_through)
        )
        by_effect = jnp.block([[both_direct, mixed], [mixed.T, both_through]])

        first, last = self._effects()
        has_two = last > first
        rows = by_effect[first] + jnp.where(has_two[:, None], by_effect[last], 0)

        def sum_columns(row: Array) -> Array:  # XLA would gather whole columns slowly.
            return linalg.take(row, first) + jnp.where(has_two, linalg.take(row, last), 0)

        return lax.map(sum_columns, rows).astype(float)

    def _effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of each coefficient's first and last effect in `gauss_newton`."""
        ends = np.cumsum([part.size for part in self])
        index = Coefficients._make(
            np.arange(end - part.size, end).reshape(part.shape)
            for part, end in zip(self, ends, strict=True)
        )
        direct = np.column_stack([index.hessian, index.slope, index.normals.T])
        through = np.column_stack([index.normals, index.biases, index.heights])
        owners = np.append(direct, through)
        first = np.unique(owners, return_index=True)[1]
        from_end = np.unique(owners[::-1], return_index=True)[1]
        return first, len(owners) - 1 - from_end


def loss_of_noise(data: NoisyGradients) -> Array:
    """About the sum of `Coefficients.losses` if every residual is noise, of mean square 1."""
    size = data.x.shape[1]
    points = jnp.count_nonzero(data.inverse_sd) / size
    return points * (_DEGREES_OF_FREEDOM + size) * math.log1p(size / _DEGREES_OF_FREEDOM)


def _in_float32(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda part: part.astype(jnp.float32), tree)


def _where(condition: Flag, if_true: Coefficients, if_false: Coefficients) -> Coefficients:
    return jax.tree.map(lambda *both: jnp.where(condition, *both), if_true, if_false)


class _LevenbergMarquardt(NamedTuple):
    """The tuning of `_minimize`.

    Attributes:
        most_steps: each costs a factorization. They need not converge, as the next hinge brings
            further steps.
        damping: at the start, as a share of the diagonal. More is safer, and slower.
        ridge: it keeps the equations solvable while some hinges have no height. A larger one would
            slow the coefficients that the data determines only weakly.
        lengths: the shares of a step that are tried. A hinge's knee and height must move together
            along a curve, so a whole step often overshoots.
        damping_factors: what the damping is multiplied by when each of those lengths is the best.
        long_step: only a step of at least this length can show convergence.
        converged: the fall in the loss, for each coordinate, below which it does so.
    """

    most_steps: int = 8
    damping: float = 1e-4
    ridge: float = 1e-3
    lengths: tuple[float, ...] = (0.0, 0.1, 0.4, 1.0)
    damping_factors: tuple[float, ...] = (30.0, 5.0, 1.0, 0.1)
    long_step: float = 0.4
    converged: float = 0.5


class _Descent(NamedTuple):
    coefficients: Coefficients
    damping: Array
    steps_left: Array


def _minimize(start: Coefficients, data: NoisyGradients) -> Coefficients:
    """Lower the loss by Levenberg and Marquardt's method, in all the coefficients together.

    Each step is one of iteratively reweighted least squares. The t distribution gives a point with
    the residuals r the weight 1 / (1 + |r|^2 / degrees of freedom).
    """
    tuning, size = _LevenbergMarquardt(), len(start.slope)
    lengths = jnp.array(tuning.lengths)

    def step(old: _Descent) -> _Descent:
        flat, unravel = ravel_pytree(old.coefficients)
        point_weights = jnp.exp(-old.coefficients.losses(data) / (_DEGREES_OF_FREEDOM + size))
        weights = data.inverse_sd * point_weights[:, None]
        matrix = old.coefficients.gauss_newton(data.x, data.inverse_sd * weights)
        times_jacobian = jax.vjp(lambda flat: unravel(flat).gradients(data.x), flat)[1]
        (right_side,) = times_jacobian(old.coefficients.residuals(data) * weights)
        ridge = old.damping * jnp.diagonal(matrix) + tuning.ridge
        change = cho_solve((linalg.cholesky(matrix + jnp.diag(ridge)), True), right_side)

        tries = jax.vmap(unravel)(flat + lengths[:, None] * jnp.nan_to_num(change))
        tries = tries._replace(heights=jnp.maximum(tries.heights, 0))
        losses = jax.vmap(lambda one: one.losses(data))(tries).sum(1)
        best = jnp.nanargmin(losses)
        gains_little = losses[0] - losses[best] < tuning.converged * size
        has_converged = gains_little & (lengths[best] >= tuning.long_step)
        return _Descent(
            jax.tree.map(lambda part: part[best], tries),
            old.damping * jnp.array(tuning.damping_factors)[best],
            jnp.where(has_converged, 0, old.steps_left - 1),
        )

    first = _Descent(start, jnp.array(tuning.damping), jnp.array(tuning.most_steps))
    return lax.while_loop(lambda state: state.steps_left > 0, step, first).coefficients


class _ForwardSelection(NamedTuple):
    """The tuning of `select_hinges`.

    Attributes:
        room: there is room for one hinge for each coordinate, but within these bounds. Unused room
            still costs time in every step.
        steepness: the length of a new hinge's normal, so that it turns within about one sd of the
            design. A steeper one would see too few points, and a flatter one resembles H.
        penalty: the fall in the loss, for each of its coefficients, that earns a hinge its place.
            Akaike's criterion has 2. This is higher, as the hinge was put at the worst point.
        patience: selection stops after this many hinges in a row are rejected. Each costs a fit.
    """

    room: tuple[int, int] = (12, 24)
    steepness: float = 2.0
    penalty: float = 2.5
    patience: int = 3

    def room_for(self, size: int) -> int:
        least, most = self.room
        return min(max(size, least), most)


class _Selected(NamedTuple):
    """The state of forward selection.

    Attributes:
        hinges: how many were accepted. It is -1 in the first pass, which fits only the quadratic.
        rejections: how many were rejected since the last of those.
        has_failed: for each point, whether a hinge there was rejected.
    """

    coefficients: Coefficients
    hinges: Array
    rejections: Array
    has_failed: Array


def select_hinges(data: NoisyGradients) -> Coefficients:
    """Fit the quadratic, and add hinges by forward selection."""
    tuning, (points, size) = _ForwardSelection(), data.x.shape
    room = tuning.room_for(size)

    def try_hinge(old: _Selected) -> _Selected:
        present, is_first_pass = old.coefficients, old.hinges < 0
        losses = present.losses(data)
        misfits = present.residuals(data) / data.inverse_sd
        # A convex hinge can only steepen the function on the way out from the centre.
        points_inwards = (misfits * data.x).sum(1) < 0
        worst = jnp.argmax(jnp.where(old.has_failed | points_inwards, -1, losses))

        # The new hinge has its knee at the worst point, and rises along the misfit there.
        length = jnp.linalg.norm(misfits[worst]) + linalg.TINY
        normal = jnp.where(is_first_pass, 0, tuning.steepness * misfits[worst] / length)
        start = present._replace(
            normals=present.normals.at[old.hinges].set(normal),
            biases=present.biases.at[old.hinges].set(-normal @ data.x[worst]),
        )
        fitted = _minimize(start, data)
        gain = losses.sum() - fitted.losses(data).sum()
        is_accepted = is_first_pass | (gain > tuning.penalty * (size + 2))
        return _Selected(
            _where(is_accepted, fitted, present),
            old.hinges + is_accepted,
            jnp.where(is_accepted, 0, old.rejections + 1),
            old.has_failed.at[worst].set(~is_accepted),
        )

    def goes_on(state: _Selected) -> Array:
        return (state.hinges < room) & (state.rejections < tuning.patience)

    plane = Coefficients(
        slope=jnp.median(data.gradients, 0),
        curvature=jnp.zeros(size * (size + 1) // 2),
        normals=jnp.zeros((room, size)),
        biases=jnp.zeros(room),
        heights=jnp.zeros(room),
    )
    first = _Selected(plane, jnp.array(-1), jnp.array(0), jnp.zeros(points, bool))
    return lax.while_loop(goes_on, try_hinge, first).coefficients


class _GentleHinges(NamedTuple):
    """The tuning of `add_gentle_hinges`.

    Attributes:
        number: more follow a finer misfit, and cost time in every evaluation of the posterior.
        knees: they start evenly spread up to this many sd from the centre, to cover the design.
        root_height: the square root of their starting height. At 0 they would have no gradient.
        sharp: a selected hinge keeps its height at the start only if it changes the gradient by
            more than this, which gentle ones could not do. The others are removed.
        penalty: on h (1 + |n|^2) of each gentle hinge, which measures its curvature. With less
            they would fit noise, and with more they would leave some of the misfit.
        held_out: one pair of a draw and a tail point in so many is left out of the fit, to judge
            it. To leave out more would judge more surely, and fit worse.
        steps: of Adam. Fewer would save time, and stop before the hinges have found their places.
        step_size: Adam's first. It falls to 0 along a cosine.
        decay: Adam's b2, which is below its usual one to keep up with the falling gradients.
    """

    number: int = 64
    knees: float = 2.0
    root_height: float = 0.1
    sharp: float = 8.0
    penalty: float = 3.0
    held_out: int = 8
    steps: int = 1000
    step_size: float = 0.15
    decay: float = 0.99


@stage(light=False)
def add_gentle_hinges(
    selected: Coefficients, data: NoisyGradients, is_needed: Flag
) -> Coefficients:
    """Add many low hinges, and fit all the coefficients anew by Adam, in float32.

    The result is kept if it `is_needed` and fits the held-out points better. Otherwise the function
    stays as it was, and the further hinges have the height 0.
    """
    tuning, (points, size) = _GentleHinges(), data.x.shape
    misfits = jnp.resize(data.gradients - selected.gradients(data.x), (tuning.number, size))
    normals = misfits / (jnp.linalg.norm(misfits, axis=1, keepdims=True) + linalg.TINY)
    biases = jnp.asarray(np.linspace(-tuning.knees, tuning.knees, tuning.number))
    unchanged = selected.with_hinges(normals, biases)
    is_gentle = np.arange(len(unchanged.heights)) >= len(selected.heights)
    is_held_out = np.arange(points) // 2 % tuning.held_out == tuning.held_out - 1

    # Adam sees the change in the slope, which is small enough for float32, and the square roots of
    # the heights, which keeps those positive.
    centred = _in_float32(data._replace(gradients=data.gradients - selected.slope))
    before = _in_float32(
        unchanged._replace(slope=jnp.zeros(size), heights=jnp.sqrt(unchanged.heights))
    )

    def losses(roots: Coefficients) -> Array:
        return roots._replace(heights=roots.heights**2).losses(centred)

    def objective(roots: Coefficients) -> Array:
        curvature = roots.heights**2 * (1 + (roots.normals**2).sum(1))
        penalty = tuning.penalty * curvature.sum(where=is_gentle)
        return losses(roots).sum(where=~is_held_out) + penalty

    schedule = optax.cosine_decay_schedule(tuning.step_size, tuning.steps)
    optimizer = optax.adam(schedule, b2=tuning.decay)

    def improve(
        _: Array, carry: tuple[Coefficients, optax.OptState]
    ) -> tuple[Coefficients, optax.OptState]:
        roots, state = carry
        update, state = optimizer.update(jax.grad(objective)(roots), state)
        return _in_float32(optax.apply_updates(roots, update)), state

    is_sharp = unchanged.heights * jnp.linalg.norm(unchanged.normals, axis=1) > tuning.sharp
    heights = jnp.where(is_sharp, before.heights, 0)
    start = before._replace(heights=jnp.where(is_gentle, tuning.root_height, heights))
    steps = jnp.where(is_needed, tuning.steps, 0)
    roots = lax.fori_loop(0, steps, improve, (start, optimizer.init(start)))[0]

    is_better = (losses(roots) - losses(before)) @ is_held_out < 0
    refitted = roots._replace(slope=selected.slope + roots.slope, heights=roots.heights**2)
    return _where(is_needed & is_better, refitted, unchanged)


def padded(coefficients: Coefficients) -> Coefficients:
    """The same function with the most hinges that a fit can have, so that later stages are
    compiled only once, whether or not gentle hinges were added."""
    size = len(coefficients.slope)
    most = _ForwardSelection().room_for(size) + _GentleHinges().number
    absent = most - len(coefficients.heights)
    return coefficients.with_hinges(jnp.zeros((absent, size)), jnp.zeros(absent))
