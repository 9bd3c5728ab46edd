"""The choice between perfect sampling and a chain for each draw.

Perfect sampling is the cheaper where the transported target is near a normal, but its cost can grow
exponentially with the dimension. That of the chains grows slowly. So one sampler is prepared first.
If it proves costly or inaccurate, the other is prepared too, and the cheaper is kept. Costs are
counted in evaluations of the density and never timed, so the choice is the same on every machine.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import choose, is_traced, negated, numpy_for, on_host, when
from diisjax.runtime.types import Flag, Real
from diisjax.samplers.base import Findings, Method, Order, Sampler
from diisjax.samplers.chains import OwnChains
from diisjax.samplers.population import LogDensity, Population

# The cost of a gradient, in evaluations of the density. A higher value favours perfect sampling.
_GRADIENT_COST = 3

# The evaluations for each draw above which the other sampler is tried. It is about what learning a
# transport and surveying its annuli add to each of 10,000 draws. A lower limit makes attempts that
# cannot pay for themselves.
_COSTLY = 170

# The `OwnChains.roughness` beyond which no transport has brought rejection within reach. A higher
# limit makes futile attempts, and a lower one misses targets on which rejection is the cheaper.
_TOO_ROUGH = 1.2


def _evaluations(found: Findings) -> Real:
    """Return the evaluations of the density for each draw, or infinity for an unusable sampler."""
    xp = numpy_for(found)
    cost = xp.where(found.by_chains, _GRADIENT_COST * found.cost, found.cost)
    return xp.where(found.is_usable, cost, np.inf)


def chains_may_help(sampler: Sampler, found: Findings) -> Flag:
    """Return whether to try chains, given the perfect sampler and its findings."""
    return _evaluations(found) > _COSTLY


def annuli_may_help(sampler: Sampler, found: Findings) -> Flag:
    """Return whether to try perfect sampling, given the chains and their findings."""
    assert isinstance(sampler, OwnChains)
    return (_evaluations(found) > _COSTLY) & (sampler.roughness < _TOO_ROUGH)


class Either(Sampler):
    """Two samplers, and a flag that says which of them draws.

    A fit under `jit` or `vmap` keeps both, since the choice is not known while it is traced.
    """

    first: Sampler
    second: Sampler
    uses_second: Flag

    @property
    def centre(self) -> Array:
        return self.first.centre

    def chosen(self) -> Sampler:
        """Return the sampler that draws. The flag must not be traced."""
        return self.second if self.uses_second else self.first

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        if not is_traced(self.uses_second):
            return self.chosen().draw(key, target, order, found)

        def draw_if(is_chosen: Flag, sampler: Sampler, otherwise: PyTree) -> PyTree:
            return when(
                is_chosen, lambda _: sampler.draw(key, target, order, found), otherwise, key
            )

        result = draw_if(negated(self.uses_second), self.first, (order.blank(), found))
        return draw_if(self.uses_second, self.second, result)


@dataclasses.dataclass(frozen=True)
class Cheaper(Method):
    """The method that keeps the cheaper of two samplers.

    Attributes:
        first: the method that is always tried.
        second: the method that is tried only if it may help.
        may_help: decides that, from the first sampler and its findings.
    """

    first: Method
    second: Method
    may_help: Callable[[Sampler, Findings], Flag]

    def prepare(
        self,
        key: rng.Key,
        target: LogDensity,
        population: Population,
        max_cost: Real,
        communicator: Communicator,
    ) -> tuple[Sampler, Findings]:
        first, first_found = self.first.prepare(key, target, population, max_cost, communicator)
        tries_second = communicator.agree(self.may_help(first, on_host(first_found)))
        if not is_traced(tries_second) and not tries_second:
            return first, first_found

        def prepare_second(_: PyTree) -> tuple[Sampler, Findings]:
            own_key = rng.fold_in(key, 9)  # The first method's own indices are all smaller.
            prepared = self.second.prepare(own_key, target, population, max_cost, communicator)
            return jax.tree.map(numpy_for(tries_second).asarray, prepared)

        second, second_found = when(tries_second, prepare_second, None, key, target)
        uses_second = tries_second & (_evaluations(second_found) < _evaluations(first_found))
        if not is_traced(uses_second):
            return (second, second_found) if uses_second else (first, first_found)
        return Either(first, second, uses_second), choose(uses_second, second_found, first_found)
