"""A prior that is a NumPyro model."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree
from numpyro.distributions import constraints

from diisjax.priors import distributions
from diisjax.priors.distributions import GivenPrior, Parameter, Priors, Program
from diisjax.priors.functions import Function, Params
from diisjax.priors.prior import Prior
from diisjax.priors.programs import checks
from diisjax.priors.programs.sites import Centring, Run, is_angle, wrapped
from diisjax.priors.selection import Selection, SpikeAndSlab
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Flag, Floats, Real

_PROBES = 64  # Points at which the values are checked against the model's range.


class _Point(NamedTuple):
    z: Array
    inner: Array
    values: Params
    log_density: Array  # Of the values.
    log_jacobian: Array


@dataclasses.dataclass(frozen=True)
class _Evaluate:
    """The user's model, and then a site for each parameter that it leaves out."""

    program: Program | None
    parameters: tuple[Parameter, ...]
    takes: tuple[str, ...] = ()  # The sites whose values are given.

    def whole(self, rest: Priors) -> Program:
        def whole() -> None:
            if self.program is not None:
                self.program()
            for name, distribution in sorted(rest.items()):
                numpyro.sample(name, distribution)

        return whole

    def run(self, rest: Priors, *where: object) -> Run:
        return Run(self.parameters, *where).of(self.whole(rest))  # type: ignore[arg-type]

    def __call__(
        self, z: Array, centring: Centring, given: Params, rest: Priors, trusts: Flag
    ) -> _Point:
        run = self.run(rest, z, centring, {name: given[name] for name in self.takes}, trusts)
        z, inner = (
            jnp.concatenate([site[k].ravel() for site in run.sites.values()]) for k in (1, 2)
        )
        return _Point(z, inner, run.values, run.log_density, run.log_jacobian)


def _labelled(name: str, shape: tuple[int, ...]) -> Parameter:
    labels = tuple(",".join(map(str, index)) for index in np.ndindex(shape))
    return Parameter(name, labels if shape else None)


def _first_run(program: Program, parameters: tuple[Parameter, ...]) -> Run:
    run = Run(parameters)
    try:
        with jax.ensure_compile_time_eval():  # Under jit too, whatever is concrete can be checked.
            return run.of(program)
    except InputError:
        raise
    except (TypeError, ValueError, AssertionError, NotImplementedError) as error:
        if SpikeAndSlab.__name__ in str(error):  # NumPyro refuses it, and names only its type.
            raise InputError(
                "SpikeAndSlab goes in a dict of priors, and not inside a NumPyro model."
            ) from None
        checks.check_sites(run)  # If a distribution is at fault, this names it.
        raise InputError(
            "A prior that is a function must be a NumPyro model with no arguments, whose random "
            f"values all come from numpyro.sample. Running it gave: {error!r}"
        ) from error


def site_shapes(program: Program) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in _first_run(program, ()).values.items()}


def _stated(run: Run, other: Run) -> tuple[tuple[str, str], ...]:
    """Each site's distribution in words. An argument that differs between the two runs depends on
    other sites."""

    def kept(one: Floats, two: Floats) -> Floats:
        return np.where(np.equal(one, two), one, np.nan)

    found, where = [], "in a NumPyro model" + " that a factor reweights" * run.is_reweighted
    for name in run.values:
        if name not in run.sites:
            found.append((name, "fixed, or computed from other parameters, in a NumPyro model"))
            continue
        both = (run.sites[name].distribution, other.sites[name].distribution)
        # A user's own distribution may hold anything. It is then fitted, and only not described.
        with contextlib.suppress(TypeError, ValueError, AttributeError):
            if not is_traced(both):
                spelled = distributions.spelled(jax.tree.map(kept, *both))
                found.append((name, f"{spelled}, {where}"))
    return tuple(found)


def _range(parameter: Parameter, distribution: dist.Distribution | None) -> dist.Distribution:
    """Ends that may move with other sites are left open."""
    support = constraints.real if distribution is None else distributions.core(distribution).support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    is_positive = support in (constraints.positive, constraints.simplex, constraints.unit_interval)
    low = max(parameter.lowest, 0.0 if is_positive else -math.inf)
    if parameter.highest < math.inf:
        return dist.ImproperUniform(constraints.interval(low, parameter.highest), (), ())
    half = constraints.real if low == -math.inf else constraints.greater_than(low)
    return dist.ImproperUniform(half, (), ())


