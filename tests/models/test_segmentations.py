"""The search among an image's modes."""

import jax
import numpy as np
import pytest

from diisjax import InputError, models
from diisjax.runtime.blocks import ALONE


def stripes(means, sds, widths):
    labels = np.repeat(range(len(means)), widths) * np.ones((36, 1), int)
    return np.random.default_rng(0).normal(np.array(means)[labels], np.array(sds)[labels])


def test_the_best_mode_is_found_where_clustering_starts_in_another():
    """Least squares would split the wide label, and merge the two narrow ones."""
    model = models.HiddenPotts(stripes([0, 1, 8], [0.2, 0.2, 2], [9, 9, 18]), 3)
    assert model.guess()[2] > 4
    moved, elsewhere = model.preparation.run(np.uint64(0), ALONE)
    np.testing.assert_allclose(moved.guess()[1:], [0, 1, 8, 0.2, 0.2, 2], atol=0.15)
    assert elsewhere < 1e-6


def test_a_rival_that_fits_as_well_is_reported():
    """Three labels for four levels, in an image that is its own mirror: either pair may merge."""
    half = stripes([5, 7], [0.3, 0.3], [9, 9])
    model = models.HiddenPotts(np.hstack([-half[:, ::-1], half]), 3)
    assert model.preparation.run(np.uint64(0), ALONE)[1] > 0.02


def test_an_image_is_not_built_under_jit():
    with pytest.raises(InputError, match="outside jax"):
        jax.jit(lambda: models.HiddenPotts(stripes([0, 1], [0.2, 0.2], [3, 3]), 2))()
