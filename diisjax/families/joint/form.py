"""The likelihood of several data sets, which is the product of theirs.

Its natural parameters are the first data set's, followed by each other one's differences from
those. Only the natural parameters that can differ get a difference. In an exponential family,

    sum over k of eta_k . S_k = eta_1 . (sum over k of S_k) + sum over k > 1 of (eta_k - eta_1) .
    S_k,

so data sets that share all parameters have no more statistics than one of them has.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.joint.members import Groups, groups_of
from diisjax.families.joint.sharing import Sharing
from diisjax.normalizer.reduced import Form
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats


class JointForm(Form):
    """The form of a `Joint` model.

    Attributes:
        sharing: from the joint `theta` to each data set's.
        forms: each data set's.
        sizes: the number of each one's statistics.
        natural_size: the number of natural parameters of one data set.
        moved: the places of those that differ between the data sets.
    """

    sharing: Sharing
    forms: tuple[Form, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    natural_size: int = eqx.field(static=True)
    moved: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_exponential(self) -> bool:
        """If so the statistics are summed, as above, and else they are listed one after another."""
        each = zip(self.forms, self.sizes, strict=True)
        return all(form.is_exponential and size == self.natural_size for form, size in each)

    @property
    def is_linear(self) -> bool:
        return all(form.is_linear for form in self.forms)

    @property
    def _moved(self) -> np.ndarray:
        return np.array(self.moved, int)

    def natural(self, theta: Array) -> Array:
        """Each data set has its own form's, as users may write another map for each."""
        thetas, groups = self.sharing.thetas(theta), groups_of(self.forms)
        if not self.moved:
            return self.forms[0].natural(thetas[0])
        found = []
        for group in groups:
            stack = jax.tree.map(lambda *each: jnp.stack(each), *(self.forms[k] for k in group))
            found.append(jax.vmap(lambda form, own: form.natural(own))(stack, thetas[group, :]))
        each = jnp.concatenate(found)[np.argsort(np.concatenate(groups))]
        return jnp.append(each[0], (each[1:] - each[0])[:, self._moved])

    def of_each(self, eta: Floats) -> Floats:
        """[data sets, natural_size]: each one's own natural parameters."""
        xp, count = numpy_for(eta), len(self.forms)
        differences = eta[self.natural_size :].reshape(count - 1, len(self.moved))
        spread_out = differences @ np.eye(self.natural_size)[self._moved]
        return eta[: self.natural_size] + xp.pad(spread_out, ((1, 0), (0, 0)))

    def combined(self, each: Sequence[Floats]) -> Floats:
        """The joint statistics, from each data set's [..., statistics]."""
        if self.is_exponential:
            differing = [own[..., self._moved] for own in each[1:]] if self.moved else []
            each = [sum(each[1:], each[0]), *differing]
        return numpy_for(each).concatenate(each, -1)

    def energy(self, eta: Array, statistics: Floats) -> Array:
        if self.is_exponential:
            return eta @ statistics
        etas = jnp.asarray(self.of_each(eta))
        each = list(zip(self.forms, jnp.split(statistics, np.cumsum(self.sizes)[:-1]), strict=True))
        found = Groups.of(each).map(lambda own, place, _: own[0].energy(etas[place], own[1]))
        return jnp.concatenate(found).sum()