class Hierarchy(Prior):
    """`z` has a coordinate for each element of each sample site, and `theta` holds the model's own
    parameters alone. So there is a density in `z` only, which `constrain` gives in the Jacobian's
    place. The inherited fields are a flat prior on the parameters' ranges."""

    _: dataclasses.KW_ONLY
    from_z: Function
    from_theta: Function
    from_values: Function
    rest: distributions.Distributions = eqx.field(converter=distributions.Distributions)
    centring: Centring
    # A fit saved in format 3 or before has coordinates on the supports that NumPyro states.
    trusts_numpyros_supports: Flag = np.False_
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)  # Of all sites.
    sampled: tuple[str, ...] = eqx.field(static=True)
    angles: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)  # Of `z`: "angle", "own" or "hyper".
    integrates: bool = eqx.field(static=True)
    stated: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())  # For the report.

    @classmethod
    def of(cls, parameters: list[Parameter], defaults: Priors, program: Program | None) -> Self:
        own = tuple(parameters)
        named = {} if program is None else _first_run(program, own).values
        if program is not None and not any(p.name in named for p in own):
            raise InputError(
                f"No site of the prior ({', '.join(named)}) is named like a parameter of the "
                f"model. Those are: {', '.join(p.name for p in own)}."
            )
        rest = {p.name: defaults[p.name] for p in own if p.name not in named}
        rest = jax.tree.map(distributions.as_array, rest)
        evaluate = _Evaluate(program, tuple(p.unlabelled() for p in own))
        run = _first_run(evaluate.whole(rest), own)
        for p in own:
            if run.values[p.name].shape != p.shape:
                raise InputError(
                    f"The site {p.name!r} has shape {run.values[p.name].shape}, but the parameter "
                    f"has shape {p.shape}. Use .expand({list(p.shape)})."
                )
        sites, z = run.sites, jnp.zeros(run.used)
        if not sites:
            raise InputError(
                "The prior holds every parameter fixed, so there is nothing to draw. Leave at "
                "least one parameter free."
            )
        is_proper = checks.check_sites(run)
        checks.warn_of_names(
            run,
            [p.name for p in own],
            list(rest),
            lambda given: evaluate.run(rest, None, None, given),
        )
        ranges = {
            p.name: _range(p, sites[p.name].distribution if p.name in sites else None) for p in own
        }
        flat, centring = Prior.build(parameters, {}, ranges), Centring(z, z)

        def reader(takes: list[str]) -> Function:
            given = {name: run.values[name] for name in takes}
            taking = dataclasses.replace(evaluate, takes=tuple(takes))
            return Function.of("prior", taking, z, centring, given, rest, np.False_)

        def kind(name: str) -> str:
            return (
                "angle"
                if is_angle(sites[name].distribution)
                else "own"
                if name in ranges
                else "hyper"
            )

        stated: tuple[tuple[str, str], ...] = ()
        if program is not None:
            elsewhere = z + np.random.default_rng(0).uniform(0.1, 1, len(z))
            stated = _stated(run, evaluate.run(rest, elsewhere, centring, {}, np.False_))
        prior = cls(
            flat.distributions,
            flat.supports,
            own,
            from_z=reader([]),
            from_theta=reader([name for name in sites if name in ranges]),
            from_values=reader(list(sites)),
            rest=rest,
            centring=centring,
            shapes=tuple((name, value.shape) for name, value in run.values.items()),
            sampled=tuple(sites),
            angles=tuple(name for name in sites if kind(name) == "angle"),
            kinds=tuple(kind(name) for name, site in sites.items() for _ in range(site.z.size)),
            integrates=is_proper and not run.is_reweighted and not any(p.rising for p in own),
            stated=stated,
        )
        prior._check_ranges()
        return prior

    def spelled(self, name: str, element: int | None = None) -> str:
        if name in self.rest:
            # Without a NumPyro model, `rest` also holds the priors that the user gave.
            return distributions.spelled(self.rest[name], element) + " (default)" * bool(
                self.stated
            )
        return dict(self.stated).get(name, "by a NumPyro model")

    def unlabelled(self) -> Self:
        return dataclasses.replace(super().unlabelled(), stated=())

    def _check_ranges(self) -> None:
        limited = [p for p in self.parameters if (p.lowest, p.highest) != (-math.inf, math.inf)]
        if not limited or is_traced(self):
            return
        values = self.values(np.random.default_rng(0).normal(0, 6, (_PROBES, self.size)))
        for p in limited:
            if np.any(values[p.name] < p.lowest) or np.any(values[p.name] > p.highest):
                raise InputError(
                    f"The prior of {p.name!r} reaches beyond [{p.lowest:g}, {p.highest:g}], where "
                    "the model exists. Choose one inside that range."
                )

    def _at(self, z: Array) -> _Point:
        return self.from_z.whole(
            z, self.centring, {}, dict(self.rest), self.trusts_numpyros_supports
        )

    def _given(self, read: Function, params: Mapping[str, Array], names: Sequence[str]) -> _Point:
        given = {name: params[name].reshape(dict(self.shapes)[name]) for name in names}
        return read.whole(
            jnp.zeros(self.size),
            self.centring,
            given,
            dict(self.rest),
            self.trusts_numpyros_supports,
        )

    @property
    def is_factorized(self) -> bool:
        return False

    @property
    def drawn(self) -> tuple[Parameter, ...]:
        own = {parameter.name for parameter in self.parameters}
        return *self.parameters, *(_labelled(*site) for site in self.shapes if site[0] not in own)

    @property
    def ranges(self) -> Prior:
        return Prior(self.distributions, self.supports, self.parameters)

    @property
    def size(self) -> int:
        return len(self.kinds)

    @property
    def is_proper(self) -> bool:
        return self.integrates

    @property
    def is_bounded(self) -> np.ndarray:
        return np.array(self.kinds) != "own"

    @property
    def is_angle(self) -> np.ndarray:
        return np.array(self.kinds) == "angle"

    def jacobian_constant(self) -> Real:
        return 0.0

    def constrain(self, z: Array) -> tuple[Array, Array]:
        def one(z: Array) -> tuple[Array, Array]:
            point = self._at(z)
            theta = jnp.concatenate([point.values[p.name].ravel() for p in self.parameters])
            return theta, point.log_density + point.log_jacobian

        return jnp.vectorize(one, signature="(d)->(w),()")(z)

    def log_prob(self, theta: Array) -> Array:
        return jnp.zeros(())

    def values(self, z: Floats) -> Params:
        found = jax.vmap(lambda one: self._at(one).values)(z)
        found |= {name: wrapped(found[name]) for name in self.angles}
        return {p.name: found[p.name].reshape(len(z), *p.shape) for p in self.drawn}

    def point(self, params: Mapping[str, Floats]) -> tuple[Array, Array]:
        if not isinstance(params, Mapping) or not set(self.sampled) <= set(params):
            raise InputError(f"Give a dict with these parameters: {', '.join(self.sampled)}.")
        arrays = {name: jnp.asarray(params[name], float) for name in self.sampled}
        point = self._given(self.from_values, arrays, self.sampled)
        is_kept = [
            jnp.allclose(wrapped(point.values[name].ravel() - value.ravel()), 0, atol=1e-6)
            for name, value in arrays.items()
        ]
        log_density = jnp.where(jnp.all(jnp.array(is_kept)), point.log_density, -jnp.inf)
        return point.z, log_density

    def places(self, params: Mapping[str, Floats]) -> Array:
        return jax.vmap(lambda one: self.point(one)[0])(params)

    def thetas(self, params: Mapping[str, Floats]) -> Floats:
        if not self.angles:
            return super().thetas(params)
        return self.constrain(self.places(params))[0]

    def unconstrain(self, theta: Floats) -> Array:
        """With the hyperparameters in the middle of their distributions."""
        names = [p.name for p in self.parameters if p.name in self.sampled]
        one = lambda theta: self._given(self.from_theta, self.unpack(theta), names).z  # noqa: E731
        return jnp.vectorize(one, signature="(w)->(d)")(theta)

    def starting_point(self, guess: Array) -> Array:
        return self.unconstrain(self.ranges.constrain(self.ranges.starting_point(guess))[0])

    def scattered(self, key: rng.Key, count: int) -> Array:
        return 1.5 * rng.normal(key, (count, self.size))

    def choices(self) -> dict[str, object]:
        return {"centring": tuple(self.centring), "trusts": self.trusts_numpyros_supports}

    def with_choices(self, choices: Mapping[str, PyTree]) -> Self:
        centring, trusts = Centring(*choices["centring"]), choices.get("trusts", np.True_)
        return dataclasses.replace(self, centring=centring, trusts_numpyros_supports=trusts)

    def centred(self, z: Array, covariance: Array) -> Self:
        """Given the posterior's mode and curvature, which less the prior's is the likelihood's."""

        def log_prior(z: Array) -> Array:
            return self.constrain(z)[1]

        inner, back = self._at(z).inner, jnp.linalg.inv(jax.jacfwd(lambda z: self._at(z).inner)(z))
        curvature = jnp.linalg.inv(covariance) + jax.hessian(log_prior)(z)
        precision = jnp.maximum(jnp.diagonal(back.T @ curvature @ back), 0)
        pull = precision * inner - jax.grad(log_prior)(z) @ back
        is_own, is_cut = np.array(self.kinds) == "own", self.is_angle
        precision, pull = (jnp.nan_to_num(part * is_own) for part in (precision, pull))
        turned = wrapped(self.centring.pull + jnp.where(self.centring.precision, 0, z))
        centring = Centring(jnp.where(is_cut, 1, precision), jnp.where(is_cut, turned, pull))
        return dataclasses.replace(self, centring=centring)


def build_prior(parameters: list[Parameter], defaults: Priors, given: GivenPrior) -> Prior:
    """From a dict of distributions, or a NumPyro model. Parameters that it leaves out get their
    defaults."""
    if callable(given) and not isinstance(given, dist.Distribution):
        return Hierarchy.of(parameters, defaults, given)
    each = {**defaults, **given}.values() if isinstance(given, Mapping) else defaults.values()
    if any(isinstance(distribution, SpikeAndSlab) for distribution in each):
        return Selection.of(parameters, defaults, {} if given is None else given)
    if any(
        isinstance(distribution, dist.Distribution)
        and (
            is_angle(distribution)
            or distributions.core(distribution).support is constraints.simplex
        )
        for distribution in each
    ):
        Prior.check_names(parameters, given)
        return Hierarchy.of(parameters, {**defaults, **(given or {})}, None)
    return Prior.build(parameters, defaults, given)
