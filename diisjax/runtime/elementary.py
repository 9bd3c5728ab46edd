"""The exponential and the softplus, arranged for the processor's vector registers.

In float64, XLA takes a logarithm one number at a time, and an exponential at half the speed of the
series here. The results agree with its own to 13 digits. `benchmarks.tricks` shows the gain.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

_MANY = 2**15  # With fewer numbers, a series takes longer to compile than it saves.
_EXP2 = [math.log(2) ** power / math.factorial(power) for power in range(12)]
_LOG1P = chebyshev.cheb2poly(  # log(1 + x) / x, as a polynomial in 2 x - 1.
    chebyshev.chebinterpolate(lambda t: np.log1p((t + 1) / 2) * 2 / (t + 1), 17)
).tolist()


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Two terms at a time, so that fewer products wait for one another."""
    square = x * x
    total, *rest = (
        low + high * x for high, low in zip(coefficients[::-2], coefficients[-2::-2], strict=True)
    )
    for pair in rest:
        total = total * square + pair
    return total


@jax.custom_jvp
def _decay(x: Array) -> Array:
    doublings = jnp.maximum(x * (1 / math.log(2)), -1023)
    whole = lax.round(doublings, lax.RoundingMethod.TO_NEAREST_EVEN)
    exponent = lax.bitcast_convert_type(whole + (2.0**52 + 1023), jnp.int64) << 52
    return _polynomial(_EXP2, doublings - whole) * lax.bitcast_convert_type(exponent, jnp.float64)


_decay.defjvps(lambda tangent, value, _: tangent * value)


def decay(x: Array) -> Array:
    """exp(x), for x that is not above 0 by more than rounding."""
    return _decay(x) if x.size >= _MANY and x.dtype == jnp.float64 else jnp.exp(x)


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    small = _decay(-jnp.abs(x))
    return jnp.maximum(x, 0) + small * _polynomial(_LOG1P, 2 * small - 1)


_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def softplus(x: Array) -> Array:
    """log(1 + exp(x))"""
    return _softplus(x) if x.dtype == jnp.float64 else jax.nn.softplus(x)


def after_reading(value: Array, logits: Array) -> Array:
    """`value`, made to read `logits` once more.

    Otherwise XLA would take their exponential in place, which it does not vectorize.
    """
    return value + 0 * jnp.sign(logits.ravel()[0])


def log_total(total: Array, peak: Array, logits: Array) -> Array:
    """peak + log(total), where `total` is a sum of exp(logits - peak)."""
    return after_reading(peak.astype(float) + jnp.log(total.astype(float)), logits)
