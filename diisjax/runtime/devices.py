"""Eager work stays on the CPU, since scalar loops crawl on an accelerator."""

import contextlib
import functools

import jax


@functools.cache
def first_cpu() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, which is the user's choice too.
        return jax.local_devices()[0]


def current() -> jax.Device:
    """That of `jax.default_device`, if the user has set one, and else the CPU."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen or first_cpu()
    )


def is_diverted() -> bool:
    """Whether JAX, left to itself, would use another device than the current one."""
    return jax.config.jax_default_device is None and jax.default_backend() != first_cpu().platform  # type: ignore[attr-defined]


def kept() -> contextlib.AbstractContextManager[object]:
    return jax.default_device(first_cpu()) if is_diverted() else contextlib.nullcontext()
