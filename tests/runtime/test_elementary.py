import jax
import numpy as np
import pytest
from scipy import special

from diisjax.runtime import elementary

SIZES = np.geomspace(1e-12, 700, 2**15)  # So many that the series are used.


@pytest.mark.parametrize(
    ("function", "x", "value", "slope"),
    [
        (elementary.decay, -SIZES, np.exp, np.exp),
        (
            elementary.softplus,
            np.append(SIZES, -SIZES),
            lambda x: np.logaddexp(x, 0),
            special.expit,
        ),
    ],
)
def test_series_match_numpy(function, x, value, slope):
    np.testing.assert_allclose(jax.jit(function)(x), value(x), rtol=2e-13)
    np.testing.assert_allclose(jax.grad(lambda x: function(x).sum())(x), slope(x), rtol=2e-13)


def test_series_at_their_ends():
    far = np.resize([-np.inf, -1e200, -710.0, 0.0, np.nan], len(SIZES))
    np.testing.assert_array_equal(jax.jit(elementary.decay)(far)[:5], [0, 0, 0, 1, np.nan])
    ends = np.array([-np.inf, -1e200, 1e200, np.inf, np.nan])
    np.testing.assert_array_equal(elementary.softplus(ends), [0, 0, 1e200, np.inf, np.nan])
