"""The units in which a default prior on coefficients is vague."""

from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats

_COLLINEAR = 1e-11  # A column of which no more than this share is left is fixed by the others.


def covariate_units(values: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """For [rows, columns]: each column's unit, and its mean in that unit, or 0 if it is constant.

    The unit is the sd of what is left of a column once the others are taken out, which is all that
    the data can tell its coefficient by. A collinear column keeps its own sd, and a constant one
    its value.
    """
    xp = numpy_for(values, weights)
    weights = xp.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    mean = weights @ values
    centred = (values - mean) * xp.sqrt(weights)[:, None]
    sd = xp.linalg.norm(centred, axis=0)
    varies = sd > 1e-9 * abs(mean)
    own = xp.where(varies, sd, xp.where(mean == 0, 1, abs(mean)))
    if values.shape[1] > 1:
        # A correlation matrix would lose the digits that a raw cubic needs.
        triangle = xp.linalg.qr(centred * varies / own, mode="r")
        _, lengths, axes = xp.linalg.svd(triangle)
        lengths = xp.pad(lengths, (0, len(axes) - len(lengths)))
        is_null = lengths < _COLLINEAR * xp.maximum(abs(mean) * varies / own, 1).max()
        inflation = xp.where(is_null, 0, 1 / xp.where(is_null, 1, lengths) ** 2) @ axes**2
        own /= xp.sqrt(xp.where(is_null @ axes**2 > 1e-6, 1, xp.maximum(inflation, 1)))
    return own, varies * mean / own
