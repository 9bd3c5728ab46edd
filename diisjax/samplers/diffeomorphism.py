"""The radial diffeomorphism of Section 3.3 of the paper, due to Johnson and Geyer (2012).

It is h(z) = f(|z|) z / |z|, where for some b > 0

    f(r) = e ((b r)^3 / 6 + b r / 2)    if b r <= 1,
    f(r) = exp(b r) - e / 3             otherwise.

The paper samples gamma = h(z), in order to flatten the target. It transforms the proposal too, so
the Jacobian cancels from the weight pi / q, and only rounding changes. The map is used only where
`Settings.diffeomorphism` asks for it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array


def stretch(radius: Array, b: float) -> Array:
    """Return f(radius)."""
    t = b * radius
    return jnp.where(t > 1, jnp.exp(t) - math.e / 3, math.e * (t**3 / 6 + t / 2))


def unstretch(radius: Array, b: float) -> Array:
    """Return the inverse of f at `radius`.

    The two pieces of f meet at the value 2 e / 3. Below it, t = b r solves t^3 + 3 t = 6 f / e,
    and the substitution t = 2 sinh(u) turns that into sinh(3 u) = 3 f / e.
    """
    cubic_root = 2 * jnp.sinh(jnp.arcsinh(3 * radius / math.e) / 3)
    return jnp.where(radius > 2 * math.e / 3, jnp.log(radius + math.e / 3), cubic_root) / b


def round_trip(z: Array, b: float) -> tuple[Array, Array]:
    """Map `z` to h(z) and back. Return the result, and the log Jacobian of h there.

    The map stretches the radial direction by f'(r), and each of the other d - 1 by f(r) / r.
    """
    radius = jnp.linalg.norm(z, axis=-1)
    stretched = stretch(radius, b)
    back = unstretch(stretched, b)
    slope = jax.vmap(jax.grad(stretch), (0, None))(back, b)
    log_jacobian = jnp.log(slope) + (z.shape[-1] - 1) * jnp.log(stretched / back)
    return z * (back / radius)[:, None], log_jacobian
