"""First labels for an image, from its values alone."""

import contextlib

import numpy as np

from diisjax.columns.spelling import spelled
from diisjax.runtime.errors import InputError, notice

_MANY_EQUAL = 6  # Times the pixels at the grey levels beside them.
_CLUSTERING_BINS = 256  # Fine enough for a start, and small enough for an exact search.
_SAMPLED, _RESTARTS = 10_000, 12


def _best_cuts(values: np.ndarray, count: int) -> np.ndarray:
    """The thresholds between `count` groups of least squares, by dynamic programming."""
    weights, edges = np.histogram(values, _CLUSTERING_BINS)
    centres = np.arange(_CLUSTERING_BINS)
    n, first, second = (np.cumsum([0, *weights * centres**power]) for power in range(3))
    size, sums, squares = (part - part[:, None] for part in (n, first, second))
    cost = np.where(size > 0, squares - sums**2 / np.maximum(size, 1), np.inf)  # [from, to]
    best, origins = cost[0], []
    for _ in range(count - 1):
        origins.append((best[:, None] + cost).argmin(0))
        best = (best[:, None] + cost).min(0)
    if not np.isfinite(best[-1]):
        raise InputError(
            f"image has too few distinct levels for {count} noisy labels. If its values are "
            "labels already, use Potts; if a few lie far from the rest, set them to NaN."
        )
    cuts = [_CLUSTERING_BINS]
    for origin in reversed(origins):
        cuts.append(origin[cuts[-1]])
    return edges[cuts[:0:-1]]


def _check_noise(pixels: np.ndarray, labels: np.ndarray) -> None:
    """A label whose pixels are all alike has an sd of 0, where the likelihood has no bound."""
    levels, counts = np.unique(pixels, return_counts=True)
    if len(levels) <= labels.max() + 1:
        return  # They are labels already, and the prior alone gives them an sd.
    for k in np.argsort(-counts)[:3]:
        beside = max(counts[max(k - 2, 0) : k].max(initial=0), counts[k + 1 : k + 3].max(initial=0))
        share = counts[k] / np.sum(labels == labels[np.argmax(pixels == levels[k])])
        if counts[k] >= _MANY_EQUAL * max(beside, 5) and share > 0.1:
            message = (
                f"{counts[k]:,} pixels are exactly {levels[k]:g}, as in a padded, stripped or "
                "saturated area, and normal noise cannot explain that. Leave them out with "
                f"mask=image == {spelled(levels[k])}, and use one label fewer if they had their "
                "own."
            )
            if share > 0.9:
                raise InputError(message)
            notice(message)


def _k_means(pixels: np.ndarray, count: int) -> np.ndarray:
    from scipy.cluster import vq

    white = (pixels - pixels.mean(0)) / pixels.std(0)
    some = white[:: len(white) // _SAMPLED + 1]
    if len(np.unique(some, axis=0)) <= count:
        raise InputError(f"image has too few distinct values for {count} noisy labels. Use Potts.")
    tries = []
    for seed in range(_RESTARTS):
        with contextlib.suppress(vq.ClusterError):
            tries.append(vq.kmeans2(some, count, 20, minit="++", missing="raise", seed=seed)[0])
    if not tries:
        raise InputError(f"The values fall into fewer than {count} groups. Use fewer labels.")
    centres = min(tries, key=lambda own: (vq.vq(some, own)[1] ** 2).sum())
    return vq.vq(white, centres[np.argsort(centres[:, 0])])[0]


def first_labels(pixels: np.ndarray, count: int) -> np.ndarray:
    """For [pixels, channels]. They rise in the first channel."""
    if pixels.shape[1] == 1:
        labels = np.searchsorted(_best_cuts(pixels[:, 0], count), pixels[:, 0], "right")
        _check_noise(pixels[:, 0], labels)
        return labels
    for channel in np.flatnonzero(np.ptp(pixels, axis=0) == 0)[:1]:
        raise InputError(f"Channel {channel} is the same everywhere, so it has no noise. Drop it.")
    labels = _k_means(pixels, count)
    for channel in pixels.T:
        _check_noise(channel, labels)
    return labels
