"""Prepare one sampler and, if it proves costly, another; then keep the cheaper."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import choose, is_traced, negated, numpy_for, on_host, when
from diisjax.runtime.types import Flag, Real
from diisjax.samplers.base import Findings, Method, Order, Sampler
from diisjax.samplers.population import LogDensity, Population

_GRADIENT = 3  # Its cost, in evaluations of the density.
_COSTLY = 170  # Evaluations a draw: about what preparing the other sampler adds to 10,000 draws.
_ROUGH = 1.2  # Beyond this sd of the log weights, no transport has brought rejection within reach.


def _evaluations(found: Findings) -> Real:
    cost = found.cost * (1 + (_GRADIENT - 1) * found.by_chains)
    return numpy_for(found).where(found.is_usable, cost, np.inf)


def chains_may_help(sampler: Sampler, found: Findings) -> Flag:
    return _evaluations(found) > _COSTLY


def annuli_may_help(sampler: Any, found: Findings) -> Flag:
    return (_evaluations(found) > _COSTLY) & (sampler.roughness < _ROUGH)


class Either(Sampler):
    """Under a trace the choice is not known yet, so both are kept."""

    first: Sampler
    second: Sampler
    uses_second: Flag

    @property
    def centre(self) -> Array:
        return self.first.centre

    def chosen(self) -> Sampler:
        return self.second if self.uses_second else self.first

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        if not is_traced(self.uses_second):
            return self.chosen().draw(key, target, order, found)
        result = (order.blank(), found)
        for sampler, is_due in (
            (self.first, negated(self.uses_second)),
            (self.second, self.uses_second),
        ):
            result = when(
                is_due,
                lambda _: sampler.draw(key, target, order, found),  # noqa: B023
                result,
                key,
            )  # type: ignore[misc]
        return result


@dataclasses.dataclass(frozen=True)
class Cheaper(Method):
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
        sampler, found = self.first.prepare(key, target, population, max_cost, communicator)
        is_tried = communicator.agree(self.may_help(sampler, on_host(found)))
        if not is_traced(is_tried) and not is_tried:
            return sampler, found

        def attempt(_: PyTree) -> tuple[Sampler, Findings]:
            return jax.tree.map(
                numpy_for(is_tried).asarray,
                self.second.prepare(
                    rng.fold_in(key, 9), target, population, max_cost, communicator
                ),
            )

        other, its = when(is_tried, attempt, None, key, target)
        is_better = is_tried & (_evaluations(its) < _evaluations(found))
        if not is_traced(is_better):
            return (other, its) if is_better else (sampler, found)
        return Either(sampler, other, is_better), choose(is_better, its, found)
