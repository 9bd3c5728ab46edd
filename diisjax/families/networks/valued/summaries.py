"""What the predictive check shows of a valued network."""

import numpy as np

from diisjax.runtime.types import Floats

_POINTS = 64  # On each curve.
_BEYOND = 1.5  # A curve goes on to this multiple of the data's largest value.


def _quantities(matrices: list[np.ndarray], directed: bool) -> dict[str, np.ndarray]:
    def joined(each: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(own) for own in each])

    each = [np.nan_to_num(own) for own in matrices]
    values = joined([own if directed else np.triu(own) for own in each])
    found = {"ties with this value or more, against value": values[values != 0]}
    for way, axis in (("out-", 1), ("in-", 0)) if directed else (("", 1),):
        name = f"nodes with this {way}strength or more, against {way}strength"
        found[name] = joined([own.sum(axis) for own in each])
    return found


def curves(
    matrices: list[np.ndarray], observed: list[np.ndarray], directed: bool
) -> dict[str, tuple[Floats, Floats]]:
    """The distributions of the values and of the nodes' strengths, which are the sums of their
    ties. They are cumulative, since a histogram of counts in the hundreds would be mostly noise."""
    found: dict[str, tuple[Floats, Floats]] = {}
    seen = _quantities(observed, directed)
    for name, values in _quantities(matrices, directed).items():
        low, high = seen[name].min(initial=1), seen[name].max(initial=1)
        points = np.unique(np.rint(np.linspace(low, _BEYOND * high + 1, _POINTS)))
        found[name] = (points, len(values) - np.searchsorted(np.sort(values), points))
    return found
